//! Reads all that a node is configured by, and finds every mistake in it, without starting anything.

use std::ffi::OsString;

use super::commands;
use crate::acl::{self, Users};
use crate::command::Registry;
use crate::config::{Config, Error, NodeConfig, Origin};
use crate::drivers::sentinel;
use crate::engine::features::security;

pub(crate) struct Validated {
    pub config: NodeConfig,
    pub commands: Registry,
    pub users: Users,
}

/// Takes a node's arguments. The mistakes come in the order of their files and lines.
pub(crate) fn validate(arguments: Vec<OsString>) -> Result<Validated, Vec<String>> {
    let (config, mut mistakes) = NodeConfig::read(arguments).map_err(|error| vec![error.to_string()])?;
    let mut commands = commands::registry(&config);
    mistakes.extend(rename_commands(&mut commands, &config));
    mistakes.extend(sentinel::file::mistakes(&config));
    match security::load_users(&config, &commands) {
        Ok(users) if mistakes.is_empty() => return Ok(Validated { config, commands, users }),
        Ok(_) => {}
        Err(of_users) => mistakes.extend(of_users),
    }
    mistakes.sort_by_cached_key(|mistake| match mistake {
        Error::Line { origin: Origin::File { path, line }, .. } => Ok((path.clone(), *line)),
        _ => Err(()),
    });
    Err(mistakes.iter().map(Error::to_string).collect())
}

/// The commands of a server, or of a sentinel, under their usual names.
pub(crate) fn usual_commands(sentinel_mode: bool) -> Registry {
    let mut config = Config::default();
    config.source.sentinel_mode = sentinel_mode;
    commands::registry(&config)
}

/// Applies the `rename-command` lines, and gives those that are wrong.
fn rename_commands(registry: &mut Registry, config: &Config) -> Vec<Error> {
    let mut mistakes = Vec::new();
    for line in &config.source.rename_lines {
        let (old, new) = (&line.words[0], &line.words[1]);
        if registry.rename(old, new) {
            continue;
        }
        if registry.named(old).is_some() {
            mistakes.push(line.error("rename-command: the new name is taken"));
        } else if !acl::is_command_elsewhere(&old.to_ascii_lowercase()) {
            mistakes.push(line.error("rename-command: no such command"));
        }
    }
    mistakes
}
