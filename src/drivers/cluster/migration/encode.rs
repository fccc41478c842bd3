//! Turns entries into ordinary commands of bounded size, which the target, its replicas and its log all understand.

use std::collections::BTreeSet;

use crate::base::number::FloatText;
use crate::base::slot::Slot;
use crate::persistence::{dump, field_ttls};
use crate::resp::write_command;
use crate::store::stream::{ConsumerGroup, StreamId};
use crate::store::{Element, Entry, Keyed, Stream, Value};

/// A command is about this long at most, unless one element is longer. The target runs it in well under a millisecond.
const PIECE_BYTES: usize = 16 * 1024;
const BATCH_BYTES: usize = 32 * 1024;

/// Encoded commands, and how many replies they will get.
#[derive(Default)]
pub(super) struct Commands {
    pub bytes: Vec<u8>,
    pub count: usize,
}

impl Commands {
    pub fn is_full(&self) -> bool {
        self.bytes.len() >= BATCH_BYTES
    }

    pub fn add(&mut self, words: &[impl AsRef<[u8]>]) {
        write_command(&mut self.bytes, words);
        self.count += 1;
    }

    pub fn add_encoded(&mut self, command: &[u8]) {
        self.bytes.extend_from_slice(command);
        self.count += 1;
    }
}

type Sent = Result<(), String>;

pub(super) trait Sink {
    /// Takes one command.
    fn send(&mut self, words: &[&[u8]]) -> Sent;
}

pub(super) fn send_entries(entries: &[Entry], sink: &mut impl Sink) -> Sent {
    // Most keys are short strings, and those of one slot come in a row.
    let (mut pairs, mut pairs_slot, mut pairs_bytes): (Vec<&[u8]>, _, _) = (vec![b"MSET"], None, 0);
    for entry in entries {
        let text = entry.text().map(|text| text.bytes());
        let Some(text) = text.filter(|text| text.len() <= PIECE_BYTES && !entry.has_deadline()) else {
            send_entry(entry, sink)?;
            continue;
        };
        let slot = Some(Slot::of(entry.key()));
        if pairs.len() > 1 && (slot != pairs_slot || pairs_bytes >= PIECE_BYTES) {
            sink.send(&pairs)?;
            pairs.truncate(1);
            pairs_bytes = 0;
        }
        pairs.extend([entry.key(), text]);
        (pairs_slot, pairs_bytes) = (slot, pairs_bytes + weight(entry.key()) + weight(text));
    }
    if pairs.len() > 1 { sink.send(&pairs) } else { Ok(()) }
}

/// A short word costs more to handle than its bytes suggest.
fn weight(word: &[u8]) -> usize {
    word.len() + 8
}

fn send_entry(entry: &Entry, sink: &mut impl Sink) -> Sent {
    if let Some(plain) = entry.without_field_ttls() {
        send_entry(&plain, sink)?;
        return field_ttls::send_commands(entry, |words| sink.send(words));
    }
    let key = entry.key();
    let deadline = entry.deadline().map(|deadline| deadline.max(1).to_string());
    match entry.value() {
        None | Some(Value::String(_)) => {
            let text = entry.text().expect("it is a string");
            let (first, rest) = text.split_at(text.len().min(PIECE_BYTES));
            match &deadline {
                Some(deadline) => sink.send(&[b"SET", key, first, b"PXAT", deadline.as_bytes()])?,
                None => sink.send(&[b"SET", key, first])?,
            }
            return rest.chunks(4 * PIECE_BYTES).try_for_each(|piece| sink.send(&[b"APPEND", key, piece]));
        }
        Some(Value::Stream(stream)) if !can_be_rebuilt(stream) => return send_whole(entry, deadline, sink),
        Some(value) if value.memory_usage() <= PIECE_BYTES => return send_whole(entry, deadline, sink),
        Some(Value::List(list)) => send_items("RPUSH", key, list.iter().map(|item| [item.text()]), sink),
        Some(Value::Set(set)) => send_items("SADD", key, set.iter().map(|member| [member.text()]), sink),
        Some(Value::Hash(hash)) => {
            send_items("HSET", key, hash.iter().map(|(field, value)| [field.text(), value.text()]), sink)
        }
        Some(Value::SortedSet(set)) => {
            let pair = |(member, score): (Element, f64)| {
                [FloatText::new(score).as_bytes().to_vec(), member.to_vec()]
            };
            send_items("ZADD", key, set.iter().map(pair), sink)
        }
        Some(Value::Stream(stream)) => send_stream(key, stream, sink),
    }?;
    deadline.map_or(Ok(()), |deadline| sink.send(&[b"PEXPIREAT", key, deadline.as_bytes()]))
}

fn send_whole(entry: &Entry, deadline: Option<String>, sink: &mut impl Sink) -> Sent {
    let deadline = deadline.as_deref().unwrap_or("0");
    sink.send(&[b"RESTORE", entry.key(), deadline.as_bytes(), &dump::of_entry(entry, false), b"ABSTTL"])
}

