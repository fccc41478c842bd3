//! Configuration files, `CONFIG`, and the node as a process.

mod check;
mod later;
mod peers;
mod portable;

use std::fs;
use std::os::unix::net::UnixDatagram;

use ringshard::config::{Directive, Mode};

use crate::support::*;

#[test]
fn config_answers_like_valkey() {
    check_like_valkey(
        "CONFIG SET maxmemory-samples 7 TIMEOUT 300 hash-max-ziplist-entries 2 slowlog-max-len 5
        CONFIG GET TIMEOUT
        ~CONFIG GET hash-max-*-entries maxmemory-sa* maxmemory-samples nothing
        HSET h a 1 b 2 c 3
        OBJECT ENCODING h
        CONFIG SET timeout 1 maxmemory x
        CONFIG GET timeout
        CONFIG SET timeout 1 TIMEOUT 2
        CONFIG SET timeout -1
        CONFIG SET timeout 1 odd
        CONFIG SET nothing 1
        CONFIG SET databases 1
        CONFIG SET dir /
        CONFIG SET appendfsync sometimes
        CONFIG SET notify-keyspace-events Q
        CONFIG SET client-output-buffer-limit 'pubsub 1mb 1m 5'
        CONFIG GET client-output-buffer-limit
        CONFIG SET maxmemory-clients 101%
        CONFIG REWRITE
        CONFIG GET
        CONFIG",
    );
}

#[test]
fn every_directive_of_redis_is_known_with_its_default() {
    let (redis, ours) = (Server::redis().start(), Server::ringshard(1).start());
    let differing = ["bind", "dir", "port", "repl-diskless-sync-delay", "syslog-ident"];
    let Value::Map(directives) = redis.connect_resp3().run("CONFIG GET *") else { panic!("not a map") };
    let Value::Map(known) = ours.connect_resp3().run("CONFIG GET *") else { panic!("not a map") };
    assert!(directives.len() > 150);
    for (name, value) in directives {
        let own =
            known.iter().find(|(known, _)| *known == name).unwrap_or_else(|| panic!("{name} is unknown"));
        assert!(own.1 == value || differing.iter().any(|it| name.to_string() == format!("'{it}'")), "{name}");
    }
}

#[test]
fn directives_without_effect_are_documented() {
    let page = include_str!("../../docs/configuration.md");
    for (mode, heading) in [(Mode::Ignored, "## Accepted without effect"), (Mode::Refused, "## Refused")] {
        let section = page.split(heading).nth(1).unwrap().split("\n## ").next().unwrap();
        let patterns: Vec<_> = section.split('`').skip(1).step_by(2).map(str::as_bytes).collect();
        for directive in Directive::table().iter().filter(|directive| directive.mode == mode) {
            let name = directive.name();
            assert!(patterns.iter().any(|it| ringshard::glob::matches(it, name.as_bytes())), "{name}");
        }
    }
}

#[test]
fn the_example_is_valid_with_every_line_uncommented() {
    let example = include_str!("../../docs/ringshard.conf");
    Server::ringshard(1).config(example).start().connect().check("PING", "PONG");
    let is_setting = |line: &&str| line.starts_with(|first: char| first.is_ascii_lowercase());
    let settings: Vec<_> =
        example.lines().filter_map(|line| line.strip_prefix("# ")).filter(is_setting).collect();
    assert!(settings.len() > 20);
    ringshard::config::Config::from_text(settings.join("\n").as_bytes()).unwrap();
}

#[test]
fn a_rewritten_file_restores_settings_and_users() {
    let text = "# sizes\nmaxmemory-samples 3\n\n# no flushing\nrename-command FLUSHALL ''\nrename-command get fetch\n";
    Server::ringshard(1).config(text).on_1_and_4_shards(|mut server| {
        let mut client = server.connect();
        client.run("CONFIG SET maxmemory-samples 9 masterauth \"a b\\nport 1\"");
        client.run("ACL SETUSER app on >secret ~\\x* +get (~b +set)");
        client.check("CONFIG REWRITE", "OK");
        client.pipeline(["MULTI", "CONFIG SET timeout 700", "CONFIG REWRITE"]);
        client.check("EXEC", "[OK, OK]");
        let before = client.pipeline(["CONFIG GET *", "ACL LIST"]);
        let rewritten = fs::read_to_string(server.path("server.conf")).unwrap();
        assert!(rewritten.starts_with(&text.replace('3', "9")), "{rewritten}");

        server.restart();
        let mut client = server.connect();
        assert_eq!(client.pipeline(["CONFIG GET *", "ACL LIST"]), before);
        client.fails("FLUSHALL", "unknown command");
        client.fails("GET k", "unknown command");
        client.check("FETCH k", "nil");
    });
}

#[test]
fn a_misspelt_command_is_named() {
    run(ringshard().args(["clustr", "up"])).failure("\"clustr\" is not a command (see --help)");
}

