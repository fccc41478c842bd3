//! The server as a running script sees it: which shards it is given, and what its commands may do.

use super::long_scripts::Timer;
use crate::base::slot::Slot;
use crate::command::Checks;
use crate::command::{
    Args, Call, Caller, CallerFlags, Error, Flags, Handler, Reach, Registered, Result, Scope,
};
use crate::config::PropagationErrors;
use crate::engine::connection::request::Request;
use crate::engine::context::Shard;
use crate::engine::features::{eviction, monitor};
use crate::engine::request::admission::ScriptRequest;
use crate::engine::request::master_stream::is_not_understood;
use crate::engine::request::{admission, execute, redirects, route};
use crate::engine::state::eviction::Pressure;
use crate::engine::state::status::node_store_settings;
use crate::node::commands::connection::selected_database;
use crate::resp::Reply;
use crate::script::{Host, Profile, ScriptFlags};
use crate::store::Db;

/// What `EVAL` or one of its kin asks to have run.
#[derive(Clone, Copy)]
pub struct Invocation<'a> {
    /// The whole command.
    pub args: Args<'a>,
    pub profile: Profile,
    /// By one of the `_RO` forms.
    pub is_read_only: bool,
    pub is_function: bool,
    /// The slot of the declared keys, in cluster mode.
    pub slot: Option<Slot>,
}

pub struct ScriptHost<'a> {
    shard: &'a mut Shard,
    db: &'a mut Db,
    invocation: Invocation<'a>,
    caller: Caller,
    /// In cluster mode, the slot that its commands must keep to, once that is known.
    slot: Option<Slot>,
    may_propagate: bool,
    has_written: bool,
    /// As of its start, so that a script is never stopped half way by its own writes.
    is_out_of_memory: bool,
    timer: Timer,
    changes_at_start: u64,
    /// In a replayed script, the gravest error that a command gave, even if the script caught it.
    failure: Option<Vec<u8>>,
    last_error: Option<Vec<u8>>,
}

impl Invocation<'_> {
    /// Whether it runs beside other shards' work, holding only its keys' shard.
    fn is_confined(&self) -> bool {
        self.slot.is_some() && !self.profile.is_wide
    }

    fn may_cross_slots(&self) -> bool {
        !self.is_confined()
            && self.profile.flags.is_none_or(|it| it.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS))
    }
}

impl<'a> ScriptHost<'a> {
    /// Fails if the script may not start.
    pub fn new(
        shard: &'a mut Shard,
        db: &'a mut Db,
        caller: &Caller,
        invocation: Invocation<'a>,
    ) -> Result<Self> {
        let flags = (caller.flags | CallerFlags::IN_SCRIPT) - CallerFlags::SUBSCRIBED;
        let mut host = ScriptHost {
            caller: Caller { flags, ..*caller },
            slot: invocation.slot,
            may_propagate: db.effects.enabled,
            has_written: false,
            is_out_of_memory: eviction::memory_pressure(shard, db) == Pressure::Full,
            timer: Timer::default(),
            changes_at_start: db.counters.changes,
            failure: None,
            last_error: None,
            shard,
            db,
            invocation,
        };
        if !host.is_replayed() {
            host.check_start()?;
        }
        Ok(host)
    }

    /// The last error that one of the script's commands gave.
    pub(crate) fn take_last_error(&mut self) -> Option<Vec<u8>> {
        self.last_error.take()
    }

    fn is_replayed(&self) -> bool {
        self.caller.flags.contains(CallerFlags::REPLAYED)
    }

    /// Whether a replayed script counts as applied, given how it ended. Redis before 7 replicates scripts whole.
    pub(crate) fn judge_replay(&mut self, result: Result) -> Result {
        let is_understood = !self.failure.as_deref().is_some_and(is_not_understood);
        let Some(error) = self.failure.take().map(|text| Error::Coded(text.into())).or(result.err()) else {
            return Ok(());
        };
        // A script is logged if it changed data, even if it failed later. An AOF gives it the same data again, so
        // it fails in the same way. A replica cannot be sure that it has the same data.
        let view = &self.shard.view;
        let failed_when_logged =
            view.status.is_loading && is_understood && self.db.counters.changes > self.changes_at_start;
        if !failed_when_logged || view.config.propagation_error_behavior == PropagationErrors::Panic {
            return Err(error);
        }
        tracing::warn!(
            "a script in the AOF met an error: {}",
            crate::base::user_data::for_log(error.text("eval").escape_ascii())
        );
        Ok(())
    }

