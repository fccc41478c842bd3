//! The policies that make room under `maxmemory`.

use std::ops::Range;

use super::{counted, set_headroom};
use crate::differential::assert_same_data;
use crate::monitoring::{info_number, part};
use crate::replication::{replica_of, wait_until_caught_up};
use crate::support::*;

const VALUE_BYTES: usize = 10_000;

/// Writes `prefix0` and so on, none of which may be refused.
fn fill(client: &mut Connection, prefix: &str, numbers: Range<usize>, options: &str) {
    let value = "v".repeat(VALUE_BYTES);
    let requests: Vec<_> = numbers
        .map(|number| {
            let mut request = request!["SET", format!("{prefix}{number}"), &value];
            request.0.extend(options.split_whitespace().map(Vec::from));
            request
        })
        .collect();
    for batch in requests.chunks(10) {
        client.pipeline(batch).iter().for_each(|reply| assert!(reply.is_ok(), "{reply}"));
    }
}

fn surviving(client: &mut Connection, prefix: &str) -> usize {
    client.run(format!("KEYS {prefix}*")).items().len()
}

/// Makes keys that were last used so many hours ago.
fn fill_stale(client: &mut Connection, prefix: &str, count: usize, ttl_ms: u64, hours: u64) {
    fill(client, "model", 0..1, "");
    let payload = client.run("DUMP model0");
    let payload = payload.as_bytes().unwrap();
    client.pipeline(
        (0..count).map(|it| {
            request!["RESTORE", format!("{prefix}{it}"), ttl_ms, payload, "IDLETIME", hours * 3600]
        }),
    );
    assert_eq!(surviving(client, prefix), count);
}

fn with_policy(policy: &str) -> Spec {
    println!("with {policy}");
    Server::ringshard(1).with(&format!("maxmemory-policy {policy}"))
}

#[test]
fn each_policy_evicts_the_keys_it_should() {
    for policy in ["allkeys-lru", "allkeys-lfu", "volatile-lru", "volatile-lfu", "volatile-ttl"] {
        with_policy(policy).with("lfu-log-factor 0").on_1_and_4_shards(|server| {
            let mut client = server.connect();
            fill_stale(&mut client, "cold", 400, 1_000_000, 1);
            fill(&mut client, "hot", 0..200, "EX 5000");
            client.pipeline((0..2000).map(|number| format!("STRLEN hot{}", number % 200)));
            // With equal ages, the clock's next second would make these the younger ones.
            fill_stale(&mut client, "lasting", 50, 0, 2);
            let limit = set_headroom(&mut client, 100e3);
            fill(&mut client, "new", 0..200, "EX 3000");

            wait_until("memory is within the limit", || counted(&mut client) <= limit);
            let [cold, hot, lasting, new] =
                ["cold", "hot", "lasting", "new"].map(|it| surviving(&mut client, it));
            println!("{cold} cold, {hot} hot, {lasting} lasting and {new} new keys are left");
            assert!(hot >= 195 && cold < 340);
            assert_eq!(lasting == 50, policy.starts_with("volatile"));
            assert!(new >= 180 || policy.ends_with("lfu"));
            let keys = client.integer("DBSIZE") as f64;
            assert!((580.0..680.0).contains(&keys), "{keys} keys are left");
            wait_until("every eviction is counted", || {
                info_number(&mut client, "evicted_keys") + client.integer("DBSIZE") as f64 == 851.0
            });
        });
    }
}

#[test]
fn random_policies_take_from_every_database() {
    for policy in ["allkeys-random", "volatile-random"] {
        with_policy(policy).on_1_and_4_shards(|server| {
            let mut client = server.connect();
            fill(&mut client, "lasting", 0..100, "");
            fill(&mut client, "first", 0..300, "EX 1000");
            client.run("SELECT 5");
            fill(&mut client, "second", 0..300, "EX 1000");
            let limit = set_headroom(&mut client, -2.5e6);
            wait_until("memory falls without any write", || counted(&mut client) <= limit);
            assert!((120..250).contains(&surviving(&mut client, "second")));
            client.run("SELECT 0");
            assert!((120..250).contains(&surviving(&mut client, "first")));
            assert_eq!(surviving(&mut client, "lasting") == 100, policy == "volatile-random");
        });
    }
}

#[test]
fn the_shard_with_the_old_data_evicts_for_writes_to_another() {
    for policy in ["allkeys-lru", "allkeys-random"] {
        let server = Server::ringshard(4).with(&format!("maxmemory-policy {policy}")).start();
        let mut client = server.connect();
        let mut tag_on = |shard| {
            let mut tags = (0..).map(|number| format!("{{{number}}}"));
            tags.find(|tag| client.integer(format!("DEBUG SHARD-OF {tag}")) == shard).unwrap()
        };
        let (old, new) = (tag_on(1), tag_on(2));
        fill_stale(&mut client, &old, 1000, 0, 1);
        fill(&mut client, &new, 0..1, "");
        let limit = set_headroom(&mut client, 100e3);
        fill(&mut client, &new, 0..400, "");
        wait_until("memory is within the limit", || counted(&mut client) <= limit);
        let (old, new) = (surviving(&mut client, &old), surviving(&mut client, &new));
        assert!(
            new >= if policy == "allkeys-lru" { 398 } else { 280 } && old + new > 930,
            "{old} old, {new} new"
        );
        assert!(part(&mut client, "shard1", "evicted") > 250.0);
    }
}

