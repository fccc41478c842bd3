//! The thread that samples the node, and the HTTP port that shows it.

pub(crate) mod http;
pub(crate) mod prometheus;
pub(crate) mod sampler;
