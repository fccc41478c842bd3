//! The functions on [`Config`], which holds only the directives of the first release. The server uses [`NodeConfig`].

use std::ffi::OsString;
use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::{fmt, io};

use super::reader::Reader;
use super::table::RELEASED_ROWS;
use super::{Config, Directive, Error, NodeConfig, SetError, encoding};

impl Deref for NodeConfig {
    type Target = Config;

    #[inline]
    fn deref(&self) -> &Config {
        &self.released
    }
}

impl DerefMut for NodeConfig {
    fn deref_mut(&mut self) -> &mut Config {
        &mut self.released
    }
}

impl Default for Config {
    fn default() -> Config {
        NodeConfig::default().released
    }
}

impl Config {
    /// As [`NodeConfig::read`], failing with the first mistake.
    pub fn from_arguments(arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Result<Config, Error> {
        let (config, mistakes) = NodeConfig::read(arguments)?;
        mistakes.into_iter().next().map_or(Ok(config.released), Err)
    }

    /// Reads the text of a file, without checking `dir` or how the directives combine.
    pub fn from_text(text: &[u8]) -> Result<Config, Error> {
        let path = Path::new("text");
        let text =
            encoding::read_text_from(text).map_err(|cause| Error::Unreadable { path: path.into(), cause })?;
        let mut reader = Reader::default();
        reader.read_text(&text, path);
        reader.mistakes.into_iter().next().map_or(Ok(reader.config.released), Err)
    }

    /// See [`NodeConfig::get`].
    pub fn get(&self, pattern: &[u8]) -> Vec<(&'static str, Vec<u8>)> {
        self.widened().get_among(Directive::all(), pattern)
    }

    /// See [`NodeConfig::set`].
    pub fn set(&mut self, pairs: &[(&[u8], &[u8])], allow_protected: bool) -> Result<(), SetError> {
        let mut config = self.widened();
        config.set(pairs, allow_protected).map(|()| *self = config.released)
    }

    /// See [`NodeConfig::rewrite`].
    pub fn rewrite(&self, kept: &[(&str, &[String])]) -> io::Result<()> {
        self.widened().rewrite_rows(Directive::all(), kept)
    }

    fn widened(&self) -> NodeConfig {
        self.clone().into()
    }
}

/// Lists the directives that are not at their defaults, without secrets.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (mut fields, config) = (f.debug_struct("Config"), self.widened());
        for directive in Directive::all().iter().filter(|row| !row.is_secret() && !row.has_default(&config)) {
            fields.field(directive.name(), &String::from_utf8_lossy(&directive.value(&config)));
        }
        fields.finish_non_exhaustive()
    }
}

impl Directive {
    /// The part of [`Directive::table`] that has fields in [`Config`].
    pub fn all() -> &'static [Directive] {
        &Self::table()[..RELEASED_ROWS]
    }

    /// As [`Directive::named`], among [`Directive::all`].
    pub fn find(name: &[u8]) -> Option<&'static Directive> {
        Self::all().iter().find(|row| row.is_named(name))
    }

    /// The value as `CONFIG GET` shows it.
    pub fn show(&self, config: &Config) -> Vec<u8> {
        self.value(&config.widened())
    }

    pub fn is_default(&self, config: &Config) -> bool {
        self.has_default(&config.widened())
    }

    /// The lines of a file that give the current value.
    pub fn lines(&self, config: &Config) -> Vec<String> {
        self.plain_lines(&config.widened())
    }
}
