//! A core's queue of messages from other threads, with a wake-up only if the core sleeps.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;
use rustix::event::{EventfdFlags, eventfd};
use smallvec::SmallVec;

#[repr(align(128))]
pub struct Inbox<T> {
    messages: Mutex<Vec<T>>,
    /// Set, under the lock if there is a message, when the owner has something to look at.
    is_flagged: AtomicBool,
    is_asleep: AtomicBool,
    doorbell: File,
}

impl<T> Inbox<T> {
    pub fn new() -> io::Result<Inbox<T>> {
        let doorbell = event_fd()?.into();
        Ok(Inbox { messages: Mutex::default(), is_flagged: false.into(), is_asleep: false.into(), doorbell })
    }

    pub fn send(&self, message: T) {
        self.messages.lock().push(message);
        self.wake();
    }

    /// Enters one message into each of several inboxes in one step: no owner finds its message before all are
    /// there, and all owners see such steps in the same order. Give the inboxes in the same order every time.
    /// `stamp` sees the messages while no other such step that shares an inbox can run.
    pub fn send_together<'a>(
        messages: impl Iterator<Item = (&'a Inbox<T>, T)>,
        stamp: impl FnOnce(&mut dyn Iterator<Item = &mut T>),
    ) where
        T: 'a,
    {
        let mut locked: SmallVec<[_; 32]> = SmallVec::new();
        for (inbox, message) in messages {
            let mut messages = inbox.messages.lock();
            messages.push(message);
            inbox.is_flagged.store(true, SeqCst);
            locked.push((inbox, messages));
        }
        stamp(&mut locked.iter_mut().filter_map(|(_, messages)| messages.last_mut()));
        let inboxes: SmallVec<[&Inbox<T>; 32]> = locked.into_iter().map(|(inbox, _)| inbox).collect();
        inboxes.into_iter().for_each(Inbox::ring_if_asleep);
    }

    /// Makes the owner take one more turn before it sleeps.
    pub fn wake(&self) {
        self.is_flagged.store(true, SeqCst);
        self.ring_if_asleep();
    }

    /// Swaps what has arrived with an empty vector, so that neither side allocates.
    #[inline]
    pub fn receive(&self, into: &mut Vec<T>) {
        if self.is_flagged() {
            let mut messages = self.messages.lock();
            self.is_flagged.store(false, SeqCst);
            std::mem::swap(&mut *messages, into);
        }
    }

    /// Looks at what has arrived while nothing more can.
    pub fn inspect<R>(&self, look: impl FnOnce(&[T]) -> R) -> R {
        look(&self.messages.lock())
    }

    #[inline]
    pub fn is_flagged(&self) -> bool {
        self.is_flagged.load(SeqCst)
    }

    /// Says whether the owner may sleep now; from here on a sender rings the doorbell.
    pub fn prepare_to_sleep(&self) -> bool {
        self.is_asleep.store(true, SeqCst);
        !self.is_flagged()
    }

    pub fn stop_sleeping(&self) {
        self.is_asleep.store(false, SeqCst);
    }

    pub fn doorbell(&self) -> RawFd {
        self.doorbell.as_raw_fd()
    }

    fn ring_if_asleep(&self) {
        if self.is_asleep.load(SeqCst) && self.is_asleep.swap(false, SeqCst) {
            // Writing to an eventfd fails only when its 64-bit counter is full.
            let _ = (&self.doorbell).write(&1u64.to_ne_bytes());
        }
    }
}

pub(super) fn event_fd() -> io::Result<OwnedFd> {
    Ok(eventfd(0, EventfdFlags::CLOEXEC)?)
}
