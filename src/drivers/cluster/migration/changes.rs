//! Picks the commands that change the migrating slots out of the node's log.

use smallvec::SmallVec;

use super::encode::Commands;
use crate::base::number::parse_integer;
use crate::base::slot::Slot;
use crate::cluster::SlotSet;
use crate::command::{Args, Flags, Group, Reach};
use crate::engine::context::Node;
use crate::memory::BufferScope;
use crate::replication::{LogReader, Offset};
use crate::resp::{Parsed, Parser, RequestLimits};

/// The log is locked while this much is copied out of it.
const READ_BYTES: usize = 128 * 1024;
const NO_LIMITS: RequestLimits = RequestLimits { max_bulk_bytes: usize::MAX, authenticated: true };
/// Commands that change no key. Transactions need not stay whole, since nobody sees the target's copy until it is
/// complete.
const WITHOUT_KEYS: [&str; 5] = ["multi", "exec", "ping", "replconf", "cluster"];

pub(super) struct Changes {
    node: &'static Node,
    slots: SlotSet,
    reader: LogReader,
    /// The beginning of a command whose end has not been read yet.
    unparsed: Vec<u8>,
    parser: Parser,
    /// The database that the log has selected, and the one that the commands found so far leave selected.
    log_db: i64,
    found_db: i64,
    found: Vec<Commands>,
    found_bytes: usize,
    /// Changes that wait for the target are not data.
    _buffers: BufferScope,
}

impl Changes {
    /// The log must name its database before its first write, and the target must have database 0 selected.
    pub fn new(node: &'static Node, slots: SlotSet, reader: LogReader) -> Changes {
        Changes {
            node,
            slots,
            reader,
            unparsed: Vec::new(),
            parser: Parser::default(),
            log_db: 0,
            found_db: 0,
            found: Vec::new(),
            found_bytes: 0,
            _buffers: BufferScope::open(),
        }
    }

    pub fn position(&self) -> Offset {
        self.reader.position()
    }

    pub fn found_bytes(&self) -> usize {
        self.found_bytes
    }

    pub fn take_batches(&mut self) -> Vec<Commands> {
        self.found_bytes = 0;
        std::mem::take(&mut self.found)
    }

    /// Reads the log as far as it goes now.
    pub fn collect(&mut self) -> Result<(), String> {
        let end = self.node.log.end();
        while self.reader.position() < end {
            let read = self.reader.read(READ_BYTES, |piece| self.unparsed.extend_from_slice(piece));
            read.filter(|&len| len > 0).ok_or("the source's data was replaced")?;
            let used = self.sort_out()?;
            self.unparsed.drain(..used);
        }
        Ok(())
    }

    /// Returns how many bytes were whole commands.
    fn sort_out(&mut self) -> Result<usize, String> {
        let (mut used, mut args) = (0, SmallVec::<[&[u8]; 16]>::new());
        loop {
            args.clear();
            let len = match self.parser.parse(&self.unparsed[used..], NO_LIMITS, &mut args) {
                Ok(Parsed::Incomplete) => return Ok(used),
                Ok(Parsed::Array { len }) if !args.is_empty() => len,
                _ => return Err("the source's log holds something that is not a command".into()),
            };
            if Args(&args).is(0, "select") {
                let index = Args(&args).optional(1).and_then(parse_integer);
                self.log_db = index.ok_or("the source's log selects something that is not a database")?;
            } else if self.concerns_slots(Args(&args))? {
                let mut batch = self.found.pop_if(|batch| !batch.is_full()).unwrap_or_default();
                if std::mem::replace(&mut self.found_db, self.log_db) != self.log_db {
                    batch.add(&["SELECT", &self.log_db.to_string()]);
                }
                batch.add_encoded(&self.unparsed[used..used + len]);
                self.found.push(batch);
                self.found_bytes += len;
            }
            used += len;
        }
    }

    fn concerns_slots(&self, args: Args) -> Result<bool, String> {
        let unsupported =
            || format!("{} was run on the source", args.get(0).to_ascii_uppercase().escape_ascii());
        let command = match self.node.commands.resolve_replayed(args) {
            Ok(command) if command.accepts(args) => command,
            _ if WITHOUT_KEYS.iter().any(|name| args.is(0, name)) => return Ok(false),
            _ => return Err(unsupported()),
        };
        let first_key = command.only_key.or_else(|| Some(command.keys_in(args)?.first()?.index));
        match first_key {
            Some(index) => {
                Ok(command.flags.contains(Flags::WRITE) && self.slots.contains(Slot::of(args.get(index))))
            }
            // Such as `FLUSHALL`, which cannot be applied to some slots alone.
            None if matches!(command.reach, Reach::AllShards) && command.group != Group::Scripting => {
                Err(unsupported())
            }
            None => Ok(false),
        }
    }
}
