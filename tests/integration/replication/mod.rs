//! Replication between real processes, Ringshard's and the peers'.

mod classic;
mod failed_writes;
mod limits;
mod renamed;
mod roles;
mod syncs;
mod writable;

use crate::differential::{Generator, assert_same_data};
use crate::support::*;

pub fn node(shards: usize) -> Spec {
    Server::ringshard(shards)
}

pub fn follow(replica: &Server, master_port: u16) {
    replica.run(request!["REPLICAOF", "127.0.0.1", master_port]);
}

pub fn replica_of(master: &Server, spec: Spec) -> Server {
    let replica = spec.with(&format!("replicaof 127.0.0.1 {}", master.port)).start();
    assert_eq!(replica.info("role"), "slave", "it answered before it had taken up its role");
    wait_until_caught_up(master, &replica);
    master.connect().wait_until_online(replica.port);
    replica
}

/// Waits until the replica has all that the master has acknowledged so far.
#[track_caller]
pub fn wait_until_caught_up(master: &Server, replica: &Server) {
    let offset = |server: &Server| server.info("master_repl_offset").parse::<u64>().unwrap();
    wait_until("the link is up", || {
        replica.info("master_link_status") == "up"
            && replica.info("master_replid") == master.info("master_replid")
    });
    // A write that is answered may still wait for an earlier one on another shard; this waits for all shards.
    master.call("DBSIZE");
    let goal = offset(master);
    wait_until("the replica has caught up", || offset(replica) >= goal);
}

#[track_caller]
fn assert_syncs(master: &Server, full: u32, partial: u32) {
    assert_eq!(
        [master.info("sync_full"), master.info("sync_partial_ok")],
        [full, partial].map(|count| count.to_string())
    );
}

/// Gives a server every type, in small and in large form.
pub fn fill_with_every_type(server: &Server, prefix: &str) {
    let mut requests = Vec::new();
    for (size, len) in [("small", 3), ("large", 1500)] {
        let key = |kind: &str| format!("{prefix}:{size}:{kind}");
        let words = || (0..len).map(|number| format!("element-{number}"));
        let pairs = || words().enumerate().flat_map(|(number, word)| [format!("{number}.5"), word]);
        requests.extend([
            request!["SET", key("string"), "x".repeat(len * 20), "EX", 100_000],
            request!["RPUSH", key("list")].args(words()),
            request!["SADD", key("set")].args(words()),
            request!["SADD", key("integers")].args(0..len),
            request!["HSET", key("hash")].args(pairs()),
            request!["ZADD", key("sorted")].args(pairs()),
            request!["PFADD", key("counter")].args(words()),
        ]);
        requests.extend(words().take(300).map(|word| request!["XADD", key("stream"), "*", "field", word]));
        requests.push(request!["XGROUP", "CREATE", key("stream"), "group", 0]);
        requests.push(request![
            "XREADGROUP",
            "GROUP",
            "group",
            "reader",
            "COUNT",
            2,
            "STREAMS",
            key("stream"),
            ">"
        ]);
        // Redis 7.0 does not tell its replicas how many entries a group has read.
        requests.push(request!["XGROUP", "SETID", key("stream"), "group", "$", "ENTRIESREAD", len.min(300)]);
    }
    assert!(server.connect().pipeline(requests).iter().all(|reply| reply.as_error().is_none()));
}

#[test]
fn data_passes_between_ringshard_redis_and_valkey_by_full_sync_and_by_stream() {
    let on_disk = |spec: Spec| spec.with("repl-diskless-sync no");
    for chain in [
        vec![Server::redis(), node(4), Server::valkey()],
        vec![on_disk(Server::valkey()), node(1)],
        vec![node(4), Server::redis()],
    ] {
        let mut servers = vec![chain[0].start()];
        fill_with_every_type(&servers[0], "before");
        for spec in &chain[1..] {
            servers.push(replica_of(servers.last().unwrap(), spec.clone()));
        }
        fill_with_every_type(&servers[0], "after");
        for replica in &servers[1..] {
            wait_until_caught_up(&servers[0], replica);
            assert_same_data(&servers[0], replica);
        }
    }
}

