//! Whether a request may run: given who sends it, and given the state of the node.

use super::route::Route;
use super::status::View;
use super::{PauseReason, Request, Session, Shard, WriteRefusal};
use crate::command::{Caller, CallerFlags, Error, Flags, Reach, Result};
use crate::config::OutputBufferLimit;
use crate::resp::Protocol;
use crate::store::Db;

pub(super) enum Refusal {
    Error(Error),
    /// Not now: it is admitted afresh when the node's status changes.
    Wait,
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Refusal {
        Refusal::Error(error)
    }
}

const NO_LIMIT: OutputBufferLimit =
    OutputBufferLimit { hard: 0, soft: 0, soft_for: std::time::Duration::ZERO };

/// A client that has not authenticated is sent only short errors, and must read them.
const STRANGER_LIMIT: OutputBufferLimit = OutputBufferLimit { hard: 1 << 20, ..NO_LIMIT };

type Admission = std::result::Result<(), Refusal>;

impl Shard {
    /// The checks that depend on the session.
    #[inline]
    pub(super) fn admit(&self, session: &Session, request: Request) -> Admission {
        let flags = request.command.flags;
        if self.view.is_stranger(session) && !flags.contains(Flags::NO_AUTH) {
            return Err(Error::coded("NOAUTH Authentication required.").into());
        }
        if flags.contains(Flags::PROTECTED)
            && !session.is_replayed()
            && !self.view.config.enable_debug_command.allows(session.is_local())
        {
            let text = "DEBUG command not allowed. Start the server with enable-debug-command set to yes, or to \
                local for clients on its own host.";
            return Err(Error::plain(text).into());
        }
        self.authorize(&session.caller, request)?;
        if session.caller.flags.intersects(CallerFlags::SUBSCRIBED | CallerFlags::MONITORING) {
            admit_listener(&session.caller, request)?;
        }
        if session.transaction.is_some() && flags.contains(Flags::NO_MULTI) {
            return Err(Error::plain(format!(
                "Command '{}' not allowed inside a transaction",
                request.command.full_name
            ))
            .into());
        }
        Ok(())
    }

    /// The checks that depend on the state of the node.
    #[inline]
    pub(super) fn admit_now(
        &mut self,
        db: &mut Db,
        session: &Session,
        request: Request,
        route: &Route,
    ) -> Admission {
        if self.view.is_restricted || self.is_congested {
            self.admit_restricted(db, session, request, route)?;
        }
        if self.view.memory_limit.is_some() { self.admit_growth(db, session, request, route) } else { Ok(()) }
    }

