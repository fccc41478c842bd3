//! The command table, and one file per family of plain functions over the store.
//!
//! A family declares its commands in a `COMMANDS` table and is listed in [`FAMILIES`]. A function parses its
//! arguments, works on `call.db`, reports each change with `call.db.changed`, and writes one reply. Arity,
//! routing, statistics and propagation are handled around it.

mod args;
mod blocking;
mod call;
mod checks;
mod error;
mod keys;
mod registry;
mod spec;
mod syntax;

mod bitfield;
mod bitmap;
mod collection;
mod database;
mod dump;
mod expiry;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod lcs;
mod list;
mod object;
mod set;
mod sort;
mod sorted_set;
mod stream;
mod string;
mod string_edit;

pub use args::{Args, Options};
pub use blocking::{Block, Outcome, TimeoutReply, Waiter, serve_ready_keys};
pub use call::{Call, Caller, CallerFlags, ClientRef};
pub(crate) use checks::Checks;
pub(crate) use database::ScanOptions;
pub use error::{Error, Result};
pub use keys::{Begin, Find, FoundKey, FoundKeys, KeyFlags, KeySpec};
pub use object::{MEMORY_USAGE, encoding_of};
pub use registry::{NameCache, Registered, Registry};
pub use sort::option_reading_any_key as sort_option_reading_any_key;
pub(crate) use sort::slot_of_pattern;
pub use spec::{Categories, Command, Flags, Group, Handler, Merge, Reach, Scope};
pub use syntax::{Argument, Shape};

/// The commands that need only the store. The node adds those that need the server.
pub const FAMILIES: &[&[Command]] = &[
    string::COMMANDS, // One family to a line.
    string_edit::COMMANDS,
    list::COMMANDS,
    list::pop::COMMANDS,
    hash::COMMANDS,
    hash::ttl::COMMANDS,
    set::COMMANDS,
    set::algebra::COMMANDS,
    sorted_set::COMMANDS,
    sorted_set::range::COMMANDS,
    sorted_set::pop::COMMANDS,
    sorted_set::algebra::COMMANDS,
    geo::COMMANDS,
    geo::search::COMMANDS,
    sort::COMMANDS,
    generic::COMMANDS,
    dump::COMMANDS,
    expiry::COMMANDS,
    database::COMMANDS,
    object::COMMANDS,
    stream::COMMANDS,
    bitmap::COMMANDS,
    bitfield::COMMANDS,
    hyperloglog::COMMANDS,
    lcs::COMMANDS,
];
