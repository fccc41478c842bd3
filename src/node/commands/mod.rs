//! The commands that need the server and not only the store, one file per family.

mod connection;
mod debug;
pub mod info;
mod server;
pub mod transaction;

use crate::command::{self, Command, Registry};
use crate::config::Config;

const FAMILIES: &[&[Command]] = &[
    connection::COMMANDS, // One family to a line.
    debug::COMMANDS,
    info::COMMANDS,
    server::COMMANDS,
    transaction::COMMANDS,
];

/// The commands that a node with this configuration serves.
pub fn registry(_config: &Config) -> Result<Registry, String> {
    Ok(Registry::new(command::FAMILIES.iter().chain(FAMILIES).copied().flatten()))
}
