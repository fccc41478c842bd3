//! Lists, hashes, sets, sorted sets, geo and `SORT`: against Valkey where it is predictable, by rule elsewhere.

mod blocking;
mod events;
mod field_ttls;
mod replies;
mod unordered;
