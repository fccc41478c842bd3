//! When snapshots are taken and loaded, and that each is one instant.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::*;
use crate::differential::{Data, Generator};
use crate::monitoring::info_number;

#[test]
fn a_background_save_holds_the_data_as_of_its_reply() {
    let seed = seed();
    on_1_and_4_shards(|mut server| {
        let mut connection = server.connect();
        fill(&server);
        connection.pipeline(Generator::new(seed).requests(300));
        connection.pipeline(["SELECT 0", "DEBUG POPULATE 4000 key 300", "DEBUG POPULATE 5000 {crowded}"]);
        let data = Data::of(&server);
        let changes = (0..4_000).step_by(7).map(|number| request!["SET", format!("key:{number}"), "changed"]);
        let lines = ["LPOP list:large 9", "HSET hash:large a b", "SWAPDB 0 5", "FLUSHALL", "SET new 1"];
        let requests =
            [request!["BGSAVE"]].into_iter().chain(changes).chain(lines.map(ToRequest::to_request));
        assert_eq!(connection.pipeline(requests)[0].to_string(), "Background saving started");
        wait_for_field(&server, "rdb_bgsave_in_progress", "0");
        assert_ne!(server.info("rdb_changes_since_last_save"), "0");
        server.restart();
        data.assert_same_as(&Data::of(&server));
    });
}

#[test]
fn a_snapshot_never_holds_half_a_transfer_between_shards() {
    const ACCOUNTS: u32 = 2_000;
    let (server, is_done) = (Server::ringshard(4).start(), AtomicBool::new(false));
    let account = |number| format!("account:{number}");
    server.run(request!["MSET"].args((0..ACCOUNTS).flat_map(|number| [account(number), "0".into()])));
    let mut rng = seeded_rng();
    let copies: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut connection = server.connect();
            while !is_done.load(Relaxed) {
                let mut pick = |command| request![command, account(rng.u32(..ACCOUNTS))];
                connection.pipeline(
                    (0..20).flat_map(|_| [request!["MULTI"], pick("INCR"), pick("DECR"), request!["EXEC"]]),
                );
            }
        });
        wait_until("transfers have begun", || !server.info("cmdstat_exec").is_empty());
        let save = |_| server.call("SAVE").is_ok().then(|| with_files_of(Server::ringshard(1), &server));
        let copies = (0..rounds(4)).map(save).collect();
        is_done.store(true, Relaxed);
        copies
    });
    let mut has_moved = false;
    for copy in copies {
        let balances =
            copy.expect("SAVE failed").start().run(request!["MGET"].args((0..ACCOUNTS).map(account)));
        let balances: Vec<i64> =
            balances.items().iter().map(|it| it.as_str().unwrap().parse().unwrap()).collect();
        assert_eq!(balances.iter().sum::<i64>(), 0);
        has_moved |= balances.iter().any(|&balance| balance != 0);
    }
    assert!(has_moved);
}

#[test]
fn a_rule_saves_once_there_are_enough_changes() {
    let mut server = Server::ringshard(4).with("save '1 3'").start();
    let started = server.connect().integer("LASTSAVE");
    server.run("MSET a 1 b 2");
    wait_until("the rule's time is over", || info_number(&mut server.connect(), "uptime_in_seconds") >= 2.0);
    assert_eq!(
        (server.info("rdb_saves"), server.info("rdb_changes_since_last_save")),
        ("0".into(), "2".into())
    );
    server.run("SET c 3");
    wait_for_field(&server, "rdb_changes_since_last_save", "0");
    assert!(server.connect().integer("LASTSAVE") > started);
    server.restart();
    server.connect().check("MGET a b c", "['1', '2', '3']");
    assert_eq!(server.info("rdb_changes_since_last_save"), "0");
}

#[test]
fn stopping_saves_as_the_rules_and_the_flags_say() {
    let cases =
        [("'3600 1'", "", true), ("'3600 1'", "NOSAVE", false), ("''", "", false), ("''", "SAVE", true)];
    for (rules, flag, is_saved) in cases {
        let mut server = Server::ringshard(4).with(&format!("save {rules}")).start();
        server.run("SET a 1");
        let mut connection = server.connect();
        connection.send(format!("SHUTDOWN {flag}"));
        server.finish().success();
        server.restart();
        server.connect().check("GET a", if is_saved { "'1'" } else { "nil" });
    }
}

#[test]
fn keys_that_expired_on_disk_are_not_loaded() {
    let mut server = Server::ringshard(1).start();
    server.connect().pipeline(["DEBUG SET-ACTIVE-EXPIRE 0", "SET brief v PX 1", "SET lasting v", "SAVE"]);
    server.restart();
    assert_eq!(
        [server.info("rdb_last_load_keys_expired"), server.info("rdb_last_load_keys_loaded")],
        ["1", "1"]
    );
}

#[test]
fn a_node_that_is_loading_says_so_and_stops_without_saving() {
    let source = Server::redis().start();
    source.connect().pipeline(["DEBUG POPULATE 300000", "SAVE"]);
    let mut server = with_files_of(Server::ringshard(1).with("save '1 0'"), &source).spawn();
    let options = ringshard::client::Options::default();
    let client =
        wait_for("the port is open", || ringshard::client::Client::connect(&server.address(), &options).ok());
    let replies = Connection { client }.pipeline(["GET key:1", "SET a 1", "INFO persistence"]);
    // The load may win the race, but then all of it is there.
    if replies[2].info_field("loading") == Some("1") {
        assert!(replies[..2].iter().all(|reply| reply.to_string().starts_with("-LOADING")), "{replies:?}");
    } else {
        server.connect().check("EXISTS key:0 key:299999", "2");
    }
    server.terminate().success();
    with_files_of(Server::redis(), &server).start().connect().check("EXISTS key:0 key:299999", "2");
}

#[test]
fn compression_and_the_checksum_can_be_left_out() {
    let file = |spec: Spec| {
        let server = spec.start();
        server.connect().pipeline([request!["SET", "k", "x".repeat(5_000)], request!["SAVE"]]);
        with_files_of(Server::redis(), &server).start().connect().check("STRLEN k", "5000");
        fs::read(server.path("dump.rdb")).unwrap()
    };
    let usual = file(Server::ringshard(1));
    let plain = file(Server::ringshard(1).with("rdbcompression no").with("rdbchecksum no"));
    assert!(usual.starts_with(b"REDIS0010") && usual.len() < 500 && !usual.ends_with(&[0; 8]));
    assert!(plain.len() > 5_000 && plain.ends_with(&[0; 8]));
}

#[test]
fn saving_answers_as_valkey_does() {
    check_like_valkey("BGSAVE NOW\nBGSAVE SCHEDULE TWICE\nSAVE\nMULTI\n?SAVE\nEXEC");
}

#[test]
fn a_cluster_node_takes_only_the_databases_that_it_has() {
    let source = Server::ringshard(1).start();
    let node = |source: &Server| with_files_of(Server::ringshard(4).with("cluster-enabled yes"), source);
    source.connect().pipeline(["MSET a 1 b 2", "SAVE"]);
    node(&source).start().connect().check("DBSIZE", "2");
    source.connect().pipeline(["SELECT 1", "SET c 3", "SAVE"]);
    node(&source).spawn().finish().failure("key \"c\": it is in database 1");
    let wider = node(&source).with("cluster-databases 2").start();
    assert_eq!(wider.connect().pipeline(["SELECT 1", "DBSIZE"])[1].to_string(), "1");
}
