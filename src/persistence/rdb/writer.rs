//! Writes a snapshot, entry by entry.

use std::io::{self, Write};

use super::output::Output;
use super::{Header, VALKEY_VERSION, WRITTEN_VERSION, codes, encode};
use crate::store::{DbIndex, Entry, Keyed, Recording, UnixMs};

#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub compresses: bool,
    pub has_checksum: bool,
    pub usage: Usage,
}

/// What is saved of the use of each key, for eviction to go on where it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    Nothing,
    Recorded { recording: Recording, now: UnixMs },
}

pub struct Writer<'a> {
    output: Output<'a>,
    options: WriteOptions,
    version: u16,
    selected: Option<DbIndex>,
    /// For each database not yet begun, how many keys it has and how many of them have a deadline.
    sizes: Vec<Option<(usize, usize)>>,
}

impl<'a> Writer<'a> {
    /// Writes version 10. Only Ringshard reads such a file if an entry needs a later version.
    pub fn new(sink: &'a mut dyn Write, header: &Header, options: WriteOptions) -> Writer<'a> {
        Writer::in_version(WRITTEN_VERSION, sink, header, options)
    }

    /// `version` must hold all the entries.
    pub(crate) fn in_version(
        version: u16,
        sink: &'a mut dyn Write,
        header: &Header,
        options: WriteOptions,
    ) -> Writer<'a> {
        let mut output = Output::new(sink, options.compresses);
        let magic = if version == VALKEY_VERSION { "VALKEY0" } else { "REDIS00" };
        output.raw(format!("{magic}{version}").as_bytes());
        for (name, value) in &header.fields {
            output.byte(codes::AUX);
            output.string(name.as_bytes());
            output.string(value.as_bytes());
        }
        for source in &header.functions {
            output.byte(codes::FUNCTION);
            output.string(source);
        }
        Writer { output, options, version, selected: None, sizes: Vec::new() }
    }

    /// Lets the reader size its tables: for each database, its keys and those of them with a deadline.
    pub fn announce_sizes(&mut self, sizes: &[(usize, usize)]) {
        self.sizes = sizes.iter().copied().map(Some).collect();
    }

    /// Trades size for speed, or stops doing so.
    pub fn set_hurried(&mut self, is_hurried: bool) {
        self.output.compresses = self.options.compresses && !is_hurried;
    }

    /// Databases may come in any order, and more than once.
    #[inline]
    pub fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        if self.selected != Some(db) {
            self.select(db);
        }
        if let Some(deadline) = entry.deadline() {
            self.output.byte(codes::DEADLINE_MS);
            self.output.milliseconds(deadline);
        }
        if let Usage::Recorded { recording, now } = self.options.usage {
            if let Some(seconds) = recording.idle_seconds(entry.access(), now) {
                self.output.byte(codes::IDLE);
                self.output.length(seconds);
            } else if let Some(frequency) = recording.frequency(entry.access(), now) {
                self.output.byte(codes::FREQUENCY);
                self.output.byte(frequency);
            }
        }
        encode::entry(&mut self.output, Some(entry.key()), entry, self.version);
        self.output.check()
    }

    fn select(&mut self, db: DbIndex) {
        self.selected = Some(db);
        self.output.byte(codes::SELECT_DB);
        self.output.length(db.into());
        if let Some((keys, volatile)) = self.sizes.get_mut(usize::from(db)).and_then(Option::take) {
            self.output.byte(codes::RESIZE_DB);
            self.output.count(keys);
            self.output.count(volatile);
        }
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.output.byte(codes::END);
        self.output.finish(self.options.has_checksum)
    }
}
