//! Hash slots: the unit in which keys are spread over nodes and cores.

use std::fmt;

/// One of the 16,384 hash slots.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u16);

impl Slot {
    pub const COUNT: usize = 16_384;

    /// The slot with this number, if there is one.
    pub fn new(number: impl TryInto<u16>) -> Option<Slot> {
        number.try_into().ok().filter(|&number| usize::from(number) < Self::COUNT).map(Slot)
    }

    /// The slot of a key: the CRC16 of its hash tag, or of all of it without one.
    #[inline]
    pub fn of(key: &[u8]) -> Slot {
        Slot(crc16::State::<crc16::XMODEM>::calculate(hash_tag(key)) % Self::COUNT as u16)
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

    pub fn next(self) -> Option<Slot> {
        Slot::new(self.0 + 1)
    }
}

impl fmt::Display for Slot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What stands between the first `{` and the next `}`, unless that is nothing.
#[inline]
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

    #[test]
    fn only_the_first_non_empty_tag_counts() {
        assert_eq!(hash_tag(b"a{date}b{msg}"), b"date");
        assert_eq!(hash_tag(b"{{date}}"), b"{date");
        assert_eq!(hash_tag(b"{}{date}"), b"{}{date}");
        assert_eq!(hash_tag(b"{date"), b"{date");
    }
}
