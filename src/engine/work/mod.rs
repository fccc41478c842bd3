//! Running work with keyspaces held: batches, loans, barriers and their places in the log.

pub(crate) mod barrier;
pub(crate) mod batch;
pub(crate) mod loans;
pub(crate) mod notify;
pub(crate) mod pause;
pub(crate) mod replication;
pub(crate) mod send;
pub(crate) mod tickets;
