//! One core's clients: their sessions, buffers and sockets.

pub(crate) mod affinity;
pub(crate) mod feed;
pub(crate) mod input;
pub(crate) mod known_scripts;
pub(crate) mod listen;
pub(crate) mod master_link;
pub(crate) mod output_limit;
pub(crate) mod push;
pub(crate) mod request;
pub(crate) mod revealed;
pub(crate) mod session;
pub(crate) mod table;
pub(crate) mod transaction;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use self::affinity::Affinity;
use self::input::Input;
use self::known_scripts::ScriptHash;
use self::output_limit::SoftLimitTimer;
use self::revealed::{ReleaseCondition, Revealed};
use self::session::{ReplyMode, Session};
use crate::command::{CallerFlags, Merge, Waiter};
use crate::config::Config;
use crate::engine::state::channels::TABLE_ENTRY_BYTES;
use crate::engine::state::clients::ClientInfo;
use crate::engine::state::stats::ShardStats;
use crate::engine::state::timer_key::TimerKey;
use crate::memory::Exemption;
use crate::resp::{Parser, Reply};
use crate::store::ShardSet;

/// A connection with any of these flags never moves to another core.
const TIED: CallerFlags = CallerFlags::SUBSCRIBED
    .union(CallerFlags::MONITORING)
    .union(CallerFlags::REPLAYED)
    .union(CallerFlags::REPLICA)
    .union(CallerFlags::IMPORTS)
    .union(CallerFlags::BY_CORE_PORT);

pub struct Connection {
    pub session: Session,
    /// Replies not yet given to the ring. After adding to it from outside a command, call `Shard::flush_later`.
    pub output: Reply,
    pub(crate) input: Input,
    pub(crate) parser: Parser,
    pub(crate) stall: Stall,
    /// The command that it is blocked in, if any, was sent while its replies were off.
    pub is_wait_muted: bool,
    /// The replies that other shards owe, in request order.
    pub(crate) awaited: VecDeque<Awaited>,
    /// How many of `awaited` must be back before `output` is sent, so that a batch is answered by one packet.
    pub(crate) owed_before_sending: usize,
    /// Bytes forwarded since `awaited` was last empty.
    pub(crate) forwarded_bytes: usize,
    /// The shards to which it has sent, in this turn, requests whose replies must wait for the log.
    pub(crate) logged_on: ShardSet,
    /// It has just run, on this core, a request whose reply must wait for the log.
    pub(crate) is_logged_here: bool,
    /// The script that it is waiting for, if that travels alone.
    pub(crate) unknown_script: Option<ScriptHash>,
    pub(crate) revealed: Revealed,
    /// Replies that wait for the log or the disk.
    pub(crate) held: Option<Box<(ReleaseCondition, Reply)>>,
    /// It has sent a write, so one may be among the replies that it is owed.
    pub(crate) has_written: bool,
    /// Whether a reply that has not left yet belongs to a request that could read or change data.
    pub(crate) has_used_data: bool,
    pub(crate) soft_limit: SoftLimitTimer,
    pub(crate) affinity: Affinity,
    pub(crate) counted: Counted,
    /// Of what it takes with empty buffers.
    _exemption: Exemption,
}

/// Why a connection's next request does not run yet.
#[derive(Default)]
pub(crate) enum Stall {
    #[default]
    None,
    /// The request runs on this core, once other shards have answered those before it.
    Replies,
    /// It needs keyspaces that have been asked for. Input that arrives after the asking may not use them: it could
    /// have been sent by a client that has already seen later work.
    Loan {
        has_later_input: bool,
    },
    Paused,
    Blocked(Arc<Waiter>, Option<TimerKey>),
    /// The reply comes from elsewhere, as for `WAIT`. Holds the timer that ends the wait, if it has one.
    Deferred(Option<TimerKey>),
}

/// What a connection has last added to its shard's statistics.
#[derive(Clone, Copy, Default)]
pub(crate) struct Counted {
    input_capacity: u64,
    total: u64,
}

/// Where a reply that a connection is owed will be.
#[derive(Clone, Copy)]
pub(crate) struct Awaited {
    pub(crate) entry: u32,
    pub(crate) position: u32,
    /// For the first piece of a split command: how to merge, and how many pieces there are.
    pub(crate) merge: Option<(Merge, u32)>,
    pub is_muted: bool,
    /// The reply leaves only once its batch's ticket is in the log.
    pub(crate) is_logged: bool,
}

