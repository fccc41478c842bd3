//! Sends requests to the shards that own their keys, one message per shard and turn, and collects the replies.

use std::sync::Arc;

use smallvec::SmallVec;

use super::connection::{Connection, Stall};
use super::shard::{Message, Ordered};
use super::{ReplyMode, Request, Shard};
use crate::command::{Args, Caller, CallerFlags, Find, Flags, Merge, Registered, Waiter};
use crate::number::parse_integer;
use crate::replication::Ticket;
use crate::resp::{Mark, Reply};
use crate::runtime::{Inbox, SocketId};
use crate::slot::Slot;
use crate::store::{Db, Effects, ShardId, ShardSet, Spot};

/// A part's buffers are used again up to this size.
const KEPT_BYTES: usize = 256 * 1024;
/// A connection with this much under way on other shards waits for their replies.
const MAX_AWAITED: usize = 4096;
const MAX_FORWARDED_BYTES: usize = 4 << 20;
/// Fewer where its output has a hard limit, since replies cannot be counted before they are back.
const MAX_AWAITED_IF_LIMITED: usize = 128;

/// One turn's requests for one shard. It comes back with their replies, and is then used again.
#[derive(Default)]
pub(super) struct Part {
    origin: ShardId,
    berth: u32,
    ticket: Option<Ticket>,
    orders: Vec<Order>,
    arg_bytes: Vec<u8>,
    arg_lens: Vec<usize>,
    /// Whether it has a piece of a command whose other pieces went to other shards.
    has_pieces: bool,
    /// The connections to wake when it is back.
    senders: Vec<SocketId>,
    replies: Reply,
    reply_ends: Vec<Mark>,
    waiters: Vec<(u32, Arc<Waiter>)>,
}

struct Order {
    command: &'static Registered,
    caller: Caller,
    spot: Option<Spot>,
    slot: Option<Slot>,
    arg_count: u32,
    step: u32,
}

/// Where a reply that a connection is owed will be.
#[derive(Clone, Copy)]
pub(super) struct Awaited {
    berth: u32,
    order: u32,
    /// For the first piece of a split command: how to merge, and how many pieces there are.
    merge: Option<(Merge, u32)>,
    is_muted: bool,
}

/// A part's place at its origin.
#[derive(Default)]
struct Berth {
    /// `None` while it is away.
    part: Option<Box<Part>>,
    is_answered: bool,
    uncollected: usize,
}

pub(super) struct Outbox {
    berths: Vec<Berth>,
    free: Vec<u32>,
    /// For each shard in `addressed`, the berth of the part being filled.
    filling: Box<[u32]>,
    addressed: ShardSet,
    step: u32,
    /// The master's stream, for those of its commands that are in the parts being filled.
    pub relayed: Effects,
}

impl Outbox {
    pub fn new(shards: usize) -> Outbox {
        let filling = vec![0; shards].into();
        Outbox {
            berths: Vec::new(),
            free: Vec::new(),
            filling,
            addressed: ShardSet::EMPTY,
            step: 0,
            relayed: Effects::default(),
        }
    }

    #[inline]
    fn add(
        &mut self,
        connection: &mut Connection,
        owner: ShardId,
        order: Order,
        args: &[&[u8]],
    ) -> &mut Part {
        if !self.addressed.contains(owner) {
            self.addressed.insert(owner);
            self.filling[owner.index()] = self.free.pop().unwrap_or_else(|| {
                self.berths.push(Berth { part: Some(Box::default()), ..Berth::default() });
                self.berths.len() as u32 - 1
            });
        }
        let berth = self.filling[owner.index()];
        let part =
            self.berths[berth as usize].part.as_mut().expect("a part stays in its berth until it is sent");
        let is_muted = connection.session.reply_mode != ReplyMode::On;
        connection.awaited.push_back(Awaited {
            berth,
            order: part.orders.len() as u32,
            merge: None,
            is_muted,
        });
        if part.senders.last() != Some(&order.caller.client.index) {
            part.senders.push(order.caller.client.index);
        }
        part.orders.push(order);
        for arg in args {
            connection.forwarded_bytes += arg.len();
            part.arg_bytes.extend_from_slice(arg);
            part.arg_lens.push(arg.len());
        }
        part
    }

    #[inline]
    fn answered(&self, awaited: &Awaited) -> Option<&Part> {
        let berth = &self.berths[awaited.berth as usize];
        berth.part.as_deref().filter(|_| berth.is_answered)
    }

    #[inline]
    fn collected(&mut self, awaited: Awaited) {
        let berth = &mut self.berths[awaited.berth as usize];
        berth.uncollected -= 1;
        if let Some(part) = berth.part.as_mut().filter(|_| berth.uncollected == 0) {
            part.clear();
            berth.is_answered = false;
            self.free.push(awaited.berth);
        }
    }
}

impl Part {
    #[inline]
    fn reply_range(&self, order: u32) -> (Mark, Mark) {
        let start =
            order.checked_sub(1).map_or(Mark::default(), |previous| self.reply_ends[previous as usize]);
        (start, self.reply_ends[order as usize])
    }

