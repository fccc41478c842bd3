//! Carries what clients are sent unasked (messages, invalidations, `MONITOR` lines) to their cores and outputs.
//!
//! A letter is in its mailbox before the reply to the command that caused it leaves, and a core empties its
//! mailbox before it runs newly received requests. So a client never sees a reply ahead of an earlier push.

use std::collections::HashSet;

use bytes::Bytes;

use super::client_memory::OutputLimit;
use super::connection::Connection;
use super::pubsub::{Kind, Subscribers};
use super::{Node, Session, Shard};
use crate::command::{CallerFlags, ClientRef};
use crate::replication::LogTicket;
use crate::resp::Reply;
use crate::store::{Db, ShardId};

pub(super) type ClientSet = HashSet<ClientRef, foldhash::fast::RandomState>;

pub(super) enum Letter {
    To(ClientRef, Push),
    ToSubscribers(Kind, Bytes, Push),
    ToMonitors(Push),
}

#[derive(Clone)]
pub(super) enum Push {
    /// A pub/sub message: how many elements it has, and their encoding.
    Message(u8, Bytes),
    /// An encoded array of keys, or none for all keys.
    Invalidation(Option<Bytes>),
    /// The client with this id, to which invalidations were redirected, has gone.
    RedirectBroken(u64),
    MonitorLine(Bytes),
}

/// Those of a core's clients that letters can name as a group.
#[derive(Default)]
pub(super) struct Audience {
    pub subscribers: Subscribers,
    pub monitors: ClientSet,
}

/// Pushes for a connection that is running a command or is owed replies. An invalidation that overtook the reply
/// which it is about would leave a stale value in the client's cache for good.
#[derive(Default)]
pub(super) struct LatePushes {
    pushes: Vec<(ClientRef, Push, Option<LogTicket>)>,
    bytes: usize,
}

impl LatePushes {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.pushes.is_empty()
    }

    #[inline]
    pub fn byte_len(&self) -> usize {
        self.bytes
    }

    /// Moves them to the output, unless the connection is still owed replies.
    #[inline]
    pub fn release(&mut self, connection: &mut Connection) {
        if !self.is_empty() && !connection.is_owed_replies() {
            let client = connection.session.caller.client;
            for (_, push, cause) in std::mem::take(self).pushes.iter().filter(|(to, ..)| *to == client) {
                push.write(&connection.session, &mut connection.output);
                cause.iter().for_each(|ticket| connection.revealed.add(ticket));
            }
        }
    }
}

impl Push {
    fn byte_len(&self) -> usize {
        match self {
            Push::Message(_, bytes) | Push::Invalidation(Some(bytes)) | Push::MonitorLine(bytes) => {
                bytes.len()
            }
            Push::Invalidation(None) | Push::RedirectBroken(_) => size_of::<Push>(),
        }
    }

    /// Writes nothing for a client that would take it for a reply.
    fn write(&self, session: &Session, output: &mut Reply) {
        output.protocol = session.caller.protocol;
        let flags = session.caller.flags;
        match self {
            Push::MonitorLine(line) if flags.contains(CallerFlags::MONITORING) => output.raw_shared(line),
            Push::Message(len, elements) if output.is_resp3() || flags.contains(CallerFlags::SUBSCRIBED) => {
                output.push(usize::from(*len));
                output.raw_shared(elements);
            }
            Push::Invalidation(keys) if output.is_resp3() || flags.contains(CallerFlags::SUBSCRIBED) => {
                let words: &[&str] =
                    if output.is_resp3() { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
                output.push(words.len() + 1);
                words.iter().for_each(|word| output.bulk(word));
                match keys {
                    Some(keys) => output.raw_shared(keys),
                    None => output.null(),
                }
            }
            Push::RedirectBroken(id) if output.is_resp3() => {
                output.push(2);
                output.bulk("tracking-redir-broken");
                output.integer(*id);
            }
            _ => {}
        }
    }
}

impl Node {
    pub(super) fn send_letter(&self, shard: ShardId, letter: Letter) {
        let (Letter::To(_, push) | Letter::ToSubscribers(_, _, push) | Letter::ToMonitors(push)) = &letter;
        let bytes = push.byte_len();
        if self.shards[shard.index()].letters.put(
            (letter, super::tickets::push_cause()),
            bytes,
            &self.congestion,
        ) {
            self.wake(shard);
        }
    }
}

impl Shard {
    #[inline]
    pub(super) fn has_letters(&self) -> bool {
        self.node.shards[self.id.index()].letters.has_mail()
    }

