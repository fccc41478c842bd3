//! The append-only log's files: how they begin, grow, and are rewritten.

use super::*;

fn manifest(server: &Server) -> String {
    fs::read_to_string(server.path(MANIFEST)).unwrap()
}

#[test]
fn the_files_are_named_as_redis_names_them() {
    let layouts = [Server::redis().with("appendonly yes"), always_syncing(4)].map(|spec| {
        let server = spec.start();
        let first = (manifest(&server), log_files(&server));
        server.run("SET a 1");
        rewrite(&server);
        (first, manifest(&server), log_files(&server))
    });
    assert_eq!(layouts[1], layouts[0]);
}

#[test]
fn a_restart_and_a_rewrite_keep_the_selected_database() {
    for shards in [1, 4] {
        let mut server = always_syncing(shards).start();
        server.connect().pipeline(["SELECT 3", "INCR n"]);
        rewrite(&server);
        server.connect().pipeline(["SELECT 3", "INCR n"]);
        server.restart();
        server.run("INCR n");
        server.restart();
        let replies = server.connect().pipeline(["GET n", "SELECT 3", "GET n"]);
        assert_eq!(Value::Array(replies).to_string(), "['1', OK, '2']");
    }
}

#[test]
fn keys_are_replayed_as_if_alive_and_expire_afterwards() {
    let log =
        encoded(&["SET n 5", "PEXPIREAT n 1", "INCR n", "SET kept 5", "PEXPIREAT kept 1", "PERSIST kept"]);
    always_syncing(4).file("appendonly.aof", log).start().connect().check("MGET n kept", "[nil, '5']");
}

#[test]
fn a_single_file_from_before_redis_7_becomes_the_base() {
    let source = Server::redis().start();
    source.connect().pipeline(["SET saved 1", "SAVE"]);
    let commands = encoded(&["SELECT 0", "SET logged 2", "EVAL 'redis.call(\"INCR\", KEYS[1])' 1 logged"]);
    let file = [fs::read(source.path("dump.rdb")).unwrap(), commands].concat();
    let mut server = always_syncing(4).file("appendonly.aof", file).start();
    server.run("SET new 4");
    server.restart();
    server.connect().check("MGET saved logged new", "['1', '3', '4']");
    assert!(manifest(&server).starts_with("file appendonly.aof seq 1 type b\n"));
    assert!(!server.path("appendonly.aof").exists());
}

#[test]
fn an_upgrade_from_a_single_file_that_stopped_at_any_step_loads_whole() {
    let (file, listed) = (encoded(&["SET a 1", "SET b 2"]), &b"file appendonly.aof seq 1 type b\n"[..]);
    let (outside, inside) = (("appendonly.aof", &file[..]), ("appendonlydir/appendonly.aof", &file[..]));
    let manifest = ("appendonlydir/appendonly.aof.manifest", listed);
    let states: [&[(&str, &[u8])]; 5] = [
        &[outside, ("appendonlydir/temp-appendonly.aof.manifest", &listed[..9])],
        &[outside, manifest],
        &[outside, (inside.0, &file[..9])],
        &[outside, inside, manifest],
        &[inside, manifest],
    ];
    for (state, shards) in states.into_iter().zip([1, 4].into_iter().cycle()) {
        let spec =
            state.iter().fold(always_syncing(shards), |spec, (name, content)| spec.file(name, content));
        let mut server = spec.start();
        server.run("SET c 3");
        server.restart();
        server.connect().check("MGET a b c", "['1', '2', '3']");
    }

    // Commands that follow a lost base must not be applied to some older file.
    let later = [listed, b"file more seq 1 type i\n"].concat();
    let spec =
        always_syncing(1).file(outside.0, &file).file(manifest.0, later).file("appendonlydir/more", "");
    spec.spawn().finish().failure("appendonlydir/appendonly.aof");
}

