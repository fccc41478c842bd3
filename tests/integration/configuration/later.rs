//! What came with Redis 8 and Valkey 9: log formats, zones, LRM, the command log, and ACL rules on databases.

use std::os::unix::fs::MetadataExt;

use super::*;

#[test]
fn the_log_takes_the_formats_of_redis_and_valkey() {
    let server = Server::ringshard(1).with("log-format legacy").start();
    let line_after = |change: &str, text: &str| {
        server.connect().pipeline([change.to_owned(), format!("DEBUG LOG '{text}\"'")]);
        wait_for("the line is logged", || {
            server.log().lines().find(|line| line.contains(text)).map(String::from)
        })
    };
    let pid = server.process.pid();
    for (change, text, pattern) in [
        ("PING", "first", format!("{pid}:M ?? ??? 2??? ??:??:??.??? # DEBUG LOG: first\"")),
        (
            "CONFIG SET log-timestamp-format iso8601",
            "later",
            format!("{pid}:M 2???-??-??T*Z # DEBUG LOG: later\""),
        ),
        (
            "CONFIG SET log-format logfmt log-timestamp-format milliseconds",
            "third",
            format!(
                "pid={pid} role=primary timestamp=\"1????????????\" level=warning message=\"DEBUG LOG: third'\""
            ),
        ),
        ("REPLICAOF 127.0.0.1 1", "fourth", format!("pid={pid} role=replica *")),
    ] {
        let line = line_after(change, text);
        assert!(ringshard::glob::matches(pattern.as_bytes(), line.as_bytes()), "{line}");
    }
}

#[test]
fn user_data_can_be_hidden_from_the_log() {
    let files: [(&str, &[u8]); 2] = [
        ("dump.rdb", b"REDIS0010\0\x07private\x20cut"),
        ("appendonly.aof", b"*2\r\n$4\r\nNOPE\r\n$7\r\nprivate\r\n"),
    ];
    for (hides, is_shown) in [("no", true), ("yes", false)] {
        let spec = Server::ringshard(1).with(&format!("hide-user-data-from-log {hides}"));
        for (name, content) in files {
            let output = spec.clone().with("appendonly yes").file(name, content).spawn().finish().output();
            assert!(output.contains("cannot load") && output.contains("private") == is_shown, "{output}");
        }
        let master = Server::redis_8_6().start();
        let replica = spec.with(&format!("replicaof 127.0.0.1 {}", master.port)).start();
        wait_until("the replica follows", || replica.info("master_link_status") == "up");
        master.run("VADD private VALUES 1 1 element");
        wait_until("the replica complains", || replica.log().contains("cannot follow"));
        assert_eq!(replica.log().contains("private"), is_shown, "{}", replica.log());
    }
}

#[test]
fn the_availability_zone_is_shown() {
    on_valkey_and_ringshard(|server| {
        assert_eq!(server.run("HELLO 3").get("availability_zone"), None);
        server.run("CONFIG SET availability-zone east-1");
        assert_eq!(server.info("availability_zone"), "east-1");
        assert_eq!(server.run("HELLO 3").get("availability_zone"), Some(&Value::bulk("east-1")));
    });
}

#[test]
fn zones_travel_between_ringshard_and_valkey() {
    let zoned = |spec: Spec, zone: &str| {
        spec.with("cluster-node-timeout 2000").with(&format!("availability-zone {zone}"))
    };
    let cluster = Cluster::of([
        zoned(Server::ringshard(1), "east"),
        zoned(Server::ringshard(4), "west"),
        zoned(Server::valkey(), "north"),
    ]);
    let shows = |zones: &[&str]| {
        let replies = (0..3)
            .flat_map(|index| cluster[index].connect_resp3().pipeline(["CLUSTER SLOTS", "CLUSTER SHARDS"]));
        replies.map(|reply| reply.to_string()).all(|text| {
            text.matches("availability-zone").count() == zones.len()
                && zones.iter().all(|zone| text.contains(&format!("'availability-zone': '{zone}'")))
        })
    };
    wait_until("all know every zone", || shows(&["east", "west", "north"]));
    cluster[0].run("CONFIG SET availability-zone south");
    cluster[1].run("CONFIG SET availability-zone ''");
    wait_until("all know of the changes", || shows(&["south", "north"]));
}

