//! Stock client libraries and job queues, with their default settings. The scripts beside this file use them.

mod cluster;
mod driver;
mod queues;
mod redis_rs;

use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::*;

fn scripts() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/clients")
}

/// Python, among the scripts.
fn python_here() -> Command {
    let mut command = python();
    command.current_dir(scripts()).env("PYTHONDONTWRITEBYTECODE", "1");
    command
}

/// Runs one of the scripts, in the language that its name ends in.
fn script(name: &str) -> Command {
    let mut command = if name.ends_with(".py") { python_here() } else { node_js() };
    command.arg(scripts().join(name));
    command
}
