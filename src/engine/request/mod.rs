//! A request's way, last step first.
//!
//! [`requests`] parses, and [`dispatch`] sees each request through [`admission`] and [`route`] to [`execute`]: at once, on
//! another shard by [`forward`], or with borrowed keyspaces.

pub(crate) mod admission;
pub(crate) mod dispatch;
pub(crate) mod execute;
pub(crate) mod forward;
pub(crate) mod hold;
pub(crate) mod master_stream;
pub(crate) mod redirects;
pub(crate) mod requests;
pub(crate) mod route;
