//! Everything at once, round after round: no reply may be wrong, and a node that stays up must not grow.

mod crowd;
mod load;

use std::fs;

use self::crowd::Crowd;
use self::load::Load;
use crate::limits::set_headroom;
use crate::migration::latest;
use crate::monitoring::info_number;
use crate::support::*;

/// The node that stays up, and the one that is killed in each round.
const STEADY: usize = 0;
const VICTIM: usize = 1;
/// Keys with this tag never leave the steady node.
const HOME: &str = "{b}";
const MOVING_SLOTS: &str = "4096 8191";

const CACHE_HEADROOM_BYTES: f64 = 4e6;
const CACHED_KEYS: usize = 200;
const CACHED_VALUE_BYTES: usize = 50_000;

/// Room for the pools of buffers to fill. It is the same however long the soak runs, so a longer one finds a slower leak.
const ALLOCATED_SLACK_BYTES: f64 = 6e6;
const RESIDENT_SLACK_BYTES: f64 = 48e6;

#[test]
fn no_reply_is_wrong_and_nothing_grows() {
    let node = |shards| {
        (Server::ringshard(shards).with("cluster-node-timeout 60000").with("maxclients 11000"))
            .with("maxmemory-policy volatile-lru")
            .with("rdbcompression no")
            .with("repl-backlog-size 16kb")
            .with("slowlog-log-slower-than -1")
    };
    let mut cluster = Cluster::of([node(4), node(1).with("appendonly yes").with("appendfsync always")]);
    let (mut steady, mut load) = (cluster[STEADY].connect(), Load::new(seed()));
    let mut first = None;
    for round in 0..rounds(3) {
        load.run_during(cluster.addresses(), |load| {
            let crowd = Crowd::gather(&cluster[STEADY], &mut steady, round);
            evict_while_saving(&mut steady, round);
            reshard(&cluster, STEADY, VICTIM);
            load.wait_for_more();
            cluster[VICTIM].run("BGREWRITEAOF");
            load.expect_broken_connections();
            cluster[VICTIM].restart();
            crowd.disperse(&mut steady);
            cluster.wait_until_settled();
            reshard(&cluster, VICTIM, STEADY);
            load.wait_for_more();
        });
        wait_until("the load has left", || steady.info("connected_clients") == "1");
        wait_until("the bus is whole", || steady.info("cluster_connections") == "2");
        let mut measure = || Footprint::of(&cluster[STEADY], &mut steady);
        let first = *first.get_or_insert_with(&mut measure);
        let mut printed = None;
        wait_until(&format!("the node is no larger than after the first round, {first:?}"), || {
            let now = measure();
            printed.get_or_insert_with(|| println!("after round {round}: {now:?}"));
            now.is_within(&first)
        });
    }
    println!("{} replies were checked", load.checked());
}

/// Writes more than fits, during a snapshot. Each value is then either gone or right.
fn evict_while_saving(node: &mut Connection, round: u64) {
    let key = |number| format!("{HOME}cached:{number}");
    let value = |number| format!("{round:5}{number:5}").repeat(CACHED_VALUE_BYTES / 10);
    set_headroom(node, CACHE_HEADROOM_BYTES);
    for number in 0..CACHED_KEYS {
        if number == CACHED_KEYS / 2 {
            node.run("BGSAVE");
        }
        let write = request!["SET", key(number), value(number), "EX", 10_000];
        wait_until("there is room for a value", || node.call(&write).is_ok());
    }
    wait_until("the snapshot is written", || node.info("rdb_bgsave_in_progress") == "0");
    assert_eq!(node.info("rdb_last_bgsave_status"), "ok");
    node.run("CONFIG SET maxmemory 0");

    let mut evicted = 0;
    for number in 0..CACHED_KEYS {
        let held = node.run(request!["GETDEL", key(number)]);
        assert!(held.is_nil() || held == Value::bulk(value(number)), "{} is wrong", key(number));
        evicted += usize::from(held.is_nil());
    }
    assert!(evicted > 0, "nothing was evicted");
}

/// Tries again while a node has just started, or is still clearing up after the move before.
fn reshard(cluster: &Cluster, from: usize, to: usize) {
    let request = format!("CLUSTER MIGRATESLOTS SLOTSRANGE {MOVING_SLOTS} NODE {}", cluster[to].id());
    wait_until("the slots have moved", || {
        cluster[from].call(&request).is_ok()
            && wait_for("the migration ends", || match &*latest(&cluster[from], "state") {
                "success" => Some(true),
                "failed" => Some(false),
                _ => None,
            })
    });
    wait_until("the target is done", || latest(&cluster[to], "state") == "success");
    cluster.wait_until_settled();
}

#[derive(Clone, Copy, Debug)]
struct Footprint {
    allocated_bytes: f64,
    resident_bytes: f64,
    descriptors: usize,
}

impl Footprint {
    fn of(server: &Server, connection: &mut Connection) -> Footprint {
        Footprint {
            allocated_bytes: info_number(connection, "used_memory"),
            resident_bytes: info_number(connection, "used_memory_rss"),
            descriptors: fs::read_dir(format!("/proc/{}/fd", server.process.pid())).unwrap().count(),
        }
    }

    fn is_within(&self, first: &Footprint) -> bool {
        self.allocated_bytes <= first.allocated_bytes + ALLOCATED_SLACK_BYTES
            && self.resident_bytes <= first.resident_bytes + RESIDENT_SLACK_BYTES
            && self.descriptors <= first.descriptors
    }
}
