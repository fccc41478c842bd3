//! A pointer in six bytes, which is all that an address needs. It makes a table's buckets a quarter smaller.

use std::fmt;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};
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

/// A `Box` in six bytes, so that an enum of several is no larger than one pointer.
pub(super) struct ThinBox<T>(Thin, PhantomData<Box<T>>);

impl<T> From<T> for ThinBox<T> {
    fn from(value: T) -> ThinBox<T> {
        ThinBox(Thin::new(NonNull::from(Box::leak(Box::new(value))).cast()), PhantomData)
    }
}

impl<T> Deref for ThinBox<T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: the pointer is that of a leaked box, which `self` owns.
        unsafe { &*self.0.get().cast() }
    }
}

impl<T> DerefMut for ThinBox<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { &mut *self.0.get().cast() }
    }
}

impl<T> Drop for ThinBox<T> {
    fn drop(&mut self) {
        // SAFETY: the pointer is that of a leaked box, and is not used again.
        drop(unsafe { Box::from_raw(self.0.get().cast::<T>()) });
    }
}

impl<T: Clone> Clone for ThinBox<T> {
    fn clone(&self) -> ThinBox<T> {
        T::clone(self).into()
    }
}

impl<T: fmt::Debug> fmt::Debug for ThinBox<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