#[test]
fn writes_wait_for_eviction_rather_than_outgrow_the_limit() {
    with_policy("allkeys-lru").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run("DEBUG POPULATE 30000 small 200");
        let limit = set_headroom(&mut client, 0.0);
        // The client hangs up while its writes still wait, and loses none.
        let mut writer = std::net::TcpStream::connect(server.address()).unwrap();
        let value = "v".repeat(50_000);
        for number in 0..100 {
            std::io::Write::write_all(&mut writer, format!("SET big{number} {value}\r\n").as_bytes())
                .unwrap();
        }
        writer.shutdown(std::net::Shutdown::Write).unwrap();
        let mut highest = limit;
        wait_until("all writes have run", || {
            highest = highest.max(counted(&mut client));
            client.info("cmdstat_set").starts_with("calls=100,")
        });
        println!("{highest} at most under a limit of {limit}");
        assert_eq!(std::io::read_to_string(writer).unwrap(), "+OK\r\n".repeat(100));
        wait_until("memory is within the limit", || counted(&mut client) <= limit);
        assert!(surviving(&mut client, "big") > 40);
    });
}

#[test]
fn a_few_keys_with_deadlines_are_found_among_many() {
    with_policy("volatile-ttl").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run("DEBUG POPULATE 20000");
        fill(&mut client, "brief", 0..20, "EX 1000");
        fill(&mut client, "last", 0..1, &format!("PXAT {}", i64::MAX));
        set_headroom(&mut client, -1e6);
        client.fails("SET key value", "OOM");
        client.check("DBSIZE", "20000");
    });
}

#[test]
fn evictions_reach_subscribers_watchers_and_replicas() {
    with_policy("allkeys-random").with("notify-keyspace-events Ee").on_1_and_4_shards(|master| {
        let replica = replica_of(
            &master,
            Server::ringshard(2).with("maxmemory 1").with("maxmemory-policy allkeys-lru"),
        );
        let (mut client, mut subscriber, mut watcher) =
            (master.connect(), master.connect(), master.connect());
        fill(&mut client, "key", 0..1, "");
        subscriber.run("SUBSCRIBE __keyevent@0__:evicted");
        watcher.run("WATCH key0");
        client.run("CONFIG SET maxmemory 1");
        subscriber.expect("['message', '__keyevent@0__:evicted', 'key0']");
        watcher.run("MULTI");
        watcher.check("EXEC", "nil");

        client.run("CONFIG SET maxmemory 0");
        fill(&mut client, "key", 0..300, "");
        let limit = set_headroom(&mut client, 0.0);
        // What the stopped replica has not read is not made up for by evicting.
        replica.signal(Signal::Stop);
        fill(&mut client, "key", 0..2000, "");
        wait_until("memory is within the limit", || counted(&mut client) <= limit);
        assert!(info_number(&mut client, "mem_not_counted_for_evict") > 3e6);
        assert!((150..320).contains(&client.integer("DBSIZE")));
        client.run("CONFIG SET maxmemory 0");
        replica.signal(Signal::Continue);
        wait_until_caught_up(&master, &replica);
        assert_same_data(&master, &replica);

        replica.run("CONFIG SET replica-ignore-maxmemory no");
        replica.connect().eventually("DBSIZE", "0");
        client.run("SET later value");
        wait_until_caught_up(&master, &replica);
    });
}

#[test]
fn use_is_recorded_restored_and_saved() {
    check_like_valkey(
        r#"CONFIG SET maxmemory-policy allkeys-lfu lfu-log-factor 0 lfu-decay-time 0
        SET key value
        OBJECT FREQ key
        GET key
        GET key
        EXISTS key
        OBJECT FREQ key
        OBJECT IDLETIME key
        OBJECT FREQ nothing
        RESTORE often 0 "\x00\xc0\n\t\x00\xbem\x06\x89Z(\x00\n" FREQ 100
        RESTORE long-ago 0 "\x00\xc0\n\t\x00\xbem\x06\x89Z(\x00\n" IDLETIME 100
        OBJECT FREQ long-ago
        DEBUG RELOAD
        OBJECT FREQ often
        CONFIG SET maxmemory-policy allkeys-lru
        OBJECT FREQ key"#,
    );
    let server = with_policy("allkeys-lru").start();
    let mut client = server.connect();
    fill_stale(&mut client, "key", 1, 0, 1);
    client.run("DEBUG RELOAD");
    assert!((3600..3700).contains(&client.integer("OBJECT IDLETIME key0")));
}

#[test]
fn resident_memory_stays_near_the_limit_under_churn() {
    with_policy("allkeys-lru").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let resident = info_number(&mut client, "used_memory_rss");
        set_headroom(&mut client, 30e6);
        for batch in 0..150 {
            client.pipeline((0..100).map(|number| format!("SETRANGE key{batch}:{number} 9999 x")));
        }
        let grown = info_number(&mut client, "used_memory_rss") - resident;
        assert!((20e6..60e6).contains(&grown), "{grown}");
    });
}
