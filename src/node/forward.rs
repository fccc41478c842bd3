//! Sends requests to the shards that own their keys, one message per shard and turn, and collects the replies.

use std::sync::Arc;

use smallvec::SmallVec;

use super::connection::{Connection, Stall};
use super::known_scripts::KnownScripts;
use super::part::{Order, PackedArgs, Part};
use super::reply_meter::ReplyMeter;
use super::shard::{Message, Ordered};
use super::{ReplyMode, Request, Shard};
use crate::command::{Args, Caller, CallerFlags, ClientRef, Find, Flags, Merge, Waiter};
use crate::number::parse_integer;
use crate::resp::Reply;
use crate::runtime::Inbox;
use crate::slot::Slot;
use crate::store::{Db, Effects, ShardId, ShardSet, Spot};

/// A connection with this much under way on other shards waits for their replies.
const MAX_AWAITED: usize = 4096;
const MAX_FORWARDED_BYTES: usize = 4 << 20;
/// Fewer where its output has a hard limit, since replies cannot be counted before they are back. Each argument of the
/// next request counts too, as each may bring a value.
const MAX_AWAITED_IF_LIMITED: usize = 128;

/// Where a reply that a connection is owed will be.
#[derive(Clone, Copy)]
pub(super) struct Awaited {
    berth: u32,
    order: u32,
    /// For the first piece of a split command: how to merge, and how many pieces there are.
    merge: Option<(Merge, u32)>,
    pub is_muted: bool,
    /// It leaves only once its part's ticket is in the log.
    is_logged: bool,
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
    /// So many at the start of `free` have not been used since the last trimming.
    unused: usize,
    /// For each shard in `addressed`, the berth of the part being filled.
    filling: Box<[u32]>,
    addressed: ShardSet,
    step: u32,
    /// The master's stream, for those of its commands that are in the parts being filled.
    pub relayed: Effects,
    /// The connections whose requests in those parts need a ticket.
    pub writers: Vec<ClientRef>,
    pub known_scripts: KnownScripts,
}

impl Outbox {
    pub fn new(shards: usize) -> Outbox {
        let filling = vec![0; shards].into();
        Outbox {
            berths: Vec::new(),
            free: Vec::new(),
            unused: 0,
            filling,
            addressed: ShardSet::EMPTY,
            step: 0,
            relayed: Effects::default(),
            writers: Vec::new(),
            known_scripts: KnownScripts::default(),
        }
    }

    /// Gives back the buffers of parts that only a past burst needed.
    pub fn trim(&mut self) {
        for &berth in &self.free[..self.unused] {
            self.berths[berth as usize].part.iter_mut().for_each(|part| **part = Part::default());
        }
        self.unused = self.free.len();
    }

    #[inline(always)]
    fn add(
        &mut self,
        connection: &mut Connection,
        owner: ShardId,
        Request { command, args, spot }: Request,
        checked_slot: Option<Slot>,
        is_logged: bool,
    ) -> &mut Part {
        if !self.addressed.contains(owner) {
            self.addressed.insert(owner);
            self.filling[owner.index()] = self.free.pop().unwrap_or_else(|| {
                self.berths.push(Berth { part: Some(Box::default()), ..Berth::default() });
                self.berths.len() as u32 - 1
            });
            self.unused = self.unused.min(self.free.len());
        }
        let berth = self.filling[owner.index()];
        let step = self.step;
        let part = self.filling(owner);
        let is_muted = connection.session.reply_mode != ReplyMode::On;
        connection.awaited.push_back(Awaited {
            berth,
            order: part.orders.len() as u32,
            merge: None,
            is_muted,
            is_logged,
        });
        if is_logged {
            connection.logged_on.insert(owner);
        }
        if part.callers.last() != Some(&connection.session.caller) {
            part.callers.push(connection.session.caller);
        }
        part.orders.push(Order {
            command,
            hash: spot.map(|spot| spot.hash),
            slot: spot.map(|spot| spot.slot).or(checked_slot).unwrap_or_default(),
            is_checked: checked_slot.is_some(),
            caller: part.callers.len() as u32 - 1,
            arg_count: args.count() as u32,
            step,
        });
        for arg in args.0 {
            connection.forwarded_bytes += arg.len();
            part.args.push(arg);
        }
        part
    }

