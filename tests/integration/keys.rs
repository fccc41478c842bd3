//! Keys of any type: naming, listing, databases and expiry.

use std::collections::HashSet;

use crate::support::*;

#[test]
fn renaming_copying_and_listing() {
    check_like_valkey(
        r#"
        RANDOMKEY
        SET a 1 EXAT 9000000000
        RANDOMKEY
        RPUSH b x y
        MSET c 3 d 4 "" 5
        EXISTS a b none a
        TOUCH a b none
        TYPE b
        TYPE none
        RENAME none x
        RENAME a a
        RENAMENX a a
        RENAMENX a c
        RENAME a c
        RENAMENX c e
        EXPIRETIME e
        COPY b b
        COPY b d
        COPY b d REPLACE
        RPUSH d z
        LLEN b
        COPY e e DB 1
        COPY e e DB 16
        COPY e e DB 9999999999
        COPY e e DB
        MOVE e 0
        MOVE e 1
        MOVE b 1
        MOVE b x
        ~KEYS *
        ~KEYS [a-d]
        ~SCAN 0 COUNT 1000 TYPE LIST
        ~SCAN 0 COUNT 1000 MATCH e*
        SCAN -1
        SCAN 18446744073709551616
        ~SCAN -0 COUNT 1000
        SCAN 0 COUNT 0
        SCAN 0 TYPE tree
        SCAN 0 MATCH
        SWAPDB 0 x
        SWAPDB 0 16
        SWAPDB 0 1
        ~KEYS *
        EXPIRETIME e
        OBJECT REFCOUNT e
        OBJECT FREQ e
        OBJECT IDLETIME none
        MEMORY USAGE none
        MEMORY USAGE e SAMPLES -1
        FLUSHDB NOW
        FLUSHDB ASYNC
        DBSIZE
        SELECT 1
        DEL d none d
        UNLINK e none
        DBSIZE
        FLUSHALL SYNC
        DBSIZE
        "#,
    );
}

#[test]
fn setting_deadlines() {
    check_like_valkey(
        r#"
        TTL a
        EXPIRE a 100
        SET a 1
        PTTL a
        PERSIST a
        EXPIREAT a 9000000000 XX
        EXPIREAT a 9000000000 GT
        EXPIREAT a 9000000000 LT
        EXPIREAT a 9000000001 NX
        EXPIREAT a 9000000000 GT
        PEXPIREAT a 9000000000500 XX GT
        EXPIRETIME a
        PEXPIRETIME a
        INCR a
        APPEND a 0
        PEXPIRETIME a
        EXPIRE a x SOON
        EXPIRE a 1 "cut\r\n\x00here"
        EXPIRE a 1 NX XX
        EXPIRE a 1 GT LT
        EXPIRE a 9223372036854775807
        EXPIRE a -9223372036854775807
        PEXPIRE a 9223372036854775807
        PERSIST a
        PEXPIRE a -1
        DBSIZE
        "#,
    );
}

#[test]
fn an_expired_key_goes_when_it_is_looked_up() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run("DEBUG SET-ACTIVE-EXPIRE 0");
        client.pipeline(["SET read 1 PX 1", "SET written 1 PX 1"]);
        client.eventually("KEYS *", "[]");
        client.check("DBSIZE", "2");
        client.check("GET read", "nil");
        client.check("DBSIZE", "1");
        client.check("INCR written", "1");
        client.check("TTL written", "-1");
        wait_until("both are counted", || client.info("expired_keys") == "2");
    });
}

#[test]
fn expired_keys_go_by_themselves() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run("SELECT 3");
        client.pipeline(
            (0..2000).map(|n| request!["SET", n, "v", "PX", if n % 20 == 0 { 9_000_000 } else { 20 }]),
        );
        client.eventually("DBSIZE", "100");
    });
}

#[test]
fn a_scan_finds_every_key_that_stays_while_others_come_and_go() {
    // With one hash tag, a single table splits many times under the cursor.
    let name = |kind: &str, n: usize| format!("{}{kind}:{n}", if n.is_multiple_of(4) { "" } else { "{tag}" });
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let mut unseen: HashSet<_> = (0..1500).map(|n| name("stays", n)).collect();
        client.pipeline(unseen.iter().map(|key| request!["SET", key, "v"]));
        let mut cursor = "0".to_owned();
        for step in 0.. {
            let reply = client.run(request!["SCAN", cursor, "COUNT", 60]);
            for key in reply.items()[1].items() {
                unseen.remove(key.as_str().unwrap());
            }
            cursor = reply.items()[0].as_str().unwrap().to_owned();
            if cursor == "0" {
                break;
            }
            if step < 25 {
                let passing = (step * 300..(step + 1) * 300).map(|n| name("passes", n));
                client.pipeline(passing.clone().map(|key| request!["SET", key, "v"]));
                client.pipeline(passing.step_by(3).map(|key| request!["DEL", key]));
            }
        }
        assert!(unseen.is_empty(), "{unseen:?}");
    });
}

#[test]
fn memory_usage_follows_the_value() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline(["SET small v", "SETRANGE large 99999 v"]);
        assert!((6..100).contains(&client.integer("MEMORY USAGE small")));
        assert!((100_000..101_000).contains(&client.integer("MEMORY USAGE large SAMPLES 0")));
    });
}

#[test]
fn a_pattern_too_complex_to_match_quickly_is_refused_wherever_it_is_given() {
    on_1_and_4_shards(|server| {
        let (mut client, longest) = (server.connect(), "?".repeat(1_023));
        client.run(format!("SADD {}b member", "a".repeat(100_000)));
        client.pipeline(["SADD set member", "HSET hash field value", "ZADD zset 1 member"]);
        assert_eq!(client.run(format!("KEYS *{longest}b*")).items().len(), 1);
        let uses = "KEYS ,SCAN 0 MATCH ,SSCAN set 0 MATCH ,HSCAN hash 0 MATCH ,ZSCAN zset 0 MATCH ,PSUBSCRIBE a* ,\
            PUBSUB CHANNELS ,PUBSUB SHARDCHANNELS ,FUNCTION LIST LIBRARYNAME ,ACL SETUSER user ~,ACL SETUSER user &";
        for start in uses.split(',') {
            client.fails(format!("{start}*{longest}?b*"), "pattern too complex");
        }
        client.check("PUBSUB NUMPAT", "0");
    });
}