#[test]
fn a_first_log_begins_with_the_snapshot_that_is_there() {
    let source = Server::ringshard(1).start();
    source.connect().pipeline(["SET saved 1", "SAVE"]);
    let mut server = with_files_of(always_syncing(4), &source).start();
    fs::remove_file(server.path("dump.rdb")).unwrap();
    server.restart();
    server.connect().check("GET saved", "'1'");
}

#[test]
fn the_log_can_be_switched_on_and_off_under_writes() {
    Server::ringshard(1).with("appendfsync always").on_1_and_4_shards(|mut server| {
        let writer = Writer::start(vec![server.address()]);
        // The fourth file marks the log as out of date.
        for (state, files) in [("yes", 3), ("no", 4), ("yes", 3)] {
            server.run(request!["CONFIG", "SET", "appendonly", state]);
            writer.wait_for_more(30);
            wait_for_field(&server, "aof_rewrite_in_progress", "0");
            wait_until("no other file is left", || log_files(&server).len() == files);
        }
        server.kill();
        let record = writer.stop();
        server.spec = server.spec.clone().with("appendonly yes");
        server.restart();
        record.assert_intact(vec![server.address()]);
    });
}

#[test]
fn a_log_that_has_grown_is_rewritten() {
    let mut server =
        Server::ringshard(4).with("appendonly yes").with("auto-aof-rewrite-min-size 20kb").start();
    server.connect().pipeline(vec!["INCR n"; 2_000]);
    wait_until("the log is short again", || {
        server.info("aof_rewrites") != "0"
            && server.info("aof_rewrite_in_progress") == "0"
            && server.info("aof_current_size").parse::<u64>().unwrap() <= 20 * 1024
    });
    server.terminate().success();
    server.restart();
    server.connect().check("GET n", "'2000'");
}

#[test]
fn every_policy_writes_at_once_and_syncs_on_demand() {
    for policy in ["always", "everysec", "no"] {
        let mut server = always_syncing(4).with(&format!("appendfsync {policy}")).start();
        let mut connection = server.connect();
        connection.run("SET a written");
        let increment = server.path(FIRST_INCREMENT);
        wait_until("it is in the file", || fs::read_to_string(&increment).unwrap().contains("written"));
        connection.run("SET b synced");
        connection.check("WAITAOF 1 0 0", "[1, 0]");
        server.restart();
        server.connect().check("MGET a b", "['written', 'synced']");
    }
}

#[test]
fn a_rewrite_without_a_log_leaves_one_that_loads() {
    let mut server = Server::ringshard(1).start();
    server.run("SET a 1");
    rewrite(&server);
    server.spec = server.spec.clone().with("appendonly yes");
    server.restart();
    server.connect().check("GET a", "'1'");
}

#[test]
fn after_an_orderly_stop_either_side_goes_on_without_a_full_sync() {
    let mut master = Server::ringshard(4).with("appendonly yes").start();
    let spec =
        Server::ringshard(1).with("appendonly yes").with(&format!("replicaof 127.0.0.1 {}", master.port));
    master.connect().pipeline(["SELECT 2", "INCR n"]);
    let mut replica = spec.start();
    let increment_and_check = |master: &Server, replica: &Server, expected: &str| {
        master.connect().pipeline(["SELECT 2", "INCR n"]);
        let mut connection = replica.connect();
        connection.run("SELECT 2");
        connection.eventually("GET n", expected);
    };
    increment_and_check(&master, &replica, "'2'");
    wait_until("the synced data has a log", || {
        master.connect().run("WAITAOF 0 1 100").items()[1] == Value::Integer(1)
    });

    replica.terminate().success();
    replica.restart();
    increment_and_check(&master, &replica, "'3'");
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "1"]);
    master.terminate().success();
    master.restart();
    increment_and_check(&master, &replica, "'4'");
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["0", "1"]);

    replica.terminate().success();
    let replies =
        with_files_of(always_syncing(4), &replica).start().connect().pipeline(["SELECT 2", "GET n"]);
    assert_eq!(replies[1].to_string(), "'4'");
}