    fn note_replayed_error(&mut self, args: Args, error: &[u8]) {
        let is_write = self.resolve(args).is_ok_and(|command| command.flags.contains(Flags::WRITE));
        if (is_write || is_not_understood(error)) && !self.failure.as_deref().is_some_and(is_not_understood) {
            self.failure = Some(error.to_vec());
        }
    }

    fn resolve(&self, args: Args) -> Result<&'static Registered> {
        let commands = &self.shard.node.commands;
        if self.is_replayed() { commands.resolve_replayed(args) } else { commands.resolve(args) }
    }

    /// Runs those of the checks in `mask` that are called for.
    fn admit(&mut self, request: Request, mask: Checks) -> Result {
        let script = ScriptRequest { caller: &self.caller, request, is_out_of_memory: self.is_out_of_memory };
        admission::admit_in_script(self.shard, self.db, script, mask)
    }

    /// A script with a `#!` line is refused before it starts, rather than half way.
    fn check_start(&mut self) -> Result {
        let Invocation { args, profile, .. } = self.invocation;
        let request = Request { command: self.resolve(args)?, args, hashed_key: None };
        if !profile.declares(ScriptFlags::ALLOW_STALE) {
            self.admit(request, Checks::STALE)?;
        }
        if profile.declares(ScriptFlags::NO_CLUSTER) && self.shard.view.config.cluster_enabled {
            return Err(Error::plain("Can not run script on cluster, 'no-cluster' flag is set."));
        }
        if profile.flags.is_none() || profile.declares(ScriptFlags::NO_WRITES) {
            return Ok(());
        }
        self.admit(request, Checks::WRITABLE)?;
        if self.invocation.is_read_only {
            return Err(Error::plain("Can not execute a script with write flag using *_ro command."));
        }
        if profile.declares(ScriptFlags::ALLOW_OOM) { Ok(()) } else { self.admit(request, Checks::MEMORY) }
    }

    fn check_command(&mut self, request: Request) -> Result {
        let flags = request.command.flags;
        if flags.contains(Flags::NOSCRIPT) {
            return Err(Error::plain("This Redis command is not allowed from script"));
        }
        if self.shard.view.checks.contains(Checks::STALE) {
            let is_stale = |_| Error::plain("Can not execute the command on a stale replica");
            self.admit(request, request.command.checks & Checks::STALE).map_err(is_stale)?;
        }
        self.admit(request, Checks::LOST_DATA | Checks::ACL)?;
        self.check_write(request)?;
        if self.shard.view.config.cluster_enabled {
            self.check_route(request)?;
        }
        if flags.contains(Flags::WRITE) && !self.has_written {
            if !self.timer.forbid_killing() {
                return Err(Error::plain("Script killed by user"));
            }
            self.has_written = true;
        }
        Ok(())
    }

    fn check_write(&mut self, request: Request) -> Result {
        let flags = request.command.flags;
        let is_read_only =
            self.invocation.is_read_only || self.invocation.profile.declares(ScriptFlags::NO_WRITES);
        if is_read_only && flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            return Err(Error::plain("Write commands are not allowed from read-only scripts."));
        }
        // Refusing a later write would leave the script half done.
        if flags.contains(Flags::WRITE) && !self.has_written && !self.is_replayed() {
            let may_exceed = self.invocation.profile.declares(ScriptFlags::ALLOW_OOM);
            let memory = if may_exceed { Checks::empty() } else { request.command.checks & Checks::MEMORY };
            self.admit(request, Checks::WRITABLE | memory)?;
        }
        Ok(())
    }

    /// The answer does not depend on which shard happens to have a slot.
    fn check_route(&mut self, request: Request) -> Result {
        let other_slot = || Error::plain("Script attempted to access keys that do not hash to the same slot");
        let route = route::route_of(self.shard, request, None).map_err(|_| other_slot())?;
        if let Some(slot) = route.slot {
            if !self.is_replayed() {
                redirects::check_slot(self.shard, self.db, slot, request, &self.caller, None)
                    .map_err(as_seen_by_script)?;
            }
            if *self.slot.get_or_insert(slot) != slot && !self.invocation.may_cross_slots() {
                return Err(other_slot());
            }
        }
        let needs_other_shards = match request.command.reach {
            Reach::AllShards => true,
            Reach::Chosen(choose) => choose(request.args, true) != Scope::Keys,
            _ => false,
        };
        if needs_other_shards && self.invocation.is_confined() || !self.db.held().covers(route.shards) {
            return Err(Error::plain(
                "Script attempted to reach beyond the slot of its keys without the 'allow-cross-slot-keys' flag",
            ));
        }
        Ok(())
    }

    fn run(&mut self, args: Args, reply: &mut Reply) -> Result {
        let commands = &self.shard.node.commands;
        let command = self.resolve(args).map_err(|error| match commands.named(args.get(0)) {
            Some(_) => error,
            None => Error::plain("Unknown command called from script"),
        })?;
        if !command.accepts(args) {
            return Err(Error::plain("Wrong number of args calling command from script"));
        }
        let request = Request { command, args, hashed_key: None };
        self.caller.protocol = reply.protocol;
        self.check_command(request).inspect_err(|_| self.shard.stats.commands[command.id].rejected.add(1))?;
        if matches!(command.run, Handler::Session(_)) && command.name == "select" {
            self.caller.db = selected_database(&Call::new(args, self.db, reply, &self.caller))?;
            monitor::show_to_monitors(self.shard, &self.caller, request.redacted());
            reply.ok();
        } else {
            self.shard.meter.stopwatch.read();
            execute::execute(self.shard, self.db, request, &self.caller, reply, None);
        }
        Ok(())
    }
}

