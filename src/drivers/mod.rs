//! Threads, files and links, each with its commands. `drivers::X` carries out what `crate::X` decides.

pub(crate) mod accept;
pub(crate) mod cluster;
pub(crate) mod control;
pub(crate) mod metrics;
pub(crate) mod persistence;
pub(crate) mod replication;
pub(crate) mod sentinel;
