//! What a shard keeps for each of its connections.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use super::Session;
use super::forward::Awaited;
use super::input::Input;
use super::known_scripts::ScriptHash;
use super::tickets::{ReleaseCondition, Revealed};
use super::timers::TimerKey;
use crate::command::{CallerFlags, Waiter};
use crate::resp::{Parser, Reply};
use crate::store::ShardSet;

pub struct Connection {
    pub session: Session,
    /// Replies not yet given to the ring. After adding to it from outside a command, call `Shard::flush_later`.
    pub output: Reply,
    pub(super) input: Input,
    pub(super) parser: Parser,
    pub(super) stall: Stall,
    /// The replies that other shards owe, in request order.
    pub(super) awaited: VecDeque<Awaited>,
    /// So many of those are waited for before `output` is sent, so that a batch is answered by one packet.
    pub(super) owed_before_sending: usize,
    /// Bytes forwarded since `awaited` was last empty.
    pub(super) forwarded_bytes: usize,
    /// The shards to which it has sent, in this turn, requests whose replies must wait for the log.
    pub(super) logged_on: ShardSet,
    /// It has just run such a request on this core.
    pub(super) is_logged_here: bool,
    /// The script that it is waiting for, if that travels alone.
    pub(super) unknown_script: Option<ScriptHash>,
    pub(super) revealed: Revealed,
    /// Replies that wait for the log or the disk.
    pub(super) held: Option<Box<(ReleaseCondition, Reply)>>,
    /// It has sent a write, so one may be among the replies that it is owed.
    pub(super) has_written: bool,
    /// Whether a reply that has not left yet belongs to a request that could read or change data.
    pub(super) has_used_data: bool,
    /// Since when the output has been over its soft limit.
    pub(super) over_soft_limit: Option<Instant>,
    pub(super) affinity: super::affinity::Affinity,
    pub(super) counted: super::client_memory::Counted,
}

/// Why a connection's next request does not run yet.
#[derive(Default)]
pub(super) enum Stall {
    #[default]
    None,
    /// It runs here, after the replies to those before it.
    Replies,
    /// It needs keyspaces that have been asked for. Input that arrives after the asking may not use them: it could
    /// have been sent by a client that has already seen later work.
    Loan {
        has_later_input: bool,
    },
    Paused,
    Blocked(Arc<Waiter>, Option<TimerKey>),
    /// With the timer that ends the wait, if it has one.
    Parked(Option<TimerKey>),
}

impl Connection {
    pub(super) fn new(session: Session) -> Box<Connection> {
        Box::new(Connection {
            session,
            output: Reply::default(),
            input: Input::default(),
            parser: Parser::default(),
            stall: Stall::None,
            awaited: VecDeque::new(),
            owed_before_sending: 0,
            forwarded_bytes: 0,
            logged_on: ShardSet::EMPTY,
            is_logged_here: false,
            unknown_script: None,
            revealed: Revealed::default(),
            held: None,
            has_written: false,
            has_used_data: false,
            over_soft_limit: None,
            affinity: Default::default(),
            counted: Default::default(),
        })
    }

    /// If not, its output need not wait for the disk: a client can then still greet the node and kill a script.
    pub(super) fn may_reveal_data(&self) -> bool {
        let listens =
            CallerFlags::SUBSCRIBED | CallerFlags::MONITORING | CallerFlags::REPLICA | CallerFlags::REPLAYED;
        self.has_used_data || self.session.caller.flags.intersects(listens)
    }

    /// Replies that have not been given to the ring.
    #[inline]
    pub(super) fn output_bytes(&self) -> usize {
        self.output.len() + self.held.as_ref().map_or(0, |held| held.1.len())
    }

    /// Whether a reply that has been made, or is being made, has yet to reach `output`.
    pub(super) fn is_owed_replies(&self) -> bool {
        !self.awaited.is_empty() || matches!(&self.stall, Stall::Blocked(waiter, _) if waiter.is_served())
    }

    #[inline]
    pub(super) fn can_proceed(&self) -> bool {
        matches!(self.stall, Stall::None) && !self.session.is_quitting
    }
}

/// A socket's place in the shard. It stays reachable while the connection is taken out to run its requests.
#[derive(Default)]
pub(super) struct Seat {
    pub connection: Option<Box<Connection>>,
    /// What arrived while a long script of this connection kept the shard going.
    pub late_input: Vec<u8>,
    pub late_pushes: super::pushes::LatePushes,
    /// The peer sends no more: what it has sent still runs, short of waiting for anything.
    pub has_ended: bool,
    /// The peer takes no more, or is to be given no more.
    pub is_deaf: bool,
    /// The lease ran out while a long script of this connection kept the shard going.
    pub has_missed_lapse: bool,
    pub is_woken: bool,
    pub is_flush_due: bool,
}
