//! Memory that is not data does not evict the data.

use super::{counted, set_headroom};
use crate::monitoring::info_number;
use crate::replication::{follow, replica_of, wait_until_caught_up};
use crate::support::*;

const MB: f64 = 1e6;
const VALUE_BYTES: usize = 5000;

fn cache(shards: usize) -> Spec {
    Server::ringshard(shards).with("maxmemory-policy allkeys-lru").with("rdbcompression no")
}

/// Writes about so many megabytes of keys, none of which may be refused.
fn write(client: &mut Connection, prefix: &str, megabytes: usize) {
    for batch in 0..megabytes * 10 {
        let set = |number| format!("SETRANGE {prefix}:{batch}:{number} {} x", VALUE_BYTES - 1);
        for reply in client.pipeline((0..20).map(set)) {
            assert!(reply.as_error().is_none(), "{reply}");
        }
    }
}

/// A replica that asks for a full sync and reads nothing. The data must be more than the buffers on its way.
fn frozen_replica(master: &Server) -> Connection {
    let (mut replica, mut client) = (master.connect(), master.connect());
    let before = info_number(&mut client, "mem_not_counted_for_evict");
    client.run("CONFIG SET repl-diskless-sync-delay 0");
    replica.run("REPLCONF capa eof");
    replica.send("PSYNC ? -1");
    wait_until("its queue is full", || {
        info_number(&mut client, "mem_not_counted_for_evict") > before + 4.0 * MB
    });
    replica
}

fn assert_nothing_is_evicted(client: &mut Connection, limit: f64) {
    wait_until("memory is within the limit", || counted(client) <= limit);
    client.check("SET probe value", "OK");
    assert_eq!(info_number(client, "evicted_keys"), 0.0);
}

/// Waits until the snapshot is over and the exemption of what it held has ended with it.
fn assert_all_counts_again(client: &mut Connection) {
    wait_until("only the backlog and small buffers are left out", || {
        info_number(client, "mem_snapshot_copies") == 0.0
            && info_number(client, "mem_not_counted_for_evict") < 4.0 * MB
    });
}

#[test]
fn writes_during_a_stalled_snapshot_evict_only_their_own_size() {
    cache(1).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        write(&mut client, "old", 30);
        let (keys, limit) = (client.integer("DBSIZE"), set_headroom(&mut client, 0.0));
        let replica = frozen_replica(&server);
        write(&mut client, "new", 4);
        wait_until("memory is within the limit", || counted(&mut client) <= limit);
        let left = client.integer("DBSIZE");
        assert!((keys * 95 / 100..keys * 105 / 100).contains(&left), "{left} of {keys} keys are left");
        assert!(info_number(&mut client, "mem_snapshot_copies") > MB);

        // However much is written, a key is copied only once.
        write(&mut client, "later", 70);
        assert!(info_number(&mut client, "mem_snapshot_copies") < limit);
        assert!((keys * 9 / 10..keys * 11 / 10).contains(&client.integer("DBSIZE")));
        drop(replica);
        assert_all_counts_again(&mut client);
    });
}

#[test]
fn data_flushed_during_a_stalled_snapshot_makes_room() {
    cache(1).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        write(&mut client, "old", 20);
        client.pipeline((0..10).map(|number| format!("SETRANGE large{number} 1000000 x")));
        let limit = set_headroom(&mut client, 2.0 * MB);
        let replica = frozen_replica(&server);
        client.run("FLUSHALL ASYNC");
        write(&mut client, "new", 28);
        assert_nothing_is_evicted(&mut client, limit);
        drop(replica);
        assert_all_counts_again(&mut client);
    });
}

