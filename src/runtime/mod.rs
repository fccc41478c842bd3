//! Executors, rings, inboxes, pinning and clocks: the only importer of glommio and io-uring.

mod buffer_pool;
pub mod clock;
mod cpus;
pub(crate) mod descriptors;
mod executor;
mod inbox;
mod load_ring;
pub mod net;
mod nudge;
mod published;
mod ring;
pub mod signals;
mod spin;
pub mod stopwatch;
mod support;
mod vectored;

pub use buffer_pool::Buffer;
pub use cpus::CpuPlan;
pub use executor::{Task, run_executor, sleep, spawn, spawn_task, timeout, yield_now};
pub use glommio::net::{TcpListener, TcpStream};
pub use inbox::Inbox;
pub use load_ring::{LoadRing, LoadRingError};
pub use nudge::Nudge;
pub use published::{Generation, Published};
pub use ring::{DataRing, Event, RingCounters, RingOptions, SocketId, Stream};
pub use spin::Spinner;
pub use support::{Unsupported, check_kernel, check_release, kernel_release};
