//! Channels, patterns, sharded channels and keyspace notifications, on one node and across a cluster.

use ringshard::request;

use crate::replication::{node, replica_of, wait_until_caught_up};
use crate::support::*;

fn subscriber(server: &Server, command: &str) -> Connection {
    let mut connection = server.connect();
    connection.run(command);
    connection
}

#[test]
fn messages_reach_subscribers_on_every_core() {
    on_valkey_and_ringshard(|server| {
        let mut direct = [(); 4].map(|()| subscriber(&server, "SUBSCRIBE news"));
        let mut by_pattern = subscriber(&server, "PSUBSCRIBE n*");
        let mut sharded = subscriber(&server, "SSUBSCRIBE news");
        let mut client = server.connect();
        client.check("PUBLISH news hello", "5");
        client.check("SPUBLISH news there", "1");
        client.check(r#"EVAL "return redis.call('publish', 'none', 'lua')" 0"#, "1");
        direct.iter_mut().for_each(|it| it.expect("['message', 'news', 'hello']"));
        by_pattern.expect("['pmessage', 'n*', 'news', 'hello']");
        by_pattern.expect("['pmessage', 'n*', 'none', 'lua']");
        sharded.expect("['smessage', 'news', 'there']");

        client.check("PUBSUB CHANNELS", "['news']");
        client.check("PUBSUB CHANNELS x*", "[]");
        client.check("PUBSUB NUMSUB news other", "['news', 4, 'other', 0]");
        client.check("PUBSUB NUMPAT", "1");
        client.check("PUBSUB SHARDCHANNELS", "['news']");
        client.check("PUBSUB SHARDNUMSUB news", "['news', 1]");
        assert_eq!(client.info("pubsub_channels"), "1");
        drop(direct);
        client.eventually("PUBSUB CHANNELS", "[]");
        by_pattern.check("RESET", "RESET");
        client.check("PUBLISH news again", "0");
    });
}

#[test]
fn a_resp2_subscriber_may_only_manage_its_subscriptions() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        client.check("UNSUBSCRIBE", "['unsubscribe', nil, 0]");
        client.check("SUBSCRIBE a a", "['subscribe', 'a', 1]");
        client.expect("['subscribe', 'a', 1]");
        client.check("PSUBSCRIBE p", "['psubscribe', 'p', 2]");
        client.check("SSUBSCRIBE s", "['ssubscribe', 's', 1]");
        client.fails(
            "GET k",
            "Can't execute 'get': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are",
        );
        client.check("PING", "['pong', '']");
        client.check("PING x", "['pong', 'x']");
        client.check("UNSUBSCRIBE other", "['unsubscribe', 'other', 2]");
        client.check("UNSUBSCRIBE", "['unsubscribe', 'a', 1]");
        client.check("PUNSUBSCRIBE", "['punsubscribe', 'p', 0]");
        client.fails("GET k", "Can't execute");
        client.check("SUNSUBSCRIBE", "['sunsubscribe', 's', 0]");
        client.check("PING", "PONG");
    });
}

#[test]
fn a_resp3_client_gets_its_own_messages_between_its_replies() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect_resp3();
        client.send_bytes(
            "SUBSCRIBE a\r\nPUBLISH a x\r\nMULTI\r\nPUBLISH a y\r\nPING\r\nEXEC\r\nUNSUBSCRIBE\r\n",
        );
        let expected =
            ["['subscribe', 'a', 1]", "1", "['message', 'a', 'x']", "OK", "QUEUED", "QUEUED", "[1, PONG]"];
        expected.iter().for_each(|reply| client.expect(reply));
        assert_eq!(client.receive(), Value::Push(["message", "a", "y"].map(Value::bulk).into()));
        client.expect("['unsubscribe', 'a', 0]");
    });
}