impl Host for ScriptHost<'_> {
    fn call(&mut self, args: &[&[u8]], reply: &mut Reply) {
        // Commands can be slow, so a few instructions can take long.
        self.should_stop();
        let start = reply.mark();
        if let Err(error) = self.run(Args(args), reply) {
            self.shard.write_error("", &error, reply);
        }
        if let Some(error) = reply.line_at(start).0.strip_prefix(b"-") {
            self.last_error = Some(error.to_vec());
            if self.is_replayed() {
                self.note_replayed_error(Args(args), error);
            }
        }
    }

    fn permits(&mut self, args: &[&[u8]]) -> Option<bool> {
        let command = self.shard.node.commands.resolve(Args(args)).ok()?;
        let user = self.shard.view.users.by_id(self.caller.user);
        let selection = crate::engine::features::security::selection(self.shard, self.caller.db);
        // Its keys cannot be found among too few arguments.
        let is_whole = command.accepts(Args(args));
        Some(user.is_some_and(|user| {
            user.is_unrestricted() || is_whole && user.check_in(selection, command, Args(args)).is_ok()
        }))
    }

    fn set_propagating(&mut self, propagating: bool) {
        self.db.effects.enabled = propagating && self.may_propagate;
    }

    fn should_stop(&mut self) -> bool {
        let generation = self.shard.view.generation;
        let is_killed = self.timer.check(
            self.shard,
            self.db,
            self.invocation.args,
            self.invocation.is_function,
            self.has_written,
        );
        // Serving other clients meanwhile renews the view, but not this `Db`.
        if self.shard.view.generation != generation {
            self.db.settings = node_store_settings(&self.shard.view.config);
            self.db.touched.enabled = self.shard.view.status.is_tracking;
        }
        is_killed
    }
}

impl Drop for ScriptHost<'_> {
    fn drop(&mut self) {
        self.db.effects.enabled = self.may_propagate;
        self.timer.finish(self.shard.node);
    }
}

/// A script is not told to go elsewhere: its client would run it again.
fn as_seen_by_script(refusal: Error) -> Error {
    Error::plain(match &*refusal.text("") {
        b"CLUSTERDOWN The cluster is down" => "Script attempted to access a key while the cluster is down",
        text if text.ends_with(b"read commands") => {
            "Script attempted to execute a write command while the cluster is down and readonly"
        }
        _ => "Script attempted to access a non local key in a cluster node",
    })
}
