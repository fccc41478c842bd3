//! `CLIENT` and `MONITOR`.

use ringshard::request;

use crate::support::*;

fn field(line: &str, name: &str) -> String {
    line.split_whitespace().find_map(|pair| pair.strip_prefix(name)?.strip_prefix('=')).unwrap().to_owned()
}

fn wait_for_field(server: &Server, id: i64, name: &str, value: &str) {
    let mut admin = server.connect();
    wait_until(&format!("{name}={value}"), || {
        field(&admin.text(request!["CLIENT", "LIST", "ID", id]), name) == value
    });
}

#[test]
fn arguments_are_checked_as_in_valkey() {
    check_like_valkey(
        "CLIENT
        CLIENT GETNAME
        CLIENT SETNAME 'a b'
        CLIENT SETNAME a
        CLIENT GETNAME
        CLIENT SETNAME ''
        CLIENT GETNAME
        CLIENT SETINFO x y
        CLIENT SETINFO lib-name 'a b'
        CLIENT LIST TYPE x
        CLIENT LIST TYPE master
        CLIENT LIST ID x
        CLIENT LIST ID 0
        CLIENT LIST ID 99999
        CLIENT LIST x
        CLIENT KILL 127.0.0.1:1
        CLIENT KILL ID 0
        CLIENT KILL ID 99999 x
        CLIENT KILL USER x
        CLIENT KILL SKIPME x
        CLIENT KILL MAXAGE x
        CLIENT KILL MAXAGE 0
        CLIENT KILL MAXAGE 1000 SKIPME no
        CLIENT PAUSE x
        CLIENT PAUSE -1
        CLIENT PAUSE 9223372036854775807
        CLIENT PAUSE 1 x
        CLIENT PAUSE 0
        CLIENT UNPAUSE
        CLIENT REPLY x
        CLIENT NO-EVICT x
        CLIENT NO-TOUCH on
        CLIENT UNBLOCK x
        CLIENT UNBLOCK 1 x
        CLIENT UNBLOCK -1",
    );
}

#[test]
fn the_list_describes_each_client() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect_resp3();
        let id = client.integer("CLIENT ID");
        client.pipeline([
            "CLIENT SETNAME n",
            "CLIENT SETINFO LIB-NAME l",
            "CLIENT SETINFO LIB-VER 1.0",
            "SELECT 3",
        ]);
        client.pipeline(["CLIENT NO-EVICT on", "CLIENT TRACKING on BCAST", "PSUBSCRIBE p", "MULTI", "GET k"]);
        let line = server.connect().text("CLIENT LIST TYPE pubsub");
        assert_eq!(line.lines().count(), 1);
        let expected = format!(
            "id={id} laddr={} name=n flags=PxtBe db=3 sub=0 psub=1 multi=1 cmd=get user=default redir=0 resp=3 \
             lib-name=l lib-ver=1.0",
            server.address()
        );
        for (name, value) in expected.split(' ').filter_map(|pair| pair.split_once('=')) {
            assert_eq!(field(&line, name), value, "{name} in {line}");
        }
        client.run("RESET");
        let line = client.text("CLIENT INFO");
        assert_eq!(
            ["flags", "name", "psub", "cmd"].map(|name| field(&line, name)),
            ["N", "", "0", "client|info"]
        );
    });
}

#[test]
fn kill_closes_the_clients_that_fit() {
    on_valkey_and_ringshard(|server| {
        let [mut admin, mut by_address, mut by_user, mut subscriber, mut blocked] =
            [(); 5].map(|()| server.connect());
        admin.run("ACL SETUSER u on nopass +@all");
        by_user.run("AUTH u x");
        subscriber.run("SUBSCRIBE c");
        let blocked_id = blocked.integer("CLIENT ID");
        blocked.send("BLPOP list 0");
        wait_for_field(&server, blocked_id, "flags", "b");
        admin.check(request!["CLIENT", "KILL", field(&by_address.text("CLIENT INFO"), "addr")], "OK");
        admin.check("CLIENT KILL USER u TYPE pubsub", "0");
        admin.check("CLIENT KILL USER u", "1");
        admin.check("CLIENT KILL TYPE pubsub", "1");
        admin.check(request!["CLIENT", "KILL", "ID", blocked_id], "1");
        [by_address, by_user, subscriber, blocked].iter_mut().for_each(Connection::expect_closed);
        admin.check("RPUSH list job", "1");
        admin.check("LLEN list", "1");
        let own_id = admin.integer("CLIENT ID");
        admin.check(request!["CLIENT", "KILL", "ID", own_id], "0");
        admin.check(request!["CLIENT", "KILL", "ID", own_id, "SKIPME", "no"], "1");
        admin.expect_closed();
    });
}

#[test]
fn unblock_ends_a_wait_on_any_core() {
    on_valkey_and_ringshard(|server| {
        let mut admin = server.connect();
        for mut waiter in [(); 4].map(|()| server.connect()) {
            let id = waiter.integer("CLIENT ID");
            admin.check(request!["CLIENT", "UNBLOCK", id], "0");
            for (reason, reply) in
                [("TIMEOUT", "nil"), ("ERROR", "-UNBLOCKED client unblocked via CLIENT UNBLOCK")]
            {
                waiter.send("BLPOP a b 0");
                wait_for_field(&server, id, "flags", "b");
                admin.check(request!["CLIENT", "UNBLOCK", id, reason], "1");
                waiter.expect(reply);
            }
        }
    });
}

