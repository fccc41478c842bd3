//! The shipped state machines, run in a deterministic simulation of a faulty world.
//!
//! `RINGSHARD_SIM_SEEDS=N` runs N seeds of each test; `RINGSHARD_SEED=S` begins with seed S, and so replays it.

mod cluster;
mod faults;
mod seeds;
mod sentinel;
mod world;
mod world_tests;
