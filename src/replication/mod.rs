//! The log, the backlog and the handshakes. No I/O.

mod log;
mod stream;

pub use log::{Log, LogReader, Ticket};
pub use stream::Offset;
