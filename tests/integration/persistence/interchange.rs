//! Files and payloads pass between Ringshard, Redis and Valkey unchanged.

use super::*;
use crate::differential::{Data, Generator, assert_same_data};

const LIBRARY: &str = "#!lua name=kept\nredis.register_function('answer', function() return 42 end)";

fn fill_with_function(server: &Server) {
    fill(server);
    server.run(request!["FUNCTION", "LOAD", LIBRARY]);
}

#[track_caller]
fn assert_holds(server: &Server, data: &Data) {
    data.assert_same_as(&Data::of(server));
    server.connect().check("FCALL answer 0", "42");
}

#[test]
fn snapshots_go_from_each_peer_through_any_shard_count_to_the_other() {
    for (source, target) in [(Server::redis(), Server::valkey()), (Server::valkey(), Server::redis())] {
        let source = source.start();
        fill_with_function(&source);
        let data = Data::of(&source);
        let last = [Server::ringshard(4), Server::ringshard(1)].into_iter().fold(source, |from, spec| {
            from.run("SAVE");
            let to = with_files_of(spec, &from).start();
            assert_holds(&to, &data);
            to
        });
        last.run("SAVE");
        let verdict = run(tool("redis-check-rdb").arg(last.path("dump.rdb"))).success();
        assert!(verdict.contains("Checksum OK"), "{verdict}");
        assert_holds(&with_files_of(target.with("sanitize-dump-payload yes"), &last).start(), &data);
    }
}

#[test]
fn payloads_go_both_ways() {
    let carry = |from: &Server, to: &Server| {
        to.run("FLUSHALL");
        let (mut from, mut to) = (from.connect(), to.connect());
        for db in [0, 5] {
            [&mut from, &mut to].into_iter().for_each(|side| drop(side.run(request!["SELECT", db])));
            for key in from.run("KEYS *").items().iter().map(|key| key.as_bytes().unwrap()) {
                let (payload, deadline) =
                    (from.run(request!["DUMP", key]), from.integer(request!["PEXPIRETIME", key]));
                to.run(request!["RESTORE", key, deadline.max(0), payload.as_bytes().unwrap(), "ABSTTL"]);
            }
        }
    };
    let peers =
        [Server::redis(), Server::valkey()].map(|spec| spec.with("sanitize-dump-payload yes").start());
    on_1_and_4_shards(|server| {
        for (source, target) in [(&peers[0], &peers[1]), (&peers[1], &peers[0])] {
            source.run("FLUSHALL");
            fill(source);
            carry(source, &server);
            assert_same_data(source, &server);
            carry(&server, target);
            assert_same_data(source, target);
        }
    });
}

#[test]
fn logs_go_from_each_peer_through_ringshard_to_the_other() {
    let cases = [(Server::redis(), 1, "yes", Server::valkey()), (Server::valkey(), 4, "no", Server::redis())];
    for (source, shards, preamble, target) in cases {
        let logging =
            |spec: Spec| spec.with("appendonly yes").with(&format!("aof-use-rdb-preamble {preamble}"));
        let mut source = logging(source).with("aof-timestamp-enabled yes").start();
        fill_with_function(&source);
        rewrite(&source);
        source.connect().pipeline(["MULTI", "SPOP set:large 3", "SETEX later 9000 v", "EXEC"]);
        let data = Data::of(&source);
        source.terminate().success();

        let spec = logging(Server::ringshard(shards)).with("aof-timestamp-enabled yes");
        let mut server = with_files_of(spec, &source).start();
        assert_holds(&server, &data);
        rewrite(&server);
        server.connect().pipeline(["SELECT 5", "MULTI", "INCR one", "SELECT 0", "SPOP set:large", "EXEC"]);
        let data = Data::of(&server);
        server.terminate().success();
        let verdict = run(tool("redis-check-aof").arg(server.path(MANIFEST))).success();
        assert!(verdict.contains("All AOF files and manifest are valid"), "{verdict}");
        assert_holds(&with_files_of(logging(target), &server).start(), &data);
    }
}

#[test]
fn generated_commands_survive_a_snapshot_and_a_replay() {
    let mut generator = Generator::new(seed());
    for (shards, other_shards, preamble) in [(1, 4, "no"), (4, 1, "yes")] {
        let spec = |shards| Server::ringshard(shards).with(&format!("aof-use-rdb-preamble {preamble}"));
        for _ in 0..rounds(1) {
            let mut server = spec(shards).with("appendonly yes").start();
            let mut connection = server.connect();
            connection.pipeline(generator.requests(1_000));
            server.run("BGREWRITEAOF");
            connection.pipeline(generator.requests(1_500));
            let data = Data::of(&server);
            server.run("DEBUG LOADAOF");
            data.assert_same_as(&Data::of(&server));
            server.run("DEBUG RELOAD");
            data.assert_same_as(&Data::of(&server));
            server.terminate().success();
            for copy in [spec(other_shards), spec(other_shards).with("appendonly yes"), Server::valkey()] {
                data.assert_same_as(&Data::of(&with_files_of(copy, &server).start()));
            }
            assert!(!server.log().contains("failed"), "{}", server.log());
        }
    }
}

#[test]
fn vector_sets_are_refused_by_name() {
    let redis = Server::redis_8_2().with("appendonly yes").with("appendfsync always").start();
    redis.connect().pipeline(["VADD vectors VALUES 1 1 a", "SAVE"]);
    let why = "a value of the module type vectorset";
    with_files_of(Server::ringshard(1), &redis)
        .spawn()
        .finish()
        .failure(&format!("key \"vectors\": there is {why}"));
    with_files_of(always_syncing(1), &redis).spawn().finish().failure("unknown command 'VADD'");
    let payload = redis.run("DUMP vectors");
    Server::ringshard(1)
        .start()
        .connect()
        .fails(request!["RESTORE", "k", 0, payload.as_bytes().unwrap()], why);
}
