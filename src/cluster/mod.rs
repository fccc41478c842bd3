//! The cluster protocol as a state machine without sockets, files or clocks.

mod address;
mod id;
mod slots;
mod topology;

pub use address::{Address, BUS_PORT_OFFSET, EndpointKind, Names, Viewer};
pub use id::{Epoch, LinkId, NodeId};
pub use slots::SlotSet;
pub use topology::{Member, Role, SlotMove, Status, Topology};
