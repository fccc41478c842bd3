//! The wiring: connections, the shard loop and the control loop.

use crate::command::Registry;

/// What all cores share.
pub struct Node {
    pub commands: Registry,
}

/// One shard core's state.
pub struct Shard {
    pub node: &'static Node,
}

/// One connection's state, as commands see it.
pub struct Session {}
