//! One shard's data: slot tables, value types and expiry. No I/O.
//!
//! A [`Keyspace`] is the data of one shard. A [`Db`] is the keyspaces one core holds, seen as one
//! numbered database: all that a command knows of storage.

pub mod balance;
mod capture;
mod compaction;
mod database;
mod dataset;
mod db;
mod effects;
mod element;
mod entry;
mod eviction;
mod expiry;
mod field_expiry;
mod hash;
mod key_index;
mod keyspace;
mod list;
pub mod listpack;
mod local_ttls;
mod map;
mod placement;
mod prefetch;
mod reclaim;
mod record;
mod relocate;
mod set;
mod settings;
mod slot_tables;
mod sorted_set;
pub mod stream;
mod string;
mod thin;
mod touched;
mod usage;
mod value;
mod whole;

pub(crate) use capture::copies::{BatchExemption, copied_bytes, forget_copies};
pub use capture::{Captured, Outlet, SlotFilter};
pub use compaction::Compaction;
pub use database::{Database, HashedKey};
pub use dataset::{Dataset, Duplicate};
pub use db::{Counters, Db, KeyspaceEvent, OnExpiry, Ttl};
pub use effects::{Effect, Effects};
pub use element::{Element, ElementText, Needle};
pub use entry::{Entry, Text};
pub use eviction::{Evicted, EvictionRule, Ranking};
pub(crate) use field_expiry::ExpiredFields;
pub use hash::Hash;
pub(crate) use hash::LiveHash;
pub use key_index::KeyIndex;
pub use keyspace::{Keyspace, Size, WatchFlag};
pub use list::{End, List};
pub use listpack::Listpack;
pub use map::{KeyHash, Keyed, Map};
pub use placement::{Placement, ShardId, ShardSet};
pub use reclaim::{drop_in_background, frees_done, frees_pending};
pub use set::Set;
pub use settings::{Events, Limits, Settings};
pub use sorted_set::{SortedSet, sort_by_score};
pub use stream::Stream;
pub use touched::Touched;
pub use usage::Recording;
pub use value::{Collection, Kind, Value, WrongType};

/// Milliseconds since the Unix epoch.
pub type UnixMs = i64;

/// The number of a database, as given to `SELECT`.
pub type DbIndex = u16;

#[doc(hidden)]
pub use {HashedKey as Spot, KeyspaceEvent as Notice};
