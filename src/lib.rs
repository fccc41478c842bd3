//! Ringshard: a thread-per-core Redis Cluster server on io_uring.
//!
//! The crate is mainly the `ringshard` program. As a library it offers a blocking [`client`] for Ringshard, Redis and
//! Valkey, the server's side of the protocol in [`resp`], and hash slots in [`slot`].
//!
//! ```no_run
//! use ringshard::client::{Client, Options};
//! use ringshard::request;
//!
//! let mut client = Client::connect("127.0.0.1:6379", &Options::default()).unwrap();
//! client.run(&request!["SET", "greeting", "hello"]).unwrap();
//! ```
//!
//! The other modules are the server's internals. `docs/CONTRIBUTING.md` says how to browse them.

// Each module uses only those above it in this list. `docs/architecture.md` explains the layers, and
// `tests/layout.rs` enforces them.

mod base;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod memory;

pub mod resp;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod store;

mod persistence;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod command;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod script;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod config;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod acl;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod process;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod tls;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod runtime;

pub mod client;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod replication;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod cluster;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod sentinel;

mod engine;

mod drivers;

#[cfg_attr(not(internal_docs), doc(hidden))]
pub mod node;

mod tools;

mod compat;

pub use base::slot;
#[cfg_attr(not(internal_docs), doc(hidden))]
pub use compat::paths::*;
