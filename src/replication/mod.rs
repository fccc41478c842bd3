//! The log, the backlog and the handshakes. No I/O.

pub mod handshake;
mod history;
mod log;
mod stream;

pub use history::{History, Position};
pub use log::{Log, LogReader, Ticket};
pub(crate) use log::{LogTicket, TicketPool};
pub use stream::Offset;
