//! Ringshard: a thread-per-core Redis Cluster server on io_uring.

pub mod durable;
pub mod glob;
pub mod number;
pub mod slot;
pub mod store;
pub mod words;