    fn clear(&mut self) {
        if self.arg_bytes.capacity() > KEPT_BYTES {
            *self = Part::default();
        }
        self.orders.clear();
        self.arg_bytes.clear();
        self.arg_lens.clear();
        self.has_pieces = false;
        self.replies.clear(KEPT_BYTES);
        self.reply_ends.clear();
        self.waiters.clear();
    }
}

impl Shard {
    /// Whether the connection's next request may be sent on its way now.
    #[inline]
    pub(super) fn may_forward(&self, connection: &Connection) -> bool {
        let awaited = connection.awaited.len();
        awaited < MAX_AWAITED
            && connection.forwarded_bytes < MAX_FORWARDED_BYTES
            && (awaited < MAX_AWAITED_IF_LIMITED || self.view.output_limit(&connection.session).hard == 0)
            && (awaited == 0 || self.may_run_ahead(connection))
    }

    #[inline]
    pub(super) fn forward(
        &mut self,
        connection: &mut Connection,
        owner: ShardId,
        request: Request,
        slot: Option<Slot>,
    ) {
        let Request { command, args, spot } = request;
        self.stats.forwarded.add(u64::from(owner != self.id));
        self.outbox.step += 1;
        let (caller, arg_count, step) = (connection.session.caller, args.count() as u32, self.outbox.step);
        let order = Order { command, caller, spot, slot, arg_count, step };
        self.outbox.add(connection, owner, order, args.0);
    }

    /// Sends each key, with the arguments that belong to it, as a command of its own. All of a turn's parts enter
    /// the shards' orders in one step, so the pieces take effect at one instant. Says whether it could be split.
    pub(super) fn forward_split(
        &mut self,
        connection: &mut Connection,
        request: Request,
        merge: Merge,
    ) -> bool {
        let Request { command, args, .. } = request;
        let Some(&Find::Range { step: stride, .. }) = command.keys.first().map(|spec| &spec.find) else {
            return false;
        };
        // In cluster mode the slot is checked once for the whole command.
        if !args.rest(1).len().is_multiple_of(stride)
            || self.view.config.cluster_enabled && !connection.session.is_replayed()
        {
            return false;
        }
        self.stats.forwarded.add(1);
        self.outbox.step += 1;
        let (mut caller, step, first) =
            (connection.session.caller, self.outbox.step, connection.awaited.len());
        for (index, piece) in args.rest(1).chunks(stride).enumerate() {
            let spot = Spot::of(piece[0]);
            let piece: SmallVec<[&[u8]; 3]> =
                [args.get(0)].into_iter().chain(piece.iter().copied()).collect();
            let arg_count = piece.len() as u32;
            caller.flags.set(CallerFlags::FURTHER_PIECE, index > 0);
            let order = Order { command, caller, spot: Some(spot), slot: None, arg_count, step };
            self.outbox.add(connection, self.view.placement.owner(spot.slot), order, &piece).has_pieces =
                true;
        }
        connection.awaited[first].merge = Some((merge, (connection.awaited.len() - first) as u32));
        true
    }

    /// Sends this turn's parts and requests for loans. Says whether any went to this shard itself.
    pub(super) fn send_outbox(&mut self) -> bool {
        let addressed = std::mem::take(&mut self.outbox.addressed);
        if !addressed.is_empty() {
            let (outbox, node) = (&mut self.outbox, self.node);
            let letters = addressed.iter().filter_map(|owner| {
                let index = outbox.filling[owner.index()];
                let berth = &mut outbox.berths[index as usize];
                let mut part = berth.part.take()?;
                (part.origin, part.berth, berth.uncollected) = (self.id, index, part.orders.len());
                Some((&node.shards[owner.index()].inbox, Message::Ordered(Ordered::Part(part))))
            });
            let relays = !outbox.relayed.is_empty();
            let mut ticket = None;
            Inbox::send_together(letters, |messages| {
                ticket = self
                    .view
                    .status
                    .is_logging
                    .then(|| node.log.issue(addressed.len() + usize::from(relays)));
                for message in messages {
                    if let Message::Ordered(Ordered::Part(part)) = message {
                        part.ticket = ticket;
                    }
                }
            });
            if let Some(ticket) = ticket.filter(|_| relays) {
                node.log.deliver(ticket, &mut outbox.relayed);
            }
            outbox.step = 0;
        }
        self.request_loans() | addressed.contains(self.id)
    }

    pub(super) fn run_part(&mut self, db: &mut Db, mut part: Box<Part>) {
        self.with_home(db, part.ticket, |shard, db| {
            let (mut bytes, mut lens) = (&part.arg_bytes[..], part.arg_lens.iter());
            let mut args = SmallVec::<[&[u8]; 16]>::new();
            for orders in part.orders.chunks(Db::PREFETCH_KEYS) {
                db.prefetch(orders.iter().filter_map(|order| Some((order.caller.db, order.spot?))));
                shard.stopwatch.read();
                for order in orders {
                    args.clear();
                    args.extend(
                        lens.by_ref()
                            .take(order.arg_count as usize)
                            .filter_map(|&len| bytes.split_off(..len)),
                    );
                    let request = Request { command: order.command, args: Args(&args), spot: order.spot };
                    let waiter = shard.run_order(db, order, request, &mut part.replies);
                    part.waiters.extend(waiter.map(|waiter| (part.reply_ends.len() as u32, waiter)));
                    part.reply_ends.push(part.replies.mark());
                }
            }
        });
        self.send_back(part);
    }

