//! Snapshots and the append-only log at work: taking, loading, and keeping them up.
//!
//! No core waits for a disk. One thread keeps the log and watches the `save` rules; each snapshot has a thread
//! of its own while it is written.

mod appender;
pub(crate) mod commands;
mod displaced;
mod files;
pub(crate) mod filtered_rdb;
mod fingerprint;
mod folder;
mod gate;
mod increment;
pub(crate) mod info;
pub(crate) mod keeper;
pub(crate) mod loading;
mod outdated;
mod record;
mod replay;
mod restore;
mod rewrite;
pub(crate) mod saving;
pub(crate) mod snapshot;
pub(crate) mod startup;
pub(crate) mod stopping;

pub(crate) use self::keeper::note_snapshot_sent;
