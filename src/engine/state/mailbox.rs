//! A queue that any thread fills and one core empties in batches, measured in bytes.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use parking_lot::Mutex;

/// From this size of a mailbox on, commands that write or publish wait.
const CONGESTED_BYTES: usize = 4 << 20;
/// From this size of a mailbox on, items that cannot be made to wait are dropped.
const FULL_BYTES: usize = 256 << 20;

/// How many reasons there are for writes to wait: congested mailboxes, and stuck cores that feed replicas.
#[derive(Default)]
#[repr(align(128))]
pub struct Congestion(AtomicUsize);

impl Congestion {
    #[inline]
    pub fn exists(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    pub fn raise(&self) {
        self.0.fetch_add(1, Relaxed);
    }

    pub fn lower(&self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

#[repr(align(128))]
pub struct Mailbox<T> {
    mail: Mutex<Mail<T>>,
    has_mail: AtomicBool,
}

pub struct Mail<T> {
    pub items: Vec<T>,
    /// How many items found the mailbox full.
    pub dropped: u64,
    bytes: usize,
}

impl<T> Mail<T> {
    const EMPTY: Mail<T> = Mail { items: Vec::new(), dropped: 0, bytes: 0 };

    /// Whether it was holding commands up, so that the shards should now be woken.
    pub fn was_congested(&self) -> bool {
        self.bytes >= CONGESTED_BYTES
    }
}

impl<T> Default for Mailbox<T> {
    fn default() -> Mailbox<T> {
        Mailbox { mail: Mutex::new(Mail::EMPTY), has_mail: AtomicBool::new(false) }
    }
}

impl<T> Mailbox<T> {
    /// Adds an item. Says whether it is the first of a batch, of which the owner must be told.
    pub fn put(&self, item: T, bytes: usize, congestion: &Congestion) -> bool {
        let mut mail = self.mail.lock();
        if mail.bytes >= FULL_BYTES {
            mail.dropped += 1;
            return false;
        }
        let was_congested = mail.was_congested();
        mail.items.push(item);
        mail.bytes += size_of::<T>() + bytes;
        if mail.was_congested() && !was_congested {
            congestion.raise();
        }
        self.has_mail.store(true, Release);
        mail.items.len() == 1
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Acquire)
    }

    pub fn take(&self, congestion: &Congestion) -> Mail<T> {
        let mut mail = self.mail.lock();
        self.has_mail.store(false, Release);
        if mail.was_congested() {
            congestion.lower();
        }
        std::mem::replace(&mut mail, Mail::EMPTY)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_congests_then_drops_and_recovers_when_emptied() {
        let (mailbox, congestion) = (Mailbox::default(), Congestion::default());
        assert!(mailbox.put(1, 10, &congestion) && !congestion.exists());
        assert!(!mailbox.put(2, CONGESTED_BYTES, &congestion) && congestion.exists());
        mailbox.put(3, FULL_BYTES, &congestion);
        mailbox.put(4, 10, &congestion);
        let mail = mailbox.take(&congestion);
        assert_eq!((mail.items, mail.dropped), (vec![1, 2, 3], 1));
        assert!(!congestion.exists() && !mailbox.has_mail());
    }
}
