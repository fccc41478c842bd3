//! Ringshard starts from whatever Redis and Valkey accept and write.

use std::collections::{BTreeMap, BTreeSet};

use super::*;

const PEERS: [Kind; 4] = [Kind::Redis, Kind::Redis82, Kind::Redis86, Kind::Valkey];

/// The peers' directives that Ringshard does not know, and why.
const ABSENT: [(&str, &str); 0] = [];

/// The values that a peer takes and Ringshard refuses, since ignoring them is unsafe.
const REFUSED: [&str; 4] = [
    "shutdown-on-sigint safe",
    "shutdown-on-sigterm safe",
    "tls-auth-clients-user CN",
    "tls-auth-clients-user URI",
];

fn settings(server: &Server) -> BTreeMap<String, String> {
    let Value::Map(pairs) = server.connect_resp3().run("CONFIG GET *") else { panic!("not a map") };
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    pairs.iter().map(|(name, value)| (text(name), text(value))).collect()
}

fn texts(reply: Value) -> Vec<String> {
    let (Value::Array(items) | Value::Set(items)) = reply else { panic!("not a list: {reply}") };
    items.iter().map(|item| item.as_str().unwrap().to_owned()).collect()
}

fn accepts(line: &str) -> bool {
    ringshard::config::Config::from_text(line.as_bytes()).is_ok()
}

#[test]
fn config_get_has_every_name_of_each_peer() {
    let ours = settings(&Server::ringshard(1).start());
    let theirs = PEERS.iter().flat_map(|&kind| settings(&Spec::from(kind).start()).into_keys());
    let absent: BTreeSet<_> = theirs.filter(|name| !ours.contains_key(name)).collect();
    assert_eq!(absent, ABSENT.iter().map(|(name, _why)| name.to_string()).collect());
}

#[test]
fn the_peers_defaults_choices_and_bounds_are_accepted() {
    let mut refused = BTreeSet::new();
    for kind in PEERS {
        let peer = Spec::from(kind).start();
        let mut client = peer.connect();
        for (name, value) in settings(&peer) {
            let Some(directive) = Directive::named(name.as_bytes()) else { continue };
            let mut values = vec![ringshard::words::quote(value.as_bytes())];
            // A peer lists what it takes when it refuses a value. Asking so crashes Redis 8 for two directives.
            let crashes = name.starts_with("vset-") || name == "tls-port";
            let is_skipped = crashes || value.is_empty() || name == "proc-title-template";
            let is_number = value.parse::<i64>().is_ok();
            let probe = if is_number { "-9223372036854775807" } else { "?" };
            let reply =
                if is_skipped { Value::Null } else { client.call(request!["CONFIG", "SET", &*name, probe]) };
            let error = reply.as_error().unwrap_or_default();
            if let Some((_, choices)) = error.split_once("one of the following: ") {
                values.extend(choices.split(", ").map(String::from));
            } else if let Some((_, range)) = error.split_once("between ")
                && directive.mode != Mode::Refused
            {
                values.extend(range.split(' ').step_by(2).take(2).map(String::from));
            }
            refused
                .extend(values.iter().map(|value| format!("{name} {value}")).filter(|line| !accepts(line)));
        }
    }
    assert_eq!(refused, REFUSED.map(String::from).into());
}

#[test]
fn the_peers_rewritten_files_start_a_node() {
    for kind in PEERS {
        let peer = Spec::from(kind).config("").file("users.acl", "").with("aclfile users.acl").start();
        let mut client = peer.connect();
        // Each peer refuses those that it lacks.
        let changes = [
            "maxmemory-policy allkeys-lrm",
            "primaryauth secret",
            "commandlog-execution-slower-than 7",
            "commandlog-reply-larger-than 77",
            "availability-zone 'east 1'",
            "log-format logfmt",
            "shutdown-on-sigterm 'failover nosave'",
            "cluster-slot-stats-enabled 'cpu net'",
            "repl-diskless-load flushdb",
            "repl-diskless-load flush-before-load",
            "lookahead 3",
            "stream-idmp-duration 7",
            "maxmemory-samples 9",
        ];
        let made: Vec<_> = changes
            .iter()
            .filter(|it| client.call(format!("CONFIG SET {it}")).as_error().is_none())
            .collect();
        let commands = texts(client.run("COMMAND LIST")).into_iter().map(|name| format!("+{name}"));
        let categories = texts(client.run("ACL CAT")).into_iter().map(|name| format!("-@{name}"));
        let rules = categories.chain(commands).collect::<Vec<_>>().join(" ");
        for request in [&format!("ACL SETUSER app on >secret ~* {rules}"), "ACL SAVE", "CONFIG REWRITE"] {
            client.run(request);
        }

        let server =
            portable::start_from_files_of(&peer, Server::ringshard(1), &["server.conf", "users.acl"]);
        let (ours, theirs) = (settings(&server), settings(&peer));
        for name in made.iter().map(|change| change.split(' ').next().unwrap()) {
            let words = |value: &String| value.split(' ').map(String::from).collect::<BTreeSet<_>>();
            assert_eq!(words(&ours[name]), words(&theirs[name]), "{kind:?}: {name}");
        }
        server.connect().check("ACL DRYRUN app GET k", "OK");

        // The way back is open too.
        server.connect().pipeline(["CONFIG SET timeout 700", "CONFIG REWRITE"]);
        let again = portable::start_from_files_of(&server, Spec::from(kind), &["server.conf", "users.acl"]);
        let back = settings(&again);
        for name in made.iter().map(|change| change.split(' ').next().unwrap()) {
            assert_eq!(back[name], theirs[name], "{kind:?}: {name}");
        }
    }
}

#[test]
fn the_peers_rewritten_files_start_a_sentinel() {
    let master = Server::ringshard(1).start();
    let text = format!("sentinel monitor m 127.0.0.1 {} 2\n", master.port);
    for kind in PEERS {
        let peer = Spec::from(kind).sentinel(&text).start();
        let mut client = peer.connect();
        client
            .run("SENTINEL SET m auth-user u auth-pass p parallel-syncs 3 master-reboot-down-after-period 5");
        client.pipeline(["SENTINEL CONFIG SET announce-port 7", "SENTINEL FLUSHCONFIG"]);
        let rewritten = fs::read_to_string(peer.path("server.conf")).unwrap();
        let ours = Server::ringshard(1).sentinel(&rewritten.replace("\ndir ", "\n# dir ")).start();
        assert_eq!(ours.run("SENTINEL MYID"), client.run("SENTINEL MYID"));
    }
}

#[test]
fn rules_for_absent_commands_are_kept() {
    let rules = "+@all -vadd -cluster|migration +json.get -@search -module|load";
    let spec = Server::ringshard(1).config("rename-command HOTKEYS ''\naclfile users.acl\n");
    let mut server = spec.file("users.acl", format!("user app on nopass ~* {rules}")).start();
    server.run("ACL SAVE");
    server.restart();
    assert_eq!(server.run("ACL GETUSER app").get("commands"), Some(&Value::bulk(rules)));
    for misspelt in ["-flushal", "-@dangerus", "-config|sett", "-config|set.x"] {
        server.connect().fails(format!("ACL SETUSER app {misspelt}"), "Unknown command or category");
    }
}