#[test]
fn a_large_value_that_a_snapshot_is_writing_counts_once() {
    let fill_hash = |letter: &str| {
        let script =
            "local v = string.rep(ARGV[1], 10000) for i = 1, 2400 do redis.call('HSET', KEYS[1], i, v) end";
        request!["EVAL", script, 1, "large", letter]
    };
    let string = [request!["SETRANGE", "large", 24_000_000, "x"], request!["APPEND", "large", "y"]];
    for [make, change] in [string, [fill_hash("a"), fill_hash("b")]] {
        cache(1).on_1_and_4_shards(|server| {
            let mut client = server.connect();
            client.run(make.clone());
            let limit = set_headroom(&mut client, 2.0 * MB);
            let replica = frozen_replica(&server);
            client.run("MEMORY PURGE");
            wait_until("a compaction pass has run", || {
                info_number(&mut client, "active_defrag_passes") > 0.0
                    && client.info("active_defrag_running") == "0"
            });
            assert_nothing_is_evicted(&mut client, limit);
            assert!(counted(&mut client) > limit - 4.0 * MB, "an unchanged value is still data");
            client.run(change.clone());
            assert_nothing_is_evicted(&mut client, limit);
            assert!(counted(&mut client) > limit - 4.0 * MB, "the changed value is data");
            drop(replica);
            assert_all_counts_again(&mut client);
        });
    }
}

#[test]
fn a_large_string_grows_by_little_also_while_a_reply_holds_it() {
    cache(1).on_1_and_4_shards(|server| {
        let (mut client, mut reader) = (server.connect(), server.connect());
        write(&mut client, "small", 2);
        client.run(request!["SET", "large", "x".repeat(24_000_000)]);
        let limit = set_headroom(&mut client, 3.0 * MB);
        let growths = [
            "APPEND large y",
            "SETRANGE large 24300000 y",
            "SETBIT large 197000000 1",
            "BITFIELD large SET u8 199600000 1",
        ];
        for growth in growths {
            client.run(growth);
            assert_nothing_is_evicted(&mut client, limit);
        }
        reader.send("GET large");
        wait_until("the reply waits", || client.info("cmdstat_get").starts_with("calls=1,"));
        client.run("APPEND large z");
        assert_nothing_is_evicted(&mut client, limit);
        assert_eq!(reader.receive().as_bytes().unwrap().len(), 24_950_001);
        assert_all_counts_again(&mut client);
    });
}

#[test]
fn the_block_that_a_string_has_outgrown_goes_back_to_the_system() {
    let server = cache(1).start();
    let mut client = server.connect();
    client.run("SETRANGE large 60000000 x");
    let resident = info_number(&mut client, "used_memory_rss");
    client.run("SETRANGE large 70000000 x");
    wait_until("one copy is resident", || info_number(&mut client, "used_memory_rss") < resident + 40.0 * MB);
}

#[test]
fn a_copy_is_data_after_its_original_is_deleted() {
    let server = cache(1).start();
    let mut client = server.connect();
    let empty = counted(&mut client);
    client.pipeline(["SETRANGE original 3000000 x", "COPY original copy", "DEL original"]);
    assert!((2.9 * MB..3.5 * MB).contains(&(counted(&mut client) - empty)));
}

#[test]
fn a_database_costs_what_its_keys_do() {
    cache(1).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let limit = set_headroom(&mut client, 2.5 * MB);
        for database in 0..16 {
            client.run(format!("SELECT {database}"));
            client.pipeline((0..50).map(|number| format!("SET key{number} value")));
        }
        assert_nothing_is_evicted(&mut client, limit);

        client.run("CONFIG SET maxmemory 0");
        let before = counted(&mut client);
        for command in ["INCR", "DEL"] {
            for batch in 0..30 {
                client.pipeline((0..500).map(|number| format!("{command} {batch}:{number}")));
            }
        }
        wait_until("the emptied tables are freed", || counted(&mut client) < before + 0.6 * MB);
    });
}

#[test]
fn idle_and_blocked_clients_are_not_data() {
    cache(1).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let (counted_before, used_before) = (counted(&mut client), info_number(&mut client, "used_memory"));
        let mut others: Vec<_> = (0..250).map(|_| server.connect()).collect();
        others.iter_mut().for_each(|other| _ = other.run("PING"));
        let used = info_number(&mut client, "used_memory") - used_before;
        assert!(counted(&mut client) - counted_before < used / 2.0);

        write(&mut client, "key", 2);
        let limit = set_headroom(&mut client, 1.0 * MB);
        for (number, other) in others.iter_mut().enumerate() {
            other.send(request!["BLPOP", format!("{number:010000}"), 0]);
        }
        wait_until("all are blocked", || client.info("blocked_clients") == "250");
        assert_nothing_is_evicted(&mut client, limit);
    });
}

