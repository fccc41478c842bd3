//! In cluster mode, whether this node serves a request's slot, and where to send the client if not.

use super::commands::transaction::Transaction;
use super::{Request, Shard};
use crate::command::{Caller, Error, Result};
use crate::slot::Slot;
use crate::store::Db;

impl Shard {
    /// Runs on the core that is about to run the request, with its slot in hand; `transaction` is given for
    /// `EXEC`. It also runs when a command is queued, and then the slot may not be in hand.
    #[inline]
    pub fn check_slot(
        &self,
        _db: &mut Db,
        _slot: Slot,
        _request: Request,
        _caller: &Caller,
        _transaction: Option<&Transaction>,
    ) -> Result {
        Err(Error::coded("CLUSTERDOWN Hash slot not served"))
    }
}
