//! The names and paths under which items were released, where those have changed since. Nothing here is used by the
//! server.

use crate::store::{Db, HashedKey};

/// The modules at the top of the library.
pub mod paths {
    #[cfg_attr(not(internal_docs), doc(hidden))]
    pub use crate::base::{durable, glob, number, threads, words};
    #[cfg_attr(not(internal_docs), doc(hidden))]
    pub use crate::tools::{admin, bench, cli, tune};

    #[cfg_attr(not(internal_docs), doc(hidden))]
    pub mod long_double {
        pub use crate::base::number::long_double::*;
    }

    #[cfg_attr(not(internal_docs), doc(hidden))]
    pub mod persist {
        pub use crate::persistence::*;
    }
}

/// What `ringshard::node` offers beside `run`.
pub mod node {
    pub use crate::base::random_id::random_id;
    pub use crate::engine::connection::session::{ReplyMode, Session};
    pub use crate::engine::context::{Node, Shard, ShardHandle};
    pub use crate::engine::features::waiting::DeferredReply as Parked;
    pub use crate::engine::state::clients::{
        ClientDetails, ClientInfo as ClientCard, ClientRegistry as Directory,
    };
    pub use crate::engine::state::status::{Pause, PauseReason, Status, WriteRefusal, store_settings};

    pub mod persistence {
        pub use crate::drivers::persistence::loading::Staged;
        pub use crate::drivers::persistence::snapshot::Snapshot;
        pub use crate::engine::state::persistence::Persistence;
    }

    /// The control core, on which no code from outside this crate runs.
    pub struct Control {
        pub node: &'static Node,
    }

    impl Control {
        /// # Panics
        ///
        /// On any thread but the control core, and so for every caller outside this crate.
        pub fn with<R>(_work: impl FnOnce(&mut Control) -> R) -> R {
            panic!("this is not the control core")
        }
    }

    /// A command with arguments that fit its arity.
    #[derive(Clone, Copy)]
    pub struct Request<'a> {
        pub command: &'static crate::command::Registered,
        pub args: crate::command::Args<'a>,
        /// The slot and hash of its only key, if those are known.
        pub spot: Option<crate::store::HashedKey>,
    }

    impl<'a> Request<'a> {
        /// The arguments as `MONITOR` and `SLOWLOG` may show them: without passwords.
        pub fn redacted(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
            let Request { command, args, spot: hashed_key } = self;
            crate::engine::connection::request::Request { command, args, hashed_key }.redacted()
        }
    }
}

impl Db {
    #[doc(hidden)]
    pub fn remember_spot(&mut self, key: &[u8], spot: HashedKey) {
        self.remember_hashed_key(key, spot);
    }

    #[doc(hidden)]
    pub fn forget_spot(&mut self) {
        self.forget_hashed_key();
    }
}
