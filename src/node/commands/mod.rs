//! The commands that need the server and not only the store, one file per family.

mod acl;
mod client;
mod client_list;
mod client_tracking;
pub mod cluster;
mod config;
pub mod connection;
mod cores;
mod debug;
mod functions;
pub mod info;
mod introspection;
mod latency;
mod memory;
mod pubsub;
mod scripts;
mod server;
mod slowlog;
pub mod transaction;

use crate::command::{self, Command, Registry};
use crate::config::Config;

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
    slowlog::COMMANDS,
    super::persistence::commands::COMMANDS,
    super::replication::commands::COMMANDS,
    super::migration::migrate::COMMANDS,
    server::COMMANDS,
    transaction::COMMANDS,
];

/// The commands that a node with this configuration serves.
pub fn registry(config: &Config) -> Result<Registry, String> {
    let of_server = command::FAMILIES.iter().chain(FAMILIES).copied().flatten();
    Ok(Registry::new(super::sentinel::commands_for(config, of_server)))
}

/// Applies the `rename-command` lines.
pub fn renamed(mut registry: Registry, config: &Config) -> Result<Registry, String> {
    for line in &config.source.rename_lines {
        let (old, new) = (&line.words[0], &line.words[1]);
        // Hardened files often remove MODULE, which does not exist here.
        if !registry.rename(old, new) && !old.eq_ignore_ascii_case(b"module") {
            let reason =
                if registry.named(old).is_none() { "no such command" } else { "the new name is taken" };
            return Err(line.error(format!("rename-command: {reason}")).to_string());
        }
    }
    Ok(registry)
}