    /// The part that is being filled for a shard in `addressed`.
    #[inline(always)]
    fn filling(&mut self, owner: ShardId) -> &mut Part {
        let berth = &mut self.berths[self.filling[owner.index()] as usize];
        berth.part.as_mut().expect("a part stays in its berth until it is sent")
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

impl Shard {
    /// Whether the connection's next request may be sent on its way now.
    #[inline]
    pub(super) fn may_forward(&self, connection: &Connection, request: Request) -> bool {
        let awaited = connection.awaited.len();
        let is_modest = awaited + request.args.count() < MAX_AWAITED_IF_LIMITED
            && !request.command.flags.contains(Flags::REPEATS);
        awaited < MAX_AWAITED
            && connection.forwarded_bytes < MAX_FORWARDED_BYTES
            && (is_modest || self.view.output_limit(&connection.session).hard == 0)
            && (awaited == 0 || self.may_run_ahead(connection))
    }

    #[inline(always)]
    pub(super) fn forward(
        &mut self,
        connection: &mut Connection,
        owner: ShardId,
        request: Request,
        slot: Option<Slot>,
    ) {
        self.stats.forwarded.add(u64::from(owner != self.id));
        self.outbox.step += 1;
        self.outbox.add(connection, owner, request, slot, self.is_logged(connection, request));
    }

    /// Whether a forwarded request needs a ticket. All of the master's do, since their bytes are passed on under it.
    #[inline(always)]
    fn is_logged(&self, connection: &Connection, request: Request) -> bool {
        let status = &self.view.status;
        request.command.flags.intersects(self.view.logged_flags)
            || status.is_logging && (status.holds_replies || connection.session.link.is_some())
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
        let (first, is_logged) = (connection.awaited.len(), self.is_logged(connection, request));
        for piece in args.rest(1).chunks(stride) {
            let spot = Spot::of(piece[0]);
            let piece: SmallVec<[&[u8]; 3]> =
                [args.get(0)].into_iter().chain(piece.iter().copied()).collect();
            let piece = Request { command, args: Args(&piece), spot: Some(spot) };
            let owner = self.view.placement.owner(spot.slot);
            self.outbox.add(connection, owner, piece, None, is_logged).has_pieces = true;
            connection.session.caller.flags.insert(CallerFlags::FURTHER_PIECE);
        }
        connection.session.caller.flags.remove(CallerFlags::FURTHER_PIECE);
        connection.awaited[first].merge = Some((merge, (connection.awaited.len() - first) as u32));
        true
    }

    /// Sends this turn's parts and requests for loans. Says whether any went to this shard itself.
    pub(super) fn send_outbox(&mut self) -> bool {
        if !self.outbox.writers.is_empty() {
            self.issue_tickets();
        }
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
            Inbox::send_together(letters, |_| {});
            outbox.step = 0;
        }
        self.request_loans() | addressed.contains(self.id)
    }

    /// Gives a ticket to each part that a writer has requests in. The parts of connections that use several shards
    /// share one, under which the log puts their commands back in order.
    fn issue_tickets(&mut self) {
        let mut writers = std::mem::take(&mut self.outbox.writers);
        let (mut shared_by, relays) = (ShardSet::EMPTY, !self.outbox.relayed.is_empty());
        for &client in &writers {
            let Some(connection) = self.connection_mut(client) else { continue };
            if connection.logged_on.len() > 1 || connection.session.link.is_some() {
                shared_by = shared_by.union(connection.logged_on);
            }
        }
        // This core holds one part of it until all that it must follow is known.
        let shared = (relays || !shared_by.is_empty()).then(|| self.tickets.pool.issue(shared_by.len() + 1));
        shared_by.iter().for_each(|owner| self.outbox.filling(owner).ticket.clone_from(&shared));
        for client in writers.drain(..) {
            let Some(connection) = &mut self.seats[client.index as usize].connection else { continue };
            let ticket = match std::mem::take(&mut connection.logged_on).iter().next() {
                Some(owner) => Some(
                    &*self.outbox.filling(owner).ticket.get_or_insert_with(|| self.tickets.pool.issue(1)),
                ),
                None => shared.as_ref().filter(|_| connection.session.link.is_some()),
            };
            ticket.into_iter().for_each(|ticket| connection.session.continue_under(ticket));
        }
        self.outbox.writers = writers;
        if let Some(ticket) = shared {
            self.node.log.deliver_part(&ticket, ShardSet::EMPTY, &mut self.outbox.relayed);
        }
    }

    pub(super) fn run_part(&mut self, db: &mut Db, mut part: Box<Part>) {
        self.with_home(db, part.ticket.clone(), |shard, db| {
            let Part { orders, callers, args: packed, replies, reply_ends, waiters, charges, .. } =
                &mut *part;
            let mut meter = ReplyMeter::if_limited(&shard.view);
            let (mut rest, mut args) = (packed.as_bytes(), SmallVec::<[&[u8]; 16]>::new());
            let key_at = |index: usize| {
                let order: &Order = orders.get(index)?;
                Some((callers[order.caller as usize].db, order.spot()?))
            };
            db.prefetch_lead(0, orders.len(), key_at);
            shard.stopwatch.read();
            for (index, order) in orders.iter().enumerate() {
                db.prefetch_step(Db::PREFETCH_LEAD + index, key_at);
                args.clear();
                (0..order.arg_count)
                    .filter_map(|_| PackedArgs::take(&mut rest))
                    .for_each(|arg| args.push(arg));
                let request = Request { command: order.command, args: Args(&args), spot: order.spot() };
                let caller = &callers[order.caller as usize];
                let is_wanted =
                    meter.as_mut().is_none_or(|it| it.begin(&shard.view, caller, request, index, replies));
                if is_wanted && let Some(waiter) = shard.run_order(db, order, caller, request, replies) {
                    waiters.push((index as u32, waiter));
                }
                reply_ends.push(replies.mark());
                if let Some(meter) = &mut meter {
                    meter.end(shard, replies, reply_ends, charges);
                }
            }
        });
        self.send_back(db, part);
    }

    #[inline(always)]
    fn run_order(
        &mut self,
        db: &mut Db,
        order: &Order,
        caller: &Caller,
        request: Request,
        replies: &mut Reply,
    ) -> Option<Arc<Waiter>> {
        self.renew_view(db);
        if order.is_checked
            && let Err(error) = self.check_slot(db, order.slot, request, caller, None)
        {
            self.write_rejection(Some(order.command), &error, replies);
            return None;
        }
        // The pieces of a split command cannot fail one by one.
        if self.view.memory_limit.is_some()
            && order.command.flags.contains(Flags::DENYOOM)
            && !matches!(order.command.reach, crate::command::Reach::EachKey(_))
            && !caller.flags.contains(CallerFlags::REPLAYED)
            && self.lacks_room(db)
        {
            self.write_rejection(Some(order.command), &super::eviction::out_of_memory(), replies);
            return None;
        }
        db.effects.step = order.step;
        let waiter = self.execute_inline(db, request, caller, replies, None);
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
            let is_refusable = |part: &Part| !part.has_pieces && part.callers.iter().all(Caller::may_block);
            match work {
                Ordered::Part(mut part) if is_refusable(&part) => {
                    self.with_held(db, part.ticket.clone(), |shard, _| {
                        for order in &part.orders {
                            shard.write_rejection(Some(order.command), error, &mut part.replies);
                            part.reply_ends.push(part.replies.mark());
                        }
                    });
                    self.send_back(db, part);
                }
                work => self.ordered.push_back(work),
            }
        }
    }