#[test]
fn what_clients_and_scripts_hold_evicts_nothing() {
    cache(1).on_1_and_4_shards(|server| {
        let mut client = server.connect();
        write(&mut client, "key", 2);
        client.run(request!["RPUSH", "list"].args((0..500).map(|_| "x".repeat(1000))));
        let limit = set_headroom(&mut client, 2.0 * MB);

        let mut reader = server.connect();
        (0..40).for_each(|_| reader.send("LRANGE list 0 -1"));
        let mut subscriber = server.connect();
        subscriber.run("SUBSCRIBE channel");
        client.pipeline((0..160).map(|_| request!["PUBLISH", "channel", "x".repeat(100_000)]));
        let mut queueing = server.connect();
        queueing.run("MULTI");
        queueing.pipeline((0..600).map(|_| request!["ECHO", "x".repeat(10_000)]));
        assert_nothing_is_evicted(&mut client, limit);

        let mut tracking = server.connect_resp3();
        tracking.run("CLIENT TRACKING ON");
        for batch in 0..50 {
            tracking.run(request!["MGET"].args((0..100).map(|number| format!("{batch}:{number:01000}"))));
        }
        assert_nothing_is_evicted(&mut client, limit);

        let names = || (0..5000).map(|number| format!("{number:01000}"));
        let mut watcher = server.connect();
        watcher.run(request!["WATCH"].args(names()));
        assert_nothing_is_evicted(&mut client, limit);
        let mut listener = server.connect();
        listener.send(request!["SUBSCRIBE"].args(names()));
        names().for_each(|_| _ = listener.receive());
        assert_nothing_is_evicted(&mut client, limit);

        let library = "#!lua name=library\nlocal kept redis.register_function('keep', \
            function() kept = string.rep('x', 6000000) end)";
        client.run(request!["FUNCTION", "LOAD", library]);
        client.run("FCALL keep 0");
        assert_nothing_is_evicted(&mut client, limit);
    });
}

#[test]
fn a_large_write_on_its_way_to_the_aof_and_a_replica_counts_once() {
    cache(1).with("appendonly yes").with("appendfsync no").on_1_and_4_shards(|master| {
        let replica = replica_of(&master, Server::ringshard(1));
        let mut client = master.connect();
        write(&mut client, "key", 2);
        let limit = set_headroom(&mut client, 18.0 * MB);
        for key in ["a", "b", "c", "d"] {
            client.run(request!["SET", key, "x".repeat(16_000_000)]);
            wait_until_caught_up(&master, &replica);
            assert_nothing_is_evicted(&mut client, limit);
            client.run(request!["DEL", key]);
        }
    });
}

#[test]
fn what_a_command_needs_while_it_runs_evicts_nothing_on_other_shards() {
    let server = cache(4).start();
    let mut client = server.connect();
    write(&mut client, "key", 2);
    for batch in 0..10 {
        client.run(request!["SADD", "set"].args((0..10_000).map(|number| format!("{batch}:{number}"))));
    }
    let limit = set_headroom(&mut client, MB);
    let owner = client.integer("DEBUG SHARD-OF set");
    let mut keys = (0..).map(|number| format!("other{number}"));
    let other = keys.find(|key| client.integer(format!("DEBUG SHARD-OF {key}")) != owner).unwrap();
    std::thread::scope(|scope| {
        let sorter = scope.spawn(|| server.connect().pipeline(["SORT set ALPHA LIMIT 0 1", "ZUNION 1 set"]));
        while !sorter.is_finished() {
            client.run(request!["SET", &other, "value"]);
        }
    });
    assert_nothing_is_evicted(&mut client, limit);
}

#[test]
fn a_full_sync_that_is_not_installed_yet_evicts_nothing() {
    let master = cache(1).with("repl-diskless-sync-delay 0").start();
    write(&mut master.connect(), "new", 20);
    cache(1).with("replica-ignore-maxmemory no").on_1_and_4_shards(|replica| {
        let mut client = replica.connect();
        write(&mut client, "old", 20);
        set_headroom(&mut client, 2.0 * MB);
        follow(&replica, master.port);
        wait_until_caught_up(&master, &replica);
        assert_eq!((client.integer("DBSIZE"), info_number(&mut client, "evicted_keys")), (4000, 0.0));
    });
}
