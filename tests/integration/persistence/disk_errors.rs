//! Syncs and renames that fail: no error is forgotten, and none is invented.

use libc::{EINVAL, EIO};

use super::faults::{Disk, STALL};
use super::*;
use crate::replication::{node, replica_of};

const LOG_FOLDER: &str = "*/appendonlydir";
const INCREMENTS: &str = "*.incr*";

fn never_syncing(shards: usize) -> Spec {
    node(shards).with("appendonly yes").with("appendfsync no")
}

#[test]
fn a_failed_sync_at_the_start_of_a_rewrite_stops_writes_until_a_rewrite_succeeds() {
    for shards in [1, 4] {
        let disk = Disk::new();
        let mut server = disk.under(never_syncing(shards)).start();
        let (mut client, mut writer) = (server.connect(), server.connect());
        writer.run("SET a 1");
        wait_for_field(&server, "aof_buffer_length", "0");
        disk.fail("sync", INCREMENTS, EIO);
        client.run("BGREWRITEAOF");
        wait_for_field(&server, "aof_last_write_status", "err");
        // The old file could be synced now, but only a rewrite makes up for what it may have lost.
        disk.fail("rename", "*", EIO);
        wait_for_field(&server, "aof_last_bgrewrite_status", "err");
        for request in ["SET b 1", "PING"] {
            client.fails(request, "MISCONF Errors writing to the AOF file: Input/output error");
        }
        writer.check("WAITAOF 1 0 50", "[0, 0]");

        writer.send("WAITAOF 1 0 0");
        disk.heal();
        client.call("BGREWRITEAOF");
        writer.expect("[1, 0]");
        client.eventually("PING", "PONG");
        assert!(!server.path(FIRST_INCREMENT).exists());
        server.restart();
        server.connect().check("KEYS *", "['a']");
    }
}

#[test]
fn a_reply_that_waits_for_the_disk_is_not_released_by_a_sync_that_lost_writes() {
    let disk = Disk::new();
    let server = disk.under(never_syncing(4)).start();
    let (mut client, mut writer) = (server.connect(), server.connect());
    client.run("SET unsynced 1");
    wait_for_field(&server, "aof_buffer_length", "0");
    disk.fail("sync", "*", EIO);
    writer.send_bytes(encoded(&["CONFIG SET appendfsync always", "SET a 1"]));
    wait_until("the failure is logged", || server.log().contains("writes are refused"));
    wait_until("a rewrite has failed", || server.log().contains("cannot rewrite"));
    writer.client.set_timeout(std::time::Duration::from_millis(100)).unwrap();
    let early: Vec<_> = std::iter::from_fn(|| writer.client.receive().ok()).collect();
    assert!(early.get(1).is_none_or(|reply| reply.to_string().starts_with("-MISCONF")), "{early:?}");

    disk.heal();
    writer.client.set_timeout(WAIT_TIMEOUT).unwrap();
    (early.len()..2).for_each(|_| drop(writer.receive()));
    client.eventually("SET b 1", "OK");
}

#[test]
fn a_failed_sync_of_the_folder_fails_the_rewrite_and_deletes_nothing() {
    // For the new incremental file, for the base, and for the manifest that names the base.
    for (shards, skip) in [(1, 0), (4, 1), (4, 2)] {
        let disk = Disk::new();
        let mut server = disk.under(always_syncing(shards)).start();
        server.run("INCR n");
        let old_files = log_files(&server);
        disk.fail_once("dirsync", LOG_FOLDER, EIO, skip);
        server.run("BGREWRITEAOF");
        wait_for_field(&server, "aof_rewrite_in_progress", "0");
        assert_eq!(server.info("aof_last_bgrewrite_status"), "err", "sync {skip}");
        assert!(old_files.iter().all(|name| log_files(&server).contains(name)));
        server.run("INCR n");
        with_files_of(always_syncing(1), &server).start().connect().check("GET n", "'2'");

        rewrite(&server);
        assert_eq!(log_files(&server).len(), 3);
        server.run("INCR n");
        server.restart();
        server.connect().check("GET n", "'3'");
    }
}

#[test]
fn a_log_that_is_switched_on_counts_only_once_its_manifest_is_on_disk() {
    let disk = Disk::new();
    let mut server = disk.under(node(4)).start();
    let mut client = server.connect();
    disk.fail_once("dirsync", LOG_FOLDER, EIO, 1);
    client.pipeline(["INCR n", "CONFIG SET appendonly yes", "INCR n"]);
    client.check("WAITAOF 1 0 0", "[1, 0]");
    assert!(server.log().contains("cannot sync the folder") && server.info("aof_rewrites") == "2");
    server.spec = always_syncing(4);
    server.restart();
    server.connect().check("GET n", "'2'");
    assert_eq!(log_files(&server).len(), 3);
}

/// A cluster node that writes every kind of file.
fn with_every_file(shards: usize) -> Spec {
    let spec = always_syncing(shards).with("cluster-enabled yes").with("save 3600 1");
    spec.config("aclfile users.acl\n").file("users.acl", "")
}

