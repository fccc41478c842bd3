//! What is not the server: the command line, and `ringshard cluster`, `check`, `bench` and `tune`.

pub mod admin;
pub mod bench;
mod check;
pub mod cli;
mod text;
pub mod tune;
