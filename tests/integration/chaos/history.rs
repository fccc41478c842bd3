//! The record of every write that was sent, and of what its client was told.

use std::time::Instant;

/// A write's position in the [`History`]. It is also the value that the write adds to each of its keys.
pub type Id = usize;

/// What a key holds, which decides how an id is added to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    Text,
    List,
    Hash,
    Set,
    SortedSet,
    Stream,
    /// A key that only this write increments.
    Counter(Id),
    /// A key that only this write sets.
    Value(Id),
    /// A list that `BLPOP` takes from.
    Jobs,
    /// A list that `BLMOVE` takes from, and the one that it moves to.
    Inbox,
    Outbox,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// The hash tag.
    pub tag: u32,
    pub shape: Shape,
}

impl Key {
    pub fn name(self) -> String {
        format!("{{{}}}{:?}", self.tag, self.shape)
    }

    pub fn outbox(self) -> Key {
        Key { shape: Shape::Outbox, ..self }
    }
}

#[derive(Clone, Debug)]
pub enum Effect {
    /// Adds the write's id to all these keys, atomically.
    Add(Vec<Key>),
    /// Takes one id from a list. The reply, if there was one, says which.
    Pop { from: Key, id: Option<Id> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It must be there exactly once.
    Acknowledged(Instant),
    /// It must not be there: it got an error, or is a script that never ends.
    Refused,
    /// It may be there once: it has no reply, or nothing promises that it was kept.
    Uncertain,
}

#[derive(Clone, Debug)]
pub struct Write {
    pub effect: Effect,
    /// The node that it was sent to.
    pub node: usize,
    /// No later than when it was sent.
    pub sent: Instant,
    pub outcome: Outcome,
}

impl Write {
    pub fn acknowledged(&self) -> Option<Instant> {
        match self.outcome {
            Outcome::Acknowledged(time) => Some(time),
            _ => None,
        }
    }
}

/// The time in which a master that was about to die may have acknowledged writes that nothing else had yet.
#[derive(Clone, Copy)]
pub struct LossWindow {
    pub node: usize,
    /// Everything acknowledged before this was seen to be safe.
    pub from: Instant,
    /// The process had ended by then.
    pub until: Instant,
}

#[derive(Clone, Default)]
pub struct History {
    pub writes: Vec<Write>,
    pub loss_windows: Vec<LossWindow>,
}

impl History {
    /// Records a write before it is sent.
    pub fn begin(&mut self, node: usize, effect: impl FnOnce(Id) -> Effect) -> Id {
        let id = self.writes.len();
        self.writes.push(Write {
            effect: effect(id),
            node,
            sent: Instant::now(),
            outcome: Outcome::Uncertain,
        });
        id
    }

    /// The writes, with those acknowledged in a loss window as uncertain.
    pub fn promised(&self) -> Vec<Write> {
        self.promised_where(|_, _| true)
    }

    pub fn promised_before(&self, time: Instant) -> Vec<Write> {
        self.promised_where(|_, acknowledged| acknowledged < time)
    }

    /// What one node must hold, however far behind it is now: the writes that it acknowledged, and those that the
    /// other had acknowledged before them.
    pub fn promised_by(&self, node: usize) -> Vec<Write> {
        let own = self.promised().into_iter().filter(|it| it.node == node && it.acknowledged().is_some());
        let latest = own.map(|write| write.sent).max();
        self.promised_where(|write, acknowledged| write.node == node || Some(acknowledged) < latest)
    }

    fn promised_where(&self, is_promised: impl Fn(&Write, Instant) -> bool) -> Vec<Write> {
        let may_be_lost = |write: &Write, acknowledged| {
            (self.loss_windows.iter()).any(|window| {
                write.node == window.node && acknowledged >= window.from && write.sent < window.until
            })
        };
        let mut writes = self.writes.clone();
        for write in &mut writes {
            if write.acknowledged().is_some_and(|time| !is_promised(write, time) || may_be_lost(write, time))
            {
                write.outcome = Outcome::Uncertain;
            }
        }
        writes
    }
}
