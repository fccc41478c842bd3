//! The message in which requests travel to another shard, and their replies back.

use std::sync::Arc;

use super::charges::Charges;
use crate::base::slot::Slot;
use crate::command::{Caller, Registered, Waiter};
use crate::memory::Buffer;
use crate::replication::LogTicket;
use crate::resp::{Mark, Reply};
use crate::store::{HashedKey, KeyHash, ShardId};

/// A batch's buffers are used again up to this size.
const KEPT_BYTES: usize = 256 * 1024;

/// One turn's requests for one shard. It comes back with their replies, and is then used again.
#[derive(Default)]
pub(crate) struct Batch {
    pub origin: ShardId,
    pub entry: u32,
    /// Present if a reply must wait for the log.
    pub ticket: Option<LogTicket>,
    pub commands: Vec<ForwardedCommand>,
    /// One for each run of commands from the same caller.
    pub callers: Vec<Caller>,
    pub args: PackedArgs,
    /// Whether it has a piece of a command whose other pieces went to other shards.
    pub has_pieces: bool,
    pub replies: Reply,
    pub reply_ends: Vec<Mark>,
    pub waiters: Vec<(u32, Arc<Waiter>)>,
    pub charges: Charges,
}

/// One request of a batch. It is kept small, since every cache line of a batch travels to another core and back.
pub(crate) struct ForwardedCommand {
    pub command: &'static Registered,
    pub hash: Option<KeyHash>,
    pub slot: Slot,
    /// In cluster mode, whether this node serves the slot is checked when the command runs.
    pub is_checked: bool,
    pub caller: u32,
    pub arg_count: u32,
    pub step: u32,
}

impl ForwardedCommand {
    #[inline(always)]
    pub fn hashed_key(&self) -> Option<HashedKey> {
        self.hash.map(|hash| HashedKey { slot: self.slot, hash })
    }
}

/// Arguments one after another, each after its length.
#[derive(Default)]
pub(crate) struct PackedArgs(Buffer);

impl PackedArgs {
    /// A first byte which says that the length follows in full.
    const LONG: u8 = u8::MAX;

    #[inline(always)]
    pub fn push(&mut self, arg: &[u8]) {
        let bytes = self.0.reserve(1 + size_of::<usize>() + arg.len());
        bytes.push(arg.len().min(Self::LONG.into()) as u8);
        if arg.len() >= Self::LONG.into() {
            bytes.extend_from_slice(&arg.len().to_ne_bytes());
        }
        bytes.extend_from_slice(arg);
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// The first argument of `rest`, which then begins after it.
    #[inline(always)]
    pub fn take<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
        let len = match *rest.split_off_first()? {
            Self::LONG => usize::from_ne_bytes(*rest.split_off(..size_of::<usize>())?.first_chunk()?),
            len => len.into(),
        };
        rest.split_off(..len)
    }
}

impl Batch {
    #[inline]
    pub fn reply_range(&self, position: u32) -> (Mark, Mark) {
        let start =
            position.checked_sub(1).map_or(Mark::default(), |previous| self.reply_ends[previous as usize]);
        (start, self.reply_ends[position as usize])
    }

    /// The command at this position, and its first argument after the name.
    pub fn command_and_key(&self, position: u32) -> Option<(&'static Registered, &[u8])> {
        let (earlier, rest) = self.commands.split_at(position as usize);
        let skipped: u32 = earlier.iter().map(|forwarded| forwarded.arg_count).sum();
        let mut packed = self.args.as_bytes();
        Some((
            rest.first()?.command,
            std::iter::from_fn(|| PackedArgs::take(&mut packed)).nth(skipped as usize + 1)?,
        ))
    }

    pub fn clear(&mut self) {
        if self.args.0.capacity() > KEPT_BYTES {
            *self = Batch::default();
        }
        self.commands.clear();
        self.callers.clear();
        self.args.0.clear();
        self.has_pieces = false;
        self.replies.clear(KEPT_BYTES);
        self.reply_ends.clear();
        self.waiters.clear();
        self.charges.clear();
        self.ticket = None;
    }
}
