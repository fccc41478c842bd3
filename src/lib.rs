//! Ringshard: a thread-per-core Redis Cluster server on io_uring.

pub mod acl;
pub mod admin;
pub mod bench;
pub mod cli;
pub mod client;
pub mod cluster;
pub mod command;
pub mod config;
pub mod durable;
pub mod glob;
mod grisu;
pub mod long_double;
pub mod memory;
pub mod node;
pub mod number;
pub mod persist;
pub mod process;
pub mod replication;
pub mod resp;
pub mod runtime;
pub mod script;
pub mod sentinel;
pub mod slot;
pub mod store;
pub mod threads;
pub mod tls;
pub mod words;
