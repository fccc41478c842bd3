//! What Ringshard nodes tell each other about moving slots. Any note may get lost, so each is repeated.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use super::{Migration, MigrationId, parse_slots, slots_word};
use crate::base::slot::Slot;
use crate::cluster::{Epoch, NodeId, SlotMove, SlotSet};

/// The topic of the bus messages that carry notes, as text.
pub const TOPIC: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Note {
    /// The source and its replicas will not serve these slots again. It knows the target by this config epoch.
    Given(MigrationId, SlotSet, Epoch),
    /// The target asks whether the migration still exists.
    Waiting(MigrationId),
    /// The target's claim is known to its replicas and to a majority, so no failover undoes it.
    Settled(MigrationId),
    /// The target has no complete copy, and will never claim the slots.
    Lost(MigrationId),
    /// The sender has no such migration any more.
    Over(MigrationId),
    /// An operator has told the sender that these slots of its own are the receiver's, which has not claimed them.
    Assigned(SlotSet),
    /// A master tells a replica all that it would need as a successor.
    State(Version, SlotState),
    /// A replica says which state it has.
    Seen(Version),
}

/// Names a [`SlotState`]. It is random, so that those of different masters and lives differ.
pub type Version = u64;

/// The version of the state in which nothing moves.
pub const AT_REST: Version = 0;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SlotState {
    pub marks: BTreeMap<Slot, SlotMove>,
    pub migrations: Vec<Migration>,
}

impl Note {
    pub fn parse(bytes: &[u8]) -> Option<Note> {
        let id = |word: &str| NodeId::parse(word.as_bytes());
        Some(match str::from_utf8(bytes).ok()?.split(' ').collect::<Vec<_>>()[..] {
            ["given", word, slots, epoch] => {
                Note::Given(id(word)?, parse_slots(slots)?, Epoch(epoch.parse().ok()?))
            }
            ["waiting", word] => Note::Waiting(id(word)?),
            ["settled", word] => Note::Settled(id(word)?),
            ["lost", word] => Note::Lost(id(word)?),
            ["over", word] => Note::Over(id(word)?),
            ["assigned", slots] => Note::Assigned(parse_slots(slots)?),
            ["state", version, ref items @ ..] => {
                Note::State(version.parse().ok()?, SlotState::parse(items)?)
            }
            ["seen", version] => Note::Seen(version.parse().ok()?),
            _ => return None,
        })
    }
}

impl Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Note::Given(id, slots, epoch) => write!(f, "given {id} {} {epoch}", slots_word(slots)),
            Note::Waiting(id) => write!(f, "waiting {id}"),
            Note::Settled(id) => write!(f, "settled {id}"),
            Note::Lost(id) => write!(f, "lost {id}"),
            Note::Over(id) => write!(f, "over {id}"),
            Note::Assigned(slots) => write!(f, "assigned {}", slots_word(slots)),
            Note::State(version, state) => write!(f, "state {version}{state}"),
            Note::Seen(version) => write!(f, "seen {version}"),
        }
    }
}

impl SlotState {
    /// No slot has two marks, or is in two migrations, which bounds the work that a note can cause.
    fn parse(items: &[&str]) -> Option<SlotState> {
        let (mut state, mut migrating) = (SlotState::default(), SlotSet::default());
        for item in items {
            let (to_mark, rest): (fn(NodeId) -> SlotMove, _) = match item.split_once(':')? {
                ("migrating", rest) => (SlotMove::MigratingTo, rest),
                ("importing", rest) => (SlotMove::ImportingFrom, rest),
                _ => {
                    let migration = Migration::parse(item).filter(|it| !it.slots.overlaps(&migrating))?;
                    migrating = migrating.union(&migration.slots);
                    state.migrations.push(migration);
                    continue;
                }
            };
            let (peer, slots) = rest.split_once(':')?;
            let mark = to_mark(NodeId::parse(peer.as_bytes())?);
            parse_slots(slots)?.iter().all(|slot| state.marks.insert(slot, mark).is_none()).then_some(())?;
        }
        Some(state)
    }
}

/// Each item follows a space.
impl Display for SlotState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut groups = BTreeMap::<_, Vec<Slot>>::new();
        for (&slot, mark) in &self.marks {
            let name = if matches!(mark, SlotMove::MigratingTo(_)) { "migrating" } else { "importing" };
            groups.entry((name, mark.peer())).or_default().push(slot);
        }
        for ((name, peer), slots) in groups {
            write!(f, " {name}:{peer}:{}", slots_word(&slots.into_iter().collect()))?;
        }
        self.migrations.iter().try_for_each(|migration| write!(f, " {migration}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::migration::Stage;

    #[test]
    fn notes_read_back_and_damaged_ones_are_refused_or_harmless() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (id, peer) = (NodeId::random(&mut rng), NodeId::random(&mut rng));
        let slots = parse_slots("0-9,77,16383").unwrap();
        let state = SlotState {
            marks: parse_slots("20-21").unwrap().iter().map(|it| (it, SlotMove::MigratingTo(peer))).collect(),
            migrations: vec![Migration { id, slots: slots.clone(), peer, stage: Stage::Ready { offset: 7 } }],
        };
        let notes = [
            Note::Assigned(slots.clone()),
            Note::Given(id, slots, Epoch(3)),
            Note::Waiting(id),
            Note::Settled(id),
            Note::Lost(id),
            Note::Over(id),
            Note::State(AT_REST, SlotState::default()),
            Note::State(5, state),
            Note::Seen(5),
        ];
        for note in notes {
            let text = note.to_string().into_bytes();
            assert_eq!(Note::parse(&text), Some(note));
            for _ in 0..200 {
                let mut damaged = text.clone();
                damaged[rng.usize(..text.len())] = *rng.choice(b"09-,:@ \xff").unwrap();
                let reread =
                    Note::parse(&damaged).map(|note| (Note::parse(note.to_string().as_bytes()), note));
                assert!(reread.is_none_or(|(again, note)| again == Some(note)));
            }
        }
        assert_eq!(Note::parse(format!("state 1 migrating:{peer}:5 importing:{peer}:5").as_bytes()), None);
    }
}
