//! `XREAD` and `XREADGROUP`: reading on from a position in several streams, and waiting for more.

use super::group::{GroupChanges, no_key_or_group};
use super::ids;
use super::read::{write_array, write_entry, write_entry_with};
use crate::command::{Args, Block, Call, Error, FoundKey, FoundKeys, Result, TimeoutReply};
use crate::flags;
use crate::resp::Reply;
use crate::store::stream::{ConsumerGroup, StreamEntry, StreamId, StreamLog};
use crate::store::{Entry, Kind, Stream, UnixMs, Value};

pub fn xread(call: &mut Call) -> Result {
    follow(call, false)
}

pub fn xreadgroup(call: &mut Call) -> Result {
    follow(call, true)
}

/// Steps over options as [`Request::parse`] does, since a group or a consumer may be called `streams`.
pub fn stream_keys(args: Args) -> Option<FoundKeys> {
    const VALUE_COUNTS: [(&str, usize); 5] =
        [("COUNT", 1), ("BLOCK", 1), ("CLAIM", 1), ("GROUP", 2), ("NOACK", 0)];
    let mut at = 1;
    while !args.is(at, "STREAMS") {
        at += 1 + VALUE_COUNTS.iter().find(|(word, _)| args.is(at, word))?.1;
    }
    let rest = args.rest(at + 1).len();
    let keys =
        (at + 1..).take(rest / 2).map(|index| FoundKey { index, flags: flags!(KeyFlags: RO | ACCESS) });
    (rest > 0 && rest.is_multiple_of(2)).then(|| keys.collect())
}

/// A parsed `XREAD` or `XREADGROUP`. It refers to arguments by index, so that it can outlive them while blocked.
struct Request {
    count: usize,
    /// With `BLOCK`, the deadline if there is one.
    wait: Option<Option<UnixMs>>,
    /// The index of the group's name. The consumer's name follows it.
    group_at: Option<usize>,
    no_ack: bool,
    /// With `CLAIM`, how long a pending entry must have been idle to be taken over.
    min_idle_ms: Option<i64>,
    keys_at: usize,
    /// One for each key.
    positions: Vec<Position>,
}

#[derive(Clone, Copy)]
enum Position {
    /// Entries after this ID. For a group, only among the consumer's pending entries.
    After(StreamId),
    /// What the group has not delivered yet.
    Undelivered,
}

fn follow(call: &mut Call, is_for_group: bool) -> Result {
    let request = Request::parse(call, is_for_group)?;
    if request.serve(call, None)? {
        return Ok(());
    }
    let Some(deadline) = request.wait else {
        call.reply.null_array();
        return Ok(());
    };
    let block = Block {
        keys: request.keys(call.args),
        kind: Kind::Stream,
        wakes_on_loss: is_for_group,
        destination: None,
        deadline,
        instead: TimeoutReply::NullArray,
    };
    let claim = request.min_idle_ms.zip(request.group_at);
    call.block(block, move |call, key| request.serve(call, Some(key)));
    if let Some((waiter, (min_idle_ms, group_at))) = call.waiter.as_ref().zip(claim) {
        let name = call.args.get(group_at).to_vec();
        waiter.retry_when(move |db, key| {
            let Some(Value::Stream(stream)) = db.peek(key).and_then(Entry::value) else { return false };
            let Some(group) = stream.group(&name) else { return false };
            idle_entries(stream.log(), group, db.now - min_idle_ms)
                .is_none_or(|mut idle| idle.next().is_some())
        });
    }
    Ok(())
}