    fn admit_restricted(&self, db: &mut Db, session: &Session, request: Request, route: &Route) -> Admission {
        let flags = match (request.command.reach, &session.transaction) {
            (Reach::Transaction, Some(transaction)) => transaction.flags(request.command.flags),
            _ => request.command.flags,
        };
        let may_write =
            flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) && !self.is_read_only_script(request);
        let status = &self.view.status;
        let needs_busy_shard =
            status.busy.contains(self.id) || route.shards.iter().any(|shard| status.busy.contains(shard));
        // A failed disk or an endless script keeps the log congested, so a write that will be refused must not wait.
        let is_refused = !session.is_replayed()
            && (needs_busy_shard || flags.contains(Flags::WRITE) && !status.write_refusals.is_empty());
        if may_write && self.is_congested && !is_refused {
            return Err(Refusal::Wait);
        }
        let awaits_relocation = status.is_relocating && !route.shards.is_empty();
        if session.is_replayed() {
            let awaits_disk = may_write
                && status.write_refusals.contains_key(&WriteRefusal::AppendFailed)
                && !self.view.config.replica_ignore_disk_write_errors;
            return if awaits_relocation || awaits_disk || status.busy.contains(self.id) {
                Err(Refusal::Wait)
            } else {
                Ok(())
            };
        }
        if session.caller.flags.contains(CallerFlags::REPLICA) && !may_write && !awaits_relocation {
            return Ok(());
        }
        if self.view.has_holds && self.is_held(session, request, route) {
            return Err(Refusal::Wait);
        }
        // A hand-over that fails leaves this node the master, and one that succeeds ends with a redirect.
        if may_write && status.is_replica && status.pauses.contains_key(&PauseReason::Failover) {
            return Err(Refusal::Wait);
        }
        if flags.contains(Flags::WRITE) {
            if let Some(slot) = route.slot {
                self.check_slot(db, slot, request, &session.caller, session.transaction.as_ref())?;
                // The slot is this node's already, and its promotion is about to take effect.
                if status.is_replica {
                    return Err(Refusal::Wait);
                }
            }
            self.check_writable()?;
        }
        // Sentinels replace a master that fails `PING`.
        if let Some(error) = status.write_refusals.values().next().filter(|_| request.command.name == "ping")
        {
            return Err(error.clone().into());
        }
        if let Some(error) = status.lost_data.as_ref().filter(|_| !flags.contains(Flags::STALE)) {
            return Err(error.clone().into());
        }
        if status.is_stale && !self.view.config.replica_serve_stale_data && !flags.contains(Flags::STALE) {
            let text = "MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.";
            return Err(Error::coded(text).into());
        }
        if status.is_loading && !flags.contains(Flags::LOADING) {
            return Err(Error::coded("LOADING Redis is loading the dataset in memory").into());
        }
        if let Some(error) =
            status.busy_error.as_ref().filter(|_| needs_busy_shard && !flags.contains(Flags::ALLOW_BUSY))
        {
            return Err(error.clone().into());
        }
        if awaits_relocation || status.pauses.values().any(|pause| may_write || pause.includes_reads) {
            return Err(Refusal::Wait);
        }
        Ok(())
    }

    /// Whether a client's write would be accepted now. Scripts ask before theirs.
    pub fn check_writable(&self) -> Result {
        let status = &self.view.status;
        if let Some(error) = status.write_refusals.values().next() {
            return Err(error.clone());
        }
        if self.view.lacks_replicas {
            return Err(Error::coded("NOREPLICAS Not enough good replicas to write."));
        }
        if status.is_replica {
            if self.view.config.replica_read_only {
                return Err(Error::coded("READONLY You can't write against a read only replica."));
            }
            self.node.note_own_write();
        }
        Ok(())
    }
}

/// What a subscriber or a monitor may not do.
#[cold]
fn admit_listener(caller: &Caller, Request { command, .. }: Request) -> Result {
    let reads_messages_as_replies =
        caller.flags.contains(CallerFlags::SUBSCRIBED) && caller.protocol == Protocol::Resp2;
    if reads_messages_as_replies && !command.flags.contains(Flags::WHILE_SUBSCRIBED) {
        let rule = "only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context";
        return Err(Error::plain(format!("Can't execute '{}': {rule}", command.full_name)));
    }
    let uses_keys = command.flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE);
    if caller.flags.contains(CallerFlags::MONITORING) && uses_keys {
        return Err(Error::plain("Replica can't interact with the keyspace"));
    }
    Ok(())
}

impl View {
    /// Whether the client has yet to give a password that is needed now.
    #[inline]
    pub(super) fn is_stranger(&self, session: &Session) -> bool {
        !session.is_authenticated && !self.users.default_user().is_open()
    }

    /// The `client-output-buffer-limit` of a session's class.
    #[inline]
    pub(super) fn output_limit(&self, session: &Session) -> &OutputBufferLimit {
        let limits = &self.config.client_output_buffer_limit;
        // A replica's limit applies to how far it is behind in the log, and a master is sent next to nothing.
        match session.caller.flags {
            flags if flags.contains(CallerFlags::SUBSCRIBED) => &limits.pubsub,
            flags if flags.intersects(CallerFlags::REPLICA | CallerFlags::REPLAYED) => &NO_LIMIT,
            _ if self.is_stranger(session) => &STRANGER_LIMIT,
            _ => &limits.normal,
        }
    }
}
