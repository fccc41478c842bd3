//! What is not the server: the command line, and `ringshard cluster`, `bench` and `tune`.

pub mod admin;
pub mod bench;
pub mod cli;
mod text;
pub mod tune;
