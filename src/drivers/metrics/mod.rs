//! The thread that samples the node, and the HTTP port that shows it.

mod health;
pub(crate) mod http;
pub(crate) mod prometheus;
pub(crate) mod sampler;
