//! What any peer has and Ringshard has not is listed, with the reason.

use std::collections::BTreeSet;

use ringshard::request;

use crate::support::*;

fn peers() -> [Spec; 4] {
    [Server::redis(), Server::redis_8_2(), Server::redis_8_6(), Server::valkey()]
}

/// `listed` has paragraphs, each a `#` line with the reason and then the names.
fn assert_absent_are_listed(listed: &str, names_of: fn(Spec) -> BTreeSet<String>) {
    let paragraphs =
        listed.split("\n\n").map(|it| it.strip_prefix("# ").expect("a reason").split_once('\n').unwrap().1);
    let listed: BTreeSet<_> = paragraphs.flat_map(str::split_whitespace).map(String::from).collect();
    let of_peers: BTreeSet<_> = peers().into_iter().flat_map(names_of).collect();
    let absent = &of_peers - &names_of(Server::ringshard(1));
    let (unlisted, stale) = (&absent - &listed, &listed - &absent);
    assert!(
        unlisted.is_empty() && stale.is_empty(),
        "add to the list: {unlisted:?}\nremove from it: {stale:?}"
    );
}

#[test]
fn the_absent_commands_are_those_listed() {
    assert_absent_are_listed(include_str!("absent_commands.txt"), |spec| {
        let names = spec.start().run("COMMAND LIST");
        let names = names.items().iter().map(|name| name.as_str().unwrap().to_owned());
        // Those of Redis 8's built-in module for vector sets are the only ones in capitals.
        names.filter(|name| *name == name.to_lowercase()).collect()
    });
}

#[test]
fn the_absent_info_fields_are_those_listed() {
    assert_absent_are_listed(include_str!("absent_info_fields.txt"), |spec| {
        let (master, replica) = (spec.clone().with("appendonly yes").start(), spec.start());
        master.run("SET k v");
        replica.run(request!["REPLICAOF", "127.0.0.1", master.port]);
        master.connect().wait_until_online(replica.port);
        wait_until("the replica has synced", || replica.info("master_link_status") == "up");
        let text = [&master, &replica].map(|node| node.connect().text("INFO everything")).concat();
        let names = text.lines().filter_map(|line| Some(line.split_once(':')?.0.to_owned()));
        let of_one_command = ["cmdstat_", "errorstat_", "latency_percentiles_"];
        names.filter(|name| !of_one_command.iter().any(|prefix| name.starts_with(prefix))).collect()
    });
}
