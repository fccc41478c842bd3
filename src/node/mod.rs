//! The wiring: start-up, the shard loop, shutdown, and the commands that need the whole server.

mod commands;
mod event_loop;
mod long_scripts;
mod scripting;
mod shutdown;
mod sockets;
mod startup;
pub(crate) mod validation;

pub use self::startup::run;
#[doc(hidden)]
pub use crate::compat::node::*;
