//! Whether a request may run: given who sends it, and given the state of the node.
//!
//! The checks that are due for a request are those of its client and of the node, as far as they concern the command.
//! Every way of running one goes by that: the short path takes only requests with nothing due, and forwarded commands
//! and scripts go through the same rule under a mask.

mod rule;
#[cfg(test)]
mod tests;

pub(crate) use self::rule::Refusal;
use self::rule::{Facts, Sender, run_checks};
use super::route::{self, Route};
use super::{hold, redirects};
use crate::command::{Caller, Checks, Flags, Reach, Result};
use crate::engine::connection::Connection;
use crate::engine::connection::request::Request;
use crate::engine::connection::session::{ReplyMode, Session};
use crate::engine::connection::transaction::flags_of;
use crate::engine::context::Shard;
use crate::engine::features::{eviction, security};
use crate::engine::request::master_stream;
use crate::engine::state::eviction::Pressure;
use crate::engine::state::view::View;
use crate::store::Db;

/// The checks that a connection's requests must pass, until one takes the general path or the view changes.
#[inline]
pub(crate) fn checks_for(shard: &Shard, connection: &Connection) -> Checks {
    let session = &connection.session;
    let sender = Sender {
        caller: session.caller,
        needs_auth: session.needs_auth(&shard.view),
        is_local: session.is_local(),
        is_in_transaction: session.transaction.is_some(),
    };
    let checks = rule::checks_for(&shard.view, shard.gate.is_congested, sender);
    let is_plain = session.reply_mode == ReplyMode::On && connection.can_proceed();
    if is_plain { checks } else { checks | Checks::GENERAL_PATH }
}

/// Whether a request would pass without any check having to run. `checks` are its connection's.
#[inline(always)]
pub(crate) fn is_nothing_due(shard: &mut Shard, db: &Db, checks: Checks, request: Request) -> bool {
    let due = checks & request.command.checks;
    due.is_empty() || due == Checks::MEMORY && eviction::memory_pressure(shard, db) == Pressure::Bearable
}

/// Admits a connection's request, and says where it is to run.
#[inline]
pub(crate) fn admit(
    shard: &mut Shard,
    db: &mut Db,
    connection: &Connection,
    request: Request,
) -> std::result::Result<Route, Refusal> {
    let (session, command) = (&connection.session, request.command);
    let (checks, flags) = (checks_for(shard, connection), flags_of(request, session.transaction.as_ref()));
    let mut facts = RequestFacts {
        session: Some(session),
        flags,
        ..RequestFacts::new(shard, db, &session.caller, request)
    };
    run_checks(checks & command.checks & Checks::OF_SESSION, &mut facts)?;

    facts.route = route::route_of(facts.shard, request, Some(session))?;
    let mut concerned = match command.reach {
        Reach::Transaction => Checks::concerning(command.name, flags, flags.contains(Flags::MAY_REPLICATE)),
        _ => command.checks,
    };
    if checks.intersects(Checks::WRITE_WAITS) && route::is_read_only_script(facts.shard, request) {
        concerned -= Checks::WRITE_WAITS;
    }
    run_checks(rule::due(checks, concerned, &session.caller) - Checks::OF_SESSION, &mut facts)?;
    Ok(facts.route)
}

/// Checks again, on the shard that is to run it, what may have changed since a request was admitted on its own core.
#[inline(always)]
pub(crate) fn admit_forwarded(shard: &mut Shard, db: &mut Db, caller: &Caller, request: Request) -> Result {
    let due = shard.view.checks & request.command.checks & Checks::MEMORY;
    // The pieces of a split command cannot fail one by one.
    if due.is_empty() || matches!(request.command.reach, Reach::EachKey(_)) {
        return Ok(());
    }
    run_without_waiting(due, &mut RequestFacts::new(shard, db, caller, request))
}

/// What a script has the rule applied to: one of its commands, or itself as it starts.
pub(crate) struct ScriptRequest<'a> {
    pub caller: &'a Caller,
    pub request: Request<'a>,
    /// As of the script's start, so that it is never stopped half way by its own writes.
    pub is_out_of_memory: bool,
}

/// Runs those of the checks in `mask` that the script's client and the node call for.
#[inline]
pub(crate) fn admit_in_script(shard: &mut Shard, db: &mut Db, script: ScriptRequest, mask: Checks) -> Result {
    let ScriptRequest { caller, request, is_out_of_memory } = script;
    let due = rule::checks_for(&shard.view, false, Sender { caller: *caller, ..Sender::default() }) & mask;
    let pressure = Some(if is_out_of_memory { Pressure::Full } else { Pressure::Bearable });
    let facts = RequestFacts::new(shard, db, caller, request);
    run_without_waiting(due, &mut RequestFacts { flags: facts.flags | Flags::DENYOOM, pressure, ..facts })
}

#[inline]
fn run_without_waiting(due: Checks, facts: &mut RequestFacts) -> Result {
    match run_checks(due, facts) {
        Ok(()) => Ok(()),
        Err(Refusal::Error(error)) => Err(error),
        Err(wait) => unreachable!("{due:?} made a request that is under way {wait:?}"),
    }
}

struct RequestFacts<'a> {
    shard: &'a mut Shard,
    db: &'a mut Db,
    caller: &'a Caller,
    request: Request<'a>,
    flags: Flags,
    route: Route,
    /// Only on the connection's own core, where the request can still wait.
    session: Option<&'a Session>,
    /// In place of the pressure that there is now.
    pressure: Option<Pressure>,
}

impl<'a> RequestFacts<'a> {
    #[inline]
    fn new(
        shard: &'a mut Shard,
        db: &'a mut Db,
        caller: &'a Caller,
        request: Request<'a>,
    ) -> RequestFacts<'a> {
        let (flags, route) = (request.command.flags, Route::default());
        RequestFacts { shard, db, caller, request, flags, route, session: None, pressure: None }
    }
}

impl Facts for RequestFacts<'_> {
    fn view(&self) -> &View {
        &self.shard.view
    }

    fn name(&self) -> &str {
        &self.request.command.full_name
    }

    fn flags(&self) -> Flags {
        self.flags
    }

    fn caller(&self) -> &Caller {
        self.caller
    }

    fn can_wait(&self) -> bool {
        self.session.is_some()
    }

    fn needs_keyspace(&self) -> bool {
        !self.route.shards.is_empty()
    }

    fn is_core_busy(&self) -> bool {
        self.view().status.busy.contains(self.shard.id)
    }

    fn needs_busy_shard(&self) -> bool {
        self.is_core_busy() || self.route.shards.iter().any(|id| self.view().status.busy.contains(id))
    }

    fn is_held(&self) -> bool {
        self.session.is_some_and(|session| hold::is_held(self.shard, session, self.request, &self.route))
    }

    fn authorize(&self) -> Result {
        match self.session.and_then(|session| session.transaction.as_ref()) {
            Some(transaction) => {
                security::authorize_queued(self.shard, self.caller, transaction, self.request)
            }
            None => security::authorize(self.shard, self.caller, self.request),
        }
    }

    fn check_slot(&mut self) -> Result<bool> {
        let Some(slot) = self.route.slot else { return Ok(false) };
        let transaction = self.session.and_then(|session| session.transaction.as_ref());
        redirects::check_slot(self.shard, self.db, slot, self.request, self.caller, transaction)
            .map(|()| true)
    }

    #[inline]
    fn memory_pressure(&mut self) -> Pressure {
        self.pressure.unwrap_or_else(|| eviction::memory_pressure(self.shard, self.db))
    }

    fn note_write_on_replica(&self) {
        master_stream::note_own_write(self.shard.node);
    }
}
