//! Checks configuration files and ACL files.

use std::env;
use std::ffi::OsString;
use std::io;
use std::path::Path;

use super::{Outcome, counted, shown};
use crate::acl::Rulebook;
use crate::config::{Config, Directive, Mode, NodeConfig};
use crate::engine::features::security;
use crate::node::validation::{self, Validated};
use crate::tls::Tls;

/// Includes the files that it names: other configuration files, the ACL file, and certificates.
pub fn check_config(path: &Path, is_sentinel: bool) -> Outcome {
    // A name that starts with a dash would be taken for an option.
    let file = if path.to_string_lossy().starts_with('-') { Path::new(".").join(path) } else { path.into() };
    let arguments = [file.into()].into_iter().chain(is_sentinel.then(|| OsString::from("--sentinel")));
    let Validated { config, users, .. } = validation::validate(arguments.collect())?;
    check_certificates(&config).map_err(|error| vec![format!("{}: {error}", shown(path))])?;

    let defaults = NodeConfig::default();
    let ignored: Vec<_> = (Directive::table().iter())
        .filter(|row| row.mode == Mode::Ignored && row.value(&config) != row.value(&defaults))
        .map(Directive::name)
        .collect();
    let users = counted(users.iter().len(), "user");
    Ok(if ignored.is_empty() { users } else { format!("{users}; without effect: {}", ignored.join(", ")) })
}

/// Their paths are relative to `dir`.
fn check_certificates(config: &Config) -> io::Result<()> {
    let here = env::current_dir()?;
    env::set_current_dir(&config.dir)?;
    let loaded = Tls::load(config);
    env::set_current_dir(here)?;
    loaded.map(drop)
}

/// The file may be a server's or a sentinel's.
pub fn check_acl(path: &Path) -> Outcome {
    let read = |sentinel_mode| {
        let rulebook = Rulebook { commands: &validation::usual_commands(sentinel_mode), all_channels: false };
        security::read_acl_file(Path::new(""), path, rulebook)
    };
    match read(false).or_else(|mistakes| read(true).or(Err(mistakes))) {
        Ok(users) => Ok(counted(users.iter().len(), "user")),
        Err(mistakes) => Err(mistakes.iter().map(ToString::to_string).collect()),
    }
}
