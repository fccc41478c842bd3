//! The IDs of a node's replication history, and whether a replica can continue from it.

use super::Offset;
use crate::persistence::rdb::Header;
use crate::store::DbIndex;

/// A point in a history: what a replica has, or what a snapshot holds.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: String,
    pub offset: Offset,
    /// The database in which the stream goes on.
    pub db: DbIndex,
}

impl Position {
    pub fn of(header: &Header) -> Option<Position> {
        Some(Position {
            id: header.field("repl-id").filter(|id| is_id(id))?.into(),
            offset: parse_offset(header.field("repl-offset")?)?,
            db: header.field("repl-stream-db").and_then(|db| db.parse().ok()).unwrap_or(0),
        })
    }

    pub fn write_to(&self, header: &mut Header) {
        header.add("repl-stream-db", self.db);
        header.add("repl-id", &self.id);
        header.add("repl-offset", self.offset);
    }
}

pub(super) fn is_id(text: &str) -> bool {
    text.len() == 40 && text.bytes().all(|byte| byte.is_ascii_alphanumeric())
}

/// Accepts only offsets far below where counting on from them could overflow.
pub(super) fn parse_offset(text: &str) -> Option<Offset> {
    text.parse().ok().filter(|&offset| offset < 1 << 62)
}

/// `master_replid` and `master_replid2`.
#[derive(Clone, Debug)]
pub struct ReplicationIds {
    pub id: String,
    /// The ID that the history had before, and the offset up to which the two are the same.
    pub former: Option<(String, Offset)>,
}

impl ReplicationIds {
    pub fn new(id: String) -> ReplicationIds {
        ReplicationIds { id, former: None }
    }

    /// From `offset` on this history may differ from that of others who had its ID.
    pub fn branch(&mut self, new_id: String, offset: Offset) {
        self.former = Some((std::mem::replace(&mut self.id, new_id), offset));
    }

    /// Takes the former ID back if nothing has been added under the new one.
    pub fn undo_empty_branch(&mut self, end: Offset) {
        if let Some((former, _)) = self.former.take_if(|(_, until)| *until == end) {
            self.id = former;
        }
    }

    /// Whether a replica that has `offset` bytes of the history `id` has nothing that this one lacks.
    pub fn includes(&self, id: &str, offset: Offset, end: Offset) -> bool {
        let shared = match &self.former {
            _ if id.eq_ignore_ascii_case(&self.id) => Some(end),
            Some((former, until)) if id.eq_ignore_ascii_case(former) => Some(*until),
            _ => None,
        };
        shared.is_some_and(|shared| offset <= shared)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_former_name_counts_only_up_to_the_branch() {
        let mut history = ReplicationIds::new("old".into());
        history.branch("new".into(), 100);
        assert!(history.includes("old", 100, 500) && history.includes("new", 500, 500));
        assert!(!history.includes("old", 101, 500) && !history.includes("new", 501, 500));
        assert!(!history.includes("other", 0, 500));
    }
}
