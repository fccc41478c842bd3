//! The short way for most requests: a command on one key, from an ordinary client, with nothing unusual going on.
//!
//! It does just what the general way in `dispatch` would do for them. On any doubt it does nothing, and the
//! request goes that way instead.

use std::sync::atomic::Ordering::Relaxed;

use super::{execute, forward};
use crate::acl::UserId;
use crate::command::{CallerFlags, Flags};
use crate::engine::connection::Connection;
use crate::engine::connection::request::Request;
use crate::engine::connection::session::{LastWrite, ReplyMode};
use crate::engine::context::Shard;
use crate::engine::features::{after_command, balancer, eviction};
use crate::engine::state::eviction::Pressure;
use crate::store::Db;

const UNUSUAL: CallerFlags = CallerFlags::ASKING
    .union(CallerFlags::CACHING)
    .union(CallerFlags::SUBSCRIBED)
    .union(CallerFlags::MONITORING)
    .union(CallerFlags::REPLAYED)
    .union(CallerFlags::IMPORTS)
    .union(CallerFlags::REPLICA);

/// Only the general way keeps a single reply within the client's output limit.
const MOST_ARGS: usize = 128;

/// It stays so for as long as the connection's requests go the short way.
#[inline]
pub(crate) fn is_ordinary(shard: &Shard, connection: &Connection) -> bool {
    let session = &connection.session;
    let is_unrestricted = match session.caller.user {
        UserId::DEFAULT => shard.view.is_default_user_unrestricted,
        user => shard.view.users.by_id(user).is_some_and(|user| user.is_unrestricted()),
    };
    is_unrestricted
        && connection.can_proceed()
        && session.is_authenticated
        && !session.caller.flags.intersects(UNUSUAL)
        && session.transaction.is_none()
        && session.reply_mode == ReplyMode::On
        && !(shard.view.is_restricted || shard.view.is_observed || shard.gate.is_congested)
}

/// Runs or forwards an ordinary connection's request if it can. Says whether it did.
#[inline(always)]
pub(crate) fn take_express(
    shard: &mut Shard,
    db: &mut Db,
    connection: &mut Connection,
    request: Request,
) -> bool {
    let Request { command, hashed_key: Some(hashed_key), .. } = request else { return false };
    let (flags, slot) = (command.flags, hashed_key.slot);
    if !command.is_plain
        || request.args.count() > MOST_ARGS
        || shard.view.generation != shard.node.published.generation.get()
        || shard.has_pending_pushes()
        || flags.contains(Flags::WRITE) && shard.node.clients.spanning_waiters.wait_on(slot)
        || shard.view.memory_limit.is_some()
            && flags.contains(Flags::DENYOOM)
            && eviction::memory_pressure(shard, db) != Pressure::Bearable
    {
        return false;
    }
    let (owner, topology) = (shard.view.placement.owner(slot), shard.view.topology.as_ref());
    let (is_next, is_clustered) = (connection.awaited.is_empty(), topology.is_some());
    let is_here = is_next && shard.mesh.held.contains(owner);
    let can_go = match is_here {
        true => topology.is_none_or(|topology| topology.serves(slot) && !shard.gate.fence.is_closed()),
        false => forward::may_forward(shard, connection, request),
    };
    if !can_go {
        return false;
    }

    connection.session.info.last_command.store(command.id, Relaxed);
    connection.has_used_data = true;
    connection.has_written |= is_clustered && !flags.contains(Flags::READONLY);
    if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
        connection.session.last_write = LastWrite::Recent;
    }
    connection.affinity.note(owner);
    balancer::sample_load(shard, || Some(slot));
    if is_here {
        connection.is_logged_here |= flags.intersects(shard.view.logged_flags);
        execute::execute_inline(shard, db, request, &connection.session.caller, &mut connection.output, None);
        after_command::after_command(shard, db);
    } else {
        forward::forward(shard, connection, owner, request, is_clustered.then_some(slot));
    }
    true
}
