//! Which RDB version some data needs. The oldest that holds it is written, so that the most servers can read it.

use super::{FIELD_TTL_VERSION, IDEMPOTENCY_VERSION, WRITTEN_VERSION, stream};
use crate::store::{Db, DbIndex, Entry, Keyed, Value};

/// One key of each kind that version 10 cannot hold, where there is any.
#[derive(Default)]
pub(crate) struct NewerKeys {
    pub with_field_ttls: Option<Box<[u8]>>,
    pub idempotent_stream: Option<Box<[u8]>>,
}

impl NewerKeys {
    pub fn of_entry(entry: &Entry) -> NewerKeys {
        let key = || entry.key().into();
        NewerKeys {
            with_field_ttls: entry.hash_with_ttls().map(|_| key()),
            idempotent_stream: needs_version_13(entry).then(key),
        }
    }

    /// Of all databases of the shards that `db` holds. It does not walk the keys.
    pub fn of_all(db: &Db) -> NewerKeys {
        let databases = || {
            let indices = 0..db.database_count() as DbIndex;
            indices.flat_map(|index| db.keyspaces().map(move |keyspace| keyspace.database(index)))
        };
        let mut streams = databases().flat_map(|database| database.idempotent_streams());
        NewerKeys {
            with_field_ttls: databases().find_map(|database| database.key_with_field_ttls()).map(Into::into),
            idempotent_stream: streams.find(|entry| needs_version_13(entry)).map(|entry| entry.key().into()),
        }
    }

    pub fn oldest_version(&self) -> u16 {
        match self {
            NewerKeys { idempotent_stream: Some(_), .. } => IDEMPOTENCY_VERSION,
            NewerKeys { with_field_ttls: Some(_), .. } => FIELD_TTL_VERSION,
            _ => WRITTEN_VERSION,
        }
    }
}

fn needs_version_13(entry: &Entry) -> bool {
    matches!(entry.value(), Some(Value::Stream(it)) if stream::needs_version_13(it))
}
