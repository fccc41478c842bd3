//! Scripts in cluster mode.

use ringshard::request;

use crate::support::*;

/// Slots 15495, 3300, 7365 and 11298.
const KEYS: [&str; 4] = ["a", "b", "c", "d"];

#[test]
fn what_a_script_may_reach_does_not_depend_on_the_shards() {
    for shards in [1, 4] {
        let cluster = Cluster::of([Kind::Ringshard(shards)]);
        let mut client = cluster[0].connect();
        let set_both = "redis.call('set', 'a', 1) return redis.call('set', ARGV[1], 2)";
        let with_flags = |flags| format!("#!lua flags={flags}\n{set_both}");
        client.check(request!["EVAL", set_both, 1, "a", "{a}undeclared"], "OK");
        for other in &KEYS[1..] {
            client.fails(request!["EVAL", set_both, 1, "a", other], "do not hash to the same slot");
            client.fails(request!["EVAL", with_flags(""), 0, other], "do not hash to the same slot");
            client.check(request!["EVAL", set_both, 0, other], "OK");
            let digest = client.text(request!["SCRIPT", "LOAD", with_flags("allow-cross-slot-keys")]);
            client.check(request!["EVALSHA", digest, 1, "a", other], "OK");
        }
        client.check(r#"EVAL "return #redis.call('KEYS', '?')" 1 a"#, "4");
        client.fails("EVAL 'return redis.call(ARGV[1])' 1 a dbsize", "beyond the slot of its keys");
        client.fails(r#"EVAL "return redis.call('mget', 'a', 'b')" 0"#, "do not hash to the same slot");
        client.fails(request!["EVAL", with_flags("no-cluster"), 0], "'no-cluster' flag is set");
        client.fails("EVAL 'return 1' 2 a b", "CROSSSLOT");
    }
}

#[test]
fn a_script_cannot_touch_another_nodes_keys() {
    let cluster = Cluster::of([Kind::Ringshard(2), Kind::Ringshard(1)]);
    let mut client = cluster[0].connect();
    client.fails(r#"EVAL "return redis.call('get', 'a')" 0"#, "non local key");
    client.fails("EVAL 'return 1' 1 a", "MOVED 15495");
}

#[test]
fn a_pipeline_can_use_the_script_that_it_has_just_sent() {
    let cluster = Cluster::of([Kind::Ringshard(4)]);
    let mut client = cluster[0].connect();
    for round in 0..40 {
        let script = format!("return {round}");
        let digest = client.text(request!["EVAL", "return redis.sha1hex(ARGV[1])", 0, script]);
        let by_digest = KEYS.map(|key| request!["EVALSHA", digest, 1, key]);
        let replies =
            client.pipeline([request!["EVAL", script, 1, KEYS[round % 4]]].into_iter().chain(by_digest));
        assert_eq!(replies, vec![Value::Integer(round as i64); 5]);
    }
}

#[test]
fn scripts_on_different_shards_run_side_by_side() {
    let cluster = Cluster::of([Server::ringshard(4).with("busy-reply-threshold 20")]);
    let (mut runner, mut others) = (cluster[0].connect(), [(); 4].map(|()| cluster[0].connect()));
    runner.send("EVAL 'while true do end' 1 a");
    wait_until("the slot is busy", || others[0].call("GET a").to_string().starts_with("-BUSY"));
    // Some of these connections are on the busy core, and some of these keys.
    let runs =
        others.iter_mut().flat_map(|other| KEYS.map(|key| other.call(request!["EVAL", "return 1", 1, key])));
    assert!(runs.filter(|reply| reply.as_integer() == Some(1)).count() >= 2);
    others[0].check("SCRIPT KILL", "OK");
    assert!(runner.receive().to_string().contains("Script killed"));
}