    #[cold]
    pub(super) fn deliver_letters(&mut self, db: &mut Db) {
        let batch = self.node.shards[self.id.index()].letters.take(&self.node.congestion);
        if batch.was_congested() {
            self.node.wake_all();
        }
        let audience = std::mem::take(&mut self.audience);
        for (letter, cause) in &batch.items {
            let (clients, push) = match letter {
                Letter::To(client, push) => {
                    self.push(db, *client, push, cause.as_ref());
                    continue;
                }
                Letter::ToSubscribers(kind, name, push) => (audience.subscribers.of(*kind, name), push),
                Letter::ToMonitors(push) => (Some(&audience.monitors), push),
            };
            clients.into_iter().flatten().for_each(|&client| self.push(db, client, push, cause.as_ref()));
        }
        self.audience = audience;
        if batch.dropped > 0 {
            tracing::warn!(
                "shard {} fell too far behind with pushes; closing the clients that wait for any",
                self.id
            );
            self.disconnect_listeners(db);
        }
    }

    /// Whether the connection's next request may go to another shard before the earlier ones are answered.
    #[inline]
    pub(super) fn may_run_ahead(&self, connection: &Connection) -> bool {
        self.seats[connection.session.caller.client.index as usize].late_pushes.is_empty()
            && self.view.status.monitored.is_empty()
    }

    /// A push with a `cause` leaves only once that ticket is on disk.
    pub(super) fn push(&mut self, db: &mut Db, client: ClientRef, push: &Push, cause: Option<&LogTicket>) {
        let Some(seat) = self.seats.get_mut(client.index as usize).filter(|seat| !seat.is_deaf) else {
            return;
        };
        match seat.connection.as_deref_mut() {
            Some(connection) if connection.session.caller.client != client => return,
            Some(connection) if !connection.is_owed_replies() && seat.late_pushes.is_empty() => {
                push.write(&connection.session, &mut connection.output);
                cause.into_iter().for_each(|ticket| connection.revealed.add(ticket));
            }
            _ => {
                seat.late_pushes.bytes += push.byte_len();
                seat.late_pushes.pushes.push((client, push.clone(), cause.cloned()));
            }
        }
        // One batch, copied to many clients, must not grow far past their limits before it is flushed.
        if let Some(connection) = &seat.connection {
            let limit = self.view.output_limit(&connection.session).hard;
            if limit != 0 && connection.output.len() + seat.late_pushes.bytes >= limit {
                self.note_over_limit(client, OutputLimit::OutputBuffer);
                self.disconnect(db, client);
            }
        }
        self.flush_later(client.index);
        if self.view.client_memory_limit != 0 {
            self.check_growing_client(db, client.index);
        }
    }

    /// A closed connection is the only way to tell a client that it has missed something.
    fn disconnect_listeners(&mut self, db: &mut Db) {
        let listens = CallerFlags::SUBSCRIBED | CallerFlags::MONITORING;
        let sessions = self.seats.iter().filter_map(|seat| Some(&seat.connection.as_ref()?.session));
        let listeners = sessions.filter(|it| it.caller.flags.intersects(listens) || it.tracking.is_some());
        for client in listeners.map(|session| session.caller.client).collect::<Vec<_>>() {
            self.disconnect(db, client);
        }
    }
}
