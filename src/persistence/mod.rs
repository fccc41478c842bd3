//! The formats of snapshots, `DUMP` payloads and the append-only log. Knows the store, and nothing of the server.

pub mod aof;
pub mod dump;
mod error;
pub(crate) mod field_ttls;
mod lzf;
pub mod rdb;

pub use error::{Error, Problem, Result};
