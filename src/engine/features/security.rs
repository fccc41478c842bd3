//! Who a client is and what it may do: the node's users, and the checks that use them.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;

use super::{addresses, disconnect};
use crate::acl::{
    Context, DEFAULT_USER, Log, Reason, Refusal, Rulebook, Selection, UserId, Users, Violation,
};
use crate::base::words;
use crate::command;
use crate::command::{Args, Caller, CallerFlags, ClientRef, Error, Registry, Result};
use crate::config;
use crate::config::{ChannelDefault, Config, Origin};
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::connection::transaction::Transaction;
use crate::engine::context::{Node, Shard};
use crate::runtime::{SocketId, clock};
use crate::store::{Db, DbIndex};

const PROTECTED_MODE: &str = "DENIED Ringshard is running in protected mode: it has no password, so it serves only \
    clients on its own host. Set a password with requirepass or an ACL or, if the network is trusted, set \
    protected-mode to no, in the configuration or with CONFIG SET from that host.";

pub fn rulebook<'a>(config: &Config, commands: &'a Registry) -> Rulebook<'a> {
    Rulebook { commands, all_channels: config.acl_pubsub_default == ChannelDefault::AllChannels }
}

/// The users that the configuration or its ACL file defines, or all mistakes in them.
pub fn load_users(config: &Config, commands: &Registry) -> std::result::Result<Users, Vec<config::Error>> {
    let rulebook = rulebook(config, commands);
    let mut users = match &config.aclfile {
        Some(path) => read_acl_file(&config.dir, path, rulebook)?,
        None => Users::read_lines(&config.source.user_lines, rulebook)?,
    };
    // Redis would let a `nopass` default user silently cancel the password.
    if config.requirepass.is_some() && users.default_user().accepts_any_password() {
        users.require_password(config.requirepass.as_deref(), rulebook);
    }
    Ok(users)
}

pub(crate) fn read_acl_file(
    dir: &Path,
    path: &Path,
    rulebook: Rulebook,
) -> std::result::Result<Users, Vec<config::Error>> {
    let unreadable = |cause| {
        vec![config::Error::Invalid(crate::process::explain("read aclfile", path, cause).to_string())]
    };
    let text = config::read_text(&dir.join(path)).map_err(unreadable)?;
    let located =
        |(line, reason)| config::Error::Line { origin: Origin::File { path: path.into(), line }, reason };
    Users::read_file(&text, rulebook).map_err(|mistakes| mistakes.into_iter().map(located).collect())
}

/// Changes the users, and closes the connections that the change leaves without rights.
pub(crate) fn update_users<R>(node: &Node, change: impl FnOnce(&mut Users, Rulebook) -> R) -> R {
    let rulebook = rulebook(&node.config(), &node.commands);
    let result = node.published.users.update(|users| change(users, rulebook));
    node.announce_change();
    node.all_shards().iter().for_each(|shard| node.post(shard, review_sessions));
    result
}

/// Writes the settings and users, and a sentinel's lines, to the configuration file. Blocks on the disk.
pub(crate) fn rewrite_config(node: &Node, sentinel_lines: &[String]) -> io::Result<()> {
    let _one_at_a_time = node.published.file_lock.lock();
    let config = node.config();
    let mut user_lines =
        if config.aclfile.is_some() { Vec::new() } else { node.published.users.get().to_lines() };
    // While `requirepass` says all there is to say, editing it in the file should go on working.
    if !config.source.user_lines.iter().any(|line| line.words[0] == DEFAULT_USER) && !user_lines.is_empty() {
        let rulebook = rulebook(&config, &node.commands);
        let mut implied = Users::from_lines(&[], rulebook).map_err(io::Error::other)?;
        implied.require_password(config.requirepass.as_deref(), rulebook);
        let implied = implied.to_lines();
        user_lines.retain(|line| !implied.contains(line));
    }
    // An included file is not rewritten, and would bring a deleted user back.
    let included =
        config.source.user_lines.iter().filter(|line| line.origin.path() != config.source.file.as_deref());
    // Redis refuses a user that is defined twice, so one that is still as included is not repeated.
    let in_files: Vec<_> = included.clone().filter(|line| line.origin.path().is_some()).cloned().collect();
    if let Ok(as_included) = Users::from_lines(&in_files, rulebook(&config, &node.commands)) {
        let unchanged: Vec<_> = (as_included.iter().zip(as_included.to_lines()))
            .filter(|(user, _)| in_files.iter().any(|line| line.words[0] == user.name()))
            .map(|(_, line)| line)
            .collect();
        user_lines.retain(|line| !unchanged.contains(line));
    }
    let users = node.published.users.get();
    let deleted: BTreeSet<_> =
        included.map(|line| &line.words[0]).filter(|name| users.get(name).is_none()).collect();
    user_lines.extend(deleted.into_iter().map(|name| format!("user {} reset", words::quote_if_needed(name))));
    config.rewrite(&[("user", &user_lines), ("sentinel", sentinel_lines)])
}

/// Checks the caller's ACL. Scripts call this for each of their commands, with `IN_SCRIPT` set.
#[inline]
pub(crate) fn authorize(shard: &Shard, caller: &Caller, request: Request) -> Result {
    if caller.user == UserId::DEFAULT && shard.view.is_default_user_unrestricted {
        return Ok(());
    }
    authorize_by_rules(shard, caller, request, false)
}

