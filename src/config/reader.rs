//! Applies the lines of a configuration file, following `include` and naming the line of any mistake.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use super::syntax::{WRONG_COUNT, Word};
use super::{Directive, NodeConfig, encoding};
use crate::base::{glob, spelling, words};

const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_INCLUDED_FILES: usize = 1024;
/// A file with more mistakes than this is hardly a configuration, and is read no further.
const MAX_MISTAKES: usize = 100;
/// The lists that are emptied by their name alone.
const MAY_BE_BARE: [&str; 3] = ["save", "bind", "latency-tracking-info-percentiles"];
/// What may start a line besides a directive of the table.
const KEYWORDS: [&str; 5] = ["include", "loadmodule", "rename-command", "sentinel", "user"];

/// Where a line came from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Origin {
    File { path: PathBuf, line: usize },
    CommandLine,
}

impl Origin {
    pub fn path(&self) -> Option<&Path> {
        match self {
            Origin::File { path, .. } => Some(path),
            Origin::CommandLine => None,
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Origin::File { path, line } => write!(f, "{}, line {line}", shown(path)),
            Origin::CommandLine => f.write_str("the command line"),
        }
    }
}

/// A line that another module interprets.
#[derive(Clone, Debug)]
pub struct Line {
    /// The words after the keyword.
    pub words: Vec<Word>,
    pub origin: Origin,
}

impl Line {
    /// An error that points at this line.
    pub fn error(&self, reason: impl ToString) -> Error {
        Error::Line { origin: self.origin.clone(), reason: reason.to_string() }
    }
}

/// Why the configuration cannot be used. Never repeats a value, which could be a password.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{origin}: {reason}")]
    Line { origin: Origin, reason: String },
    #[error("cannot read the configuration file {}: {cause}", shown(.path))]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("{0}")]
    Invalid(String),
}

pub(super) fn shown(path: &Path) -> String {
    words::quote_if_needed(path.as_os_str().as_bytes())
}

/// Builds a [`NodeConfig`] line by line, and goes on after a mistake to find the others.
#[derive(Default)]
pub(super) struct Reader {
    pub config: NodeConfig,
    pub mistakes: Vec<Error>,
    /// The first `save` line replaces the default rules; later ones add to it.
    seen_save: bool,
    depth: usize,
    included_files: usize,
}

impl Reader {
    /// Fails only if the file cannot be read.
    pub fn read_file(&mut self, path: &Path) -> Result<(), Error> {
        let text =
            encoding::read_text(path).map_err(|cause| Error::Unreadable { path: path.into(), cause })?;
        self.read_text(&text, path);
        Ok(())
    }

    pub fn read_text(&mut self, text: &[u8], path: &Path) {
        for (index, line) in encoding::lines(text).enumerate() {
            let origin = Origin::File { path: path.into(), line: index + 1 };
            if self.mistakes.len() >= MAX_MISTAKES {
                let reason = "too many mistakes; the file is not read from here on".into();
                return self.mistakes.push(Error::Line { origin, reason });
            }
            match encoding::words_of(line) {
                Ok(words) => self.apply(words, origin),
                Err(error) => self.mistakes.push(Error::Line { origin, reason: error.to_string() }),
            }
        }
    }

    /// Applies one line: a name and its values.
    pub fn apply(&mut self, words: Vec<Word>, origin: Origin) {
        if let Err(mistake) = self.try_apply(words, origin) {
            self.mistakes.push(mistake);
        }
    }

    fn try_apply(&mut self, mut words: Vec<Word>, origin: Origin) -> Result<(), Error> {
        if words.is_empty() {
            return Ok(());
        }
        let name = words.remove(0).to_ascii_lowercase();
        if words.is_empty() && MAY_BE_BARE.iter().any(|it| it.as_bytes() == name) {
            words.push(Word::new());
        }
        let line = Line { words, origin };
        let source = &mut self.config.source;
        match (&name[..], &line.words[..]) {
            (b"include", [pattern]) => return self.include(Path::new(OsStr::from_bytes(pattern)), &line),
            (b"loadmodule", _) => return Err(line.error("loadmodule: Ringshard does not support modules")),
            (b"rename-command", [_, _]) => source.rename_lines.push(line),
            (b"user", [_, ..]) => source.user_lines.push(line),
            (b"sentinel", [_, ..]) if source.sentinel_mode => source.sentinel_lines.push(line),
            (b"sentinel", [_, ..]) => return Err(line.error("a sentinel line needs the --sentinel option")),
            _ => self.assign(&name, &line.words).map_err(|reason| line.error(reason))?,
        }
        Ok(())
    }

    fn assign(&mut self, name: &[u8], values: &[Word]) -> Result<(), String> {
        let shown_name = words::quote_if_needed(&name[..name.len().min(64)]);
        let Some(directive) = Directive::named(name) else {
            let known = Directive::table().iter().flat_map(Directive::names).chain(KEYWORDS);
            return Err(match spelling::close_match(name, known) {
                Some(known) if known.as_bytes() == name => format!("{known}: {WRONG_COUNT}"),
                Some(known) => format!("unknown directive {shown_name}; the nearest name is {known}"),
                None => format!("unknown directive {shown_name}"),
            });
        };
        let earlier_rules = self.config.save.clone();
        directive.assign(&mut self.config, values).map_err(|reason| {
            let has_comment = values.iter().skip(1).any(|word| word.starts_with(b"#"));
            let hint = if has_comment { " (a comment needs a line of its own)" } else { "" };
            format!("{shown_name}: {reason}{hint}")
        })?;
        if name == b"save" && std::mem::replace(&mut self.seen_save, true) && !self.config.save.is_empty() {
            self.config.save.splice(..0, earlier_rules);
        }
        Ok(())
    }

    fn include(&mut self, pattern: &Path, line: &Line) -> Result<(), Error> {
        // Redis changes directory as soon as it reads `dir`.
        for path in expand(&self.config.dir.join(pattern)) {
            if self.included_files > MAX_INCLUDED_FILES {
                // That has been reported.
                break;
            }
            self.included_files += 1;
            if self.depth == MAX_INCLUDE_DEPTH || self.included_files > MAX_INCLUDED_FILES {
                self.included_files = usize::MAX;
                return Err(line.error("include: too many files; does one include itself?"));
            }
            self.depth += 1;
            let outcome = self.read_file(&path);
            self.depth -= 1;
            outcome.map_err(|error| line.error(error))?;
        }
        Ok(())
    }
}

/// The paths that match a pattern, sorted; a path without wildcards stands for itself.
fn expand(pattern: &Path) -> Vec<PathBuf> {
    let mut paths = vec![PathBuf::new()];
    let mut is_pattern = false;
    for part in pattern {
        let text = part.as_bytes();
        if !text.iter().any(|byte| b"*?[".contains(byte)) {
            paths.iter_mut().for_each(|path| path.push(part));
            continue;
        }
        is_pattern = true;
        let wanted = |name: &[u8]| glob::matches(text, name) && (text[0] == b'.' || !name.starts_with(b"."));
        let entries = paths.iter().flat_map(fs::read_dir).flatten().flatten();
        paths =
            entries.filter(|entry| wanted(entry.file_name().as_bytes())).map(|entry| entry.path()).collect();
    }
    paths.retain(|path| !is_pattern || path.is_file());
    paths.sort();
    paths
}
