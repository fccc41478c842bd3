//! The one rule by which requests run, wait or fail. It knows no socket and no shard, only [`Facts`].

use crate::command::{Caller, CallerFlags, Checks, Error, Flags, Result};
use crate::engine::state::eviction::Pressure;
use crate::engine::state::view::View;
use crate::resp::Protocol;

/// A write that cannot wait any more is refused this far over `maxmemory`.
const MAX_OVERSHOOT_BYTES: u64 = 256 << 20;

/// The master's stream has been accepted already, so it can only be kept waiting.
const FOR_STREAM: Checks = Checks::CONGESTION
    .union(Checks::STREAM_DISK)
    .union(Checks::STREAM_BUSY)
    .union(Checks::RELOCATION)
    .union(Checks::MEMORY);

/// These need something done before or after each of the client's requests.
const NEEDS_GENERAL_PATH: CallerFlags = CallerFlags::ASKING
    .union(CallerFlags::CACHING)
    .union(CallerFlags::SUBSCRIBED)
    .union(CallerFlags::MONITORING)
    .union(CallerFlags::REPLAYED)
    .union(CallerFlags::IMPORTS)
    .union(CallerFlags::REPLICA);

#[derive(Debug)]
pub(crate) enum Refusal {
    Error(Error),
    /// Not now: the request is admitted afresh when the node's status changes.
    Wait,
    /// Not until eviction has caught up, of which no change of status tells.
    WaitForMemory,
}

pub(crate) type Admission = std::result::Result<(), Refusal>;

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::Error(error)
    }
}

/// What admission needs to know of a client, whatever it sends.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sender {
    pub caller: Caller,
    pub needs_auth: bool,
    pub is_local: bool,
    pub is_in_transaction: bool,
}

/// What admission needs to know of one request. What is costly to find out is asked for only by a check that is due.
pub(crate) trait Facts {
    fn view(&self) -> &View;
    /// The command's full name.
    fn name(&self) -> &str;
    /// For `EXEC`, those that follow from the queued commands.
    fn flags(&self) -> Flags;
    fn caller(&self) -> &Caller;
    /// Not once it has been forwarded, or is part of a script.
    fn can_wait(&self) -> bool;
    fn needs_keyspace(&self) -> bool;
    /// Whether a script that has run too long has this core.
    fn is_core_busy(&self) -> bool;
    /// Whether such a script has this core, or a shard that the request needs.
    fn needs_busy_shard(&self) -> bool;
    fn is_held(&self) -> bool;
    /// Applies the user's ACL, and logs a refusal.
    fn authorize(&self) -> Result;
    /// In cluster mode, fails unless this node serves the request's slot. Says whether there is one.
    fn check_slot(&mut self) -> Result<bool>;
    fn memory_pressure(&mut self) -> Pressure;
    /// A client's write is about to run on a writable replica.
    fn note_write_on_replica(&self);
}

/// The checks that a client's requests must pass now, as far as they concern the command.
#[inline]
pub(crate) fn checks_for(view: &View, is_congested: bool, sender: Sender) -> Checks {
    let (caller, flags) = (&sender.caller, sender.caller.flags);
    let mut checks = view.checks;
    checks.set(Checks::CONGESTION, is_congested);
    if flags.contains(CallerFlags::REPLAYED) {
        checks &= FOR_STREAM;
    } else {
        checks -= Checks::STREAM_DISK | Checks::STREAM_BUSY;
        if !flags.contains(CallerFlags::FOLLOWS_REDIRECTS) {
            checks -= Checks::REDIRECT;
        }
        checks.set(Checks::PROTECTED, !view.config.enable_debug_command.allows(sender.is_local));
        checks.set(Checks::ACL, !view.is_unrestricted(caller.user));
    }
    checks.set(Checks::AUTH, sender.needs_auth);
    checks.set(
        Checks::SUBSCRIBED,
        flags.contains(CallerFlags::SUBSCRIBED) && caller.protocol == Protocol::Resp2,
    );
    checks.set(Checks::MONITORING, flags.contains(CallerFlags::MONITORING));
    checks.set(Checks::MULTI, sender.is_in_transaction);
    if sender.is_in_transaction || flags.intersects(NEEDS_GENERAL_PATH) {
        checks |= Checks::GENERAL_PATH;
    }
    checks
}

/// Narrows the checks of a client to those that are due for one of its requests.
#[inline]
pub(crate) fn due(of_client: Checks, of_command: Checks, caller: &Caller) -> Checks {
    let due = of_client & of_command;
    // A replica's acknowledgements get through whatever state the node is in.
    if caller.flags.contains(CallerFlags::REPLICA) && !of_command.contains(Checks::PAUSE_WRITES) {
        return due & (Checks::OF_SESSION | Checks::RELOCATION | Checks::MEMORY);
    }
    due
}

