//! Generated commands must get the same replies from Ringshard as from each peer that has them, and leave the
//! same data.
//!
//! `RINGSHARD_EFFORT=100 tests/run --test integration differential::` runs a hundred times as many cases.

mod contest;
mod data;
mod generator;
mod grammar;
mod newer;
mod redis;
mod replicas;
mod rules;
mod values;

use std::collections::{BTreeMap, BTreeSet};

use ringshard::command::{FAMILIES, Registry};

pub use contest::Contest;
pub use data::{Data, assert_same_data};
pub use generator::Generator;

use crate::support::*;

/// Data commands that are not generated, and why.
const NOT_GENERATED: &[(&str, &str)] = &[
    ("clusterscan", "it needs cluster mode"),
    ("cluster|flushslot", "it needs cluster mode"),
    ("migrate", "it needs a second server"),
    ("pfselftest", "it takes no arguments and touches no data"),
    ("trimslots", "it needs cluster mode"),
    ("wait", "it is about replicas"),
    ("waitaof", "it is about the append-only file"),
];
const DATA_CATEGORIES: [&str; 10] = [
    "@keyspace",
    "@string",
    "@bitmap",
    "@list",
    "@hash",
    "@set",
    "@sortedset",
    "@stream",
    "@geo",
    "@hyperloglog",
];

#[test]
fn one_shard_answers_like_valkey() {
    Contest::against_valkey(Server::ringshard(1).start()).hold(seed(), rounds(60));
}

#[test]
fn four_shards_answer_like_valkey() {
    Contest::against_valkey(Server::ringshard(4).start()).hold(seed(), rounds(60));
}

#[test]
fn one_shard_answers_like_redis_8_2() {
    Contest::against(Server::redis_8_2(), Server::ringshard(1).start()).hold(seed(), rounds(20));
}

#[test]
fn four_shards_answer_like_redis_8_6() {
    Contest::against(Server::redis_8_6(), Server::ringshard(4).start()).hold(seed(), rounds(40));
}

#[test]
fn every_data_command_is_generated_with_every_option() {
    let server = Server::ringshard(1).start();
    let mut generated = BTreeMap::<String, BTreeSet<String>>::new();
    for request in (0..200).flat_map(|seed| Generator::for_server(Kind::Ringshard(1), seed).requests(200)) {
        let mut words = request.0.iter().map(|word| String::from_utf8_lossy(word).to_lowercase());
        generated.entry(words.next().unwrap()).or_default().extend(words.filter(|word| word.len() < 20));
    }
    let table = server.run("COMMAND");
    let commands =
        table.items().iter().flat_map(|command| [command].into_iter().chain(command.items()[9].items()));
    let is_about_data = |command: &&Value| {
        command.items()[6]
            .items()
            .iter()
            .any(|category| DATA_CATEGORIES.contains(&category.as_str().unwrap()))
    };
    let names: Vec<_> =
        commands.filter(is_about_data).map(|command| command.items()[0].as_str().unwrap()).collect();
    assert!(names.len() > 150, "{names:?}");
    let registry = Registry::new(FAMILIES.iter().copied().flatten());
    let mut missing = Vec::new();
    for name in names.into_iter().filter(|name| !name.ends_with("|help")) {
        let (command, subcommand) = name.split_once('|').unwrap_or((name, ""));
        let syntax = registry.by_full_name(name.as_bytes()).map_or("", |found| found.syntax);
        let options = syntax
            .split(|c: char| !c.is_alphanumeric() && c != '-')
            .filter(|word| word.starts_with(char::is_uppercase));
        let wanted =
            options.map(str::to_lowercase).chain([subcommand.to_owned()]).filter(|word| !word.is_empty());
        match generated.get(command) {
            Some(words) => missing
                .extend(wanted.filter(|word| !words.contains(word)).map(|word| format!("{name} {word}"))),
            None if NOT_GENERATED.iter().any(|(excused, _)| *excused == name) => {}
            None => missing.push(name.to_owned()),
        }
    }
    assert!(missing.is_empty(), "never generated: {missing:?}");
}

#[test]
fn scores_are_spelt_like_valkeys() {
    let mut rng = seeded_rng();
    let servers = [Server::ringshard(1).start(), Server::valkey().start()];
    for _ in 0..rounds(4) {
        let any = |_| [f64::from_bits(rng.u64(..)), rng.f64() * 10f64.powi(rng.i32(-12..28))];
        let scores = (0..2500).flat_map(any).filter(|score| score.is_finite()).enumerate();
        let add = scores.fold(request!["ZADD", "scores"], |add, (member, score)| {
            add.arg(format!("{score:e}")).arg(member)
        });
        let [actual, expected] = servers.each_ref().map(|server| {
            server.run(&add);
            server.run("ZPOPMIN scores 5000")
        });
        assert_eq!(actual.items().len(), expected.items().len());
        actual
            .items()
            .iter()
            .zip(expected.items())
            .for_each(|(actual, expected)| assert_eq!(actual, expected));
    }
}

/// Whatever differs between two Valkeys is unspecified, and must not be compared.
#[test]
fn valkey_answers_like_itself() {
    let mut contest = Contest::against_valkey(Server::valkey().with("hz 500").start());
    contest.hold(seed(), rounds(20));
}

#[test]
fn a_planted_difference_is_found_and_shrunk() {
    let mut contest = Contest::against_valkey(Server::valkey().with("hz 500").with("databases 2").start());
    let findings = contest.findings(1, 10);
    assert!(!findings.is_empty());
    for report in findings.values() {
        assert!(report.contains("out of range") && report.matches("\n  > ").count() <= 2, "{report}");
    }
}

#[test]
fn copies_are_compared_by_key_value_and_deadline() {
    let (original, copy) = (Server::valkey().with("hz 500").start(), Server::valkey().start());
    original.connect().pipeline(Generator::new(1).requests(1000));
    original.run("SET probe 1 PXAT 9000000000000");
    original.run("SAVE");
    std::fs::copy(original.path("dump.rdb"), copy.path("dump.rdb")).unwrap();
    copy.run("DEBUG RELOAD NOSAVE");
    assert_same_data(&original, &copy);
    let data = Data::of(&original);
    assert!(data.len() > 10);
    for change in ["SET probe 2 KEEPTTL", "SET probe 1 PXAT 9000000000001", "DEL probe"] {
        copy.run(change);
        assert!(Data::of(&copy) != data, "{change}");
    }
}