const FILE_COMMANDS: [&str; 4] = ["SAVE", "CONFIG REWRITE", "ACL SAVE", "CLUSTER SAVECONFIG"];

#[test]
fn a_file_system_that_cannot_sync_directories_is_usable() {
    let disk = Disk::new();
    disk.fail("dirsync", "*", EINVAL);
    for shards in [1, 4] {
        let mut server = disk.under(with_every_file(shards)).start();
        let mut client = server.connect();
        client.run("CLUSTER ADDSLOTSRANGE 0 16383");
        client.eventually("SET a 1", "OK");
        FILE_COMMANDS.iter().for_each(|command| client.check(command, "OK"));
        rewrite(&server);
        assert!(!server.terminate().success().contains("cannot"));
        server.restart();
        server.connect().eventually("GET a", "'1'");
    }
    let sentinel = disk.under(node(1).sentinel("")).start();
    sentinel.connect().check("SENTINEL FLUSHCONFIG", "OK");
    assert!(disk.calls() > 0);
}

#[test]
fn every_command_that_writes_a_file_reports_a_failure_of_any_step() {
    let disk = Disk::new();
    let mut server = disk.under(with_every_file(4)).start();
    let sentinel = disk.under(node(1).sentinel("")).start();
    let mut client = server.connect();
    for call in ["sync", "rename", "dirsync"] {
        disk.fail(call, "*", EIO);
        FILE_COMMANDS.iter().for_each(|command| client.fails(command, "Input/output error"));
        client.fails("SHUTDOWN", "Errors trying to SHUTDOWN");
        sentinel.connect().fails("SENTINEL FLUSHCONFIG", "Failed to save");
    }
    let nodes_file = server.path("nodes.conf");
    let rival =
        node(1).with("cluster-enabled yes").with(&format!("cluster-config-file {}", nodes_file.display()));
    rival.spawn().finish().failure("another node is using");
    disk.heal();
    FILE_COMMANDS.iter().for_each(|command| client.eventually(command, "OK"));
    server.terminate().success();
}

#[test]
fn ping_fails_while_a_save_does_as_in_valkey_and_a_replica_can_still_sync() {
    for spec in [Server::valkey(), node(1), node(4)] {
        let server = spec.with("save 3600 1").start();
        let (mut client, mut subscriber) = (server.connect(), server.connect());
        client.run("SET a 1");
        subscriber.run("SUBSCRIBE channel");
        fs::create_dir(server.path("dump.rdb")).unwrap();
        client.run("BGSAVE");
        wait_for_field(&server, "rdb_last_bgsave_status", "err");
        client.fails("PING", "MISCONF");
        client.fails("PING message", "MISCONF");
        subscriber.fails("PING", "MISCONF");
        client.check("EVAL \"return redis.call('PING')\" 0", "PONG");
        client.run("MULTI");
        client.fails("PING", "MISCONF");
        client.fails("EXEC", "EXECABORT");
        replica_of(&server, node(1)).connect().check("GET a", "'1'");
        client.run("CONFIG SET stop-writes-on-bgsave-error no");
        client.check("PING", "PONG");
    }
}

#[test]
fn switching_the_log_off_ends_the_waits_for_it() {
    for shards in [1, 4] {
        let disk = Disk::new();
        let server = disk.under(always_syncing(shards)).start();
        let (mut admin, mut waiter, mut writer) = (server.connect(), server.connect(), server.connect());
        waiter.run("SET a 1");
        waiter.send("WAITAOF 1 1 0");
        wait_for_field(&server, "blocked_clients", "1");
        disk.fail("sync", INCREMENTS, EIO);
        writer.send("SET a 2");
        wait_until("the failure is logged", || server.log().contains("writes are refused"));
        admin.check("CONFIG SET appendonly no", "OK");
        waiter.expect("-ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");
        writer.expect("OK");
        admin.eventually("PING", "PONG");
        assert!(server.log().contains("switched off without its last writes"));
    }
}

#[test]
fn waitaof_gets_its_sync_although_an_earlier_one_is_under_way() {
    let disk = Disk::new();
    let server = disk.under(never_syncing(4)).start();
    disk.fail("sync", INCREMENTS, STALL);
    let mut clients = [server.connect(), server.connect()];
    for (client, count) in clients.iter_mut().zip(["1", "2"]) {
        client.run("INCR n");
        client.send("WAITAOF 1 0 0");
        wait_for_field(&server, "blocked_clients", count);
        wait_until("a sync has begun", || disk.calls() > 0);
    }
    server.run("INCR n");
    wait_for_field(&server, "aof_buffer_length", "0");
    disk.heal();
    clients.iter_mut().for_each(|client| client.expect("[1, 0]"));
}

#[test]
fn a_marker_that_could_not_be_made_is_made_later() {
    let server = always_syncing(1).start();
    let marker = server.path(&format!("{MANIFEST}.outdated"));
    fs::create_dir(&marker).unwrap();
    server.run("CONFIG SET appendonly no");
    wait_until("the failure is logged", || server.log().contains("cannot create"));
    fs::remove_dir(&marker).unwrap();
    wait_until("the log is marked", || marker.is_file());
}
