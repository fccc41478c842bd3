//! The log, the backlog, the handshakes and the state machine of replication. No I/O.

pub mod handshake;
mod history;
mod log;
#[doc(hidden)]
pub mod machine;
mod stream;

#[doc(hidden)]
pub use history::ReplicationIds as History;
pub use history::{Position, ReplicationIds};
pub use log::{Log, LogReader, Ticket};
pub(crate) use log::{LogTicket, TicketPool};
pub use stream::Offset;
