//! Ringshard: a thread-per-core Redis Cluster server on io_uring.
//!
//! Each module uses only those above it in this list. `docs/architecture.md` explains the layers, and
//! `tests/layout.rs` enforces them.

mod base;

pub mod memory;

pub mod resp;

pub mod store;

mod persistence;

pub mod command;

pub mod script;

pub mod config;

pub mod acl;

pub mod process;

pub mod tls;

pub mod runtime;

pub mod client;

pub mod replication;

pub mod cluster;

pub mod sentinel;

mod engine;

mod drivers;

pub mod node;

mod tools;

mod compat;

pub use compat::paths::*;
