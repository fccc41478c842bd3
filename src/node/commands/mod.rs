//! The commands that need the server and not only the store, one file per family.

pub(crate) mod acl;
pub(crate) mod client;
pub(crate) mod client_list;
pub(crate) mod client_tracking;
pub(crate) mod cluster;
pub(crate) mod config;
pub(crate) mod connection;
pub(crate) mod cores;
pub(crate) mod debug;
pub(crate) mod functions;
pub(crate) mod info;
pub(crate) mod introspection;
pub(crate) mod latency;
pub(crate) mod memory;
pub(crate) mod module;
pub(crate) mod pubsub;
pub(crate) mod scripts;
pub(crate) mod sentinel;
pub(crate) mod server;
pub(crate) mod slowlog;
pub(crate) mod transaction;

use crate::command;
use crate::command::{Call, Handler};
use crate::command::{Command, Registry};
use crate::config::Config;
use crate::drivers::cluster::arguments::require_cluster;
use crate::drivers::cluster::migration::migrate;
use crate::drivers::{persistence, replication};
use crate::engine::context::Shard;

const FAMILIES: &[&[Command]] = &[
    connection::COMMANDS, // One family to a line.
    acl::COMMANDS,
    config::COMMANDS,
    cluster::COMMANDS,
    client::COMMANDS,
    pubsub::COMMANDS,
    scripts::COMMANDS,
    functions::COMMANDS,
    cores::COMMANDS,
    debug::COMMANDS,
    info::COMMANDS,
    introspection::COMMANDS,
    latency::COMMANDS,
    memory::COMMANDS,
    module::COMMANDS,
    slowlog::COMMANDS,
    persistence::commands::COMMANDS,
    replication::commands::COMMANDS,
    migrate::COMMANDS,
    server::COMMANDS,
    transaction::COMMANDS,
];

type RunInScript = fn(&mut Call, &mut Shard) -> command::Result;

/// What scripts, which have no session, run for the commands that take one.
const IN_SCRIPTS: &[(&str, RunInScript)] = &[
    ("migrate", migrate::migrate_at_once),
    ("wait", |call, shard| replication::commands::wait(call, shard, None)),
    ("waitaof", |call, shard| replication::commands::waitaof(call, shard, None)),
    ("asking", |call, _| require_cluster(call).and_then(|()| has_no_effect(call))),
    ("readonly", |call, _| has_no_effect(call)),
    ("readwrite", |call, _| has_no_effect(call)),
];

/// A script's commands are routed as its client's are, whatever it says.
fn has_no_effect(call: &mut Call) -> command::Result {
    call.reply.ok();
    Ok(())
}

/// The commands that a node with this configuration serves.
pub fn registry(config: &Config) -> Registry {
    let of_server = command::FAMILIES.iter().chain(FAMILIES).copied().flatten();
    let mut registry = Registry::new(sentinel::commands_for(config, of_server));
    IN_SCRIPTS.iter().for_each(|&(name, run)| registry.allow_without_session(name, Handler::Shard(run)));
    registry
}
