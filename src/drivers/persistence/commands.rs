//! Commands that save, rewrite and reload.

use super::files::snapshot_path;
use super::folder::Folder;
use super::loading::{self, Staged};
use super::saving::{self, Requester};
use super::{replay, stopping};
use crate::command::{Call, Command, Error, Flags, Group, Handler, Result};
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::waiting::{self, DeferredReply};
use crate::engine::work::{barrier, batch};
use crate::flags;

const SERVER: Command = Command {
    group: Group::Server,
    arity: 1,
    flags: flags!(Flags: ADMIN | NOSCRIPT | NO_ASYNC_LOADING),
    ..Command::DEFAULT
};

pub(crate) const COMMANDS: &[Command] = &[
    Command {
        name: "save",
        summary: "Writes the snapshot file, and replies when it is on disk. Other clients go on.",
        flags: SERVER.flags.union(Flags::NO_MULTI),
        run: Handler::Session(save),
        ..SERVER
    },
    Command {
        name: "bgsave",
        syntax: "[SCHEDULE]",
        summary: "Starts to write the snapshot file, with the data as it is now.",
        arity: -1,
        run: Handler::Session(bgsave),
        ..SERVER
    },
    Command {
        name: "lastsave",
        summary: "Gives the Unix time of the last save that succeeded.",
        flags: flags!(Flags: LOADING | STALE | FAST),
        categories: flags!(Categories: ADMIN | DANGEROUS),
        tips: &["nondeterministic_output"],
        run: Handler::Shard(lastsave),
        ..SERVER
    },
    Command {
        name: "bgrewriteaof",
        summary: "Starts to replace the append-only log by a shorter one with the same data.",
        run: Handler::Shard(bgrewriteaof),
        ..SERVER
    },
];

const ALREADY_SAVING: &str = "Background save already in progress";

fn save(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_own_turn(call)?;
    if !saving::reserve() {
        return Err(Error::plain(ALREADY_SAVING));
    }
    saving::start(shard.node, Requester::UntilDone(waiting::defer_reply(session, shard.node)));
    Ok(())
}

fn bgsave(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (node, mut options) = (shard.node, call.args.options(1));
    let may_wait = options.take("SCHEDULE") || !call.caller.may_block();
    options.finish()?;
    if !may_wait && node.persistence.aof().rewrites.is_running() {
        return Err(Error::plain(
            "Another child process is active (AOF?): can't BGSAVE right now. Use BGSAVE SCHEDULE in order to \
             schedule a BGSAVE whenever possible.",
        ));
    }
    if !saving::reserve() {
        return Err(Error::plain(ALREADY_SAVING));
    }
    if node.persistence.is_snapshotting() || !call.caller.may_block() {
        saving::start(node, Requester::Nobody);
        call.reply.simple("Background saving scheduled");
    } else {
        saving::start(node, Requester::UntilBegun(waiting::defer_reply(session, node)));
    }
    Ok(())
}

fn lastsave(call: &mut Call, _: &mut Shard) -> Result {
    call.reply.integer(saving::SAVES.lock().saved_at.0.as_secs());
    Ok(())
}

fn bgrewriteaof(call: &mut Call, shard: &mut Shard) -> Result {
    let persistence = &shard.node.persistence;
    let is_later = persistence.is_snapshotting() || !call.caller.may_block();
    let mut log = persistence.aof();
    if log.rewrites.is_running() {
        return Err(Error::plain("Background append only file rewriting already in progress"));
    }
    log.is_rewrite_wanted = true;
    persistence.wake();
    let state = if is_later { "scheduled" } else { "started" };
    call.reply.simple(format!("Background append only file rewriting {state}"));
    Ok(())
}

/// `DEBUG RELOAD [NOSAVE]`
pub(crate) fn debug_reload(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let mut options = call.args.options(2);
    let saves = !options.take("NOSAVE");
    options.finish()?;
    require_own_turn(call)?;
    let (node, client) = (shard.node, waiting::defer_reply(session, shard.node));
    barrier::quiesce(node, move |shard, db| {
        let saved = if saves { saving::save_while_held(node, db) } else { Ok(()) };
        let staged = saved.and_then(|()| loading::read_file(node, &snapshot_path(&node.config())));
        let outcome = staged.map(|staged| {
            staged.install(shard, db);
            batch::publish_job(shard, db);
            saving::count_as_saved(node);
        });
        answer(client, outcome);
    });
    Ok(())
}

/// `DEBUG LOADAOF`
pub(crate) fn debug_loadaof(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    require_own_turn(call)?;
    let node = shard.node;
    if !shard.view.config.appendonly || shard.view.status.is_replica {
        return Err(Error::plain("DEBUG LOADAOF needs a master with appendonly yes"));
    }
    if node.update_status(|status| std::mem::replace(&mut status.is_loading, true)) {
        return Err(Error::coded("LOADING Redis is loading the dataset in memory"));
    }
    let client = waiting::defer_reply(session, node);
    let finish = move |outcome| {
        node.update_status(|status| status.is_loading = false);
        answer(client, outcome);
    };
    let finish_later = finish.clone();
    if let Err(error) = crate::base::threads::spawn("load", move || finish_later(reload_log(node))) {
        finish(Err(error.to_string()));
    }
    Ok(())
}

fn reload_log(node: &'static Node) -> std::result::Result<(), String> {
    barrier::with_all_shards(node, |_, _| {});
    stopping::wait_until(std::time::Duration::MAX, || !node.persistence.aof().rewrites.is_running());
    stopping::flush_log(node)?;
    barrier::with_all_shards(node, |shard, db| Staged::default().install(shard, db));
    replay::load_log(node, &Folder::of(&node.config())).map(drop)
}

fn answer(client: DeferredReply, outcome: std::result::Result<(), String>) {
    client.finish(|reply| outcome.map(|()| reply.ok()).map_err(Error::plain));
}

fn require_own_turn(call: &Call) -> Result {
    call.caller.may_block().then_some(()).ok_or(Error::plain("Command not allowed inside a transaction"))
}
