//! The part of the configuration that the store and the data commands follow.

use std::fmt;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    pub databases: usize,
    pub cluster_enabled: bool,
    /// The classes of event to report: none unless a kind of channel is on too.
    pub events: Events,
    pub limits: Limits,
    pub recording: super::Recording,
}

/// Sizes up to which values are packed, named as their directives, and the longest string.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub hash_max_listpack_entries: usize,
    pub hash_max_listpack_value: usize,
    pub set_max_intset_entries: usize,
    pub set_max_listpack_entries: usize,
    pub set_max_listpack_value: usize,
    pub zset_max_listpack_entries: usize,
    pub zset_max_listpack_value: usize,
    /// Elements to a chunk if positive; from -1 to -5, chunks of 4 to 64 KiB.
    pub list_max_listpack_size: i64,
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: usize,
    pub hll_sparse_max_bytes: usize,
    pub proto_max_bulk_len: usize,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            hash_max_listpack_entries: 512,
            hash_max_listpack_value: 64,
            set_max_intset_entries: 512,
            set_max_listpack_entries: 128,
            set_max_listpack_value: 64,
            zset_max_listpack_entries: 128,
            zset_max_listpack_value: 64,
            list_max_listpack_size: -2,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
            hll_sparse_max_bytes: 3000,
            proto_max_bulk_len: 512 << 20,
        }
    }
}

bitflags::bitflags! {
    /// The classes of keyspace event and the two kinds of channel, as in `notify-keyspace-events`.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Events: u16 {
        const GENERIC = 1;
        const STRING = 1 << 1;
        const LIST = 1 << 2;
        const SET = 1 << 3;
        const HASH = 1 << 4;
        const SORTED_SET = 1 << 5;
        const EXPIRED = 1 << 6;
        const EVICTED = 1 << 7;
        const STREAM = 1 << 8;
        const MODULE = 1 << 9;
        const NEW = 1 << 10;
        const KEYSPACE_CHANNEL = 1 << 11;
        const KEYEVENT_CHANNEL = 1 << 12;
        const KEY_MISS = 1 << 13;
        /// A command has replaced a key's whole value.
        const OVERWRITTEN = 1 << 14;
        /// It has replaced it by one of another type.
        const TYPE_CHANGED = 1 << 15;
    }
}

impl Events {
    /// The letter of each bit, lowest first.
    const LETTERS: &str = "g$lshzxetdnKEmoc";
    /// What the letter `A` stands for.
    const USUAL: Events = Events::from_bits_retain(Events::NEW.bits() - 1);

    pub fn parse(letters: &[u8]) -> Option<Events> {
        let event = |&letter| match letter {
            b'A' => Some(Events::USUAL),
            _ => Self::LETTERS.find(char::from(letter)).map(|bit| Events::from_bits_retain(1 << bit)),
        };
        letters.iter().map(event).collect()
    }

    /// Nothing, unless there is a channel to report on.
    pub fn reported(self) -> Events {
        if self.intersects(Events::KEYSPACE_CHANNEL | Events::KEYEVENT_CHANNEL) {
            self
        } else {
            Events::empty()
        }
    }
}

impl fmt::Display for Events {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut rest = *self;
        if rest.contains(Events::USUAL) {
            rest -= Events::USUAL;
            f.write_str("A")?;
        }
        let mut letters = Self::LETTERS.chars().enumerate().filter(|(bit, _)| rest.bits() >> bit & 1 == 1);
        letters.try_for_each(|(_, letter)| write!(f, "{letter}"))
    }
}