#[test]
fn generated_commands_leave_a_chain_of_replicas_equal_to_the_master() {
    for (shards, other) in [(1, 4), (4, 1)] {
        let master = node(shards).start();
        let replica = replica_of(&master, node(other));
        let chained = replica_of(&replica, node(3));
        let mut generator = Generator::new(seed());
        for _ in 0..rounds(6) {
            master.connect().pipeline(generator.requests(400));
            for copy in [&replica, &chained] {
                wait_until_caught_up(&master, copy);
                assert_same_data(&master, copy);
            }
        }
        assert_syncs(&master, 1, 0);
        assert!(!replica.log().contains("failed"), "{}", replica.log());
    }
}

#[test]
fn a_replica_keeps_the_order_of_a_pipeline_and_shows_no_half_transaction() {
    let master = node(4).start();
    let replica = replica_of(&master, node(3));
    crate::guarantees::later_effects_imply_earlier_ones(&master, &replica);
    crate::guarantees::transfers_are_never_half_done(&master, &replica);
    wait_until_caught_up(&master, &replica);
    assert_same_data(&master, &replica);
}

#[test]
fn served_pops_and_expiry_reach_the_replica_as_effects() {
    node(1).on_1_and_4_shards(|master| {
        let replica = replica_of(&master, node(2));
        let (mut client, mut worker, mut reader) = (master.connect(), master.connect(), replica.connect());
        worker.send("BLMOVE jobs taken LEFT LEFT 0");
        wait_until("the worker waits", || master.info("blocked_clients") == "1");
        client.pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "RPUSH jobs 1 2", "SET brief 1 PX 50"]);
        wait_until_caught_up(&master, &replica);
        reader.check("LRANGE jobs 0 -1", "['2']");
        reader.check("LRANGE taken 0 -1", "['1']");
        // The replica hides the key at once, and deletes it only when the master does.
        reader.eventually("GET brief", "nil");
        reader.check("DBSIZE", "3");
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        reader.eventually("DBSIZE", "2");
        reader.fails("SET k 1", "READONLY");
    });
}

#[test]
fn a_command_that_ringshard_lacks_stops_the_stream_instead_of_being_dropped() {
    let master = Server::redis_8_2().start();
    let replica = replica_of(&master, node(1));
    master.connect().pipeline(["HSET h f 1", "VADD vectors VALUES 1 1 a", "SET later 1"]);
    wait_until("the replica names the command", || replica.log().contains("unknown command 'VADD'"));
    replica.connect().check("EXISTS h later", "1");
    wait_until("the link counts as down since then", || {
        let info = replica.run("INFO replication");
        info.info_field("master_link_down_since_seconds")
            .is_some_and(|seconds| seconds.parse::<i64>().unwrap() > 1)
    });
}

#[test]
fn an_option_that_ringshard_lacks_is_made_up_for_by_a_full_sync() {
    for shards in [1, 4] {
        let master = Server::valkey().start();
        let replica = replica_of(&master, node(shards));
        let mut client = master.connect();
        for key in ["a", "b"] {
            // Only the stream gets the option, as it would from a master of a later version.
            client.pipeline([format!("DEBUG REPLICATE SET {key} new NEWER"), format!("SET {key} new")]);
            client.check("WAIT 1 0", "1");
            replica.connect().check(request!["GET", key], "'new'");
        }
        assert_syncs(&master, 3, 0);
    }
}

#[test]
fn writes_to_a_database_that_the_replica_lacks_land_in_no_other() {
    for writes in [&["FLUSHDB", "SET other 1"][..], &["MULTI", "SET a 1", "FLUSHDB", "SET other 1", "EXEC"]] {
        let master = Server::valkey().with("databases 32").start();
        let replica = replica_of(&master, node(4));
        master.connect().pipeline([&["SET kept 1", "SELECT 20"], writes].concat());
        wait_until("the replica has stopped", || replica.log().contains("DB index is out of range"));
        replica.connect().check("KEYS *", "['kept']");
    }
}

#[test]
fn a_write_that_was_not_understood_stays_out_of_the_replicas_log() {
    let master = Server::valkey().start();
    let mut replica = node(4).with("appendonly yes").with("appendfsync always").start();
    follow(&replica, master.port);
    master.connect().pipeline(["SET b old", "WAIT 1 0", "CONFIG SET repl-diskless-sync-delay 1000"]);
    replica.connect().eventually("GET b", "'old'");
    master.run("DEBUG REPLICATE SET b new NEWER");
    wait_until("the replica has noticed", || replica.log().contains("missed a write"));
    replica.terminate().success();
    replica.restart();
    replica.connect().check("GET b", "'old'");
}
