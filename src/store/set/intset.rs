//! Sorted integers of one width in one buffer, in Redis's intset format: width, count, values, all little-endian.

use std::cmp::Ordering;

use crate::store::listpack::fit_buffer;

const HEADER: usize = 8;

/// As with a listpack, the buffer may be longer than what it holds.
#[derive(Clone, Debug)]
pub struct IntSet(Box<[u8]>);

impl Default for IntSet {
    fn default() -> IntSet {
        IntSet(Box::new([2, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0]))
    }
}

impl IntSet {
    /// The most members, so that their bytes stay within what a listpack may take.
    pub const MAX_LEN: usize = 1 << 27;

    pub fn from_bytes(bytes: Box<[u8]>) -> Option<IntSet> {
        let set = IntSet(bytes);
        let is_whole =
            set.0.len() >= HEADER && matches!(set.width(), 2 | 4 | 8) && set.byte_len() == set.0.len();
        (is_whole && set.iter().is_sorted_by(|left, right| left < right)).then_some(set)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0[..self.byte_len()]
    }

    pub fn memory_usage(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn len(&self) -> usize {
        u32::from_le_bytes(self.bytes_at(4)) as usize
    }

    #[inline]
    pub fn get(&self, index: usize) -> i64 {
        match self.width() {
            2 => i16::from_le_bytes(self.bytes_at(HEADER + index * 2)).into(),
            4 => i32::from_le_bytes(self.bytes_at(HEADER + index * 4)).into(),
            _ => i64::from_le_bytes(self.bytes_at(HEADER + index * 8)),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = i64> + Clone {
        (0..self.len()).map(|index| self.get(index))
    }

    /// The value's index, or the one it would get.
    #[inline]
    pub fn search(&self, value: i64) -> Result<usize, usize> {
        let (mut low, mut high) = (0, self.len());
        while low < high {
            let middle = (low + high) / 2;
            match self.get(middle).cmp(&value) {
                Ordering::Less => low = middle + 1,
                Ordering::Equal => return Ok(middle),
                Ordering::Greater => high = middle,
            }
        }
        Err(low)
    }

    /// Says whether the value is new.
    pub fn insert(&mut self, value: i64) -> bool {
        let Err(index) = self.search(value) else { return false };
        let needed = match value {
            -0x8000..0x8000 => 2,
            -0x8000_0000..0x8000_0000 => 4,
            _ => 8,
        };
        if needed > self.width() {
            self.widen(needed);
        }
        let (width, end) = (self.width(), self.byte_len());
        let at = HEADER + index * width;
        fit_buffer(&mut self.0, end + width);
        self.0.copy_within(at..end, at + width);
        self.0[at..at + width].copy_from_slice(&value.to_le_bytes()[..width]);
        self.set_len(self.len() + 1);
        true
    }

    pub fn remove_at(&mut self, index: usize) {
        let (width, end) = (self.width(), self.byte_len());
        let at = HEADER + index * width;
        self.0.copy_within(at + width..end, at);
        self.set_len(self.len() - 1);
        fit_buffer(&mut self.0, end - width);
    }

    fn widen(&mut self, width: usize) {
        let mut bytes = Vec::with_capacity(HEADER + self.len() * width);
        bytes.extend([width, self.len()].iter().flat_map(|&field| (field as u32).to_le_bytes()));
        self.iter().for_each(|value| bytes.extend_from_slice(&value.to_le_bytes()[..width]));
        self.0 = bytes.into();
    }

    #[inline]
    fn width(&self) -> usize {
        u32::from_le_bytes(self.bytes_at(0)) as usize
    }

    fn byte_len(&self) -> usize {
        HEADER + self.len() * self.width()
    }

    fn set_len(&mut self, len: usize) {
        self.0[4..HEADER].copy_from_slice(&(len as u32).to_le_bytes());
    }

    #[inline]
    fn bytes_at<const N: usize>(&self, at: usize) -> [u8; N] {
        *self.0[at..].first_chunk().expect("the header says what the buffer holds")
    }
}
