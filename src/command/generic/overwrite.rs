//! The keyspace events `overwritten` and `type_changed`, for commands that replace a key's whole value.

use crate::store::{Db, Entry, Events, Kind};

/// Raises them for a key whose value is about to be replaced by one of this kind.
#[inline(always)]
pub fn notify_overwriting(db: &mut Db, key: &[u8], kind: Kind) {
    if db.settings.events.intersects(Events::OVERWRITTEN.union(Events::TYPE_CHANGED)) {
        notify_overwritten(db, key, db.peek(key).map(Entry::kind), kind);
    }
}

/// Raises them for a key that held a value of kind `old`, if any, and now holds one of kind `new`.
#[inline(never)]
pub fn notify_overwritten(db: &mut Db, key: &[u8], old: Option<Kind>, new: Kind) {
    if let Some(old) = old {
        db.notify(key, Events::OVERWRITTEN, "overwritten");
        if old != new {
            db.notify(key, Events::TYPE_CHANGED, "type_changed");
        }
    }
}
