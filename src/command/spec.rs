//! The declaration of a command, which drives dispatch, routing, ACL categories, `COMMAND` and the help.

use super::{Args, Call, Error, FoundKeys, KeySpec, Result};
use crate::base::slot::Slot;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;

/// Fill in what applies and end with `..Command::DEFAULT`.
#[derive(Clone, Copy)]
pub struct Command {
    /// In lower case; for a subcommand, without its parent's.
    pub name: &'static str,
    /// The arguments after the name, as in `key value [NX | XX] [EX seconds] [member ...]`.
    pub syntax: &'static str,
    /// One sentence on what it does.
    pub summary: &'static str,
    /// The Redis version that brought it.
    pub since: &'static str,
    pub group: Group,
    /// How many arguments it takes with its name; negative for at least that many.
    pub arity: i32,
    pub flags: Flags,
    /// The command's ACL categories, apart from those that follow from `flags`.
    pub categories: Categories,
    /// Hints for cluster clients, such as `request_policy:all_shards`.
    pub tips: &'static [&'static str],
    pub keys: &'static [KeySpec],
    /// Finds the keys where `keys` cannot say it exactly. `None` from it means malformed arguments.
    pub find_keys: Option<fn(Args) -> Option<FoundKeys>>,
    pub reach: Reach,
    pub run: Handler,
    /// `HELP` is added to these from their syntax and summaries.
    pub subcommands: &'static [Command],
}

impl Command {
    pub const DEFAULT: Command = Command {
        name: "",
        syntax: "",
        summary: "",
        since: "1.0.0",
        group: Group::Generic,
        arity: -2,
        flags: Flags::empty(),
        categories: Categories::empty(),
        tips: &[],
        keys: &[],
        find_keys: None,
        reach: Reach::Keys,
        // What a command that only has subcommands does without one.
        run: Handler::Data(|_| Err(Error::Arity)),
        subcommands: &[],
    };
}

#[derive(Clone, Copy)]
pub enum Handler {
    /// Needs only the store, and runs wherever its keys are.
    Data(fn(&mut Call) -> Result),
    /// Needs the server too. Runs wherever its keys are, and may be called from a script.
    Shard(fn(&mut Call, &mut Shard) -> Result),
    /// Needs the connection's state, so runs on its core, which borrows the keyspaces.
    Session(fn(&mut Call, &mut Shard, &mut Session) -> Result),
}

/// Which shards a command must hold while it runs.
#[derive(Clone, Copy)]
pub enum Reach {
    /// The shards of its keys.
    Keys,
    /// The shards of its keys. It can also run as one command per key, whose replies are merged.
    EachKey(Merge),
    AllShards,
    /// The shards of the queued commands and the watched keys.
    Transaction,
    /// Every shard or, in cluster mode, what the script that it runs needs.
    Script,
    /// Chosen by the arguments, and by whether the node is in cluster mode.
    Chosen(fn(Args, cluster_enabled: bool) -> Scope),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Keys,
    Slot(Slot),
    AllShards,
}

/// How the replies of a command that was split by key become one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// Arrays of one element are joined.
    Array,
    /// Integers are added.
    Sum,
    /// All say `OK`.
    Ok,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    Bitmap,
    Cluster,
    Connection,
    Generic,
    Geo,
    Hash,
    HyperLogLog,
    List,
    PubSub,
    Scripting,
    Sentinel,
    Server,
    Set,
    SortedSet,
    Stream,
    String,
    Transactions,
}

bitflags::bitflags! {
    /// Up to `MOVABLEKEYS` as `COMMAND` lists them, by these names in lower case and in this order.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const WRITE = 1;
        const READONLY = 1 << 1;
        const DENYOOM = 1 << 2;
        const ADMIN = 1 << 3;
        const PUBSUB = 1 << 4;
        const NOSCRIPT = 1 << 5;
        const BLOCKING = 1 << 6;
        const LOADING = 1 << 7;
        const STALE = 1 << 8;
        const SKIP_MONITOR = 1 << 9;
        const SKIP_SLOWLOG = 1 << 10;
        const ASKING = 1 << 11;
        const FAST = 1 << 12;
        const NO_AUTH = 1 << 13;
        const NO_MANDATORY_KEYS = 1 << 14;
        const NO_ASYNC_LOADING = 1 << 15;
        const NO_MULTI = 1 << 16;
        const ALLOW_BUSY = 1 << 17;
        /// Set by the registry, from the key specifications.
        const MOVABLEKEYS = 1 << 18;

        /// Not a write, yet it may have effects: it waits while writes are paused.
        const MAY_REPLICATE = 1 << 24;
        /// Runs at once after `MULTI` instead of being queued.
        const NOT_QUEUED = 1 << 25;
        /// Allowed to a RESP2 client that is subscribed.
        const WHILE_SUBSCRIBED = 1 << 26;
        /// The reply may hold one element any number of times, however few the arguments.
        const REPEATS = 1 << 27;
        /// Locked unless `enable-debug-command` allows it.
        const PROTECTED = 1 << 31;
    }
}

bitflags::bitflags! {
    /// ACL categories, by these names in lower case and in the order that `ACL CAT` lists them.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Categories: u32 {
        const KEYSPACE = 1;
        const READ = 1 << 1;
        const WRITE = 1 << 2;
        const SET = 1 << 3;
        const SORTEDSET = 1 << 4;
        const LIST = 1 << 5;
        const HASH = 1 << 6;
        const STRING = 1 << 7;
        const BITMAP = 1 << 8;
        const HYPERLOGLOG = 1 << 9;
        const GEO = 1 << 10;
        const STREAM = 1 << 11;
        const PUBSUB = 1 << 12;
        const ADMIN = 1 << 13;
        const FAST = 1 << 14;
        const SLOW = 1 << 15;
        const BLOCKING = 1 << 16;
        const DANGEROUS = 1 << 17;
        const CONNECTION = 1 << 18;
        const TRANSACTION = 1 << 19;
        const SCRIPTING = 1 << 20;
    }
}

impl Flags {
    /// The flags that `COMMAND` shows.
    pub fn public(self) -> Flags {
        self & Flags::from_bits_retain(Flags::MAY_REPLICATE.bits() - 1)
    }
}
