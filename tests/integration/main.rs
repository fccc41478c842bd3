//! Tests of real processes: Ringshard, and Valkey and Redis beside it. `tests/run` installs those and runs this.

#[allow(dead_code, unused_imports)]
mod support;

mod admin;
mod client;
mod cluster;
mod configuration;
mod differential;
mod security;
mod command_table;
mod effects;
mod keys;
mod streams;
mod strings;
mod collections;
