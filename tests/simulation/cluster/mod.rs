//! The cluster protocol under simulation.

mod checks;
mod failover;
mod membership;
mod model;
mod operator;
mod random;
