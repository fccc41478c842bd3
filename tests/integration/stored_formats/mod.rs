//! Files that earlier releases wrote still open whole. Never rewrite them: a new format gets a new folder.

use std::fs;
use std::path::Path;

use crate::support::*;

fn stored(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/stored_formats/0.1").join(name))
        .unwrap()
}

fn stored_text(name: &str) -> String {
    String::from_utf8(stored(name)).unwrap()
}

fn check_data(server: Server) {
    let mut client = server.connect();
    client.check("DBSIZE", "13");
    assert_eq!(client.run("GET text"), Value::bulk("café\0"));
    assert_eq!(client.text("GET compressed"), "ab".repeat(20));
    for (request, expected) in [
        ("MGET number volatile", "['-69999', 'v']"),
        ("PEXPIRETIME volatile", "9000000000000"),
        ("PFCOUNT visitors", "3"),
        ("LRANGE list 0 -1", "['a', '1', '-5000', 'b', 'c', 'd']"),
        ("SORT set:integers", "['1', '300']"),
        ("SORT set:large ALPHA", "['3', 'a', 'b']"),
        ("HGETALL hash:small", "['a', '1']"),
        ("HMGET hash:large a b c", "['1', 'two', '3']"),
        ("ZRANGE zset:small 0 -1 WITHSCORES", "['a', '1.5']"),
        ("ZRANGE zset:large 0 -1 WITHSCORES", "['a', '-inf', 'b', '2.5', 'c', '3']"),
        ("XRANGE stream - +", "[['1-1', ['f', 'a']], ['3-1', ['g', 'c']]]"),
        ("XPENDING stream group", "[1, '1-1', '1-1', [['reader', '1']]]"),
        ("FCALL answer 0", "42"),
    ] {
        client.check(request, expected);
    }
    let consumers = client.run("XINFO CONSUMERS stream group");
    assert_eq!(consumers.items()[0].get("name"), Some(&Value::bulk("idle")));
    assert_eq!(consumers.items()[0].get("inactive"), Some(&Value::Integer(-1)));
    client.run("SELECT 5");
    client.check("GET elsewhere", "'1'");
}

#[test]
fn a_snapshot() {
    Server::ringshard(1).file("dump.rdb", stored("dump.rdb")).on_1_and_4_shards(check_data);
}

#[test]
fn an_append_only_log() {
    let mut spec = Server::ringshard(1).with("appendonly yes").with("aof-load-truncated no");
    for name in
        ["manifest", "2.base.rdb", "2.incr.aof"].map(|end| format!("appendonlydir/appendonly.aof.{end}"))
    {
        spec = spec.file(&name, stored(&name));
    }
    spec.on_1_and_4_shards(check_data);
}

#[test]
fn a_rewritten_configuration() {
    let server = Server::ringshard(1).without("save").with("dir .").config(stored("ringshard.conf")).start();
    let mut client = server.connect();
    for (name, value) in [
        ("maxmemory", "209715200"),
        ("maxmemory-policy", "allkeys-lfu"),
        ("notify-keyspace-events", "xE"),
        ("save", "900 1 60 500"),
        ("masterauth", "two \"words\""),
    ] {
        assert_eq!(client.run(request!["CONFIG", "GET", name]).get(name), Some(&Value::bulk(value)));
    }
    client.run("AUTH reader secret");
    client.check("GET cache:1", "nil");
    client.check("SET own:1 value", "OK");
    client.fails("SET cache:1 value", "NOPERM");
    client.fails("KEYS *", "NOPERM");
}

