//! A node that is over `maxmemory` and has nothing to evict.

use super::{counted, set_headroom};
use crate::monitoring::info_number;
use crate::support::*;

#[test]
fn refusals_are_valkeys() {
    check_like_valkey(
        r##"MSET a 1 b 2 c 3 d 4
        CONFIG SET maxmemory 1
        SET a 2
        MSET a 1 b 2 c 3 d 4
        LPUSH list x
        GET a
        EXPIRE a 1000
        DEL d
        PUBLISH channel message
        MULTI
        SET a 2
        EXEC
        MULTI
        GET a
        DEL c
        EXEC
        EVAL "return redis.call('GET', 'a')" 0
        EVAL "return redis.pcall('SET', 'a', 2)" 0
        EVAL "redis.call('DEL', 'b') return redis.call('SET', 'b', 5)" 0
        EVAL "#!lua\nreturn 1" 0
        EVAL "#!lua flags=no-writes\nreturn 1" 0
        EVAL "#!lua flags=allow-oom\nreturn redis.call('SET', 'a', 7)" 0
        FUNCTION LOAD "#!lua name=library\nredis.register_function('f', function() end)"
        MGET a b c d
        PERSIST a
        CONFIG SET maxmemory-policy volatile-lru
        SET a 3
        CONFIG SET maxmemory-policy allkeys-lru
        SET a 3
        DBSIZE
        CONFIG SET maxmemory 0
        SET a 4"##,
    );
}

#[test]
fn a_queued_transaction_is_refused_whole_and_a_script_is_not_stopped_half_way() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline(["MULTI", "DEL other", "SET key value"]);
        server.run("CONFIG SET maxmemory 1");
        client.fails("EXEC", "EXECABORT Transaction discarded because of: OOM");
        set_headroom(&mut client, 4e6);
        client.run("EVAL 'for i = 1, 8 do redis.call(\"SETRANGE\", i, 1e6, \"x\") end' 0");
        client.check("DBSIZE", "8");
        client.fails("SET key value", "OOM");
        wait_until("the time over the limit shows", || {
            info_number(&mut client, "current_eviction_exceeded_time") > 0.0
        });
    });
}

#[test]
fn a_deep_pipeline_stops_at_the_limit_and_deleting_makes_room_at_once() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let limit = set_headroom(&mut client, 20e6);
        let replies = client.pipeline((0..1000).map(|number| format!("SETRANGE key{number} 200000 x")));
        let accepted = replies.iter().filter(|reply| reply.as_error().is_none()).count();
        assert!((70..110).contains(&accepted), "{accepted}");
        assert!(counted(&mut client) < limit + 2e6);
        assert_eq!(client.integer("DBSIZE"), accepted as i64);
        assert!(client.pipeline(["FLUSHALL", "SET key value"]).iter().all(Value::is_ok));
    });
}

#[test]
fn a_cluster_node_redirects_before_it_refuses() {
    let cluster = Cluster::of([Kind::Ringshard(2), Kind::Ringshard(2)]);
    let mut client = cluster[0].connect();
    client.run("CONFIG SET maxmemory 1");
    client.fails("SET date today", "OOM");
    client.fails("SET foo bar", "MOVED");
}
