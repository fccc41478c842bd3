//! Snapshots, payloads and the append-only log: with real servers on both sides, crashes, damage and full disks.

mod crashes;
mod damage;
mod disk_errors;
mod faults;
mod full_disk;
mod interchange;
mod log;
mod payloads;
pub mod restores;
mod snapshots;

use std::fs;

use crate::support::*;

const MANIFEST: &str = "appendonlydir/appendonly.aof.manifest";
const FIRST_INCREMENT: &str = "appendonlydir/appendonly.aof.1.incr.aof";

/// Gives the server every type in its small and its large form, with deadlines, in two databases.
fn fill(server: &Server) {
    let mut rng = fastrand::Rng::with_seed(4);
    let noise: Vec<u8> = std::iter::repeat_with(|| rng.u8(..)).take(20_000).collect();
    let numbers = |count: i64| (0..count).map(|number| number * 7919 - 40_000);
    let words = |count: usize| (0..count).map(|number| format!("word:{number}"));
    let pairs =
        |count: usize| (0..count).flat_map(|number| [format!("{number}.5"), format!("word:{number}")]);
    let mut requests = vec![
        request!["SET", "noise", &noise[..]],
        request!["SET", "repeats", "abcdefg".repeat(3_000)],
        request!["SET", &noise[..40], ""],
        request!["RPUSH", "list:large"].args(words(1_500)).args(numbers(20)).arg(&noise[..]),
        // Redis and Valkey disagree on how a listpack holds an element of this size.
        request!["RPUSH", "list:disputed", "a", "x".repeat(16_378), "b"],
        request!["SADD", "set:integers"].args(numbers(100)),
        request!["SADD", "set:many-integers"].args(numbers(600)),
        request!["SADD", "set:large"].args(words(600)),
        request!["HSET", "hash:large"].args(pairs(600)),
        request!["HSET", "hash:long", "field", "y".repeat(100)],
        request!["ZADD", "zset:large", "-inf", "lowest"].args(pairs(300)),
    ];
    requests.extend(
        (1..=250).map(|n| request!["XADD", "stream:large", format!("{n}-1"), format!("f{}", n / 90), n]),
    );
    let lines = "MSET byte -128 short 300 word -70000 long 5000000000 padded 007
        SET volatile v PXAT 9000000000000
        RPUSH list:small a 1 -5000 b
        SADD set:small a b 3
        HSET hash:small a 1 b two
        PEXPIREAT hash:small 9000000000001
        ZADD zset:small 1 a 2.5 b inf c 1e-7 d
        PFADD visitors a b c
        XADD stream:small 5-5 a b
        XGROUP CREATE stream:empty group $ MKSTREAM
        XGROUP CREATE stream:large group 0
        XREADGROUP GROUP group first COUNT 3 STREAMS stream:large >
        XREADGROUP GROUP group second COUNT 2 STREAMS stream:large >
        XGROUP CREATECONSUMER stream:large group idle
        XACK stream:large group 1-1
        XDEL stream:large 120-1
        SELECT 5
        SET elsewhere 1
        RPUSH list:small other";
    requests.extend(lines.lines().map(ToRequest::to_request));
    let replies = server.connect().pipeline(requests);
    assert!(replies.iter().all(|reply| reply.as_error().is_none()), "{replies:?}");
}

/// The spec with copies of a server's snapshot file and log.
fn with_files_of(spec: Spec, server: &Server) -> Spec {
    let names = ["dump.rdb".to_owned()].into_iter();
    let names = names.chain(log_files(server).into_iter().map(|name| format!("appendonlydir/{name}")));
    let files = names.filter_map(|name| Some((fs::read(server.path(&name)).ok()?, name)));
    files.fold(spec, |spec, (content, name)| spec.file(&name, content))
}

fn log_files(server: &Server) -> Vec<String> {
    names_in(server, "appendonlydir")
}

fn names_in(server: &Server, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(server.path(folder)).into_iter().flatten();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[track_caller]
fn wait_for_field(server: &Server, field: &str, value: &str) {
    let mut connection = server.connect();
    wait_until(&format!("{field} is {value}"), || connection.info(field) == value);
}

#[track_caller]
fn rewrite(server: &Server) {
    server.run("BGREWRITEAOF");
    wait_for_field(server, "aof_rewrite_in_progress", "0");
    assert_eq!(server.info("aof_last_bgrewrite_status"), "ok");
}

fn always_syncing(shards: usize) -> Spec {
    Server::ringshard(shards).with("appendonly yes").with("appendfsync always")
}

fn encoded(lines: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    lines.iter().for_each(|line| line.to_request().encode(&mut bytes));
    bytes
}
