//! The writes that not every server knows.
//!
//! A master propagates the oldest command that has the effect, so few of these are its own. The others are in the
//! stream and the backlog of a node that follows, or has followed, Redis 8 or Valkey.

use super::dialect::{Feature, Obstacle, Release};

/// Says what a command needs, from its first words.
pub(super) type Rule = fn(&[Vec<u8>]) -> Option<Obstacle>;

const fn feature(name: &'static str, redis: Option<Release>, valkey: Option<Release>) -> Feature {
    Feature { name, redis, valkey }
}

const HSETEX: Feature = feature("TTLs on hash fields (HSETEX or HGETEX)", Some((8, 0)), Some((9, 0)));
const HGETDEL: Feature = feature("HGETDEL", Some((8, 0)), Some((9, 1)));
const MSETEX: Feature = feature("MSETEX", Some((8, 4)), Some((9, 1)));
const SET_IFEQ: Feature = feature("SET IFEQ", Some((8, 4)), Some((8, 1)));
const CONDITIONS: Feature = feature("the conditions of SET and DELEX", Some((8, 4)), None);
const DELIFEQ: Feature = feature("DELIFEQ", None, Some((9, 0)));
const BITOP: Feature = feature("the newer operators of BITOP", Some((8, 2)), None);
const REFERENCES: Feature = feature("KEEPREF, DELREF or ACKED", Some((8, 2)), None);
const POLYGONS: Feature = feature("BYPOLYGON", None, Some((9, 0)));
const TRIMSLOTS: Feature = feature("TRIMSLOTS", Some((8, 4)), None);
const FLUSHSLOT: Feature = feature("CLUSTER FLUSHSLOT", None, Some((9, 0)));

/// `None` for a command that every server knows in all its forms. `name` is in upper case.
pub(super) fn rule_for(name: &[u8], word_count: usize) -> Option<Rule> {
    Some(match name {
        b"SET" if word_count > 4 => set,
        b"XADD" | b"XTRIM" => stream_options,
        b"HEXPIRE" | b"HPEXPIRE" | b"HEXPIREAT" | b"HPEXPIREAT" | b"HPERSIST" => {
            |words| needs(Feature::FIELD_TTLS, words.get(1))
        }
        b"HSETEX" | b"HGETEX" => |words| needs(HSETEX, words.get(1)),
        b"HGETDEL" => |words| needs(HGETDEL, words.get(1)),
        b"MSETEX" => |words| needs(MSETEX, words.get(2)),
        b"DELEX" => |words| needs(CONDITIONS, words.get(1)),
        b"DELIFEQ" => |words| needs(DELIFEQ, words.get(1)),
        b"XDELEX" | b"XACKDEL" => |words| needs(REFERENCES, words.get(1)),
        b"XCFGSET" | b"XIDMPRECORD" => |words| needs(Feature::IDEMPOTENCY, words.get(1)),
        b"BITOP" => {
            |words| needs(BITOP, words.get(2)).filter(|_| !is_at(words, 1, &["AND", "OR", "XOR", "NOT"]))
        }
        b"GEOSEARCHSTORE" => {
            |words| needs(POLYGONS, words.get(1)).filter(|_| has_option(words, &["BYPOLYGON"]))
        }
        b"RESTORE" | b"RESTORE-ASKING" => |words| needs(payload(words.get(3)?)?, words.get(1)),
        b"FUNCTION" => |words| needs(payload(words.get(2).filter(|_| is_at(words, 1, &["RESTORE"]))?)?, None),
        b"TRIMSLOTS" => |_| needs(TRIMSLOTS, None),
        b"CLUSTER" => |words| needs(FLUSHSLOT, None).filter(|_| is_at(words, 1, &["FLUSHSLOT"])),
        _ => return None,
    })
}

fn needs(feature: Feature, key: Option<&Vec<u8>>) -> Option<Obstacle> {
    Some(Obstacle { feature, key: key.map(|key| key[..].into()) })
}

fn is_at(words: &[Vec<u8>], index: usize, names: &[&str]) -> bool {
    words.get(index).is_some_and(|word| names.iter().any(|name| word.eq_ignore_ascii_case(name.as_bytes())))
}

fn has_option(words: &[Vec<u8>], names: &[&str]) -> bool {
    (3..words.len()).any(|index| is_at(words, index, names))
}

fn set(words: &[Vec<u8>]) -> Option<Obstacle> {
    let condition =
        (3..words.len()).find(|&index| is_at(words, index, &["IFEQ", "IFNE", "IFDEQ", "IFDNE"]))?;
    needs(if is_at(words, condition, &["IFEQ"]) { SET_IFEQ } else { CONDITIONS }, words.get(1))
}

/// The options end at the entry's ID, after which any word may be a field.
fn stream_options(words: &[Vec<u8>]) -> Option<Obstacle> {
    let (mut index, mut feature) = (2, None);
    loop {
        if is_at(words, index, &["IDMP", "IDMPAUTO"]) {
            return needs(Feature::IDEMPOTENCY, words.get(1));
        } else if is_at(words, index, &["KEEPREF", "DELREF", "ACKED"]) {
            feature = Some(REFERENCES);
        } else if is_at(words, index, &["MAXLEN", "MINID", "LIMIT"]) {
            index += 1 + usize::from(is_at(words, index + 1, &["=", "~"]));
        } else if !is_at(words, index, &["NOMKSTREAM"]) {
            return needs(feature?, words.get(1));
        }
        index += 1;
    }
}

/// A payload ends with its RDB version and eight bytes of checksum.
fn payload(bytes: &[u8]) -> Option<Feature> {
    let &[low, high, ..] = bytes.last_chunk::<10>()?;
    match u16::from_le_bytes([low, high]) {
        ..=10 => None,
        11 => Some(feature("RDB version 11", Some((7, 2)), Some((7, 2)))),
        12 => Some(feature("RDB version 12", Some((7, 4)), None)),
        13 => Some(feature("RDB version 13", Some((8, 6)), None)),
        _ => Some(feature("RDB version 80", None, Some((9, 0)))),
    }
}
