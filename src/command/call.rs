//! One run of one command: what its function is given.

use std::sync::Arc;

use super::{Args, Waiter};
pub use crate::base::ids::ClientRef;
use crate::base::ids::UserId;
use crate::resp::{Protocol, Reply};
use crate::store::{Db, DbIndex, ShardId};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct CallerFlags: u16 {
        /// The command follows `ASKING`.
        const ASKING = 1;
        /// After `READONLY`: a replica may answer reads.
        const READ_ONLY = 1 << 1;
        /// After `CLIENT NO-TOUCH`.
        const NO_TOUCH = 1 << 2;
        /// The command was accepted elsewhere, by the master or before it was logged: nothing refuses it here.
        const REPLAYED = 1 << 3;
        const IN_TRANSACTION = 1 << 4;
        const IN_SCRIPT = 1 << 5;
        /// The client came by its core's own port, which cluster clients take for a master of its own.
        const BY_CORE_PORT = 1 << 6;
        /// After `CLIENT CAPA redirect`: outside a cluster, a replica sends the client to its master.
        const FOLLOWS_REDIRECTS = 1 << 7;
        /// A further piece of a command that was split by key, and is counted already.
        const FURTHER_PIECE = 1 << 8;
        /// The client brings the data of an atomic migration, to slots that are still hidden.
        const IMPORTS = 1 << 9;
        /// The client has a subscription to a channel or a pattern.
        const SUBSCRIBED = 1 << 10;
        const MONITORING = 1 << 11;
        /// The keys it reads are tracked, or with `CACHING` are not.
        const TRACKS_READS = 1 << 12;
        /// The command follows `CLIENT CACHING`.
        const CACHING = 1 << 13;
        /// After `CLIENT NO-EVICT`.
        const NO_EVICT = 1 << 14;
        /// A replica, which is fed this node's stream.
        const REPLICA = 1 << 15;
        /// It is any piece, the first too, of a command that was split by key.
        const PIECE = 1 << 7;
    }
}

/// What a command needs to know of its client. It travels with the command to other cores.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Caller {
    pub client: ClientRef,
    pub user: UserId,
    pub db: DbIndex,
    pub protocol: Protocol,
    pub flags: CallerFlags,
}

impl Caller {
    /// The one shard whose keys it is told of by commands that clients send to every master, if not all.
    pub fn listed_shard(&self) -> Option<ShardId> {
        // A script is sent to one port only.
        let flags = self.flags & (CallerFlags::BY_CORE_PORT | CallerFlags::IN_SCRIPT);
        (flags == CallerFlags::BY_CORE_PORT).then_some(self.client.shard)
    }

    /// Whether the keys that it reads are tracked. `CLIENT CACHING` asks for the opposite of what the mode does.
    pub fn is_tracked(&self) -> bool {
        self.flags.contains(CallerFlags::TRACKS_READS) != self.flags.contains(CallerFlags::CACHING)
    }

    pub fn may_block(&self) -> bool {
        !self.flags.intersects(CallerFlags::IN_TRANSACTION | CallerFlags::IN_SCRIPT | CallerFlags::REPLAYED)
    }
}

pub struct Call<'a> {
    pub args: Args<'a>,
    pub db: &'a mut Db,
    /// What is written here is taken back if the function returns an error.
    pub reply: &'a mut Reply,
    pub caller: &'a Caller,
    /// Whether the function has said what its effects are, so that the request is not propagated as it came.
    pub is_rewritten: bool,
    /// Set instead of a reply by a command that waits for a key.
    pub waiter: Option<Arc<Waiter>>,
}

impl<'a> Call<'a> {
    #[inline]
    pub fn new(args: Args<'a>, db: &'a mut Db, reply: &'a mut Reply, caller: &'a Caller) -> Call<'a> {
        Call { args, db, reply, caller, is_rewritten: false, waiter: None }
    }

    /// Gives replicas and the append-only file this command instead of the request. May be called repeatedly.
    ///
    /// For whatever would not come out the same when run again: random picks, relative times, blocking forms.
    #[inline]
    pub fn propagate(&mut self, args: &[impl AsRef<[u8]>]) {
        self.is_rewritten = true;
        self.db.effects.push(Some(self.db.selected), args);
    }

    /// Whether effects go anywhere; if not, there is no need to build them.
    #[inline]
    pub fn is_propagating(&self) -> bool {
        self.db.effects.enabled
    }
}
