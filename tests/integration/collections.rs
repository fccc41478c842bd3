//! Lists, hashes, sets, sorted sets, geo and `SORT`: against Valkey where it is predictable, by rule elsewhere.

mod blocking;
mod events;
mod replies;
mod unordered;
