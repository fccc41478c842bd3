//! `CLUSTER`, `ASKING`, `READONLY` and `READWRITE`.

mod flush;
mod members;
mod on_bus;
mod reports;
mod scan;
mod set_slot;
mod slots;

use crate::command::{Call, CallerFlags, Categories, Command, Flags, Group, Handler, Reach, Result};
use crate::drivers::cluster::arguments::require_cluster;
use crate::drivers::cluster::migration::{self, import, slot_stats};
use crate::engine::connection::session::Session;
use crate::flags;

const CONNECTION: Command = Command {
    since: "3.0.0",
    group: Group::Cluster,
    arity: 1,
    flags: flags!(Flags: LOADING | STALE | FAST),
    categories: Categories::CONNECTION,
    ..Command::DEFAULT
};

const REPORT: Command = Command {
    since: "3.0.0",
    group: Group::Cluster,
    arity: 2,
    flags: flags!(Flags: LOADING | STALE),
    tips: &["nondeterministic_output"],
    ..Command::DEFAULT
};

const CHANGE: Command =
    Command { flags: flags!(Flags: ADMIN | STALE | NO_ASYNC_LOADING), tips: &[], ..REPORT };

const REPLICAS: Command = Command {
    name: "replicas",
    syntax: "node-id",
    summary: "Gives the lines of CLUSTER NODES for a master's replicas.",
    since: "5.0.0",
    arity: 3,
    flags: flags!(Flags: ADMIN | STALE),
    run: Handler::Session(reports::replicas),
    ..REPORT
};

