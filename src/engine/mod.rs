//! The server's core: what its threads share, and a request's way through it. It knows of no file, peer or thread.
//!
//! Each module may use only those before it: [`state`], [`connection`], [`mesh`], [`context`], [`work`], [`features`],
//! [`request`].

pub(crate) mod connection;
pub(crate) mod context;
pub(crate) mod features;
pub(crate) mod mesh;
pub(crate) mod request;
pub(crate) mod state;
pub(crate) mod work;
