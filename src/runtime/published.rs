//! Values that one core replaces and the others read from a copy of their own.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

/// Rises whenever any [`Published`] value changes, so that a reader has one number to watch.
#[derive(Default)]
#[repr(align(128))]
pub struct Generation(AtomicU64);

impl Generation {
    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Acquire)
    }

    pub fn advance(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
    }
}

/// An immutable value behind a lock that is held only to swap or copy the pointer.
#[derive(Default)]
pub struct Published<T>(Mutex<Arc<T>>);

impl<T> Published<T> {
    pub fn new(value: T) -> Published<T> {
        Published(Mutex::new(Arc::new(value)))
    }

    pub fn get(&self) -> Arc<T> {
        self.0.lock().clone()
    }

    pub fn set(&self, value: impl Into<Arc<T>>) {
        let value = value.into();
        // The old value is dropped after the lock is.
        let _old = std::mem::replace(&mut *self.0.lock(), value);
    }

    /// Changes a copy and puts it in place. Changes from several threads do not overwrite each other.
    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R
    where
        T: Clone,
    {
        change(Arc::make_mut(&mut self.0.lock()))
    }
}
