//! When a replica continues from the backlog, and how a full sync goes when it cannot.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use super::*;

#[test]
fn a_cut_link_resumes_without_a_full_sync() {
    for (master, replica) in [(node(4), node(1)), (node(1), Server::redis()), (Server::valkey(), node(4))] {
        let (master, replica) = (master.start(), replica.start());
        let proxy = Proxy::to(master.port);
        follow(&replica, proxy.port);
        wait_until_caught_up(&master, &replica);
        let mut client = master.connect();
        client.pipeline(["SELECT 3", "INCR n"]);
        wait_until_caught_up(&master, &replica);
        proxy.cut();
        client.pipeline(["INCR n", "MSET a 1 b 2 q 3"]);
        proxy.heal();
        wait_until("the replica is back", || master.info("sync_partial_ok") == "1");
        wait_until_caught_up(&master, &replica);
        assert_same_data(&master, &replica);
        assert_syncs(&master, 1, 1);
    }
}

#[test]
fn a_replica_beyond_the_backlog_takes_a_full_sync() {
    let master = node(4).with("repl-backlog-size 16kb").start();
    let mut replica = replica_of(&master, node(1).with("save 3600 1"));
    replica.terminate().success();
    master.connect().pipeline((0..40).map(|key| request!["SET", key, "x".repeat(10_000)]));
    replica.restart();
    wait_until_caught_up(&master, &replica);
    assert_same_data(&master, &replica);
    assert_syncs(&master, 2, 0);
    assert_eq!(master.info("sync_partial_err"), "1");
}

#[test]
fn a_clean_restart_of_either_end_needs_no_full_sync() {
    node(1).with("save 3600 1").on_1_and_4_shards(|mut master| {
        let mut replica = replica_of(&master, node(2).with("save 3600 1"));
        let mut client = master.connect();
        client.pipeline(["SELECT 5", "INCR n"]);
        wait_until_caught_up(&master, &replica);
        replica.terminate().success();
        client.run("INCR n");
        replica.restart();
        wait_until_caught_up(&master, &replica);
        assert_syncs(&master, 1, 1);

        master.terminate().success();
        master.restart();
        master.run("INCR m");
        wait_until_caught_up(&master, &replica);
        assert_syncs(&master, 0, 1);
        assert_same_data(&master, &replica);
    });
}

#[test]
fn replicas_that_arrive_together_share_one_snapshot() {
    let master =
        node(4).with("repl-diskless-sync-delay 600").with("repl-diskless-sync-max-replicas 3").start();
    master.run("DEBUG POPULATE 2000");
    let replicas = [node(1), node(4), Server::valkey()].map(|spec| spec.start());
    replicas.iter().for_each(|replica| follow(replica, master.port));
    for replica in &replicas {
        wait_until_caught_up(&master, replica);
        replica.connect().check("DBSIZE", "2000");
    }
    assert_eq!(master.log().matches("streaming a snapshot").count(), 1);
}

#[test]
fn a_full_sync_under_writes_loses_and_repeats_nothing() {
    node(1).on_1_and_4_shards(|master| {
        master.run("DEBUG POPULATE 20000");
        let writer = Writer::start(vec![master.address()]);
        writer.wait_for_more(20);
        let replica = replica_of(&master, node(2));
        let chained = replica_of(&replica, node(1));
        writer.wait_for_more(20);
        let record = writer.stop();
        for copy in [&replica, &chained] {
            wait_until_caught_up(&master, copy);
            record.assert_intact(vec![copy.address()]);
        }
    });
}

