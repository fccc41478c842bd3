//! Cluster mode at work: the bus, and moving data between nodes.
//!
//! `migration` calls the `bus`, and both use the other files here, which report back through callbacks.

pub(crate) mod arguments;
pub(crate) mod bus;
mod clear;
mod copies;
mod hold;
mod jobs;
mod lost_slots;
pub(crate) mod migration;
