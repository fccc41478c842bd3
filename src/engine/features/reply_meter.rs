//! Applies the limits on clients to replies that a shard makes for another core's connections.
//!
//! That core sees such replies only when all of a turn's are back, by when they could have taken any amount of memory.

use std::sync::atomic::Ordering::Relaxed;

use super::client_memory;
use crate::command::{Caller, CallerFlags, Flags};
use crate::engine::connection::request::Request;
use crate::engine::context::Shard;
use crate::engine::mesh::charges::Charges;
use crate::engine::state::view::{OutputLimit, View};
use crate::resp::{Mark, Reply};
use crate::store::Db;

/// A client's replies are added to its account in amounts of at least this much.
const CHARGE_BYTES: usize = 16 * 1024;

/// Follows the replies to one client's run of requests in a batch.
#[derive(Default)]
pub(crate) struct ReplyMeter {
    caller: Option<Caller>,
    /// Where the run begins: the index of its first request, and the place and length of the replies before it.
    start: (usize, Mark, usize),
    charged_bytes: usize,
    ceiling: Option<(usize, OutputLimit)>,
    is_cut_off: bool,
}

impl ReplyMeter {
    #[inline]
    pub fn if_limited(view: &View) -> Option<ReplyMeter> {
        let is_limited =
            view.client_memory_limit != 0 || view.config.client_output_buffer_limit.normal.hard != 0;
        is_limited.then(ReplyMeter::default)
    }

    /// Call before each request. Says whether it is to run: a client that is cut off still has its writes run, since
    /// later ones may have run on other shards.
    pub fn begin(
        &mut self,
        view: &View,
        caller: &Caller,
        request: Request,
        index: usize,
        replies: &mut Reply,
    ) -> bool {
        if self.caller.is_none_or(|current| current.client != caller.client) {
            let limits = &view.config.client_output_buffer_limit;
            let hard_limit = match caller.flags {
                flags if flags.intersects(CallerFlags::REPLICA | CallerFlags::REPLAYED) => 0,
                flags if flags.contains(CallerFlags::SUBSCRIBED) => limits.pubsub.hard,
                _ => limits.normal.hard,
            };
            *self = ReplyMeter {
                caller: Some(*caller),
                start: (index, replies.mark(), replies.len()),
                ceiling: Some(view.reply_ceiling(hard_limit, caller.flags)).filter(|(bytes, _)| *bytes != 0),
                ..ReplyMeter::default()
            };
        }
        replies.set_ceiling(self.ceiling.map_or(0, |(bytes, _)| self.start.2.saturating_add(bytes)));
        !(self.is_cut_off && request.command.flags.contains(Flags::READONLY))
    }

    /// Call after each request, whose reply ends at the last of `reply_ends`.
    pub fn end(
        &mut self,
        shard: &Shard,
        replies: &mut Reply,
        reply_ends: &mut [Mark],
        charges: &mut Charges,
    ) {
        let is_incomplete = replies.lift_ceiling();
        let Some((caller, (ceiling, limit))) = self.caller.zip(self.ceiling) else { return };
        let (first, start, len_before) = self.start;
        let bytes = replies.len() - len_before;
        if self.is_cut_off {
            replies.truncate(start);
            return reply_ends.last_mut().into_iter().for_each(|end| *end = start);
        }
        let verdict = if is_incomplete || bytes >= ceiling {
            Err(Some(limit))
        } else if bytes - self.charged_bytes >= CHARGE_BYTES {
            self.charge(shard, &caller, bytes, charges)
        } else {
            Ok(())
        };
        if let Err(limit) = verdict {
            self.is_cut_off = true;
            replies.truncate(start);
            reply_ends[first..].fill(start);
            charges.cut_off(caller.client, limit);
        }
    }

    /// Adds the replies so far to the client's account. Fails if the client is to be closed.
    fn charge(
        &mut self,
        shard: &Shard,
        caller: &Caller,
        bytes: usize,
        charges: &mut Charges,
    ) -> Result<(), Option<OutputLimit>> {
        let (node, uncharged) = (shard.node, bytes - std::mem::replace(&mut self.charged_bytes, bytes));
        let Some(limit) = shard.view.memory_limit_for(caller.flags) else { return Ok(()) };
        charges.add(&node.clients, node.clients.get(caller.client.id).ok_or(None)?, uncharged);
        client_memory::choose_clients_to_evict(node, limit, |client| {
            client_memory::evict_client(shard, client)
        });
        node.clients.get(caller.client.id).ok_or(None)?;
        // The replies of clients that were evicted for this one's sake stay until their batches are back.
        let is_far_over = node.clients.remote_bytes.load(Relaxed) / 2 > limit;
        if is_far_over { Err(Some(OutputLimit::MaxmemoryClients)) } else { Ok(()) }
    }
}

/// Closes the clients whose replies were dropped from a batch. Call it before any reply of the batch is collected.
#[inline]
pub(crate) fn close_cut_off_clients(shard: &mut Shard, db: &mut Db, charges: &Charges) {
    for &(client, limit) in charges.cut_off_clients() {
        let is_open = !shard.clients.sockets[client.index].is_write_closed
            && shard.node.clients.remove(client.id).is_some();
        limit
            .filter(|_| is_open)
            .into_iter()
            .for_each(|limit| client_memory::note_over_limit(shard, client, limit));
        client_memory::drop_output(shard, db, client);
    }
}