/// Runs the checks in order, up to the first that the request does not pass.
#[inline]
pub(crate) fn run_checks(due: Checks, facts: &mut impl Facts) -> Admission {
    let mut left = (due - Checks::GENERAL_PATH).bits();
    while left != 0 {
        run_check(Checks::from_bits_retain(1 << left.trailing_zeros()), facts)?;
        left &= left - 1;
    }
    Ok(())
}

fn run_check(check: Checks, facts: &mut impl Facts) -> Admission {
    let wait_if = |must_wait: bool| if must_wait { Err(Refusal::Wait) } else { Ok(()) };
    let fail_with = |error: Option<&Error>| error.map_or(Ok(()), |error| Err(error.clone().into()));
    let (status, is_replayed) = (&facts.view().status, facts.caller().flags.contains(CallerFlags::REPLAYED));
    let error = match check {
        Checks::AUTH => Error::coded("NOAUTH Authentication required."),
        Checks::PROTECTED => Error::plain(
            "DEBUG command not allowed. Start the server with enable-debug-command set to yes, or to local for \
             clients on its own host.",
        ),
        Checks::ACL => return Ok(facts.authorize()?),
        Checks::SUBSCRIBED => Error::plain(format!(
            "Can't execute '{}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this \
             context",
            facts.name()
        )),
        Checks::MONITORING => Error::plain("Replica can't interact with the keyspace"),
        Checks::MULTI => Error::plain(format!("Command '{}' not allowed inside a transaction", facts.name())),
        Checks::CONGESTION => {
            // A failed disk or an endless script keeps the log congested, so a write that will be refused must not wait.
            let is_misconfigured = facts.flags().contains(Flags::WRITE) && !status.write_refusals.is_empty();
            return wait_if(is_replayed || !(is_misconfigured || facts.needs_busy_shard()));
        }
        Checks::STREAM_BUSY => return wait_if(facts.is_core_busy()),
        Checks::HOLD => return wait_if(facts.is_held()),
        // A hand-over that fails leaves this node the master, and one that succeeds ends with a redirect.
        Checks::STREAM_DISK | Checks::HANDOVER | Checks::PAUSE_WRITES | Checks::PAUSE_ALL => {
            return Err(Refusal::Wait);
        }
        Checks::REDIRECT => {
            let client = facts.caller().flags;
            if client.contains(CallerFlags::READ_ONLY) && !facts.flags().contains(Flags::WRITE) {
                return Ok(());
            }
            // Until a hand-over has ended, the new master may send the client back.
            wait_if(facts.view().checks.contains(Checks::HANDOVER))?;
            return fail_with(facts.view().redirect_to_master(client).as_ref());
        }
        Checks::WRITE_SLOT => {
            // If the slot is a replica's own already, its promotion is about to take effect.
            let is_replica = status.is_replica;
            return wait_if(facts.check_slot()? && is_replica);
        }
        Checks::MISCONF => return fail_with(status.write_refusals.values().next()),
        Checks::NOREPLICAS => Error::coded("NOREPLICAS Not enough good replicas to write."),
        Checks::READONLY if facts.view().config.replica_read_only => {
            Error::coded("READONLY You can't write against a read only replica.")
        }
        Checks::READONLY => {
            facts.note_write_on_replica();
            return Ok(());
        }
        Checks::LOST_DATA => return fail_with(status.lost_data.as_ref()),
        Checks::STALE => {
            Error::coded("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.")
        }
        Checks::LOADING => Error::coded("LOADING Redis is loading the dataset in memory"),
        Checks::BUSY => return fail_with(status.busy_error.as_ref().filter(|_| facts.needs_busy_shard())),
        Checks::RELOCATION => return wait_if(facts.needs_keyspace()),
        Checks::MEMORY => return check_memory(facts, is_replayed),
        _ => unreachable!("{check:?} has no rule"),
    };
    Err(error.into())
}

#[inline]
fn check_memory(facts: &mut impl Facts, is_replayed: bool) -> Admission {
    let is_full = match facts.memory_pressure() {
        Pressure::Bearable => false,
        Pressure::Behind(_) if facts.can_wait() => return Err(Refusal::WaitForMemory),
        Pressure::Behind(excess) => excess >= MAX_OVERSHOOT_BYTES,
        Pressure::Full => true,
    };
    if !is_full || is_replayed || !facts.flags().contains(Flags::DENYOOM) {
        return Ok(());
    }
    facts.check_slot()?;
    Err(Error::coded("OOM command not allowed when used memory > 'maxmemory'.").into())
}
