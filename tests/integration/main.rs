//! Tests of real processes: Ringshard, and Valkey and Redis beside it. `tests/run` installs those and runs this.

mod support;

mod admin;
mod affinity;
mod bench;
mod blocking;
mod client;
mod client_command;
mod clients;
mod cluster;
mod collections;
mod command_table;
mod configuration;
mod cores;
mod differential;
mod effects;
mod guarantees;
mod keys;
mod limits;
mod migration;
mod monitoring;
mod persistence;
mod protocol;
mod pubsub;
mod replication;
mod ring_options;
mod scripts;
mod security;
mod sentinel;
mod startup;
mod streams;
mod strings;
mod tracking;
mod transactions;
mod tuning;
