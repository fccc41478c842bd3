//! Ringshard: a thread-per-core Redis Cluster server on io_uring.

pub mod slot;
