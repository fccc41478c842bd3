//! The cluster protocol as a state machine without sockets, files or clocks.
//!
//! A driver hands [`Cluster`] each [`Event`] with the time, then carries out the [`Action`]s it polls.
//! The node's bus is one such driver and the simulator is another.

mod action;
mod address;
mod bans;
mod id;
mod machine;
pub mod message;
pub mod migration;
mod node;
mod nodes_conf;
mod settings;
mod slots;
mod time;
mod topology;
pub mod wire;

pub use action::{Action, Data, Event, ReplicationLinks, Restored};
pub use address::{Address, BUS_PORT_OFFSET, CorePorts, EndpointKind, Names, Viewer};
pub use id::{Epoch, LinkId, NodeId};
pub use machine::{Cluster, FailoverMode, LinkInfo, Refusal, Reset, Traffic};
pub use node::{Health, MAX_NODES, Node};
pub use nodes_conf::{NodesConfError, SavedState};
pub use settings::Settings;
pub use slots::SlotSet;
pub use time::{Millis, Now, Time};
pub use topology::{Member, MovingSlots, Role, SlotMove, Status, Topology};
