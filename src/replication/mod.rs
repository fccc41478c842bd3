//! The log, the backlog, the handshakes and the state machine of replication. No I/O.

#[doc(hidden)]
pub mod dialect;
pub mod handshake;
mod history;
mod log;
#[doc(hidden)]
pub mod machine;
mod newer_commands;
mod stream;
pub(crate) mod stream_check;

#[doc(hidden)]
pub use history::ReplicationIds as History;
pub use history::{Position, ReplicationIds};
pub use log::{Log, LogReader, Ticket};
pub(crate) use log::{LogTicket, TicketPool};
pub use stream::Offset;
