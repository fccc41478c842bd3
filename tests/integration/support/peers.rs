//! Finding the programs that tests run.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use super::{Finished, run};

/// Where `tests/install-peers` puts what it does not install in the system.
pub fn peer_cache() -> PathBuf {
    let home = || PathBuf::from(env::var_os("HOME").expect("HOME is not set")).join(".cache");
    env::var_os("XDG_CACHE_HOME")
        .filter(|path| !path.is_empty())
        .map_or_else(home, PathBuf::from)
        .join("ringshard")
}

/// The binary under test.
pub fn ringshard() -> Command {
    Command::new(env!("CARGO_BIN_EXE_ringshard"))
}

/// A peer's program, such as `valkey-server` or `redis-check-rdb`, from the cache or the search path.
#[track_caller]
pub fn tool(name: &str) -> Command {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = [peer_cache().join("bin")].into_iter().chain(env::split_paths(&path));
    Command::new(installed(name, folders.map(|folder| folder.join(name)).find(|program| program.exists())))
}

/// A Python that has the packages of `tests/requirements.txt`.
#[track_caller]
pub fn python() -> Command {
    Command::new(installed(
        "redis-py",
        Some(peer_cache().join("venv/bin/python")).filter(|python| python.exists()),
    ))
}

/// A Node.js that finds the packages of `tests/package.json`.
#[track_caller]
pub fn node_js() -> Command {
    let packages = Some(peer_cache().join("javascript/node_modules")).filter(|folder| folder.exists());
    let mut command = tool("node");
    command.env("NODE_PATH", installed("ioredis", packages));
    command
}

/// Runs `redis-cli` with arguments separated by spaces.
#[track_caller]
pub fn redis_cli(arguments: &str) -> Finished {
    run(tool("redis-cli").args(arguments.split_whitespace()))
}

#[track_caller]
fn installed(name: &str, program: Option<PathBuf>) -> PathBuf {
    program
        .unwrap_or_else(|| panic!("{name} is not installed: run the tests with tests/run, which installs it"))
}
