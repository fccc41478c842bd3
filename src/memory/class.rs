//! The sizes in which small blocks come: every 8 bytes up to 256, then sixteen to each doubling.

use std::alloc::Layout;

pub const LARGEST_BYTES: usize = 8192;
const FINE_BYTES: usize = 256;
const FINE_CLASSES: usize = FINE_BYTES / 8;
const PER_DOUBLING: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Class(u8);

impl Class {
    pub const COUNT: usize = FINE_CLASSES + PER_DOUBLING * (LARGEST_BYTES / FINE_BYTES).ilog2() as usize;

    /// The smallest class whose blocks fit the layout. A size that is a multiple of 16 gets such a class.
    #[inline(always)]
    pub fn of(layout: Layout) -> Option<Class> {
        let last = layout.pad_to_align().size().wrapping_sub(1);
        match last {
            _ if layout.align() > 16 => None,
            ..FINE_BYTES => Some(Class((last / 8) as u8)),
            FINE_BYTES..LARGEST_BYTES => {
                let doublings = (last / FINE_BYTES).ilog2() as usize;
                let steps = last >> doublings >> (FINE_BYTES / PER_DOUBLING).ilog2();
                Some(Class((FINE_CLASSES + doublings * PER_DOUBLING + steps - PER_DOUBLING) as u8))
            }
            _ => None,
        }
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        self.0.into()
    }

    #[inline(always)]
    pub fn bytes(self) -> usize {
        match self.index().checked_sub(FINE_CLASSES) {
            None => (self.index() + 1) * 8,
            Some(coarse) => {
                ((PER_DOUBLING + 1 + coarse % PER_DOUBLING) * (FINE_BYTES / PER_DOUBLING))
                    << (coarse / PER_DOUBLING)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_tightest_class_that_keeps_its_alignment() {
        for (size, align) in (1..=LARGEST_BYTES).flat_map(|size| [(size, 1), (size, 16)]) {
            let class = Class::of(Layout::from_size_align(size, align).unwrap()).unwrap();
            assert!(class.index() < Class::COUNT && class.bytes() >= size, "{size}");
            assert!(class.bytes().is_multiple_of(align.max(8)), "{size}");
            assert!(class.0 == 0 || Class(class.0 - 1).bytes() < size.next_multiple_of(align), "{size}");
        }
        assert_eq!(Class::of(Layout::from_size_align(LARGEST_BYTES + 1, 1).unwrap()), None);
        assert_eq!(Class::of(Layout::from_size_align(32, 32).unwrap()), None);
    }
}