/// As [`authorize`], for a command that comes after `MULTI`.
pub(crate) fn authorize_queued(
    shard: &Shard,
    caller: &Caller,
    transaction: &Transaction,
    request: Request,
) -> Result {
    let selected = transaction.selected().filter(|&db| usize::from(db) < shard.view.config.database_count());
    authorize_by_rules(shard, &Caller { db: selected.unwrap_or(caller.db), ..*caller }, request, true)
}

pub(crate) fn selection(shard: &Shard, db: DbIndex) -> Selection {
    Selection { db, count: shard.view.config.database_count() }
}

fn authorize_by_rules(
    shard: &Shard,
    caller: &Caller,
    Request { command, args, .. }: Request,
    is_queued: bool,
) -> Result {
    if caller.flags.contains(CallerFlags::REPLAYED) {
        return Ok(());
    }
    let user =
        shard.view.users.by_id(caller.user).ok_or(Error::Coded(b"NOPERM The user was deleted".into()))?;
    if user.is_unrestricted() {
        return Ok(());
    }
    let selection = selection(shard, caller.db);
    let Err(violation) = user.check_in(selection, command, args) else {
        return match command::sort_option_reading_any_key(command, args) {
            Some(option) if !user.reads_every_key_in(selection, command, args) => Err(Error::plain(format!(
                "{option} option of SORT denied due to insufficient ACL permissions."
            ))),
            _ => Ok(()),
        };
    };
    let (context, prefix) = if caller.flags.contains(CallerFlags::IN_SCRIPT) {
        (Context::Script, "ERR ACL failure in script: ")
    } else if caller.flags.contains(CallerFlags::IN_TRANSACTION) {
        let prefix = "NOPERM ACLs rules changed between the moment the transaction was accumulated and the \
            EXEC call. This command is no longer allowed for the following reason: ";
        (Context::Transaction, prefix)
    } else {
        (Context::TopLevel, "NOPERM ")
    };
    let refusal = Refusal {
        reason: if let Violation::Other(denial) = violation { denial.into() } else { Reason::Key },
        context: if is_queued { Context::Transaction } else { context },
        object: violation.object(command, args).to_vec(),
        user: user.name().into(),
    };
    log_refusal(shard, caller.client, refusal, matches!(violation, Violation::Database(_)));
    let reason = match context {
        Context::Transaction => violation.in_general().into(),
        Context::TopLevel | Context::Script => violation.brief(user, command, args),
    };
    Err(Error::quoting(prefix, &reason, ""))
}

/// Makes the session this user's, if the password is right.
pub(crate) fn authenticate(shard: &Shard, session: &mut Session, name: &[u8], password: &[u8]) -> Result {
    let Some(user) = shard.view.users.get(name).filter(|user| user.accepts(password)) else {
        let context = if session.transaction.is_some() { Context::Transaction } else { Context::TopLevel };
        let refusal = Refusal { reason: Reason::Auth, context, object: "AUTH".into(), user: name.into() };
        log_refusal(shard, session.caller.client, refusal, false);
        return Err(Error::coded("WRONGPASS invalid username-password pair or user is disabled."));
    };
    session.caller.user = user.id();
    session.is_authenticated = true;
    Ok(())
}

/// Gives a client that has just connected its first rights, or turns it away in protected mode.
pub(crate) fn screen(shard: &mut Shard, client: ClientRef) {
    let default_user = shard.view.users.default_user();
    let is_open = default_user.is_open();
    let serves_only_local = shard.view.config.protected_mode && is_open;
    let Some(connection) = shard.connection_mut(client) else { return };
    connection.session.is_authenticated = is_open;
    if serves_only_local && !connection.session.is_local() {
        connection.output.error(PROTECTED_MODE);
        connection.session.is_quitting = true;
        shard.stats.connections_rejected.add_shared(1);
        shard.flush_later(client.index);
    }
}

fn log_refusal(shard: &Shard, client: ClientRef, refusal: Refusal, is_about_database: bool) {
    let client =
        shard.node.clients.get(client.id).map(|info| addresses::describe_client(shard, &info).into_bytes());
    let max_len = shard.view.config.acllog_max_len;
    let record = if is_about_database { Log::record_database } else { Log::record };
    record(
        &mut shard.node.diagnostics.acl_log.lock(),
        refusal,
        client.unwrap_or_default(),
        clock::unix_ms(),
        max_len,
    );
}

fn review_sessions(shard: &mut Shard, db: &mut Db) {
    shard.renew_view(db);
    shard.clients.sockets.ids().for_each(|id| review_session(shard, db, id));
}

pub(crate) fn review_session(shard: &mut Shard, db: &mut Db, id: SocketId) {
    let Some(connection) = &shard.clients.sockets[id].connection else { return };
    let (session, users) = (&connection.session, &shard.view.users);
    // A client that deleted its own user is leaving already, with its reply.
    let user = users.by_id(session.caller.user);
    if user.is_none_or(|user| !session.may_stay_subscribed(user)) && !session.is_quitting {
        let client = session.caller.client;
        disconnect::disconnect(shard, db, client);
    }
}

/// Whether a request is a line of HTTP. The lines after it, which a web page can choose, would run as inline commands.
pub(crate) fn is_http(args: Args) -> bool {
    args.is(0, "post") || args.is(0, "host:")
}
