//! RDB, the snapshot format of Redis and Valkey.
//!
//! Redis's versions up to 13 and Valkey's 80 are read. Version 10 is written, the newest that Redis 7.0 reads, unless
//! the data needs a later one.

pub(super) mod codes;
pub(super) mod decode;
pub(super) mod encode;
mod hash_ttls;
pub(super) mod input;
mod legacy;
mod load;
pub(super) mod output;
mod stream;
mod version;
mod writer;

pub use load::{LoadOptions, Loaded, load};
pub(crate) use version::NewerKeys;
pub use writer::{Usage, WriteOptions, Writer};

/// The version that is written for data that needs no later one.
pub const WRITTEN_VERSION: u16 = 10;
/// The first of Redis's versions that can hold TTLs on the fields of a hash.
pub(super) const FIELD_TTL_VERSION: u16 = 12;
/// The first that can hold the records of idempotent writes to a stream.
const IDEMPOTENCY_VERSION: u16 = 13;
const NEWEST_REDIS_VERSION: u16 = 13;
pub(crate) const VALKEY_VERSION: u16 = 80;

/// The [`Header`] field for each slot import that Valkey had under way: its name, a colon, and ranges such as `0-9 20-29`.
pub(crate) const SLOT_IMPORT_FIELD: &str = "slot-import";
/// In Redis's dialect, this opcode comes before a key to which a module has attached data.
pub(super) const KEY_METADATA: u8 = codes::SLOT_IMPORT;
pub(super) const KEY_METADATA_REFUSAL: &str =
    "a module has attached metadata to the key; Ringshard does not support modules";

/// What a snapshot holds besides keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Named texts, such as `repl-id`.
    pub fields: Vec<(String, String)>,
    /// The source of each library of functions.
    pub functions: Vec<Box<[u8]>>,
}

impl Header {
    pub fn field(&self, name: &str) -> Option<&str> {
        self.fields.iter().rfind(|field| field.0 == name).map(|field| field.1.as_str())
    }

    pub fn add(&mut self, name: &str, value: impl ToString) {
        self.fields.push((name.to_owned(), value.to_string()));
    }
}

/// Whether bytes that begin a file are those of a snapshot.
pub fn is_snapshot(start: &[u8]) -> bool {
    start.starts_with(b"REDIS") || start.starts_with(b"VALKEY")
}

pub(super) fn is_readable_version(version: u16) -> bool {
    version <= NEWEST_REDIS_VERSION || version == VALKEY_VERSION
}

#[cfg(test)]
mod tests;
