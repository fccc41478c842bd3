//! The bytes that open a snapshot's records, and its checksum.

use crc::{CRC_64_REDIS, Crc, Table};

pub static CRC64: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

pub const STRING: u8 = 0;
pub const LIST: u8 = 1;
pub const SET: u8 = 2;
pub const SORTED_SET_TEXT_SCORES: u8 = 3;
pub const HASH: u8 = 4;
pub const SORTED_SET: u8 = 5;
pub const MODULE_PRERELEASE: u8 = 6;
pub const MODULE: u8 = 7;
pub const HASH_ZIPMAP: u8 = 9;
pub const LIST_ZIPLIST: u8 = 10;
pub const SET_INTSET: u8 = 11;
pub const SORTED_SET_ZIPLIST: u8 = 12;
pub const HASH_ZIPLIST: u8 = 13;
pub const LIST_OF_ZIPLISTS: u8 = 14;
pub const STREAM_1: u8 = 15;
pub const HASH_LISTPACK: u8 = 16;
pub const SORTED_SET_LISTPACK: u8 = 17;
pub const LIST_OF_LISTPACKS: u8 = 18;
pub const STREAM_2: u8 = 19;
pub const SET_LISTPACK: u8 = 20;
pub const STREAM_3: u8 = 21;
/// Valkey has one type of hash with deadlines on its fields, and Redis four.
pub const HASH_WITH_DEADLINES_FIRST: u8 = 22;
pub const HASH_WITH_DEADLINES_LAST: u8 = 25;
/// Of version 13: a stream with the records of its idempotent producers.
pub const STREAM_4: u8 = 26;

pub const SLOT_IMPORT: u8 = 243;
pub const SLOT_INFO: u8 = 244;
pub const FUNCTION: u8 = 245;
pub const FUNCTION_PRERELEASE: u8 = 246;
pub const MODULE_AUX: u8 = 247;
pub const IDLE: u8 = 248;
pub const FREQUENCY: u8 = 249;
pub const AUX: u8 = 250;
pub const RESIZE_DB: u8 = 251;
pub const DEADLINE_MS: u8 = 252;
pub const DEADLINE_SECONDS: u8 = 253;
pub const SELECT_DB: u8 = 254;
pub const END: u8 = 255;

/// How a node of a [`LIST_OF_LISTPACKS`] is held.
pub const NODE_PLAIN: u64 = 1;
pub const NODE_PACKED: u64 = 2;

/// First bytes of a length, and of a string that is not a length and its bytes.
pub const LENGTH_32: u8 = 0x80;
pub const LENGTH_64: u8 = 0x81;
pub const INTEGER_8: u8 = 0xC0;
pub const INTEGER_16: u8 = 0xC1;
pub const INTEGER_32: u8 = 0xC2;
pub const COMPRESSED: u8 = 0xC3;