#[test]
fn a_mistake_stops_start_up_with_its_line() {
    for (text, message) in [
        (
            "\n\nappendonyl yes",
            "server.conf, line 3: unknown directive appendonyl; the nearest name is appendonly",
        ),
        ("rename-command nope x", "line 1: rename-command: no such command"),
        ("rename-command get set", "line 1: rename-command: the new name is taken"),
        ("user a on +nope", "line 1: Unknown command or category name"),
        ("include missing.conf", "line 1: cannot read the configuration file"),
        ("dir missing", "cannot use dir"),
        ("logfile missing/log", "cannot open logfile"),
    ] {
        Server::ringshard(1).config(text).spawn().finish().failure(message);
    }
}

/// Kills a daemon that a failed test would leave behind.
struct Daemon(Option<u32>);

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.into_iter().for_each(|pid| Signal::Kill.send_to(pid));
    }
}

/// A configuration file as Debian's package ships it.
fn debians(package: &str, name: &str) -> String {
    fs::read_to_string(peer_cache().join(package).join("etc/redis").join(name)).unwrap()
}

#[test]
fn debians_file_starts_a_sentinel() {
    let master = Server::ringshard(1).start();
    let debian = debians("redis-sentinel", "sentinel.conf");
    let spec = Server::ringshard(1).sentinel(&debian.replace(" 6379 ", &format!(" {} ", master.port)));
    let sentinel = spec.with("dir .").with("pidfile pid").with("logfile log").with("daemonize no").start();
    let address = format!("['127.0.0.1', '{}']", master.port);
    sentinel.connect().check("SENTINEL GET-MASTER-ADDR-BY-NAME mymaster", &address);
}

#[test]
fn debians_file_starts_a_daemon() {
    let debian = debians("redis-server", "redis.conf");
    let spec = Server::ringshard(2).config(debian).with("dir .").with("pidfile pid").with("logfile log");
    let mut server = spec.with("bind 127.0.0.1").spawn();
    server.finish().success();
    let pid = fs::read_to_string(server.path("pid")).unwrap();
    let mut daemon = Daemon(pid.trim().parse().ok());
    assert_eq!(server.info("process_id"), pid.trim());

    // A second copy reports its failure, and leaves the first one's pid file alone.
    let mut second = ringshard();
    second.current_dir(server.path("")).args(["--daemonize", "yes", "--pidfile", "pid", "--port"]);
    run(second.arg(server.port.to_string())).failure("cannot listen");
    assert_eq!(fs::read_to_string(server.path("pid")).unwrap(), pid);

    fs::rename(server.path("log"), server.path("log.1")).unwrap();
    server.connect().send("SHUTDOWN NOSAVE");
    wait_until("the pid file is removed", || !server.path("pid").exists());
    daemon.0 = None;
    assert!(fs::read_to_string(server.path("log.1")).unwrap().contains("Ready to accept"));
    assert!(fs::read_to_string(server.path("log")).unwrap().contains("has stopped"));
}

#[test]
fn systemd_hears_of_readiness_and_stopping() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("notify");
    let systemd = UnixDatagram::bind(&path).unwrap();
    systemd.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let spec = Server::ringshard(1).with("supervised systemd").with("daemonize yes");
    let mut server = spec.adjust(move |command| _ = command.env("NOTIFY_SOCKET", &path)).spawn();
    let mut message = [0; 100];
    systemd.recv(&mut message).unwrap();
    assert!(message.starts_with(b"READY=1\n"));
    assert_eq!(server.info("process_id"), server.process.pid().to_string());
    server.terminate().success();
    systemd.recv(&mut message).unwrap();
    assert!(message.starts_with(b"STOPPING=1\n"));
}

#[test]
fn the_log_follows_its_level_and_can_be_json() {
    let mut server = Server::ringshard(1).with("log-format json").with("loglevel warning").start();
    for level in ["warning", "verbose"] {
        server.run(format!("CONFIG SET loglevel {level}"));
        let mut client = server.connect();
        client.send_bytes("*1\r\n\x1b\r\n");
        client.receive();
    }
    let log = server.terminate().success();
    let lines: Vec<serde_json::Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let is_complaint =
        |line: &&serde_json::Value| line["message"].as_str().unwrap().contains("protocol error");
    let complaints: Vec<_> = lines.iter().filter(is_complaint).map(|line| &line["level"]).collect();
    assert_eq!(complaints, ["verbose"]);
}

#[test]
fn the_oom_score_follows_its_directives() {
    let server = Server::ringshard(1).with("oom-score-adj-values 1000 0 0").start();
    server.run("CONFIG SET oom-score-adj absolute");
    assert_eq!(
        fs::read_to_string(format!("/proc/{}/oom_score_adj", server.process.pid())).unwrap(),
        "1000\n"
    );
}
