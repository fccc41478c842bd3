//! The harness shared by all integration tests: `use crate::support::*`.

mod cluster;
mod connection;
mod oracle;
mod peers;
mod ports;
mod process;
mod proxy;
mod seed;
mod server;
mod wait;
mod writer;

pub use cluster::Cluster;
pub use connection::{Connection, ToRequest};
pub use oracle::{Oracle, check_like_valkey, on_valkey_and_ringshard, sorted};
pub use peers::{node_js, peer_cache, python, redis_cli, ringshard, tool};
pub use ports::Ports;
pub use process::{Finished, Process, Signal, run};
pub use proxy::Proxy;
pub use ringshard::client::{Request, Value};
pub use ringshard::request;
pub use seed::{rounds, seed, seeded_rng};
pub use server::{Kind, Server, Spec, on_1_and_4_shards};
pub use wait::{WAIT_TIMEOUT, wait_for, wait_until};
pub use writer::{Record, Writer};
