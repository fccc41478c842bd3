//! Snapshots, logs and payloads pass between Ringshard and its peers in the oldest format that holds the data.

use std::fs;

use super::*;

fn saved(server: &Server) -> Vec<u8> {
    server.run("SAVE");
    fs::read(server.path("dump.rdb")).unwrap()
}

fn with_log_of(server: &Server, spec: Spec) -> Spec {
    let files = fs::read_dir(server.path("appendonlydir")).unwrap().map(Result::unwrap);
    files.fold(spec.with("appendonly yes"), |spec, file| {
        spec.file(&format!("appendonlydir/{}", file.file_name().display()), fs::read(file.path()).unwrap())
    })
}

fn rewrite_log(server: &Server) {
    server.run("BGREWRITEAOF");
    wait_until("the log is rewritten", || {
        ["aof_rewrite_in_progress", "aof_rewrite_scheduled"].iter().all(|field| server.info(field) == "0")
    });
}

#[test]
fn the_files_and_payloads_of_each_peer_are_read() {
    for (kind, shards) in NEWER_PEERS.into_iter().zip([1, 4, 4]) {
        println!("reading {kind:?}");
        let peer = Spec::from(kind).with("appendonly yes").with("appendfsync always").start();
        fill_with_every_type(&peer, "k");
        add_newer_data(&peer);
        assert_same_with_field_ttls(&peer, &node(shards).file("dump.rdb", saved(&peer)).start());

        let (restored, mut client) = (node(shards).start(), peer.connect());
        for key in client.run("KEYS *").items().iter().map(|key| key.as_bytes().unwrap()) {
            let deadline = client.integer(request!["PEXPIRETIME", key]).max(0);
            let payload = client.run(request!["DUMP", key]);
            restored.run(request!["RESTORE", key, deadline, payload.as_bytes().unwrap(), "ABSTTL"]);
        }
        assert_same_with_field_ttls(&peer, &restored);

        for preamble in ["yes", "no"] {
            client.run(request!["CONFIG", "SET", "aof-use-rdb-preamble", preamble]);
            rewrite_log(&peer);
            client.run("HINCRBYFLOAT {b}small a 0.5");
            let loaded = with_log_of(&peer, node(shards)).start();
            assert_eq!(loaded.run("DBSIZE"), peer.run("DBSIZE"));
            assert_eq!(field_ttls(&loaded), field_ttls(&peer));
            assert_eq!(loaded.run("HGET {b}small a"), peer.run("HGET {b}small a"));
            assert_eq!(loaded.call(IDEMPOTENT_WRITE) == peer.call(IDEMPOTENT_WRITE), kind == Kind::Redis86);
            loaded.run("DEL {b}once");
        }
    }
}

#[test]
fn files_and_payloads_have_the_oldest_version_that_holds_the_data() {
    node(1).with("appendonly yes").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.pipeline(["HSET h a 1 b 2", "XADD s 1-1 f v", "SET plain 1"]);
        for (change, key, version, reader) in [
            ("HEXPIRE h 1000 FIELDS 1 a", "h", 12, Kind::Redis82),
            ("XADD s IDMP producer message * f v", "s", 13, Kind::Redis86),
            ("RENAME s plain", "plain", 13, Kind::Redis86),
            ("SET plain 1", "h", 12, Kind::Redis82),
            ("HPERSIST h FIELDS 1 a", "h", 10, Kind::Redis),
        ] {
            client.run(change);
            let file = saved(&server);
            assert_eq!(file[..9], *format!("REDIS00{version}").as_bytes(), "after {change}");
            assert_same_data(&server, &Spec::from(reader).file("dump.rdb", file).start());
            rewrite_log(&server);
            let peer = with_log_of(&server, reader.into()).start();
            assert_eq!(peer.run("DBSIZE"), server.run("DBSIZE"));
            let Value::Bulk(payload) = client.run(request!["DUMP", key]) else { panic!("no payload") };
            assert_eq!(payload[payload.len() - 10], version);
            peer.run(request!["RESTORE", "copy", 0, payload]);
            client.run("DEBUG RELOAD");
        }
    });
}

#[test]
fn a_vector_set_stops_the_load_with_its_key() {
    let peer = Server::redis_8_6().start();
    peer.run("VADD points VALUES 2 1 1 origin");
    let mut refusing = node(1).file("dump.rdb", saved(&peer)).spawn();
    refusing.finish().failure("key \"points\": there is a value of the module type vectorset");
}
