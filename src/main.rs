//! The `ringshard` binary.

use std::process::ExitCode;

fn main() -> ExitCode {
    ringshard::cli::run(ringshard::node::run)
}
