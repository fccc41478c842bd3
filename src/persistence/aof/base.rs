//! Writes data as the commands that rebuild it: a log's base with `aof-use-rdb-preamble no`.

use std::io::{self, Write};

use crate::base::number::FloatText;
use crate::persistence::rdb::Header;
use crate::persistence::rdb::output::Output;
use crate::persistence::{dump, field_ttls};
use crate::store::{DbIndex, Element, Entry, Keyed, Value};

/// Big collections take several commands of this many items each.
const ITEMS_PER_COMMAND: usize = 64;

pub struct BaseWriter<'a> {
    output: Output<'a>,
    selected: Option<DbIndex>,
}

impl<'a> BaseWriter<'a> {
    pub fn new(sink: &'a mut dyn Write, header: &Header) -> BaseWriter<'a> {
        let mut writer = BaseWriter { output: Output::new(sink, false), selected: None };
        header.functions.iter().for_each(|source| writer.command(&[b"FUNCTION", b"LOAD", source]));
        writer
    }

    pub fn entry(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        if self.selected.replace(db) != Some(db) {
            self.command(&[b"SELECT", &number(db.into())]);
        }
        let key = entry.key();
        match entry.value() {
            None | Some(Value::String(_)) => {
                self.command(&[b"SET", key, &entry.text().expect("it is a string")])
            }
            Some(Value::List(list)) => {
                self.items("RPUSH", key, list.len(), list.iter().map(|item| [item.text()]))
            }
            Some(Value::Set(set)) => {
                self.items("SADD", key, set.len(), set.iter().map(|member| [member.text()]))
            }
            Some(Value::Hash(hash)) => {
                self.items(
                    "HSET",
                    key,
                    hash.len(),
                    hash.iter().map(|(field, value)| [field.text(), value.text()]),
                );
                field_ttls::send_commands(entry, |words| {
                    self.command(words);
                    self.output.check()
                })?;
            }
            Some(Value::SortedSet(set)) => {
                let pair = |(member, score): (Element, f64)| {
                    [FloatText::new(score).as_bytes().to_vec(), member.to_vec()]
                };
                self.items("ZADD", key, set.len(), set.iter().map(pair));
            }
            // No stream command brings back a pending entry that was deleted, or a consumer's times.
            Some(Value::Stream(_)) => self.command(&[b"RESTORE", key, b"0", &dump::of_entry(entry, false)]),
        }
        if let Some(deadline) = entry.deadline() {
            self.command(&[b"PEXPIREAT", key, &number(deadline)]);
        }
        self.output.check()
    }

    pub fn finish(self) -> io::Result<()> {
        self.output.flush()
    }

    fn items<const WORDS: usize>(
        &mut self,
        name: &str,
        key: &[u8],
        len: usize,
        items: impl Iterator<Item = [impl AsRef<[u8]>; WORDS]>,
    ) {
        for (index, words) in items.enumerate() {
            if index.is_multiple_of(ITEMS_PER_COMMAND) {
                self.line(b'*', 2 + WORDS * ITEMS_PER_COMMAND.min(len - index));
                self.word(name.as_bytes());
                self.word(key);
            }
            words.iter().for_each(|word| self.word(word.as_ref()));
        }
    }

    fn command(&mut self, words: &[&[u8]]) {
        self.line(b'*', words.len());
        words.iter().for_each(|word| self.word(word));
    }

    fn word(&mut self, word: &[u8]) {
        self.line(b'$', word.len());
        self.output.raw(word);
        self.output.raw(b"\r\n");
    }

    fn line(&mut self, kind: u8, count: usize) {
        self.output.byte(kind);
        self.output.raw(itoa::Buffer::new().format(count).as_bytes());
        self.output.raw(b"\r\n");
    }
}

fn number(value: i64) -> crate::store::ElementText<'static> {
    Element::Integer(value).text()
}