impl Request {
    fn parse(call: &mut Call, is_for_group: bool) -> Result<Request> {
        let only_for_group = |option: &str| {
            let text =
                format!("The {option} option is only supported by XREADGROUP. You called XREAD instead.");
            if is_for_group { Ok(()) } else { Err(Error::plain(text)) }
        };
        let args = call.args;
        let mut options = args.options(1);
        let (mut count, mut wait, mut group_at, mut no_ack) = (usize::MAX, None, None, false);
        let mut min_idle_ms = None;
        while !options.take_with("STREAMS", 1) {
            if options.take_with("BLOCK", 1) {
                wait = Some(call.deadline_in_millis(options.value()?)?);
            } else if options.take_with("COUNT", 1) {
                count =
                    usize::try_from(options.integer()?).ok().filter(|&count| count > 0).unwrap_or(usize::MAX);
            } else if options.take_with("GROUP", 2) {
                only_for_group("GROUP")?;
                let at = args.count() - options.remaining().len();
                (group_at, options) = (Some(at), args.options(at + 2));
            } else if options.take("NOACK") {
                only_for_group("NOACK")?;
                no_ack = true;
            } else if options.take_with("CLAIM", 1) {
                only_for_group("CLAIM")?;
                min_idle_ms = match options.integer() {
                    Ok(time @ 0..) => Some(time),
                    Ok(_) => return Err(Error::plain("min-idle-time must be a positive integer")),
                    Err(_) => return Err(Error::plain("min-idle-time is not an integer or out of range")),
                };
            } else {
                return Err(Error::Syntax);
            }
        }
        let (keys, ids) = options.remaining().split_at(options.remaining().len() / 2);
        if keys.len() != ids.len() {
            let (command, symbol) = if is_for_group { ("xreadgroup", '>') } else { ("xread", '$') };
            return Err(Error::plain(format!(
                "Unbalanced '{command}' list of streams: for each stream key an ID or '{symbol}' must be specified."
            )));
        }
        if is_for_group && group_at.is_none() {
            return Err(Error::plain("Missing GROUP option for XREADGROUP"));
        }
        let position = |(key, id): (&&[u8], &&[u8])| {
            let stream = call.db.read::<Stream>(key)?;
            let Some(group) = group_at.map(|at| args.get(at)) else { return plain_position(stream, id) };
            stream.and_then(|stream| stream.group(group)).ok_or_else(|| no_group(key, group))?;
            group_position(id)
        };
        let positions = keys.iter().zip(ids).map(position).collect::<Result<_>>()?;
        let keys_at = args.count() - 2 * keys.len();
        Ok(Request { count, wait, group_at, no_ack, min_idle_ms, keys_at, positions })
    }

