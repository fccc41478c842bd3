//! Moves a connection to the core that owns most of what it asks for.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::connection::{Connection, Stall};
use super::pushes::Push;
use super::shard::Message;
use super::{ReplyMode, Shard};
use crate::command::{CallerFlags, ClientRef};
use crate::runtime::{SocketId, Stream};
use crate::store::{Db, ShardId};

/// The lead that a core needs at first. It doubles with each try, so that no client is moved to and fro.
const FIRST_LEAD: u32 = 1024;
const MOST_DOUBLINGS: u8 = 5;
/// A connection that has not come to rest by then is read from again: its client may be waiting for that.
const PATIENCE: Duration = Duration::from_millis(50);

/// These tie a connection to its core.
const TIED: CallerFlags = CallerFlags::SUBSCRIBED
    .union(CallerFlags::MONITORING)
    .union(CallerFlags::REPLAYED)
    .union(CallerFlags::REPLICA)
    .union(CallerFlags::IMPORTS)
    .union(CallerFlags::BY_CORE_PORT);

/// A running vote, in which a core gains a lead only with over two thirds of the requests.
#[derive(Default)]
pub(super) struct Affinity {
    favourite: ShardId,
    lead: u32,
    tries: u8,
    destination: Option<ShardId>,
}

impl Affinity {
    #[inline(always)]
    pub fn note(&mut self, owner: ShardId) {
        self.favourite = std::hint::select_unpredictable(self.lead == 0, owner, self.favourite);
        let (gained, lost) = ((self.lead + 1).min(self.needed()), self.lead.saturating_sub(2));
        self.lead = std::hint::select_unpredictable(owner == self.favourite, gained, lost);
    }

    /// Whether there is a move to think about or to finish.
    #[inline]
    pub fn is_restless(&self, home: ShardId) -> bool {
        self.destination.is_some() || self.favourite != home && self.lead >= self.needed()
    }

    #[inline(always)]
    fn needed(&self) -> u32 {
        FIRST_LEAD << self.tries
    }
}

impl Shard {
    /// Takes the next step in a restless connection's move. Says whether it is leaving, and must not be read from.
    #[cold]
    pub(super) fn try_to_move(&mut self, id: SocketId) -> bool {
        let (node, seat) = (self.node, &mut self.seats[id as usize]);
        let Some(connection) = &mut seat.connection else { return false };
        let is_free = self.view.config.move_connections && !seat.is_deaf && connection.is_free_to_move();
        let is_at_rest = !seat.is_woken && seat.late_pushes.is_empty() && connection.is_at_rest();
        let (client, affinity) = (connection.session.caller.client, &mut connection.affinity);
        let is_new = affinity.destination.is_none();
        if is_new {
            // Sockets cost more than forwarding does, so a core that has its share of them gets no more.
            let clients = node.shards[affinity.favourite.index()].stats.clients.load(Relaxed);
            let has_room = clients <= (node.client_count() / node.shards.len() * 5 / 4).max(1);
            (affinity.lead, affinity.destination) = (0, has_room.then_some(affinity.favourite));
        }
        affinity.destination.take_if(|_| !is_free);
        let Some(destination) = affinity.destination else { return false };
        if is_new {
            affinity.tries = (affinity.tries + 1).min(MOST_DOUBLINGS);
            self.after(PATIENCE, move |shard, _| {
                if let Some(connection) = shard.connection_mut(client) {
                    connection.affinity.destination = None;
                    shard.flush_later(id);
                }
            });
        }
        self.ring.set_receiving(id, false);
        if is_at_rest && let Some(stream) = self.ring.remove(id) {
            let mut connection = self.seats[id as usize].connection.take().expect("it was just looked at");
            connection.affinity.destination = None;
            connection.counted.replace(Default::default(), self.stats);
            // In this order the node never has fewer clients than it counts.
            node.shards[destination.index()].stats.clients.fetch_add(1, Relaxed);
            self.stats.clients.fetch_sub(1, Relaxed);
            self.stats.connections_moved.add(1);
            node.shards[destination.index()].inbox.send(Message::TakeIn(stream, connection));
        }
        true
    }

    /// Whatever was meant for the connection on its way here has missed it, and is made up for.
    pub(super) fn take_in(&mut self, db: &mut Db, stream: Stream, mut connection: Box<Connection>) {
        let index = self.ring.add(stream);
        let client = ClientRef { shard: self.id, index, ..connection.session.caller.client };
        let (card, is_listed) = self.node.clients.relocate(&connection.session.card, client);
        let takes_invalidations = card.takes_invalidations.load(Relaxed);
        (connection.session.card, connection.session.caller.client) = (card, client);
        self.seat(index, connection);
        self.flush_later(index);
        if !is_listed {
            return self.disconnect(db, client);
        }
        self.review_session(db, index as usize);
        if takes_invalidations {
            self.push(db, client, &Push::Invalidation(None), None);
        }
    }
}

impl Connection {
    fn is_free_to_move(&self) -> bool {
        let session = &self.session;
        !session.caller.flags.intersects(TIED)
            && session.tracking.is_none()
            && session.announced.is_none()
            && session.reply_mode == ReplyMode::On
            && !session.card.takes_invalidations.load(Relaxed)
            && !matches!(self.stall, Stall::Blocked(..) | Stall::Parked(_) | Stall::Paused)
    }

    fn is_at_rest(&self) -> bool {
        self.can_proceed() && self.awaited.is_empty() && self.output.is_empty() && self.held.is_none()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_core_with_over_two_thirds_of_the_requests_attracts_a_connection() {
        let moves_with = |pattern: &[u8]| {
            let mut affinity = Affinity::default();
            pattern.iter().cycle().take(100_000).any(|&owner| {
                affinity.note(ShardId(owner));
                affinity.is_restless(ShardId(0))
            })
        };
        assert!(moves_with(&[1]) && moves_with(&[2, 1, 1, 1]) && moves_with(&[0, 1, 1, 1]));
        assert!(
            !moves_with(&[0]) && !moves_with(&[0, 1]) && !moves_with(&[1, 1, 0]) && !moves_with(&[1, 2, 3])
        );
    }
}
