//! Hash slots: the unit in which keys are spread over nodes and cores.

use std::fmt;
use std::sync::LazyLock;

/// One of the 16,384 hash slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16_384;
    /// How many consecutive slots have the same home shard.
    pub const RUN: usize = 16;

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Slot> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Slot)
    }

    /// The slot of a key: the CRC16 of its hash tag, or of all of it without one.
    #[inline]
    pub fn of(key: &[u8]) -> Slot {
        let (whole, has_brace) = checksum(key);
        Slot(if has_brace { checksum(hash_tag(key)).0 } else { whole } % Self::COUNT as u16)
    }

    pub fn all() -> impl DoubleEndedIterator<Item = Slot> + Clone {
        (0..Self::COUNT as u16).map(Slot)
    }

    pub fn number(self) -> u16 {
        self.0
    }

    /// An index into a table of [`Slot::COUNT`] items.
    #[inline]
    pub fn index(self) -> usize {
        // The mask changes nothing, but lets the compiler drop bounds checks.
        usize::from(self.0) & (Self::COUNT - 1)
    }

    /// The core that the slot starts out on. Slots are dealt in short runs, so that any range is spread evenly.
    ///
    /// Other nodes go by this to name a core's port, so it is part of the protocol.
    pub fn home_among(self, cores: usize) -> usize {
        self.index() / Self::RUN % cores
    }

    pub fn next(self) -> Option<Slot> {
        Slot::new(self.0 + 1)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// For each count of zero bytes, the CRC16 of each byte followed by that many.
static TABLES: LazyLock<[[u16; 256]; 8]> = LazyLock::new(|| {
    std::array::from_fn(|zeros| {
        std::array::from_fn(|byte| {
            crc16::State::<crc16::XMODEM>::calculate(&[byte as u8, 0, 0, 0, 0, 0, 0, 0][..=zeros])
        })
    })
});

/// The CRC16 of `bytes`, and whether there is a `{` among them.
///
/// A CRC is linear, so eight bytes can be looked up independently instead of each waiting for the one before.
#[inline]
fn checksum(bytes: &[u8]) -> (u16, bool) {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let (tables, (head, words)) = (&*TABLES, bytes.as_rchunks::<8>());
    let (mut crc, mut has_brace) = (0, false);
    for (table, &byte) in tables.iter().zip(head.iter().rev()) {
        crc ^= table[usize::from(byte)];
        has_brace |= byte == b'{';
    }
    for &word in words {
        let word = u64::from_be_bytes(word);
        let braces_zeroed = word ^ (EACH_BYTE * u64::from(b'{'));
        has_brace |= braces_zeroed.wrapping_sub(EACH_BYTE) & !braces_zeroed & (EACH_BYTE << 7) != 0;
        let mixed = (word ^ (u64::from(crc) << 48)).to_le_bytes();
        crc = tables.iter().zip(mixed).fold(0, |crc, (table, byte)| crc ^ table[usize::from(byte)]);
    }
    (crc, has_brace)
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
fn hash_tag(key: &[u8]) -> &[u8] {
    let Some(open) = memchr::memchr(b'{', key) else { return key };
    let rest = &key[open + 1..];
    match memchr::memchr(b'}', rest) {
        Some(len) if len > 0 => &rest[..len],
        _ => key,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_keys_have_their_known_slots() {
        assert_eq!(Slot::of(b"date").number(), 2022);
        assert_eq!(Slot::of(b"msg").number(), 6257);
    }

    proptest::proptest! {
        #[test]
        fn the_slot_is_the_plain_crc_of_the_tag(key in proptest::string::bytes_regex("(?s-u)([{}z|]|.){0,40}").unwrap()) {
            let plain = crc16::State::<crc16::XMODEM>::calculate(hash_tag(&key));
            proptest::prop_assert_eq!(Slot::of(&key).number(), plain & 16_383);
        }
    }

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(hash_tag(b"a{date}b{msg}"), b"date");
        assert_eq!(hash_tag(b"{{date}}"), b"{date");
        assert_eq!(hash_tag(b"{}{date}"), b"{}{date}");
        assert_eq!(hash_tag(b"{date"), b"{date");
    }
}
