//! Cluster mode at work: the bus, and moving data between nodes.

pub(crate) mod bus;
pub(crate) mod migration;