fn send_items<const WORDS: usize, Word: AsRef<[u8]>>(
    name: &str,
    key: &[u8],
    items: impl Iterator<Item = [Word; WORDS]>,
    sink: &mut impl Sink,
) -> Sent {
    let (mut items, mut piece) = (items.peekable(), Vec::new());
    while items.peek().is_some() {
        let mut bytes = 0;
        while let Some(item) = items.next_if(|_| bytes < PIECE_BYTES) {
            bytes += item.iter().map(|word| weight(word.as_ref())).sum::<usize>();
            piece.extend(item);
        }
        let words: Vec<&[u8]> =
            [name.as_bytes(), key].into_iter().chain(piece.iter().map(Word::as_ref)).collect();
        sink.send(&words)?;
        piece.clear();
    }
    Ok(())
}

fn pending_ids(group: &ConsumerGroup) -> impl Iterator<Item = StreamId> {
    group.pending(StreamId::MIN, StreamId::MAX).map(|(id, _)| id)
}

/// After `XSETID` has turned a stream's clock back, it can be in a state that no commands lead to directly.
/// Nor does a command record a producer's message whose entry is gone.
fn can_be_rebuilt(stream: &Stream) -> bool {
    let history = stream.log().history();
    let is_from_later = |group: &ConsumerGroup| {
        group.pending(history.last_id, StreamId::MAX).any(|it| it.0 > history.last_id)
    };
    stream.idempotency().is_none()
        && history.max_deleted_id <= history.last_id
        && (stream.len() as u64..=i64::MAX as u64).contains(&history.entries_added)
        && !stream.groups().any(|(_, group)| is_from_later(group))
        && (!stream.is_empty() || stream.group_count() > 0)
}

/// Only an entry that exists can be made pending, so those that have been deleted since are added for a moment.
fn send_stream(key: &[u8], stream: &Stream, sink: &mut impl Sink) -> Sent {
    let (log, history) = (stream.log(), stream.log().history());
    let pending = stream.groups().flat_map(|(_, group)| pending_ids(group));
    let deleted: BTreeSet<StreamId> = pending.filter(|&id| log.get(id).is_none()).collect();
    let mut stand_ins = deleted.iter().peekable();
    for entry in log.iter().map(Some).chain([None]) {
        while let Some(id) = stand_ins.next_if(|&&id| entry.as_ref().is_none_or(|entry| id < entry.id)) {
            sink.send(&[b"XADD", key, id.text().as_ref(), b"", b""])?;
        }
        let Some(entry) = entry else { break };
        let (id, fields) =
            (entry.id.text(), entry.fields().flat_map(|(name, value)| [name.text(), value.text()]));
        let fields: Vec<_> = fields.collect();
        let words = [b"XADD", key, id.as_ref()].into_iter().chain(fields.iter().map(|word| &word[..]));
        sink.send(&words.collect::<Vec<_>>())?;
    }
    for (name, group) in stream.groups() {
        send_group(key, name, group, sink)?;
    }
    // Trimming, unlike deleting, leaves no trace in the history.
    match log.iter().next().map(|entry| entry.id) {
        Some(first) => {
            sink.send(&[b"XTRIM", key, b"MINID", first.text().as_ref()])?;
            deleted.range(first..).try_for_each(|id| sink.send(&[b"XDEL", key, id.text().as_ref()]))?;
        }
        None => sink.send(&[b"XTRIM", key, b"MAXLEN", b"0"])?,
    }
    let (added, last_id, deleted_id) =
        (history.entries_added.to_string(), history.last_id.text(), history.max_deleted_id.text());
    sink.send(&[
        b"XSETID",
        key,
        last_id.as_ref(),
        b"ENTRIESADDED",
        added.as_bytes(),
        b"MAXDELETEDID",
        deleted_id.as_ref(),
    ])?;
    stream.groups().try_for_each(|(name, group)| {
        let (id, read) =
            (group.last_delivered.text(), group.entries_read.map_or(-1, |read| read as i64).to_string());
        sink.send(&[b"XGROUP", b"SETID", key, name, id.as_ref(), b"ENTRIESREAD", read.as_bytes()])
    })
}

fn send_group(key: &[u8], name: &[u8], group: &ConsumerGroup, sink: &mut impl Sink) -> Sent {
    sink.send(&[b"XGROUP", b"CREATE", key, name, b"0", b"MKSTREAM"])?;
    for (consumer, _) in group.consumers() {
        sink.send(&[b"XGROUP", b"CREATECONSUMER", key, name, consumer])?;
    }
    group.pending(StreamId::MIN, StreamId::MAX).try_for_each(|(id, delivery)| {
        let (id, time, count) = (id.text(), delivery.time.to_string(), delivery.count.to_string());
        let claim = [b"XCLAIM", key, name, &delivery.consumer, b"0", id.as_ref()];
        let options = [b"TIME", time.as_bytes(), b"RETRYCOUNT", count.as_bytes(), b"FORCE", b"JUSTID"];
        sink.send(&[claim, options].concat())
    })
}
