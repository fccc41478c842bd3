//! Frees big values on a thread of its own, so that no shard waits for it.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::mpsc::{SyncSender, sync_channel};

use super::Entry;

/// With this many values waiting, the caller frees its own.
const MAX_WAITING: usize = 4096;

static HANDED_OVER: AtomicU64 = AtomicU64::new(0);
static FREED: AtomicU64 = AtomicU64::new(0);

pub fn drop_in_background(garbage: impl Send + 'static) {
    static QUEUE: LazyLock<SyncSender<Box<dyn Send>>> = LazyLock::new(|| {
        let (sender, receiver) = sync_channel(MAX_WAITING);
        // Without the thread the queue is closed, and callers free their own.
        let _ = crate::base::threads::spawn("reclaim", move || receiver.into_iter().for_each(free));
        sender
    });
    HANDED_OVER.fetch_add(1, SeqCst);
    if let Err(refused) = QUEUE.try_send(Box::new(garbage)) {
        free(refused);
    }
}

/// How many values, or whole databases, are still to be freed in the background.
pub fn frees_pending() -> u64 {
    let freed = frees_done();
    HANDED_OVER.load(SeqCst) - freed
}

pub fn frees_done() -> u64 {
    FREED.load(SeqCst)
}

fn free<T>(garbage: T) {
    drop(garbage);
    FREED.fetch_add(1, SeqCst);
}

/// Frees an entry, here or in the background.
#[inline]
pub(super) fn discard(entry: Entry) {
    entry.release_text();
    if entry.value().is_some_and(super::Value::is_slow_to_drop) {
        drop_in_background(entry);
    }
}
