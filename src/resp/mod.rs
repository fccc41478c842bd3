//! The Redis protocol as a server speaks it: requests in, replies out.

mod reply;
mod request;

pub use reply::{Integer, Mark, Protocol, Reply, SHARED_FROM_BYTES, write_command};
pub use request::{Parsed, Parser, ProtocolError, RequestLimits};
