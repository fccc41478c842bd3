//! The node's settings. One table of directives serves the file, the command line and `CONFIG`.
//!
//! To add a directive, add a row to the `added` part of `table.rs`.

mod arguments;
mod directive;
mod encoding;
mod lists;
mod portable;
mod reader;
mod released;
mod rewrite;
mod syntax;
mod table;
#[cfg(test)]
mod tests;
mod values;
mod widened;

use std::path::PathBuf;

pub use directive::{Directive, Mode};
pub use encoding::{lines, read_text, read_text_from};
pub use reader::{Error, Line, Origin};
pub use table::{Config, NodeConfig};
pub use values::*;
pub(crate) use widened::{LogStyle, TimestampFormat};

use crate::base::glob;

/// What the configuration held besides directives with a single value.
#[derive(Clone, Debug, Default)]
pub struct Source {
    /// The absolute path of the file that `CONFIG REWRITE` replaces.
    pub file: Option<PathBuf>,
    /// Whether `--sentinel` was given.
    pub sentinel_mode: bool,
    /// The `sentinel ...` lines, in order.
    pub sentinel_lines: Vec<Line>,
    /// The `user ...` lines, in order.
    pub user_lines: Vec<Line>,
    /// The `rename-command OLD NEW` lines, in order.
    pub rename_lines: Vec<Line>,
}

/// Why `CONFIG SET` changed nothing. Displays as Redis's error, without the `ERR`.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{0}'")]
    Unknown(String),
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Failed { name: String, reason: String },
}

impl SetError {
    pub fn failed(name: &str, reason: impl ToString) -> SetError {
        SetError::Failed { name: name.to_owned(), reason: reason.to_string() }
    }
}

impl NodeConfig {
    /// How many numbered databases the node has.
    pub(crate) fn database_count(&self) -> usize {
        if self.cluster_enabled { self.cluster_databases } else { self.databases }
    }

    /// The names (aliases too) that match a glob pattern, with their values as `CONFIG GET` shows them.
    pub fn get(&self, pattern: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        self.get_among(Directive::table(), pattern)
    }

    fn get_among(&self, rows: &'static [Directive], pattern: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        let mut found = Vec::new();
        for directive in rows {
            let names =
                directive.names().filter(|name| glob::matches_ignoring_case(pattern, name.as_bytes()));
            found.extend(names.map(|name| (name, directive.value(self))));
        }
        found
    }

    /// Applies every `(name, value)` of a `CONFIG SET`, or none.
    pub fn set(&mut self, pairs: &[(&[u8], &[u8])], allow_protected: bool) -> Result<(), SetError> {
        let mut directives = Vec::new();
        for (index, &(name, _)) in pairs.iter().enumerate() {
            let shown = || crate::base::words::quote_if_needed(&name[..name.len().min(128)]);
            let directive = Directive::named(name).ok_or_else(|| SetError::Unknown(shown()))?;
            let refusal = match directive.mode {
                Mode::Fixed => Some("can't set immutable config"),
                Mode::Protected if !allow_protected => Some("can't set protected config"),
                _ if pairs[..index].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) => {
                    Some("duplicate parameter")
                }
                _ => None,
            };
            if let Some(reason) = refusal {
                return Err(SetError::failed(&shown(), reason));
            }
            directives.push(directive);
        }

        let mut changed = self.clone();
        for (directive, &(name, value)) in directives.into_iter().zip(pairs) {
            let name = String::from_utf8_lossy(name).to_ascii_lowercase();
            directive.assign(&mut changed, &[value.to_vec()]).map_err(|why| SetError::failed(&name, why))?;
        }
        if changed.dir != self.dir {
            changed.resolve_dir().map_err(|why| SetError::failed("dir", why))?;
        }
        *self = changed;
        Ok(())
    }

    /// Makes `dir` absolute, and checks that it is a directory.
    fn resolve_dir(&mut self) -> std::io::Result<()> {
        self.dir = self.dir.canonicalize()?;
        if self.dir.is_dir() { Ok(()) } else { Err(std::io::ErrorKind::NotADirectory.into()) }
    }
}
