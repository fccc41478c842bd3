//! What every other module may use. It uses none of them.

pub mod durable;
pub mod glob;
pub(crate) mod ids;
pub mod number;
pub mod random_id;
pub mod slot;
pub(crate) mod spelling;
pub mod threads;
pub(crate) mod user_data;
pub mod words;