#[test]
fn the_unix_socket_gets_its_group() {
    let spec = Server::ringshard(1).with("unixsocket socket");
    let group = run(std::process::Command::new("id").arg("-gn")).success();
    let server = spec.clone().with(&format!("unixsocketgroup {}", group.trim())).start();
    assert_eq!(server.path("socket").metadata().unwrap().gid(), server.path("").metadata().unwrap().gid());
    spec.with("unixsocketgroup no-such-group").spawn().finish().failure("there is no group no-such-group");
}

#[test]
fn lrm_evicts_the_keys_that_were_changed_longest_ago() {
    Server::ringshard(1).with("maxmemory-policy allkeys-lrm").with("maxmemory-samples 20").on_1_and_4_shards(
        |server| {
            let mut client = server.connect();
            assert_eq!(client.info("maxmemory_policy"), "allkeys-lrm");
            client.run(request!["SET", "model", "x".repeat(10_000)]);
            let payload = client.run("DUMP model");
            let keys = |kind: &'static str| (0..200).map(move |index| format!("{kind}{index}"));
            let restore =
                |key: String| request!["RESTORE", key, "0", payload.as_bytes().unwrap(), "IDLETIME", "1000"];
            client.run("CONFIG SET maxmemory-policy allkeys-lru");
            client.pipeline(keys("read").chain(keys("changed")).map(restore));
            client.run("CONFIG SET maxmemory-policy allkeys-lrm");
            client.pipeline(keys("changed").map(|key| format!("SETRANGE {key} 0 y")));
            client.pipeline(
                keys("read").flat_map(|key| ["STRLEN", "TOUCH", "PERSIST"].map(|it| format!("{it} {key}"))),
            );
            assert!(
                client.integer("OBJECT IDLETIME read0") >= 1000
                    && client.integer("OBJECT IDLETIME changed0") < 1000
            );

            let used: u64 = client.info("used_memory").parse().unwrap();
            client.run(format!("CONFIG SET maxmemory {}", used - 500_000));
            client.call("SET another 1");
            wait_until("keys are evicted", || client.info("evicted_keys") != "0");
            let mut left =
                |kind| client.integer(format!("EXISTS {}", keys(kind).collect::<Vec<_>>().join(" ")));
            assert!(left("read") < left("changed"));
        },
    );
}

#[test]
fn streams_take_their_idempotency_limits_from_the_directives() {
    for spec in [Server::redis_8_6(), Server::ringshard(4)] {
        let server = spec.with("stream-idmp-maxsize 1").with("stream-idmp-duration 500").start();
        let mut client = server.connect_resp3();
        client.pipeline(["a", "a", "b", "a"].map(|message| format!("XADD s IDMP p {message} * f v")));
        client.check("XLEN s", "3");
        assert_eq!(client.run("XINFO STREAM s").get("idmp-duration").and_then(Value::as_integer), Some(500));
    }
}

/// The amount and the arguments of each entry, newest first.
fn entries(client: &mut Connection, kind: &str) -> Vec<String> {
    let Value::Array(entries) = client.run(format!("COMMANDLOG GET -1 {kind}")) else {
        panic!("not an array")
    };
    let fields =
        entries.iter().map(|entry| if let Value::Array(fields) = entry { fields } else { panic!("{entry}") });
    fields.map(|fields| format!("{} {}", fields[2], fields[3])).collect()
}

