//! Users and their rights.

use std::fs;

use crate::support::*;

fn connect_as(server: &Server, user: &str) -> Connection {
    let mut connection = server.connect();
    connection.check(format!("AUTH {user} secret"), "OK");
    connection
}

#[test]
fn rules_and_their_mistakes_are_valkeys() {
    check_like_valkey(
        "ACL SETUSER a on >p ~k* %R~r* %W~r* %w~w &c* +@string -get +config|get +select|1 (~x +set)
        ACL SETUSER b +config -config|set +@all -@admin +get -get +get %RW~* allchannels
        ACL SETUSER c +config|get +select|1 +config +select +@read -@read +@read () clearselectors
        ACL SETUSER c x
        ACL SETUSER c on +nope
        ACL SETUSER c +@nope
        ACL SETUSER c #zz
        ACL SETUSER c <zz
        ACL SETUSER c %~a
        ACL SETUSER c '~a b'
        ACL SETUSER c (~a
        ACL SETUSER c (on)
        ACL SETUSER c +config|nope
        ACL SETUSER c -select|1
        ACL SETUSER c +config|get|x
        ACL SETUSER c ~* ~a
        ACL SETUSER c &* &a
        ACL SETUSER 'c d'
        ACL LIST
        ACL USERS
        ACL WHOAMI
        ACL GETUSER nobody
        ACL DRYRUN a GET k
        ACL DRYRUN a STRLEN other
        ACL DRYRUN a SET x 1
        ACL DRYRUN a SET x 1 GET
        ACL DRYRUN a SET w 1 GET
        ACL DRYRUN a CONFIG GET port
        ACL DRYRUN a CONFIG SET port 1
        ACL DRYRUN a SELECT 1
        ACL DRYRUN a SELECT 2
        ACL DRYRUN a SET
        ACL DRYRUN a NOPE
        ACL DRYRUN nobody GET k
        ACL CAT
        ~ACL CAT geo
        ACL CAT nope
        ACL CAT a b
        ACL GENPASS 0
        ACL LOG x
        AUTH x
        AUTH a b c
        AUTH a wrong
        AUTH a p
        SET k 1
        GET k
        MSET k 1 other 2
        RESET
        ACL DELUSER default
        ACL DELUSER a b c nobody",
    );
}

#[test]
fn getuser_has_the_shape_of_redis() {
    let servers = [Server::ringshard(1).start(), Server::redis().start()];
    let [ours, theirs] = servers.each_ref().map(|server| {
        server.run("ACL SETUSER a on >p %R~k* &c +get (~x +set)");
        [server.connect().run("ACL GETUSER a"), server.connect_resp3().run("ACL GETUSER a")]
    });
    assert_eq!(ours, theirs);
    let mut client = servers[0].connect();
    assert_eq!(client.text("ACL GENPASS 17").len(), 5);
    assert_ne!(client.text("ACL GENPASS"), client.text("ACL GENPASS"));
}

#[test]
fn changes_reach_open_connections_and_queued_commands() {
    on_1_and_4_shards(|server| {
        let mut admin = server.connect();
        admin.run("ACL SETUSER app on >secret ~app:* +@all");
        let mut apps: Vec<_> = (0..4).map(|_| connect_as(&server, "app")).collect();
        apps[0].pipeline(["MULTI", "SET app:1 a", "SET other b"]);
        apps[0].fails("EXEC", "EXECABORT");
        apps[0].pipeline(["MULTI", "SET app:1 a", "LPUSH app:2 b"]);
        admin.run("ACL SETUSER app -lpush");
        let replies = apps[0].call("EXEC").to_string();
        assert!(replies.contains("NOPERM ACLs rules changed"), "{replies}");
        admin.check("EXISTS app:1 app:2 other", "1");

        apps.iter_mut().for_each(|app| app.fails("LPUSH app:2 b", "NOPERM User app has no permissions"));
        apps[1].send("BLPOP app:2 0");
        wait_until("the client waits", || admin.info("blocked_clients") == "1");
        apps[2].check("ACL DELUSER app", "1");
        admin.run("ACL SETUSER app on >secret ~* +@all");
        apps.iter_mut().for_each(Connection::expect_closed);
    });
}

#[test]
fn sort_patterns_need_every_key() {
    on_1_and_4_shards(|server| {
        server.run("ACL SETUSER app on >secret ~list +@all");
        server.run("MSET hidden1 x");
        let mut app = connect_as(&server, "app");
        app.run("RPUSH list 1");
        app.fails("SORT list GET hidden*", "GET option of SORT denied");
        app.fails("SORT_RO list BY hidden*", "BY option of SORT denied");
        app.fails("SORT list STORE list STORE other", "NOPERM");
        server.run("ACL SETUSER app %R~*");
        app.check("SORT list GET hidden*", "['x']");
    });
}

#[test]
fn refusals_are_logged_and_counted() {
    on_1_and_4_shards(|server| {
        let mut admin = server.connect();
        admin.run("ACL SETUSER app on >secret +get");
        let mut app = connect_as(&server, "app");
        app.pipeline(["AUTH app guess", "GET k", "SET k v", "GET k"]);
        let log = admin.run("ACL LOG").to_string();
        let newest = "[['count', 2, 'reason', 'key', 'context', 'toplevel', 'object', 'k', 'username', 'app'";
        assert!(log.starts_with(newest) && log.contains("'set'") && log.contains("'AUTH'"), "{log}");
        assert!(!log.contains("guess"));
        assert_eq!(admin.info("acl_access_denied_key"), "2");
        admin.check("ACL LOG RESET", "OK");
        admin.check("ACL LOG", "[]");
    });
}

#[test]
fn the_acl_file_is_saved_and_loaded_whole_or_not_at_all() {
    let users =
        "\u{feff}# who may connect\r\nuser kept on >secret ~* +@all\r\nuser gone on >secret +ping\r\n";
    let spec = Server::ringshard(1).with("aclfile users.acl").file("users.acl", users);
    spec.on_1_and_4_shards(|mut server| {
        let (mut kept, mut gone) = (connect_as(&server, "kept"), connect_as(&server, "gone"));
        fs::write(server.path("users.acl"), "user kept off\nuser new +nope").unwrap();
        kept.fails("ACL LOAD", "users.acl, line 2: Unknown command");
        gone.check("PING", "PONG");
        fs::write(server.path("users.acl"), "user kept on >secret ~* +@all -get").unwrap();
        kept.check("ACL LOAD", "OK");
        kept.fails("GET k", "NOPERM");
        gone.expect_closed();

        kept.run("ACL SETUSER new on >secret (%R~a +get)");
        kept.check("ACL SAVE", "OK");
        let list = kept.run("ACL LIST");
        server.restart();
        assert_eq!(server.run("ACL LIST"), list);
        let saved = fs::read(server.path("users.acl")).unwrap();
        assert_eq!(Server::valkey().with("aclfile a").file("a", saved).start().run("ACL LIST"), list);
    });
    spec.file("users.acl", "user a >top secret").spawn().finish().failure("users.acl, line 1: Syntax error");
}

#[test]
fn requirepass_is_not_cancelled_by_an_open_default_user() {
    let spec = Server::ringshard(1).with("requirepass secret");
    for spec in [spec.clone().with("aclfile a").file("a", ""), spec.config("user default on nopass +@all")] {
        let server = spec.start();
        server.connect().fails("PING", "NOAUTH");
        connect_as(&server, "default");
    }
}

#[test]
fn scripts_have_their_callers_rights_on_every_shard() {
    on_1_and_4_shards(|server| {
        server.run("ACL SETUSER app on >secret ~app:* +@all -del");
        let mut app = connect_as(&server, "app");
        for key in (0..8).map(|number| format!("app:{number}")) {
            app.check(format!("EVAL 'return redis.call(\"incr\", KEYS[1])' 1 {key}"), "1");
            app.fails(format!("EVAL 'redis.call(\"del\", KEYS[1])' 1 {key}"), "ACL failure in script");
            app.fails(
                format!("EVAL 'redis.call(\"get\", \"other\")' 1 {key}"),
                "No permissions to access a key",
            );
        }
        app.check("EVAL 'return redis.acl_check_cmd(\"get\", \"other\")' 0", "nil");
        app.fails("EVAL 'return 1' 1 other", "NOPERM");
        let log = server.run("ACL LOG").to_string();
        assert!(log.contains("'context', 'lua'") && log.contains("user=app"), "{log}");
    });
}

#[test]
fn subscribers_that_lose_a_channel_are_closed() {
    on_1_and_4_shards(|server| {
        server.run("ACL SETUSER app on >secret &news:* &old +@all");
        let mut app = connect_as(&server, "app");
        for refused in ["PUBLISH other x", "SPUBLISH other x", "SUBSCRIBE old other", "PSUBSCRIBE news:a*"] {
            app.fails(refused, "NOPERM No permissions to access a channel");
        }
        app.run("SUBSCRIBE news:a");
        let mut losers = ["SUBSCRIBE old", "SSUBSCRIBE old", "PSUBSCRIBE news:*"].map(|request| {
            let mut loser = connect_as(&server, "app");
            loser.run(request);
            loser
        });
        server.run("ACL SETUSER app resetchannels &news:?");
        losers.iter_mut().for_each(Connection::expect_closed);
        server.run("PUBLISH news:a x");
        app.expect("['message', 'news:a', 'x']");
    });
}

#[test]
fn monitors_never_see_a_password() {
    on_1_and_4_shards(|server| {
        let mut monitor = server.connect();
        monitor.check("MONITOR", "OK");
        let mut client = server.connect();
        client.pipeline([
            "ACL SETUSER app on >secret +@all",
            "CONFIG SET masterauth secret",
            "AUTH app secret",
            "HELLO 2 AUTH app secret",
            "ECHO last",
        ]);
        let lines = std::iter::repeat_with(|| monitor.receive().to_string());
        let seen: String = lines.take_while(|line| !line.contains("last")).collect();
        assert!(seen.contains("redacted") && !seen.contains("secret"), "{seen}");
    });
}

#[test]
fn a_script_may_ask_about_a_command_with_too_few_arguments() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline(["ACL SETUSER narrow on >secret ~a* +@all", "AUTH narrow secret"]);
        for command in ["set", "sort", "georadius", "migrate", "bitfield", "publish"] {
            client.check(request!["EVAL", "return redis.acl_check_cmd(ARGV[1])", 0, command], "nil");
        }
    });
}

#[test]
fn a_deleted_user_of_an_included_file_stays_shut_out_after_a_rewrite() {
    let spec = Server::ringshard(1).file("users.conf", "user eve on >secret ~* +@all\n");
    let mut server = spec.config("include users.conf\n").start();
    server.run("AUTH eve secret");
    server.connect().pipeline(["ACL DELUSER eve", "CONFIG REWRITE"]);
    server.restart();
    server.connect().fails("AUTH eve secret", "WRONGPASS");
}