pub const COMMANDS: &[Command] = &[
    Command {
        name: "asking",
        summary: "Lets the next command use a slot that this node is importing.",
        flags: Flags::FAST,
        run: Handler::Session(|call, _, session| set_flag(call, session, CallerFlags::ASKING, true)),
        ..CONNECTION
    },
    Command {
        name: "readonly",
        summary: "Lets a replica answer this connection's reads of its master's slots.",
        run: Handler::Session(|call, _, session| set_flag(call, session, CallerFlags::READ_ONLY, true)),
        ..CONNECTION
    },
    Command {
        name: "readwrite",
        summary: "Has a replica send this connection to the master again.",
        run: Handler::Session(|call, _, session| set_flag(call, session, CallerFlags::READ_ONLY, false)),
        ..CONNECTION
    },
    scan::CLUSTERSCAN,
    Command {
        name: "cluster",
        summary: "Shows and changes the cluster as this node sees it.",
        since: "3.0.0",
        group: Group::Cluster,
        subcommands: SUBCOMMANDS,
        ..Command::DEFAULT
    },
];

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "addslots",
        syntax: "slot [slot ...]",
        summary: "Gives this node slots that have no owner.",
        arity: -3,
        run: Handler::Session(slots::add_slots),
        ..CHANGE
    },
    Command {
        name: "addslotsrange",
        syntax: "first last [first last ...]",
        summary: "Gives this node ranges of slots that have no owner.",
        since: "7.0.0",
        arity: -4,
        run: Handler::Session(slots::add_slots),
        ..CHANGE
    },
    Command {
        name: "bumpepoch",
        summary: "Takes a new config epoch without an election, unless this node has the greatest.",
        tips: REPORT.tips,
        run: Handler::Session(members::bump_epoch),
        ..CHANGE
    },
    Command {
        name: "cancelslotmigrations",
        summary: "Rolls back the atomic migrations from this node that have not been decided yet.",
        since: "9.0.0",
        run: Handler::Session(migration::commands::cancel_migrations),
        ..CHANGE
    },
    Command {
        name: "count-failure-reports",
        syntax: "node-id",
        summary: "Counts the other masters that have lately reported a node unreachable.",
        arity: 3,
        flags: flags!(Flags: ADMIN | STALE),
        run: Handler::Session(reports::count_failure_reports),
        ..REPORT
    },
    Command {
        name: "countkeysinslot",
        syntax: "slot",
        summary: "Counts this node's keys in a slot.",
        arity: 3,
        flags: Flags::STALE,
        tips: &[],
        reach: Reach::Chosen(slots::scope),
        run: Handler::Data(slots::count_keys),
        ..REPORT
    },
    Command {
        name: "delslots",
        syntax: "slot [slot ...]",
        summary: "Makes this node forget who owns the slots.",
        arity: -3,
        run: Handler::Session(slots::delete_slots),
        ..CHANGE
    },
    Command {
        name: "delslotsrange",
        syntax: "first last [first last ...]",
        summary: "Makes this node forget who owns ranges of slots.",
        since: "7.0.0",
        arity: -4,
        run: Handler::Session(slots::delete_slots),
        ..CHANGE
    },
    Command {
        name: "failover",
        syntax: "[FORCE | TAKEOVER]",
        summary: "Has this replica replace its master; FORCE does without the master, TAKEOVER without votes too.",
        arity: -2,
        run: Handler::Session(members::fail_over),
        ..CHANGE
    },
    Command {
        name: "flushslot",
        syntax: "slot [SYNC | ASYNC]",
        summary: "Deletes all keys of a slot.",
        since: "9.0.0",
        arity: -3,
        flags: flags!(Flags: WRITE | ADMIN | NO_ASYNC_LOADING),
        categories: Categories::KEYSPACE,
        reach: Reach::Chosen(slots::scope),
        run: Handler::Shard(flush::flush_slot),
        ..CHANGE
    },
    Command {
        name: "flushslots",
        summary: "Has this node, which must be empty, give up all its slots.",
        reach: Reach::AllShards,
        run: Handler::Session(slots::flush_slots),
        ..CHANGE
    },
    Command {
        name: "forget",
        syntax: "node-id",
        summary: "Removes a node from the whole cluster, until somebody meets it again.",
        arity: 3,
        run: Handler::Session(members::forget),
        ..CHANGE
    },
    Command {
        name: "getkeysinslot",
        syntax: "slot count",
        summary: "Gives up to this many of this node's keys in a slot.",
        arity: 4,
        flags: Flags::STALE,
        reach: Reach::Chosen(slots::scope),
        run: Handler::Data(slots::get_keys),
        ..REPORT
    },
    Command {
        name: "getslotmigrations",
        summary: "Lists the running and the recent atomic migrations from and to this node.",
        since: "9.0.0",
        run: Handler::Shard(migration::commands::get_migrations),
        ..CHANGE
    },
    Command {
        name: "info",
        summary: "Gives the cluster's state and size, the epochs and the bus's counters.",
        run: Handler::Session(reports::info),
        ..REPORT
    },
    Command {
        name: "keyslot",
        syntax: "key",
        summary: "Gives the slot of a key.",
        arity: 3,
        flags: flags!(Flags: STALE),
        tips: &[],
        run: Handler::Data(slots::key_slot),
        ..REPORT
    },
    Command {
        name: "links",
        summary: "Lists the bus's connections to and from other nodes.",
        since: "7.0.0",
        flags: flags!(Flags: STALE),
        run: Handler::Session(reports::links),
        ..REPORT
    },
    Command {
        name: "meet",
        syntax: "ip port [bus-port]",
        summary: "Joins this node and the one at the address, and so their clusters.",
        arity: -4,
        run: Handler::Session(members::meet),
        ..CHANGE
    },
    Command {
        name: "migrateslots",
        syntax: "SLOTSRANGE first last [first last ...] NODE node-id",
        summary: "Starts moving slots to another Ringshard master atomically. The arguments may be repeated.",
        since: "9.0.0",
        arity: -4,
        run: Handler::Session(migration::commands::migrate_slots),
        ..CHANGE
    },
    Command {
        name: "myid",
        summary: "Gives this node's id.",
        tips: &[],
        run: Handler::Shard(reports::my_id),
        ..REPORT
    },
    Command {
        name: "myshardid",
        summary: "Gives the id that this node shares with its master or replicas.",
        since: "7.2.0",
        run: Handler::Session(reports::my_shard_id),
        ..REPORT
    },
    Command {
        name: "nodes",
        summary: "Gives a line for each known node, with its address, role, health and slots.",
        run: Handler::Session(reports::nodes),
        ..REPORT
    },
    REPLICAS,
    Command {
        name: "replicate",
        syntax: "node-id",
        summary: "Makes this node a replica of a master.",
        arity: 3,
        reach: Reach::AllShards,
        run: Handler::Session(members::replicate),
        ..CHANGE
    },
    Command {
        name: "reset",
        syntax: "[SOFT | HARD]",
        summary: "Has this node leave the cluster; HARD also gives it a new id and clears its epochs.",
        arity: -2,
        flags: flags!(Flags: ADMIN | NOSCRIPT | STALE),
        reach: Reach::AllShards,
        run: Handler::Session(members::reset),
        ..CHANGE
    },
    Command {
        name: "saveconfig",
        summary: "Writes the cluster's state to disk now.",
        run: Handler::Session(members::save_config),
        ..CHANGE
    },
    Command {
        name: "set-config-epoch",
        syntax: "epoch",
        summary: "Gives a new node its first config epoch.",
        arity: 3,
        run: Handler::Session(members::set_config_epoch),
        ..CHANGE
    },
    Command {
        name: "setslot",
        syntax: "slot (IMPORTING node-id | MIGRATING node-id | NODE node-id | STABLE) [TIMEOUT milliseconds]",
        summary: "Marks a slot as moving, removes the mark, or names the slot's owner.",
        arity: -4,
        reach: Reach::Chosen(slots::scope),
        run: Handler::Session(set_slot::set_slot),
        ..CHANGE
    },
    Command {
        name: "shards",
        summary: "Lists each master's slots, with it and its replicas.",
        since: "7.0.0",
        run: Handler::Session(reports::shards),
        ..REPORT
    },
    Command { name: "slaves", summary: "Does what CLUSTER REPLICAS does.", since: "3.0.0", ..REPLICAS },
    Command {
        name: "slot-stats",
        syntax: "<SLOTSRANGE first last | ORDERBY metric [LIMIT count] [ASC | DESC]>",
        summary: "Gives the keys in this shard's slots and, with cluster-slot-stats-enabled, their load.",
        since: "8.0.0",
        arity: -4,
        tips: &["nondeterministic_output", "request_policy:all_shards"],
        reach: Reach::AllShards,
        run: Handler::Shard(slot_stats::slot_stats),
        ..REPORT
    },
    Command {
        name: "slots",
        summary: "Lists each range of slots, with the nodes that serve it.",
        run: Handler::Session(reports::slots),
        ..REPORT
    },
    Command {
        name: "syncslots",
        syntax: "<BEGIN name source-id slots | SYNC name | END name>",
        summary: "Frames the data of an atomic migration; only its source sends this.",
        since: "9.0.0",
        arity: -3,
        run: Handler::Session(import::sync_slots),
        ..CHANGE
    },
];

fn set_flag(call: &mut Call, session: &mut Session, flag: CallerFlags, on: bool) -> Result {
    // Outside a cluster, `READONLY` matters only to a client that has said `CLIENT CAPA redirect`.
    if flag != CallerFlags::READ_ONLY || !session.caller.flags.contains(CallerFlags::FOLLOWS_REDIRECTS) {
        require_cluster(call)?;
    }
    session.caller.flags.set(flag, on);
    call.reply.ok();
    Ok(())
}
