//! Run ids, replication ids and the like.

pub use crate::base::random_id::random_id;