impl Connection {
    pub(crate) fn new(session: Session) -> Box<Connection> {
        session.info.held_bytes.store(BASE_BYTES, Relaxed);
        Box::new(Connection {
            session,
            output: Reply::default(),
            input: Input::default(),
            parser: Parser::default(),
            stall: Stall::None,
            is_wait_muted: false,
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
            soft_limit: SoftLimitTimer::default(),
            affinity: Default::default(),
            counted: Default::default(),
            _exemption: Exemption::of(BASE_BYTES),
        })
    }

    /// Whether unsent replies may show data. Others need not wait for the disk, so a client can always greet the node
    /// and kill a script.
    pub(crate) fn may_reveal_data(&self) -> bool {
        let listens =
            CallerFlags::SUBSCRIBED | CallerFlags::MONITORING | CallerFlags::REPLICA | CallerFlags::REPLAYED;
        self.has_used_data || self.session.caller.flags.intersects(listens)
    }

    /// Replies that have not been given to the ring.
    #[inline]
    pub(crate) fn output_bytes(&self) -> usize {
        self.output.len() + self.held.as_ref().map_or(0, |held| held.1.len())
    }

    /// Whether a reply that has been made, or is being made, has yet to reach `output`.
    pub(crate) fn is_owed_replies(&self) -> bool {
        !self.awaited.is_empty() || matches!(&self.stall, Stall::Blocked(waiter, _) if waiter.is_served())
    }

    #[inline]
    pub(crate) fn can_proceed(&self) -> bool {
        matches!(self.stall, Stall::None) && !self.session.is_quitting
    }

    pub(crate) fn is_free_to_move(&self) -> bool {
        let session = &self.session;
        !session.caller.flags.intersects(TIED)
            && session.tracking.is_none()
            && session.replconf.is_none()
            && session.reply_mode == ReplyMode::On
            && !session.info.takes_invalidations.load(Relaxed)
            && !matches!(self.stall, Stall::Blocked(..) | Stall::Deferred(_) | Stall::Paused)
    }

    pub(crate) fn is_at_rest(&self) -> bool {
        self.can_proceed() && self.awaited.is_empty() && self.output.is_empty() && self.held.is_none()
    }

    /// Brings the statistics on the connection's buffers up to date, given how much of its output has not left.
    #[inline]
    pub(crate) fn count_buffers(&mut self, unsent: usize, stats: &ShardStats) {
        let (info, unused) = (&self.session.info, self.input.len());
        info.output_bytes.store(unsent, Relaxed);
        info.input_bytes.store(unused, Relaxed);
        stats.recent_input.raise(unused as u64);
        stats.recent_output.raise(unsent as u64);
        let blocked = match &self.stall {
            Stall::Blocked(waiter, _) => {
                waiter.keys.iter().map(|key| 3 * (key.len() + TABLE_ENTRY_BYTES)).sum()
            }
            _ => 0,
        };
        let held =
            BASE_BYTES + unused + unsent + self.forwarded_bytes + blocked + info.state_bytes.load(Relaxed);
        info.held_bytes.store(held, Relaxed);
        let total = held as u64;
        self.counted.replace(Counted { input_capacity: self.input.capacity() as u64, total }, stats);
    }

    /// The length of the large request that it is in the middle of, if the rest is to be received in place.
    #[inline]
    pub(crate) fn request_to_receive(&self, config: &Config) -> Option<usize> {
        self.parser.large_request_bytes().filter(|&bytes| {
            let len = self.input.unused().len();
            (1..bytes).contains(&len)
                && self.input.believes(bytes)
                && bytes <= config.client_query_buffer_limit
                && self.can_proceed()
        })
    }

    pub(crate) fn answer(&mut self, reply: &Reply) {
        // Time spent waiting does not count towards the `timeout` directive.
        self.session.info.last_active.store(crate::runtime::clock::unix_ms(), Relaxed);
        if !self.is_wait_muted {
            self.output.append(reply);
        }
    }
}

impl Counted {
    #[inline]
    pub fn replace(&mut self, new: Counted, stats: &ShardStats) {
        stats.input_buffer_bytes.add(new.input_capacity.wrapping_sub(self.input_capacity));
        stats.client_bytes.add(new.total.wrapping_sub(self.total));
        *self = new;
    }
}

/// What a client takes with empty buffers.
const BASE_BYTES: usize = size_of::<Connection>() + size_of::<ClientInfo>();