#[test]
fn the_command_log_has_large_requests_and_replies() {
    on_valkey_and_ringshard(|server| {
        let (mut client, value) = (server.connect(), "x".repeat(100));
        client.run("CONFIG SET commandlog-request-larger-than 200 commandlog-reply-larger-than 200");
        client.pipeline([format!("SET a {value}"), format!("MSET b {value} c {value}")]);
        client.pipeline(["GET a", "MGET a b c d", "MGET a b"]);
        assert_eq!(
            entries(&mut client, "large-reply"),
            ["220 ['MGET', 'a', 'b']", "333 ['MGET', 'a', 'b', 'c', 'd']"]
        );
        assert_eq!(
            entries(&mut client, "LARGE-REQUEST"),
            [format!("244 ['MSET', 'b', '{value}', 'c', '{value}']")]
        );

        client.pipeline(["COMMANDLOG RESET large-reply", "CONFIG SET commandlog-large-reply-max-len 1"]);
        client.pipeline(["MGET a b", "MGET a c"]);
        client.check("COMMANDLOG LEN large-reply", "1");
        client.check("COMMANDLOG LEN large-request", "1");

        client.pipeline(["CONFIG SET commandlog-execution-slower-than 0", "ACL GETUSER default"]);
        assert!(entries(&mut client, "slow")[0].ends_with("['ACL', 'GETUSER', '(redacted)']"));
        assert!(client.run("SLOWLOG GET").to_string().contains("'GETUSER', '(redacted)'"));
        client.fails("COMMANDLOG LEN other", "type should be one of the following");
        client.fails("COMMANDLOG GET -2 slow", "count should be greater than or equal to -1");
    });
}

#[test]
fn rules_on_databases_work_as_in_valkey() {
    check_like_valkey(
        r#"ACL SETUSER a reset on nopass ~* +@all db=3,0,1 (db=2 +get ~x) (+set) (resetdbs)
        ACL GETUSER a
        ACL SETUSER b db=
        ACL SETUSER b db=1,
        ACL SETUSER b db=-1
        ACL SETUSER b db=99999999999
        ACL SETUSER u reset on nopass ~* &* +@all DB=7 db=1,99
        ACL SETUSER w reset on nopass ~a +get db=1 (~b +get db=0)
        ACL LIST
        ACL DRYRUN u get k
        ACL DRYRUN u swapdb 1 2
        ACL DRYRUN u flushall
        ACL DRYRUN w get a
        ACL DRYRUN w get b
        ACL DRYRUN w set a 1
        AUTH u x
        PING
        GET k
        DBSIZE
        WATCH k
        EVAL "return 1" 0
        EVAL "return 1" 1 k
        SELECT 2
        SELECT 98
        MULTI
        SELECT 1
        SET k 1
        EXEC
        GET k
        MOVE k 2
        COPY k j REPLACE DB 2
        COPY k j
        SWAPDB 1 0
        FLUSHALL
        EVAL "return redis.acl_check_cmd('select', 2)" 0
        EVAL "return redis.pcall('select', 2).err" 0
        MULTI
        SELECT 0
        EXEC
        FLUSHDB"#,
    );
}

#[test]
fn the_acl_log_names_databases_and_queued_commands() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        client.pipeline(["ACL SETUSER u on nopass ~* +@all -incr db=0", "AUTH u x"]);
        for (requests, expected) in [
            (["PING", "SELECT 1", "PING"], ["database", "toplevel", "1"]),
            (["MULTI", "INCR k", "DISCARD"], ["command", "multi", "incr"]),
        ] {
            client.pipeline(requests);
            let Value::Array(log) = server.connect_resp3().run("ACL LOG 1") else { panic!("not an array") };
            assert_eq!(
                ["reason", "context", "object"].map(|name| log[0].get(name).unwrap().as_str().unwrap()),
                expected
            );
        }
        assert_eq!([server.info("acl_access_denied_db"), server.info("acl_access_denied_key")], ["1", "0"]);
    });
}
