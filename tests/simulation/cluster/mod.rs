//! The cluster protocol under simulation.

mod checks;
mod copies;
mod failover;
mod membership;
mod migration;
mod model;
mod operator;
mod random;
mod replication;
mod set_slot;
