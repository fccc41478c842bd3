//! The short way for most requests: a command on one key, from an ordinary client, with nothing unusual going on.
//!
//! It does just what the general way in `dispatch` would do for them. On any doubt it does nothing, and the
//! request goes that way instead.

use std::sync::atomic::Ordering::Relaxed;

use super::connection::Connection;
use super::eviction::Pressure;
use super::replication::LastWrite;
use super::{ReplyMode, Request, Shard};
use crate::acl::UserId;
use crate::command::{CallerFlags, Flags};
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

impl Shard {
    /// It stays so for as long as the connection's requests go the short way.
    #[inline]
    pub(super) fn is_ordinary(&self, connection: &Connection) -> bool {
        let session = &connection.session;
        let is_unrestricted = match session.caller.user {
            UserId::DEFAULT => self.view.is_default_user_unrestricted,
            user => self.view.users.by_id(user).is_some_and(|user| user.is_unrestricted()),
        };
        is_unrestricted
            && connection.can_proceed()
            && session.is_authenticated
            && !session.caller.flags.intersects(UNUSUAL)
            && session.transaction.is_none()
            && session.reply_mode == ReplyMode::On
            && !(self.view.is_restricted || self.view.is_observed || self.is_congested)
    }

    /// Runs or forwards an ordinary connection's request if it can. Says whether it did.
    #[inline(always)]
    pub(super) fn take_express(
        &mut self,
        db: &mut Db,
        connection: &mut Connection,
        request: Request,
    ) -> bool {
        let Request { command, spot: Some(spot), .. } = request else { return false };
        let (flags, slot) = (command.flags, spot.slot);
        if !command.is_plain
            || request.args.count() > MOST_ARGS
            || self.view.generation != self.node.generation.get()
            || self.has_letters()
            || flags.contains(Flags::WRITE) && self.node.spanning_waiters.wait_on(slot)
            || self.view.memory_limit.is_some()
                && flags.contains(Flags::DENYOOM)
                && self.pressure(db) != Pressure::Bearable
        {
            return false;
        }
        let (owner, topology) = (self.view.placement.owner(slot), self.view.topology.as_ref());
        let (is_next, is_clustered) = (connection.awaited.is_empty(), topology.is_some());
        let is_here = is_next && self.in_hand.contains(owner);
        let can_go = match is_here {
            true => topology.is_none_or(|topology| topology.serves(slot) && !self.fence.is_closed),
            false => self.may_forward(connection, request),
        };
        if !can_go {
            return false;
        }

        connection.session.card.last_command.store(command.id, Relaxed);
        connection.has_used_data = true;
        connection.has_written |= is_clustered && !flags.contains(Flags::READONLY);
        if flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE) {
            connection.session.last_write = LastWrite::Recent;
        }
        connection.affinity.note(owner);
        self.sample_load(|| Some(slot));
        if is_here {
            connection.is_logged_here |= flags.intersects(self.view.logged_flags);
            self.execute_inline(db, request, &connection.session.caller, &mut connection.output, None);
            self.after_command(db);
        } else {
            self.forward(connection, owner, request, is_clustered.then_some(slot));
        }
        true
    }
}