    fn keys<'a>(&self, args: Args<'a>) -> &'a [&'a [u8]] {
        &args.rest(self.keys_at)[..self.positions.len()]
    }

    /// Replies from all keys, or from one. Says whether there was anything to reply with.
    fn serve(&self, call: &mut Call, only: Option<&[u8]>) -> Result<bool> {
        let (start, mut served) = (call.reply.mark(), 0);
        for (&key, &position) in self.keys(call.args).iter().zip(&self.positions) {
            if only.is_none_or(|only| only == key) {
                served += usize::from(match (self.group_at, position) {
                    (Some(at), _) => self.serve_consumer(call, key, at, position)?,
                    (None, Position::After(id)) => self.serve_plain(call, key, id)?,
                    (None, Position::Undelivered) => false,
                });
            }
        }
        if served > 0 {
            call.reply.insert_at(start, |reply| {
                if reply.is_resp3() { reply.map(served) } else { reply.array(served) }
            });
        }
        Ok(served > 0)
    }

    fn serve_plain(&self, call: &mut Call, key: &[u8], after: StreamId) -> Result<bool> {
        // Parsing has counted the lookup.
        call.db.counts_lookups = false;
        let Some(stream) = call.db.read::<Stream>(key)? else { return Ok(false) };
        let mut entries = stream.log().after(after).take(self.count).peekable();
        let has_entries = entries.peek().is_some();
        if has_entries {
            begin_stream(call.reply, key);
            write_array(call.reply, entries, write_entry);
        }
        Ok(has_entries)
    }

    fn serve_consumer(
        &self,
        call: &mut Call,
        key: &[u8],
        group_at: usize,
        position: Position,
    ) -> Result<bool> {
        let name = call.args.get(group_at);
        let mut changes = GroupChanges::new(call, key, name, call.args.get(group_at + 1));
        let stream = call.db.write::<Stream>(key)?;
        let (log, group) =
            stream.and_then(|stream| stream.group_mut(name)).ok_or_else(|| no_group(key, name))?;
        changes.see_consumer(group);
        let is_served = match position {
            Position::After(id) => {
                begin_stream(call.reply, key);
                self.deliver_again(call.reply, log, group, id, &mut changes);
                true
            }
            Position::Undelivered => self.deliver_new(call.reply, key, log, group, &mut changes),
        };
        changes.report(call);
        Ok(is_served)
    }

    /// Delivers the idle entries that `CLAIM` asks for, then new ones. Says whether there were any.
    fn deliver_new(
        &self,
        reply: &mut Reply,
        key: &[u8],
        log: &StreamLog,
        group: &mut ConsumerGroup,
        changes: &mut GroupChanges,
    ) -> bool {
        let (now, mut idle) = (changes.now, Vec::new());
        if let Some(min_idle_ms) = self.min_idle_ms {
            group.index_by_time();
            idle.extend(idle_entries(log, group, now - min_idle_ms).into_iter().flatten().take(self.count));
        }
        let mut new = log.after(group.last_delivered).take(self.count - idle.len()).peekable();
        let has_new = new.peek().is_some();
        if idle.is_empty() && !has_new {
            return false;
        }
        begin_stream(reply, key);
        let entries = idle.into_iter().map(|entry| (entry, false)).chain(new.map(|entry| (entry, true)));
        write_array(reply, entries, |reply, (entry, is_new)| {
            let earlier = (!is_new).then(|| group.delivery(entry.id)).flatten();
            let (idle_ms, deliveries) =
                earlier.map_or((0, 0), |delivery| (delivery.idle_ms(now), delivery.count));
            if is_new {
                group.advance(log, entry.id);
            }
            if !is_new || !self.no_ack {
                changes.assign(group, entry.id, now, deliveries.wrapping_add(1));
            }
            match self.min_idle_ms {
                Some(_) => write_entry_with(reply, entry, &[idle_ms, deliveries as i64]),
                None => write_entry(reply, entry),
            }
        });
        if has_new {
            changes.moved(group);
        }
        changes.note_activity(group);
        true
    }

    fn deliver_again(
        &self,
        reply: &mut Reply,
        log: &StreamLog,
        group: &mut ConsumerGroup,
        after: StreamId,
        changes: &mut GroupChanges,
    ) {
        let consumer = group.consumer(changes.consumer).zip(after.next());
        let pending =
            consumer.into_iter().flat_map(|(consumer, first)| consumer.pending_ids(first, StreamId::MAX));
        let pending: Vec<_> = pending.take(self.count).collect();
        write_array(reply, pending, |reply, id| match log.get(id).zip(group.delivery(id)) {
            Some((entry, delivery)) => {
                changes.assign(group, id, changes.now, delivery.count.wrapping_add(1));
                write_entry(reply, entry);
            }
            None => {
                reply.array(2);
                reply.bulk(id.text());
                reply.null_array();
            }
        });
    }
}

/// The pending entries that still exist and were last delivered by this time. `None` if the group has no index.
fn idle_entries<'a>(
    log: &'a StreamLog,
    group: &ConsumerGroup,
    time: UnixMs,
) -> Option<impl Iterator<Item = StreamEntry<'a>>> {
    Some(group.delivered_by(time)?.filter_map(|id| log.get(id)))
}

fn plain_position(stream: Option<&Stream>, id: &[u8]) -> Result<Position> {
    let log = stream.map(Stream::log);
    let after = match id {
        b"$" => log.map(|log| log.history().last_id),
        b"+" => log.filter(|log| !log.is_empty()).and_then(|log| log.history().last_id.previous()),
        b">" => {
            return Err(Error::plain(
                "The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
            ));
        }
        _ => Some(ids::exact(id)?),
    };
    Ok(Position::After(after.unwrap_or_default()))
}

fn group_position(id: &[u8]) -> Result<Position> {
    match id {
        b">" => Ok(Position::Undelivered),
        &[symbol @ (b'$' | b'+')] => Err(Error::plain(format!(
            "The {0} ID is meaningless in the context of XREADGROUP: you want to read the history of this consumer \
             by specifying a proper ID, or use the > ID to get new messages. The {0} ID would just return an empty \
             result set.",
            char::from(symbol)
        ))),
        // In Redis the highest ID stands for `>`.
        _ => ids::exact(id)
            .map(|id| if id == StreamId::MAX { Position::Undelivered } else { Position::After(id) }),
    }
}

fn begin_stream(reply: &mut Reply, key: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(key);
}

fn no_group(key: &[u8], group: &[u8]) -> Error {
    no_key_or_group(key, group, " in XREADGROUP with GROUP option")
}