#[test]
fn a_cluster_nodes_file() {
    let (myself, peer) =
        ("369411c85cdc9e177143fb6d320d940a5ec69d9f", "16c4a770f968f84f1656f7862708465586798bc9");
    // The node will dial its peer, which must not be a port of somebody else's.
    let unused = Ports::reserve(1);
    let file = stored_text("nodes.conf").replace(":6393@16393", &format!(":{0}@{0}", unused.first()));
    let server = Server::ringshard(1).with("cluster-enabled yes").file("nodes.conf", file).start();
    let nodes = server.connect().text("CLUSTER NODES");
    let fields = |id| nodes.lines().find(|line| line.starts_with(id)).unwrap().split(' ').collect::<Vec<_>>();
    assert_eq!(server.id(), myself);
    assert_eq!(fields(myself)[6..], ["1", "connected", "0-99", "200-16383", &format!("[7->-{peer}]")]);
    assert!(fields(peer)[1].contains(",localhost") && fields(peer)[8..] == ["100-199"], "{nodes}");
    assert_eq!(server.run("CLUSTER INFO").info_field("cluster_current_epoch"), Some("1"));
}

#[test]
fn a_replaced_masters_nodes_file() {
    let unused = Ports::reserve(1);
    let file = include_str!("0.2/replaced-master-nodes.conf");
    let file = file.replace(":6393@16393", &format!(":{0}@{0}", unused.first()));
    let server = Server::ringshard(1).with("cluster-enabled yes").file("nodes.conf", &file).start();
    server.run("CLUSTER SAVECONFIG");
    let saved = fs::read_to_string(server.path("nodes.conf")).unwrap();
    assert!(saved.contains(file.lines().last().unwrap()), "{saved}");
    assert_eq!(server.info("role"), "slave");
}

#[test]
fn a_sentinels_file() {
    let (master, peer) = (Ports::reserve(1), Ports::reserve(1));
    let file = stored_text("sentinel.conf").replace(" 6391 ", &format!(" {} ", master.first()));
    let file = file.replace(" 6393 ", &format!(" {} ", peer.first()));
    let server = Server::ringshard(1).sentinel(&file).with("dir .").start();
    let mut client = server.connect();
    client.check("SENTINEL MYID", "'9c10d1f4e75b56da23b144119323999e9949261f'");
    let group = client.run("SENTINEL MASTER primary");
    for (name, value) in [
        ("port", &*master.first().to_string()),
        ("quorum", "2"),
        ("config-epoch", "3"),
        ("down-after-milliseconds", "45000"),
        ("parallel-syncs", "3"),
        ("num-other-sentinels", "1"),
    ] {
        assert_eq!(group.get(name), Some(&Value::bulk(value)), "{name}");
    }
}

#[test]
fn snapshots_with_field_ttls_and_idempotent_streams() {
    let files: [&[u8]; 2] =
        [include_bytes!("0.2/field-ttls.rdb"), include_bytes!("0.2/idempotent-stream.rdb")];
    for (file, version) in files.into_iter().zip([12, 13]) {
        assert!(file.starts_with(format!("REDIS00{version}").as_bytes()));
        Server::ringshard(1)
            .file("dump.rdb", file)
            .on_1_and_4_shards(|server| check_newer_data(server, version));
    }
}

#[test]
fn a_log_with_field_ttls_and_idempotent_streams() {
    let folder =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/stored_formats/0.2/newer-data");
    let mut spec = Server::ringshard(1).with("appendonly yes").with("aof-load-truncated no");
    for name in ["manifest", "2.base.rdb", "2.incr.aof"].map(|end| format!("appendonly.aof.{end}")) {
        spec = spec.file(&format!("appendonlydir/{name}"), fs::read(folder.join(&name)).unwrap());
    }
    spec.on_1_and_4_shards(|server| check_newer_data(server, 13));
}

fn check_newer_data(server: Server, version: u16) {
    let mut client = server.connect();
    client.check("HMGET hash a b c", "['1', '2', '3']");
    client.check("HPEXPIRETIME hash FIELDS 3 a b c", "[9000000000000, 9000000000777, -1]");
    if version == 13 {
        client.check("XADD stream IDMP producer message * f v", "'9000000000000-1'");
        assert_eq!(client.run("XINFO STREAM stream").get("idmp-maxsize"), Some(&Value::Integer(5)));
    }
}
