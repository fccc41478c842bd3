//! A pointer in six bytes, which is all that an address needs. It makes a table's buckets a quarter smaller.

use std::ptr::{self, NonNull};

#[derive(Clone, Copy)]
#[repr(C, packed(2))]
pub(super) struct Thin {
    low: u32,
    high: u16,
}

impl Thin {
    #[inline(always)]
    pub fn new(pointer: NonNull<u8>) -> Thin {
        let address = pointer.as_ptr().expose_provenance();
        // Linux hands out higher addresses only to those who ask for them.
        let high = u16::try_from(address >> 32).expect("addresses have 48 bits");
        Thin { low: address as u32, high }
    }

    #[inline(always)]
    pub fn get(self) -> *mut u8 {
        ptr::with_exposed_provenance_mut(usize::from(self.high) << 32 | self.low as usize)
    }
}