#[test]
fn a_replica_keeps_its_data_until_a_snapshot_has_arrived_whole() {
    let donor = node(1).start();
    donor.connect().pipeline(["DEBUG POPULATE 500", "SAVE"]);
    let snapshot = std::fs::read(donor.path("dump.rdb")).unwrap();
    let mut damaged = snapshot.clone();
    damaged[snapshot.len() / 2] ^= 1;

    let (replica, master) = (node(4).start(), TcpListener::bind("127.0.0.1:0").unwrap());
    replica.run("SET old 1");
    follow(&replica, master.local_addr().unwrap().port());
    let offer = |bytes: &[u8]| {
        let (mut socket, _) = master.accept().unwrap();
        // The attempt before this one is over.
        replica.connect().check("KEYS *", "['old']");
        for line in BufReader::new(socket.try_clone().unwrap()).lines() {
            match &line.unwrap()[..] {
                "PING" | "REPLCONF" => socket.write_all(b"+OK\r\n").unwrap(),
                "-1" => break,
                _ => {}
            }
        }
        write!(socket, "+FULLRESYNC {} 7\r\n\n${}\r\n", "f".repeat(40), snapshot.len()).unwrap();
        socket.write_all(bytes).unwrap();
        socket
    };
    let unfinished = offer(&snapshot[..snapshot.len() - 1]);
    wait_until("it shows how far it is", || {
        let info = replica.run("INFO replication");
        let stats = ["master_sync_read_bytes", "master_sync_left_bytes"].map(|field| info.info_field(field));
        stats == [Some(&(snapshot.len() - 1).to_string()[..]), Some("1")]
    });
    drop(unfinished);
    drop(offer(&damaged));
    let _link = offer(&snapshot);
    replica.connect().eventually("DBSIZE", "500");
}

#[test]
fn redis_cli_can_fetch_a_snapshot_and_sync_needs_no_handshake() {
    let master = node(4).start();
    master.run("DEBUG POPULATE 100");
    let file = master.path("fetched.rdb");
    run(tool("redis-cli").args(["-p", &master.port.to_string(), "--rdb"]).arg(&file)).success();
    assert!(run(tool("redis-check-rdb").arg(&file)).success().contains("100 keys read"));

    let mut socket = BufReader::new(std::net::TcpStream::connect(master.address()).unwrap());
    socket.get_mut().write_all(b"SYNC\r\n").unwrap();
    let length = (&mut socket).lines().map(Result::unwrap).find(|line| !line.is_empty()).unwrap();
    assert!(length[1..].parse::<usize>().unwrap() > 1000, "{length}");
}

#[test]
fn a_replica_authenticates_with_masterauth() {
    let master = node(1).start();
    let mut admin = master.connect();
    admin.pipeline(["SET k 1", "CONFIG SET requirepass secret"]);
    let replica = node(1).with("masterauth wrong").start();
    follow(&replica, master.port);
    wait_until("the refusal is logged", || replica.log().contains("WRONGPASS"));
    replica.run("CONFIG SET masterauth secret");
    replica.connect().eventually("GET k", "'1'");
}

#[test]
fn a_node_that_is_told_its_master_only_after_loading_continues() {
    let master = node(1).start();
    let mut replica = node(4).with("save 3600 1").start();
    follow(&replica, master.port);
    wait_until_caught_up(&master, &replica);
    replica.terminate().success();
    master.run("INCR n");
    replica.restart();
    follow(&replica, master.port);
    wait_until_caught_up(&master, &replica);
    assert_syncs(&master, 1, 1);
}

#[test]
fn files_from_before_a_full_sync_are_soon_replaced() {
    let master = node(1).start();
    master.run("SET new 1");
    for (persistence, marker) in [
        ("save 3600 1", "dump.rdb.outdated"),
        ("appendonly yes", "appendonlydir/appendonly.aof.manifest.outdated"),
    ] {
        let mut replica = node(4).with(persistence).start();
        replica.connect().pipeline(["SET old 1", "SAVE"]);
        follow(&replica, master.port);
        wait_until("they are replaced", || {
            let log = replica.log();
            let is_written = log.matches("DB saved").count() > 1 || log.contains("rewrite finished");
            is_written && !replica.path(marker).exists()
        });
        replica.restart();
        replica.connect().check("KEYS *", "['new']");
        assert!(!replica.log().contains("marked as out of date"));
    }
}

#[test]
fn a_log_that_was_left_behind_is_marked_until_the_node_writes_to_it_again() {
    let mut server = node(4).with("appendonly yes").with("appendfsync always").start();
    let marker = server.path("appendonlydir/appendonly.aof.manifest.outdated");
    server.connect().pipeline(["SET old 1", "CONFIG SET appendonly no"]);
    wait_until("the log is marked", || marker.exists());
    server.restart();
    assert!(server.log().contains("marked as out of date") && marker.exists());
    server.run("SET new 1");
    assert!(!marker.exists());
}