#[test]
fn messages_keep_the_order_in_which_they_were_published() {
    let server = Server::ringshard(4).start();
    let channels = ["a", "b", "c", "d"];
    let mut listener = server.connect();
    channels.iter().for_each(|channel| drop(listener.run(request!["SSUBSCRIBE", channel])));
    let mut publishers = [(); 4].map(|()| server.connect());
    for round in 0..40 {
        let numbers = round * 25..(round + 1) * 25;
        publishers[round % 4]
            .pipeline(numbers.map(|number| request!["SPUBLISH", channels[number % 4], number]));
    }
    listener.send("PING");
    (0..1000)
        .for_each(|number| listener.expect(&format!("['smessage', '{}', '{number}']", channels[number % 4])));
    listener.expect("['pong', '']");
}

#[test]
fn keyspace_events_are_published() {
    on_valkey_and_ringshard(|server| {
        let (mut listener, mut client) = (subscriber(&server, "PSUBSCRIBE __key*"), server.connect());
        let mut expect = |channel: &str, message: &str| {
            listener.expect(&format!("['pmessage', '__key*', '{channel}', '{message}']"));
        };
        client.run("SET unseen 1");
        client.run("CONFIG SET notify-keyspace-events KEl");
        client.run("SET unseen 2");
        client.run("SELECT 2");
        client.run("RPUSH list a");
        expect("__keyspace@2__:list", "rpush");
        expect("__keyevent@2__:rpush", "list");

        client.run("CONFIG SET notify-keyspace-events EA");
        client.run(r#"EVAL "redis.call('rename', 'list', 'b') redis.call('lpop', 'b')" 0"#);
        for (event, key) in [("rename_from", "list"), ("rename_to", "b"), ("lpop", "b"), ("del", "b")] {
            expect(&format!("__keyevent@2__:{event}"), key);
        }
        client.run("SET brief 1 PX 20");
        ["set", "expire", "expired"]
            .iter()
            .for_each(|event| expect(&format!("__keyevent@2__:{event}"), "brief"));
    });
}

#[test]
fn a_subscriber_that_does_not_read_is_dropped_and_the_others_miss_nothing() {
    Server::ringshard(1).with("client-output-buffer-limit pubsub 2mb 0 0").on_1_and_4_shards(|server| {
        let (_stuck, mut reading) = (subscriber(&server, "SUBSCRIBE c"), subscriber(&server, "SUBSCRIBE c"));
        let (mut publisher, message) = (server.connect(), vec![b'x'; 200_000]);
        wait_until("the stuck subscriber is dropped", || {
            let counts = [(); 8].map(|()| {
                let count = publisher.integer(request!["PUBLISH", "c", message]);
                assert_eq!(reading.receive().items()[2].as_bytes(), Some(&message[..]));
                count
            });
            counts[7] == 1
        });
        assert!(server.log().contains("client-output-buffer-limit"));
    });
}

#[test]
fn a_burst_that_fills_the_mailboxes_loses_nothing() {
    let server = Server::ringshard(4).start();
    let mut listeners = [(); 4].map(|()| subscriber(&server, "SUBSCRIBE c"));
    let burst = "local text = ('x'):rep(1e5) for i = 1, 60 do redis.call('publish', 'c', text) end";
    let replies = server.connect().pipeline([request!["EVAL", burst, 0], request!["PUBLISH", "c", "end"]]);
    assert_eq!(replies[1], Value::Integer(4));
    for listener in &mut listeners {
        (0..60).for_each(|_| assert_eq!(listener.receive().items()[2].as_bytes().unwrap().len(), 100_000));
        listener.expect("['message', 'c', 'end']");
    }
    server.run("SET k v");
}

#[test]
fn losing_the_right_to_a_channel_closes_the_connection() {
    on_valkey_and_ringshard(|server| {
        server.run("ACL SETUSER u on nopass +@all &a &b");
        let [mut keeps, mut loses] = ["a", "b"].map(|channel| {
            let mut connection = subscriber(&server, "AUTH u x");
            connection.run(request!["SUBSCRIBE", channel]);
            connection
        });
        server.run("ACL SETUSER u resetchannels &a");
        loses.expect_closed();
        keeps.check("PING", "['pong', '']");
    });
}

#[test]
fn messages_cross_the_bus_between_ringshard_valkey_and_redis() {
    let cluster = Cluster::of([Kind::Ringshard(4), Kind::Valkey, Kind::Redis, Kind::Ringshard(1)]);
    let mut listeners = [0, 1, 2, 3].map(|node| subscriber(&cluster[node], "SUBSCRIBE c"));
    for node in 0..4 {
        let replies =
            cluster[node].connect().pipeline((0..50).map(|number| request!["PUBLISH", "c", number]));
        assert_eq!(replies, vec![Value::Integer(1); 50]);
        for listener in &mut listeners {
            (0..50).for_each(|number| listener.expect(&format!("['message', 'c', '{number}']")));
        }
    }
}

#[test]
fn messages_and_invalidations_reach_the_clients_of_replicas() {
    let master = node(4).start();
    for replica in [node(4), Server::valkey()].map(|spec| replica_of(&master, spec)) {
        // The messages of the round before are not for this listener.
        wait_until_caught_up(&master, &replica);
        let mut listener = replica.connect_resp3();
        listener.pipeline(["CLIENT TRACKING ON", "GET k"]);
        listener.run("SUBSCRIBE c");
        listener.run("SSUBSCRIBE s");
        master.connect().check("PUBLISH c one", "0");
        listener.expect("['message', 'c', 'one']");
        master.run(r#"EVAL "redis.call('spublish', 's', 'two')" 0"#);
        listener.expect("['smessage', 's', 'two']");
        master.run("INCR k");
        listener.expect("['invalidate', ['k']]");
    }
}

#[test]
fn sharded_messages_reach_the_replicas_in_a_cluster_once() {
    let cluster =
        Cluster::of([Kind::Ringshard(4), Kind::Valkey]).with_replicas([Kind::Valkey, Kind::Ringshard(4)]);
    for (channel, master, replica) in [("b", 0, 2), ("a", 1, 3)] {
        let mut listener = subscriber(&cluster[replica], &format!("SSUBSCRIBE {channel}"));
        for message in ["one", "two"] {
            cluster[master].run(request!["SPUBLISH", channel, message]);
            listener.expect(&format!("['smessage', '{channel}', '{message}']"));
        }
        listener.expect_silence();
    }
}

#[test]
fn a_sharded_channel_follows_its_slot() {
    let cluster = Cluster::of([Kind::Ringshard(4), Kind::Ringshard(1)]);
    let mut listener = subscriber(&cluster[0], "SSUBSCRIBE b");
    let mut stays = subscriber(&cluster[0], "SSUBSCRIBE c");
    listener.fails("SSUBSCRIBE b c", "CROSSSLOT");
    cluster[1].connect().fails("SPUBLISH b x", "MOVED 3300");
    cluster[0].connect().check("SPUBLISH b x", "1");
    listener.expect("['smessage', 'b', 'x']");
    for node in [1, 0] {
        cluster[node].run(request!["CLUSTER", "SETSLOT", 3300, "NODE", cluster[1].id()]);
    }
    listener.expect("['sunsubscribe', 'b', 0]");
    listener.fails("SSUBSCRIBE b", "MOVED 3300");
    stays.check("PING", "['pong', '']");
}

#[test]
fn a_replica_publishes_to_a_sharded_channel_from_a_transaction() {
    for spec in [Server::valkey(), Server::ringshard(1), Server::ringshard(4)] {
        let cluster = Cluster::of([spec.clone()]).with_replicas([spec]);
        let (mut subscriber, mut publisher) = (cluster[0].connect(), cluster[1].connect());
        subscriber.run("SSUBSCRIBE c");
        publisher.pipeline(["MULTI", "PING", "SPUBLISH c hello"]);
        publisher.check("EXEC", "[PONG, 0]");
        subscriber.expect("['smessage', 'c', 'hello']");
        publisher.pipeline(["MULTI", "SPUBLISH c again"]);
        publisher.fails("GET c", "MOVED");
    }
}