    #[inline]
    fn run_order(
        &mut self,
        db: &mut Db,
        order: &Order,
        request: Request,
        replies: &mut Reply,
    ) -> Option<Arc<Waiter>> {
        self.renew_view(db);
        if let Some(slot) = order.slot
            && let Err(error) = self.check_slot(db, slot, request, &order.caller, None)
        {
            self.write_rejection(Some(order.command), &error, replies);
            return None;
        }
        // The pieces of a split command cannot fail one by one.
        if self.view.memory_limit.is_some()
            && order.command.flags.contains(Flags::DENYOOM)
            && !matches!(order.command.reach, crate::command::Reach::EachKey(_))
            && !order.caller.flags.contains(CallerFlags::REPLAYED)
            && self.lacks_room(db)
        {
            self.write_rejection(Some(order.command), &super::eviction::out_of_memory(), replies);
            return None;
        }
        db.effects.step = order.step;
        let waiter = self.execute_inline(db, request, &order.caller, replies, None);
        self.after_command(db);
        waiter
    }

    /// Answers the parts that wait behind a script that has run too long, so that their clients can kill it.
    pub(super) fn refuse_parts_if_busy(&mut self, db: &mut Db) {
        if !self.view.status.busy.contains(self.id) {
            return;
        }
        let status = self.view.status.clone();
        let Some(error) = &status.busy_error else { return };
        for work in std::mem::take(&mut self.ordered) {
            // The other pieces of a split command may still run, and the master's commands must.
            let is_refusable =
                |part: &Part| !part.has_pieces && part.orders.iter().all(|order| order.caller.may_block());
            match work {
                Ordered::Part(mut part) if is_refusable(&part) => {
                    self.with_held(db, part.ticket, |shard, _| {
                        for order in &part.orders {
                            shard.write_rejection(Some(order.command), error, &mut part.replies);
                            part.reply_ends.push(part.replies.mark());
                        }
                    });
                    self.send_back(part);
                }
                work => self.ordered.push_back(work),
            }
        }
    }

    fn send_back(&mut self, part: Box<Part>) {
        if part.origin == self.id {
            self.take_answers(part);
        } else {
            self.node.shards[part.origin.index()].inbox.send(Message::Answered(part));
        }
    }

    pub(super) fn take_answers(&mut self, mut part: Box<Part>) {
        part.senders.drain(..).for_each(|id| self.wake_seat(id));
        let berth = &mut self.outbox.berths[part.berth as usize];
        (berth.part, berth.is_answered) = (Some(part), true);
    }

    /// Moves the replies that are next in order, as far as they are back, to the connection's output.
    pub(super) fn collect_answers(&mut self, db: &mut Db, connection: &mut Connection) {
        while let Some(&awaited) = connection.awaited.front() {
            let Some(part) = self.outbox.answered(&awaited) else { return };
            let (start, end) = part.reply_range(awaited.order);
            if let Some((merge, pieces)) = awaited.merge {
                if !self.collect_pieces(connection, merge, pieces as usize) {
                    return;
                }
                continue;
            }
            if !awaited.is_muted {
                connection.output.append_range(&part.replies, start, end);
            }
            let waiter = part
                .waiters
                .iter()
                .find(|(order, _)| *order == awaited.order)
                .map(|(_, waiter)| waiter.clone());
            connection.awaited.pop_front();
            self.outbox.collected(awaited);
            if let Some(waiter) = waiter {
                self.start_waiting(db, connection, waiter);
            }
        }
        connection.forwarded_bytes = 0;
        if matches!(connection.stall, Stall::Replies) {
            connection.stall = Stall::None;
        }
    }

    /// Merges the replies to a split command if all are back, and says whether they were.
    fn collect_pieces(&mut self, connection: &mut Connection, merge: Merge, count: usize) -> bool {
        let pieces = connection.awaited.range(..count);
        if !pieces.clone().all(|awaited| self.outbox.answered(awaited).is_some()) {
            return false;
        }
        let replies = pieces.filter_map(|awaited| {
            let part = self.outbox.answered(awaited)?;
            let (start, end) = part.reply_range(awaited.order);
            Some((&part.replies, part.replies.line_at(start), end))
        });
        let output = &mut connection.output;
        match merge {
            _ if connection.awaited[0].is_muted => {}
            Merge::Ok => output.ok(),
            Merge::Sum => output
                .integer(replies.filter_map(|(_, (line, _), _)| parse_integer(line.get(1..)?)).sum::<i64>()),
            Merge::Array => {
                output.array(count);
                replies.for_each(|(replies, (_, element), end)| output.append_range(replies, element, end));
            }
        }
        connection.awaited.drain(..count).for_each(|awaited| self.outbox.collected(awaited));
        true
    }
}
