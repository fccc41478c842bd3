//! Client-side caching.

use std::collections::HashMap;

use ringshard::request;

use crate::support::*;

fn tracker(server: &Server, options: &str) -> Connection {
    let mut connection = server.connect_resp3();
    connection.run(format!("CLIENT TRACKING ON {options}"));
    connection
}

/// Requires exactly these invalidations so far.
#[track_caller]
fn expect_invalidations(client: &mut Connection, expected: &[&str]) {
    client.send("PING");
    expected.iter().for_each(|keys| client.expect(&format!("['invalidate', {keys}]")));
    client.expect("PONG");
}

#[test]
fn options_are_checked_as_in_valkey() {
    check_like_valkey(
        "CLIENT TRACKINGINFO
        CLIENT GETREDIR
        CLIENT CACHING yes
        CLIENT TRACKING x
        CLIENT TRACKING on x
        CLIENT TRACKING on REDIRECT 99999
        CLIENT TRACKING on REDIRECT x
        CLIENT TRACKING on PREFIX a
        CLIENT TRACKING on BCAST OPTIN
        CLIENT TRACKING on OPTOUT OPTIN
        CLIENT TRACKING on BCAST PREFIX a PREFIX ab
        CLIENT TRACKING on BCAST PREFIX ab PREFIX c PREFIX a
        CLIENT TRACKING on BCAST PREFIX a PREFIX b NOLOOP
        CLIENT TRACKINGINFO
        CLIENT TRACKING on BCAST PREFIX ab
        CLIENT TRACKING on
        CLIENT CACHING no
        CLIENT CACHING x
        CLIENT TRACKING off
        CLIENT TRACKING on OPTIN
        CLIENT TRACKING on OPTOUT
        CLIENT GETREDIR
        CLIENT CACHING yes
        CLIENT TRACKINGINFO
        PING
        CLIENT TRACKINGINFO
        CLIENT TRACKING off",
    );
}