    fn send_back(&mut self, db: &mut Db, part: Box<Part>) {
        if part.origin == self.id {
            self.take_answers(db, part);
        } else {
            crate::memory::settle();
            self.node.shards[part.origin.index()].inbox.send(Message::Answered(part));
        }
    }

    pub(super) fn take_answers(&mut self, db: &mut Db, mut part: Box<Part>) {
        part.ticket.take_if(|ticket| ticket.is_written());
        self.close_cut_off_clients(db, &part.charges);
        part.callers.iter().for_each(|caller| self.wake(caller.client));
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
                part.ticket.iter().filter(|_| awaited.is_logged).for_each(|it| connection.revealed.add(it));
            }
            let waiter = part
                .waiters
                .iter()
                .find(|(order, _)| *order == awaited.order)
                .map(|(_, waiter)| waiter.clone());
            if let Some(script) = connection.unknown_script
                && !part.replies.line_at(start).0.starts_with(b"-")
            {
                self.outbox.known_scripts.add(script);
            }
            connection.awaited.pop_front();
            connection.owed_before_sending = connection.owed_before_sending.saturating_sub(1);
            self.outbox.collected(awaited);
            if let Some(waiter) = waiter {
                self.start_waiting(db, connection, waiter);
            }
        }
        (connection.forwarded_bytes, connection.unknown_script) = (0, None);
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
        let logged = pieces.clone().filter(|awaited| awaited.is_logged && !awaited.is_muted);
        let tickets = logged.filter_map(|awaited| self.outbox.answered(awaited)?.ticket.as_ref());
        tickets.for_each(|ticket| connection.revealed.add(ticket));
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
        connection.owed_before_sending = connection.owed_before_sending.saturating_sub(count);
        connection.awaited.drain(..count).for_each(|awaited| self.outbox.collected(awaited));
        true
    }
}
