//! Moving keys and slots between nodes.

mod atomic;
mod crashes;
mod databases;
mod key_by_key;
mod migrate;
mod redis_cli;

use crate::replication::wait_until_caught_up;
use crate::support::*;

/// Keys with this tag are in slot 3300, which the first of up to four masters owns.
const TAG: &str = "{b}";
const SLOT: usize = 3300;

/// The slots, and any open moves, on a node's own line of `CLUSTER NODES`.
fn slots_of(node: &Server) -> String {
    let nodes = node.connect().text("CLUSTER NODES");
    let line = nodes.lines().find(|line| line.contains("myself")).unwrap();
    line.split(' ').skip(8).collect::<Vec<_>>().join(" ")
}

fn start_migration(source: &Server, target: &Server, ranges: &str) {
    source.run(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {ranges} NODE {}", target.id()));
}

/// A field of the newest migration that a node lists.
pub fn latest(node: &Server, field: &str) -> String {
    let list = node.run("CLUSTER GETSLOTMIGRATIONS");
    list.items().first().and_then(|it| it.get(field)?.as_str()).unwrap_or_default().to_owned()
}

#[track_caller]
fn await_state(node: &Server, state: &str) {
    wait_until(&format!("the migration is in the state {state}"), || {
        let now = latest(node, "state");
        assert!(
            now == state || !["success", "failed"].contains(&&*now),
            "{now}: {}",
            latest(node, "message")
        );
        now == state
    });
}

/// Hidden keys too.
fn stored_keys(node: &Server) -> usize {
    let keyspace = node.run("INFO keyspace");
    let count = keyspace.info_field("db0").and_then(|it| it.strip_prefix("keys=")?.split(',').next());
    count.map_or(0, |count| count.parse().unwrap())
}
