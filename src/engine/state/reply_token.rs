//! Names a command whose reply comes later.

use crate::command::Caller;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct ReplyToken {
    pub caller: Caller,
    /// Which of the client's deferred replies it is, so that a late answer to an earlier one is told apart.
    pub deferral: u64,
}
