//! The client's side of RESP, for the operator's tools, for sentinels and for tests.

mod cluster;
mod connection;
mod decoder;
mod request;
mod value;

pub use cluster::{ClusterClient, Redirect, RedirectKind};
pub use connection::{Client, Error, Options, Stream, connect_tcp, join_address, split_address};
pub use decoder::{DecodeError, Decoder};
pub use request::{Argument, Request};
pub use value::Value;
