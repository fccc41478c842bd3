//! Builds the state machine from the configuration file, and writes its state back there.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;

use crate::base::random_id::random_id;
use crate::base::words;
use crate::config::{self, Config, Line, Origin};
use crate::engine::context::Node;
use crate::engine::features::security;
use crate::process;
use crate::sentinel::{Millis, Sentinel, Setup, Words};

/// Builds the state machine, and saves its state at once: a sentinel that cannot keep its votes must not start.
pub(super) fn load(node: &Node, now: Millis) -> Result<Sentinel, String> {
    let config = node.config();
    let lines = lines_in_force(&config);
    let setup = Setup {
        port: if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port },
        own_password: config.requirepass.clone(),
        log_level: config.loglevel.to_string(),
        is_executable,
        rng: fastrand::Rng::with_seed(
            u64::from_str_radix(&random_id()[..16], 16).expect("ids are hexadecimal"),
        ),
    };
    let words: Vec<Words> = lines.iter().map(|line| line.words.clone()).collect();
    let machine =
        Sentinel::new(&words, setup, now).map_err(|bad| lines[bad.index].error(bad.cause).to_string())?;
    save(node, &machine.config_lines()).map_err(|error| {
        let path = config.source.file.clone().unwrap_or_default();
        let cause = format!("{error}; a sentinel needs this file and its folder to be writable");
        process::explain("save", &path, cause).to_string()
    })?;
    Ok(machine)
}

/// Every `sentinel` line that is wrong. A script with a relative path is looked for only by [`load`].
pub(crate) fn mistakes(config: &Config) -> Vec<config::Error> {
    const MAX_MISTAKES: usize = 100;
    let mut lines = lines_in_force(config);
    let next = || {
        let setup = Setup {
            port: config.port,
            own_password: None,
            log_level: String::new(),
            is_executable: |path| !path.starts_with(b"/") || is_executable(path),
            rng: fastrand::Rng::with_seed(0),
        };
        let words: Vec<Words> = lines.iter().map(|line| line.words.clone()).collect();
        Sentinel::new(&words, setup, 0).err().map(|bad| lines.remove(bad.index).error(bad.cause))
    };
    std::iter::from_fn(next).take(MAX_MISTAKES).collect()
}

/// Blocks until the file is on disk.
pub(super) fn save(node: &Node, lines: &[Words]) -> io::Result<()> {
    let quoted =
        |line: &Words| line.iter().map(|word| words::quote_if_needed(word)).collect::<Vec<_>>().join(" ");
    let lines: Vec<String> = lines.iter().map(|line| format!("sentinel {}", quoted(line))).collect();
    security::rewrite_config(node, &lines)
}

/// A master first named in an included file or on the command line is saved in the main file, and may have
/// moved since. So the main file's `monitor` line replaces the other.
fn lines_in_force(config: &Config) -> Vec<&Line> {
    let is_in_main_file = |line: &Line| matches!(&line.origin, Origin::File { path, .. } if Some(path) == config.source.file.as_ref());
    let monitored = |line: &'_ Line| match line.words.as_slice() {
        [directive, name, ..] if directive.eq_ignore_ascii_case(b"monitor") => Some(name.clone()),
        _ => None,
    };
    let lines = &config.source.sentinel_lines;
    let saved: Vec<_> = lines.iter().filter(|line| is_in_main_file(line)).filter_map(monitored).collect();
    let is_replaced =
        |line: &Line| !is_in_main_file(line) && monitored(line).is_some_and(|name| saved.contains(&name));
    lines.iter().filter(|line| !is_replaced(line)).collect()
}

fn is_executable(path: &[u8]) -> bool {
    std::fs::metadata(OsStr::from_bytes(path))
        .is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
}