#[test]
fn a_pause_holds_writes_and_is_never_shortened() {
    on_valkey_and_ringshard(|server| {
        let [mut admin, mut writer, mut publisher] = [(); 3].map(|()| server.connect());
        admin.run("CLIENT PAUSE 600000 WRITE");
        admin.run("CLIENT PAUSE 1 WRITE");
        writer.send("SET k 1");
        publisher.send("PUBLISH c m");
        writer.expect_silence();
        publisher.expect_silence();
        admin.check("GET k", "nil");
        admin.run("CLIENT UNPAUSE");
        writer.expect("OK");
        publisher.expect("0");

        let started = std::time::Instant::now();
        admin.run("CLIENT PAUSE 150");
        writer.check("GET k", "'1'");
        assert!(started.elapsed().as_millis() >= 140);
    });
}

#[test]
fn replies_can_be_turned_off_and_skipped() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        client.send_bytes(
            "CLIENT REPLY SKIP\r\nINCR a\r\nINCR a\r\nCLIENT REPLY OFF\r\nINCR a\r\nINCR b\r\nNONE\r\n",
        );
        client.send_bytes("CLIENT REPLY SKIP\r\nINCR a\r\nINCR a\r\nCLIENT REPLY ON\r\nGET a\r\n");
        ["2", "OK", "'5'"].iter().for_each(|reply| client.expect(reply));
    });
}

#[test]
fn subscriptions_are_confirmed_while_replies_are_off() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        for commands in [
            "CLIENT REPLY SKIP\r\nSUBSCRIBE a\r\nUNSUBSCRIBE\r\n",
            "CLIENT REPLY OFF\r\nSUBSCRIBE a\r\nUNSUBSCRIBE\r\n",
            "CLIENT REPLY OFF\r\nMULTI\r\nSUBSCRIBE a\r\nUNSUBSCRIBE\r\nEXEC\r\n",
        ] {
            client.send_bytes(format!("{commands}CLIENT REPLY ON\r\n"));
            ["['subscribe', 'a', 1]", "['unsubscribe', 'a', 0]", "OK"]
                .iter()
                .for_each(|it| client.expect(it));
        }
    });
}

#[test]
fn a_skipped_command_may_block() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        for key in ["a", "b", "c", "d"] {
            client.send_bytes(format!("CLIENT REPLY SKIP\r\nBLPOP {key} 0\r\nBLPOP {key} 0\r\n"));
            for item in ["skipped", "shown"] {
                wait_until("it blocks", || server.info("blocked_clients") == "1");
                server.run(request!["RPUSH", key, item]);
            }
            client.expect(&format!("['{key}', 'shown']"));
        }
        client.send_bytes("CLIENT REPLY SKIP\r\nWAIT 1 1\r\n");
        client.check("PING", "PONG");
    });
}

#[test]
fn a_replica_redirects_the_clients_that_ask_for_it() {
    on_valkey_and_ringshard(|server| {
        let master = Server::valkey().with("repl-diskless-sync-delay 0").start();
        let redirect = format!("REDIRECT {}", master.address());
        let (mut client, mut blocked, mut plain) = (server.connect(), server.connect(), server.connect());
        client.check("CLIENT CAPA newer redirect", "OK");
        client.check("SET k v", "OK");
        assert_eq!(field(&plain.text("CLIENT LIST CAPA r"), "capa"), "r");
        blocked.run("CLIENT CAPA redirect");
        blocked.send("BLPOP list 0");
        wait_until("it blocks", || server.info("blocked_clients") == "1");

        plain.run(request!["REPLICAOF", "127.0.0.1", master.port]);
        assert!(blocked.receive().to_string().contains(&redirect));
        wait_until("it has synced", || server.info("master_link_status") == "up");
        ["GET k", "SET k v", "DBSIZE"].iter().for_each(|command| client.fails(*command, &redirect));
        client.check("PING", "PONG");
        client.check("READONLY", "OK");
        client.check("GET k", "nil");
        client.fails("SET k v", &redirect);
        client.run("RESET");
        client.fails("GET k", &redirect);
        plain.check("GET k", "nil");
        plain.fails("SET k v", "READONLY");
    });
}

#[test]
fn a_monitor_sees_commands_whole_and_in_order() {
    on_valkey_and_ringshard(|server| {
        let (mut monitor, mut client) = (server.connect(), server.connect());
        let address = field(&client.text("CLIENT INFO"), "addr");
        monitor.check("MONITOR", "OK");
        client.pipeline([
            "SELECT 1",
            r#"SET a "x\r\n\"\xff""#,
            "SET b 2",
            "MGET a b c d",
            "CONFIG GET port",
            "AUTH u secret",
        ]);
        client.pipeline(["MULTI", r#"EVAL "redis.call('del', 'b')" 0"#, "EXEC"]);
        let own = |command: &str| format!("[1 {address}] {command}");
        for expected in [
            own(r#""SELECT" "1""#),
            own(r#""SET" "a" "x\r\n\"\xff""#),
            own(r#""SET" "b" "2""#),
            own(r#""MGET" "a" "b" "c" "d""#),
            own(r#""AUTH" "(redacted)" "(redacted)""#),
            own(r#""MULTI""#),
            own(r#""EVAL" "redis.call('del', 'b')" "0""#),
            r#"[1 lua] "del" "b""#.into(),
            own(r#""EXEC""#),
        ] {
            let line = monitor.receive();
            let (time, rest) = line.as_str().unwrap().split_once(' ').unwrap();
            assert!(time.parse::<f64>().unwrap() > 1e9);
            assert_eq!(rest, expected);
        }
        monitor.fails("GET a", "can't interact with the keyspace");
        monitor.check("RESET", "RESET");
        client.run("PING");
        monitor.check("GET a", "nil");
    });
}