#[test]
fn a_read_key_is_invalidated_once() {
    on_valkey_and_ringshard(|server| {
        let (mut client, mut writer) = (tracker(&server, ""), server.connect());
        client.run("MGET a b");
        client.run(r#"EVAL_RO "return redis.call('get', 'c')" 1 d"#);
        ["a", "a", "d", "c", "b"].iter().for_each(|key| drop(writer.run(request!["INCR", key])));
        expect_invalidations(&mut client, &["['a']", "['c']", "['b']"]);

        client.run("GET a");
        client.check("SET a 1", "OK");
        expect_invalidations(&mut client, &["['a']"]);
        client.pipeline(["MULTI", "SET brief 1 PX 20", "GET brief", "EXEC"]);
        client.expect("['invalidate', ['brief']]");
        writer.run("FLUSHALL");
        expect_invalidations(&mut client, &["nil"]);
        client.run("GET a");
        client.run("CLIENT TRACKING OFF");
        writer.run("SET a 2");
        expect_invalidations(&mut client, &[]);
    });
}

#[test]
fn modes_choose_what_is_reported() {
    on_valkey_and_ringshard(|server| {
        let [mut opt_in, mut opt_out, mut no_loop, mut broadcast] =
            ["OPTIN", "OPTOUT", "NOLOOP", "BCAST PREFIX user: PREFIX b"]
                .map(|options| tracker(&server, options));
        opt_in.pipeline([
            "CLIENT CACHING YES",
            "GET a",
            "GET b",
            "CLIENT CACHING YES",
            "MULTI",
            "GET c",
            "EXEC",
        ]);
        opt_out.pipeline(["CLIENT CACHING NO", "GET a", "GET b"]);
        no_loop.pipeline(["GET a", "GET c", "SET a 1", "SET b 1"]);
        server.run("SET c 1");
        server.run("MSET {u}other 1 user:{u}1 1 user:{u}2 1 user:{u}1 2");
        expect_invalidations(&mut opt_in, &["['a']", "['c']"]);
        expect_invalidations(&mut opt_out, &["['b']"]);
        expect_invalidations(&mut no_loop, &["['c']"]);
        expect_invalidations(&mut broadcast, &["['b']", "['user:{u}1', 'user:{u}2']"]);
    });
}

#[test]
fn invalidations_can_go_to_a_resp2_subscriber() {
    on_valkey_and_ringshard(|server| {
        let mut target = server.connect();
        let id = target.integer("CLIENT ID");
        target.run("SUBSCRIBE __redis__:invalidate");
        let mut client = tracker(&server, &format!("REDIRECT {id}"));
        client.check("CLIENT GETREDIR", &id.to_string());
        client.run("MGET a b");
        server.run("SET a 1");
        target.expect("['message', '__redis__:invalidate', ['a']]");
        server.run(request!["CLIENT", "KILL", "ID", id]);
        target.expect_closed();
        server.run("SET b 1");
        client.expect(&format!("['tracking-redir-broken', {id}]"));
        assert!(client.run("CLIENT TRACKINGINFO").to_string().contains("broken_redirect"));
    });
}

#[test]
fn the_table_keeps_to_its_limit_by_invalidating() {
    Server::ringshard(1).with("tracking-table-max-keys 10").on_1_and_4_shards(|server| {
        let mut client = tracker(&server, "");
        (0..30).for_each(|key| client.send(request!["GET", key]));
        let received: Vec<_> = (0..50).map(|_| client.receive()).collect();
        assert_eq!(received.iter().filter(|it| matches!(it, Value::Push(_))).count(), 20);
        assert_eq!(server.info("tracking_total_keys"), "10");
        drop(client);
        wait_until("the table is dropped", || server.info("tracking_total_keys") == "0");
    });
}

#[test]
fn an_invalidation_never_overtakes_the_reply_that_it_is_about() {
    let server = Server::ringshard(4).start();
    let (mut client, mut writer) = (tracker(&server, ""), server.connect());
    let keys = ["a", "b", "c", "d", "e", "f"];
    for _ in 0..rounds(200) {
        let reads: String = keys.iter().map(|key| format!("GET {key}\r\n")).collect();
        client.send_bytes(reads + "INCR a\r\nINCR b\r\nINCR c\r\n");
        writer.pipeline(keys[3..].iter().map(|key| request!["INCR", key]));
        client.send("PING");
        let (mut cache, mut unanswered) = (HashMap::new(), keys.iter());
        loop {
            match client.receive() {
                Value::Push(push) => drop(cache.remove(push[1].items()[0].as_str().unwrap())),
                Value::Status(_) => break,
                value => cache.extend(unanswered.next().map(|&key| (key, value.to_string()))),
            }
        }
        cache.iter().for_each(|(key, value)| writer.check(request!["GET", key], value));
    }
}

#[test]
fn a_reader_that_was_blocked_is_tracked_once_it_is_served() {
    on_valkey_and_ringshard(|server| {
        let (mut client, mut writer) = (tracker(&server, ""), server.connect());
        client.send("XREAD BLOCK 0 STREAMS stream $");
        wait_until("the reader blocks", || writer.info("blocked_clients") == "1");
        writer.run("XADD stream 1 field value");
        client.send("PING");
        while client.receive().to_string() != "PONG" {}
        writer.run("XADD stream 2 field value");
        expect_invalidations(&mut client, &["['stream']"]);
    });
}

#[test]
fn each_reader_of_each_key_is_an_item() {
    on_valkey_and_ringshard(|server| {
        let (mut first, mut second) = (tracker(&server, ""), tracker(&server, ""));
        first.pipeline(["GET a", "GET a", "GET b"]);
        second.run("GET a");
        assert_eq!(server.info("tracking_total_items"), "3");
        server.run("SET a 1");
        assert_eq!(server.info("tracking_total_items"), "1");
        server.run("FLUSHALL");
        assert_eq!(server.info("tracking_total_items"), "0");
    });
}

#[test]
fn a_served_reader_has_its_reply_before_the_next_invalidation() {
    on_valkey_and_ringshard(|server| {
        let (mut client, mut writer) = (tracker(&server, ""), server.connect());
        for stream in ["a", "b", "c", "d"] {
            client.send(format!("XREAD BLOCK 0 STREAMS {stream} 0"));
            wait_until("the reader blocks", || writer.info("blocked_clients") == "1");
            writer.pipeline([1, 2].map(|id| format!("XADD {stream} {id} field value")));
            client.send("PING");
            let replies = std::iter::repeat_with(|| client.receive().to_string());
            let last = replies.take_while(|reply| reply != "PONG").last().unwrap();
            assert!(last.contains("invalidate") || last.contains("2-0"), "{last} would stay in a cache");
        }
    });
}

#[test]
fn a_pipeline_is_broadcast_in_one_message_for_each_prefix() {
    on_valkey_and_ringshard(|server| {
        let (mut client, mut writer) = (tracker(&server, "BCAST PREFIX a PREFIX b NOLOOP"), server.connect());
        writer.send_bytes("SET a{t}2 v\r\nSET b{t} v\r\nSET a{t}1 v\r\nSET a{t}2 w\r\nSET c{t} v\r\n");
        (0..5).for_each(|_| writer.expect("OK"));
        let mut messages = [client.receive().to_string(), client.receive().to_string()];
        messages.sort();
        assert_eq!(messages, ["['invalidate', ['a{t}1', 'a{t}2']]", "['invalidate', ['b{t}']]"]);
        client.run("SET a own");
        expect_invalidations(&mut client, &[]);
    });
}
