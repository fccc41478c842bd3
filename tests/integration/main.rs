//! Tests of real processes: Ringshard, and Valkey and Redis beside it. `tests/run` installs those and runs this.

#[allow(dead_code, unused_imports)]
mod support;

mod admin;
mod client;
mod clients;
mod cluster;
mod collections;
mod command_table;
mod configuration;
mod differential;
mod effects;
mod keys;
mod security;
mod streams;
mod strings;
mod pubsub;
mod scripts;
mod tracking;
mod collections;
mod blocking;
mod client;
mod guarantees;
mod protocol;
mod startup;
mod transactions;
