//! The one ordered stream of effects that feeds replicas, the append-only file and slot migration.
//!
//! Work takes a ticket at the moment its place in every shard's order is fixed, and delivers its effects when it
//! has run. The log puts them in ticket order, and within a ticket in request order. So the stream is an order in
//! which the commands could have run one at a time, however the shards raced.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Release, Ordering::SeqCst};

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::stream::{Offset, Stream};
use crate::store::{DbIndex, Effect, Effects};

/// With this much waiting for an earlier ticket, or unread by a reader that must not be dropped, writers wait.
const CONGESTED_BYTES: u64 = 128 << 20;
const LARGE_COMMAND_BYTES: usize = 64 * 1024;
const SPARE_EFFECTS: usize = 64;
/// Or one stalled shard would leave that many large buffers behind for good.
const SPARE_BYTES: usize = 1 << 20;

/// A place in the log. Each of its parts must be delivered, with effects or without, or the log stops there.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    number: u64,
    parts: usize,
}

type Wake = Box<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub struct Log {
    state: Mutex<State>,
    issued: AtomicU64,
    /// These repeat what is under the lock, for cores that only look.
    end: AtomicU64,
    written: AtomicU64,
    large_command_end: AtomicU64,
    released: AtomicU64,
    memory_bytes: AtomicU64,
    is_congested: AtomicBool,
}

#[derive(Default)]
struct State {
    stream: Stream,
    backlog_bytes: u64,
    /// The database that the stream last selected.
    selected: Option<DbIndex>,
    /// How many tickets are in the stream. `waiting` holds those after them.
    written: u64,
    waiting: VecDeque<Waiting>,
    waiting_bytes: u64,
    spare: Vec<Effects>,
    spare_bytes: usize,
    readers: Vec<Option<Reader>>,
    /// Where the latest large command ends, and its length.
    large_command: (Offset, u64),
    gate: Option<Gate>,
}

#[derive(Default)]
struct Waiting {
    delivered: usize,
    is_complete: bool,
    parts: SmallVec<[Effects; 2]>,
}

struct Reader {
    /// `None` once the stream it was reading has been replaced.
    position: Option<Offset>,
    slows_writers: bool,
    wants_wake: bool,
    wake: Wake,
}

/// Keeps track of which tickets are on disk.
struct Gate {
    durable: Offset,
    /// How many tickets are in the stream up to each offset.
    marks: VecDeque<(Offset, u64)>,
    wake: Wake,
}

impl Log {
    pub fn issue(&self, parts: usize) -> Ticket {
        Ticket { number: self.issued.fetch_add(1, SeqCst), parts }
    }

    /// How many tickets there have been. All that has run so far belongs to one of them.
    pub fn issued(&self) -> u64 {
        self.issued.load(SeqCst)
    }

    /// How many tickets are in the stream.
    pub fn written(&self) -> u64 {
        self.written.load(SeqCst)
    }

    /// How many tickets are on disk, as told to [`Log::mark_durable`]; all of them if there is no gate.
    pub fn released(&self) -> u64 {
        self.released.load(SeqCst)
    }

    pub fn end(&self) -> Offset {
        self.end.load(SeqCst)
    }

    /// The oldest offset that can still be read from.
    pub fn start(&self) -> Offset {
        self.state.lock().stream.start()
    }

    /// What it holds for its readers and as the backlog.
    pub fn memory_bytes(&self) -> u64 {
        self.memory_bytes.load(SeqCst)
    }

    pub fn is_congested(&self) -> bool {
        self.is_congested.load(SeqCst)
    }

    /// Hands in one part of a ticket and leaves `effects` empty.
    pub fn deliver(&self, ticket: Ticket, effects: &mut Effects) {
        self.take_part(&mut self.state.lock(), ticket, effects);
    }

    /// Adds a command that changes no data, from any thread.
    pub fn append(&self, command: &[&str]) {
        let mut effects = Effects::default();
        effects.enabled = true;
        effects.push(None, command);
        // Under one lock, so that no barrier finds the log waiting for this ticket.
        let mut state = self.state.lock();
        self.take_part(&mut state, self.issue(1), &mut effects);
    }

    fn take_part(&self, state: &mut State, ticket: Ticket, effects: &mut Effects) {
        let place = (ticket.number - state.written) as usize;
        if place == 0 && ticket.parts == 1 {
            state.write(std::slice::from_ref(effects));
            effects.clear();
            state.waiting.pop_front();
        } else {
            state.set_aside(place, ticket.parts, effects);
        }
        while state.waiting.front().is_some_and(|waiting| waiting.is_complete) {
            let parts = state.waiting.pop_front().unwrap_or_default().parts;
            state.write(&parts);
            for mut part in parts {
                state.waiting_bytes -= part.byte_len() as u64;
                part.clear();
                if state.spare.len() < SPARE_EFFECTS
                    && state.spare_bytes + part.capacity_bytes() <= SPARE_BYTES
                {
                    state.spare_bytes += part.capacity_bytes();
                    state.spare.push(part);
                }
            }
        }
        self.settle(state);
    }

    /// A reader from `from` on, if that is still here. `wake` is called, with the log locked, when there is more
    /// after a read has found nothing. A reader that `slows_writers` holds them up rather than fall far behind;
    /// the owner of any other must drop it when its [`LogReader::lag`] is too great.
    pub fn reader(
        self: &Arc<Self>,
        from: Offset,
        slows_writers: bool,
        wake: impl Fn() + Send + Sync + 'static,
    ) -> Option<LogReader> {
        let mut state = self.state.lock();
        if !(state.stream.start()..=state.stream.end()).contains(&from) {
            return None;
        }
        let index = state.readers.iter().position(Option::is_none).unwrap_or(state.readers.len());
        if index == state.readers.len() {
            state.readers.push(None);
        }
        state.readers[index] =
            Some(Reader { position: Some(from), slows_writers, wants_wake: true, wake: Box::new(wake) });
        Some(LogReader { log: self.clone(), index, position: from })
    }

    pub fn reader_count(&self) -> usize {
        self.state.lock().readers.iter().flatten().count()
    }

    /// Keeps at least this much for readers to come.
    pub fn set_backlog(&self, bytes: u64) {
        self.state.lock().backlog_bytes = bytes;
    }

    /// The database in which the next command is read unless it selects another. A snapshot or a new file
    /// that the stream continues must select it first.
    pub fn selected(&self) -> Option<DbIndex> {
        self.state.lock().selected
    }

    /// Has the next command select its database. Call it with every shard in hand.
    pub fn forget_selected(&self) {
        self.state.lock().selected = None;
    }

    /// Starts another history at `offset`, which cuts off all readers. Call it with every shard in hand.
    pub fn restart(&self, offset: Offset, selected: Option<DbIndex>) {
        let mut state = self.state.lock();
        (state.stream, state.selected) = (Stream::starting_at(offset), selected);
        state.large_command = (0, 0);
        for reader in state.readers.iter_mut().flatten() {
            reader.position = None;
            (reader.wake)();
        }
        let written = state.written;
        if let Some(gate) = &mut state.gate {
            (gate.durable, gate.marks) = (offset, [(offset, written)].into());
        }
        self.settle(&mut state);
    }

    /// From now on tickets are released only by [`Log::mark_durable`]. `wake` is called when some are.
    pub fn close_gate(&self, wake: impl Fn() + Send + Sync + 'static) {
        let mut state = self.state.lock();
        let gate = Gate { durable: state.stream.end(), marks: VecDeque::new(), wake: Box::new(wake) };
        state.gate.get_or_insert(gate);
        self.released.store(state.written.min(self.released()), SeqCst);
    }

    pub fn open_gate(&self) {
        let mut state = self.state.lock();
        self.released.store(state.written, SeqCst);
        if let Some(gate) = state.gate.take() {
            (gate.wake)();
        }
    }

    /// Says that the stream is on disk up to `offset`.
    pub fn mark_durable(&self, offset: Offset) {
        let mut state = self.state.lock();
        if let Some(gate) = &mut state.gate {
            gate.durable = offset;
        }
        self.settle(&mut state);
    }

    /// Tells the other threads what has changed, and drops what nobody needs.
    fn settle(&self, state: &mut State) {
        let end = state.stream.end();
        self.large_command_end.store(state.large_command.0, Release);
        self.end.store(end, Release);
        self.written.store(state.written, Release);
        let (mut needed, mut congestion) = (end.saturating_sub(state.backlog_bytes), state.waiting_bytes);
        for reader in state.readers.iter_mut().flatten() {
            let Some(position) = reader.position.filter(|&position| position < end) else { continue };
            needed = needed.min(position);
            congestion = congestion.max(if reader.slows_writers { end - position } else { 0 });
            if std::mem::take(&mut reader.wants_wake) {
                (reader.wake)();
            }
        }
        state.stream.trim(needed);
        self.memory_bytes.store(state.stream.memory_bytes() + state.waiting_bytes, Release);
        if self.is_congested() != (congestion > CONGESTED_BYTES) {
            self.is_congested.store(congestion > CONGESTED_BYTES, SeqCst);
        }

        let Some(gate) = &mut state.gate else { return self.released.store(state.written, SeqCst) };
        let before = self.released();
        while let Some(&(_, written)) = gate.marks.front().filter(|(offset, _)| *offset <= gate.durable) {
            self.released.store(written, SeqCst);
            gate.marks.pop_front();
        }
        if self.released() != before {
            (gate.wake)();
        }
    }
}

impl State {
    fn set_aside(&mut self, place: usize, parts: usize, effects: &mut Effects) {
        if self.waiting.len() <= place {
            self.waiting.resize_with(place + 1, Waiting::default);
        }
        let waiting = &mut self.waiting[place];
        waiting.delivered += 1;
        waiting.is_complete = waiting.delivered == parts;
        if !effects.is_empty() {
            self.waiting_bytes += effects.byte_len() as u64;
            let spare = self.spare.pop().unwrap_or_default();
            self.spare_bytes -= spare.capacity_bytes();
            waiting.parts.push(std::mem::replace(effects, spare));
        }
    }

    /// Appends the next ticket: its parts merged by step, a step of several commands as a transaction.
    fn write(&mut self, parts: &[Effects]) {
        let mut parts: SmallVec<[_; 8]> = parts.iter().map(|part| part.iter().peekable()).collect();
        while let Some(step) = parts.iter_mut().filter_map(|part| Some(part.peek()?.step)).min() {
            let mut effects = parts
                .iter_mut()
                .flat_map(|part| std::iter::from_fn(|| part.next_if(|effect| effect.step == step)))
                .peekable();
            let Some(first) = effects.next() else { continue };
            if effects.peek().is_none() {
                self.write_effect(first);
                continue;
            }
            self.select(first.db);
            self.stream.append(b"*1\r\n$5\r\nMULTI\r\n");
            std::iter::once(first).chain(effects).for_each(|effect| self.write_effect(effect));
            self.stream.append(b"*1\r\n$4\r\nEXEC\r\n");
        }
        self.written += 1;
        if let Some(gate) = &mut self.gate {
            gate.marks.pop_back_if(|(offset, _)| *offset == self.stream.end());
            gate.marks.push_back((self.stream.end(), self.written));
        }
    }

    #[inline]
    fn write_effect(&mut self, effect: Effect) {
        if effect.is_relayed {
            self.selected = effect.db;
        }
        self.select(effect.db);
        self.stream.append(effect.command);
        if effect.command.len() >= LARGE_COMMAND_BYTES {
            self.large_command = (self.stream.end(), effect.command.len() as u64);
        }
    }

    #[inline]
    fn select(&mut self, db: Option<DbIndex>) {
        if let Some(index) = db.filter(|_| db != self.selected) {
            let mut command = Vec::new();
            crate::resp::write_command(&mut command, &["SELECT", itoa::Buffer::new().format(index)]);
            self.stream.append(&command);
            self.selected = db;
        }
    }
}

/// Keeps the log from dropping what it has not read.
pub struct LogReader {
    log: Arc<Log>,
    index: usize,
    position: Offset,
}

impl LogReader {
    pub fn position(&self) -> Offset {
        self.position
    }

    /// How many bytes there are to read.
    pub fn lag(&self) -> u64 {
        self.log.end().saturating_sub(self.position)
    }

    /// The length of the latest large command if it is still to be read, or 0.
    pub fn large_command_ahead(&self) -> u64 {
        if self.log.large_command_end.load(SeqCst) > self.position {
            self.log.state.lock().large_command.1
        } else {
            0
        }
    }

    /// Gives `take` about `limit` bytes at most, with the log locked, and returns how many.
    /// `None` if the history it was reading has been replaced.
    pub fn read(&mut self, limit: usize, mut take: impl FnMut(&[u8])) -> Option<usize> {
        let mut guard = self.log.state.lock();
        let state = &mut *guard;
        let reader = state.readers[self.index].as_mut()?;
        let from = reader.position?;
        while self.position < state.stream.end() && self.position - from < limit as u64 {
            let piece = state.stream.piece_at(self.position);
            take(piece);
            self.position += piece.len() as u64;
        }
        reader.position = Some(self.position);
        reader.wants_wake = self.position == state.stream.end();
        self.log.settle(state);
        Some((self.position - from) as usize)
    }
}

impl Drop for LogReader {
    fn drop(&mut self) {
        let mut state = self.log.state.lock();
        state.readers[self.index] = None;
        self.log.settle(&mut state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn effects(commands: &[(u32, DbIndex, &str)]) -> Effects {
        let mut effects = Effects::default();
        effects.enabled = true;
        for &(step, db, command) in commands {
            effects.step = step;
            effects.push(Some(db), &[command]);
        }
        effects
    }

    fn read_words(reader: &mut LogReader) -> String {
        let mut bytes = Vec::new();
        reader.read(usize::MAX, |piece| bytes.extend(piece)).unwrap();
        let text = String::from_utf8(bytes).unwrap();
        text.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn effects_come_out_in_ticket_and_step_order_however_they_are_delivered() {
        let log = Arc::new(Log::default());
        let mut reader = log.reader(0, false, || {}).unwrap();
        let (first, second) = (log.issue(2), log.issue(1));
        log.deliver(second, &mut effects(&[(0, 3, "e")]));
        log.deliver(first, &mut effects(&[(1, 0, "b"), (2, 0, "c")]));
        assert_eq!(read_words(&mut reader), "");
        log.deliver(first, &mut effects(&[(0, 0, "a"), (2, 0, "d")]));
        assert_eq!(read_words(&mut reader), "SELECT 0 a b MULTI c d EXEC SELECT 3 e");
    }

    #[test]
    fn a_closed_gate_releases_tickets_only_once_their_bytes_are_durable() {
        let log = Log::default();
        log.close_gate(|| {});
        log.deliver(log.issue(1), &mut effects(&[]));
        assert_eq!(log.released(), 1);
        log.deliver(log.issue(1), &mut effects(&[(0, 0, "write")]));
        log.deliver(log.issue(1), &mut effects(&[]));
        log.mark_durable(log.end() - 1);
        assert_eq!(log.released(), 1);
        log.mark_durable(log.end());
        assert_eq!(log.released(), 3);
    }

    #[test]
    fn only_the_backlog_and_what_readers_need_are_kept() {
        let log = Arc::new(Log::default());
        log.set_backlog(100_000);
        let reader = log.reader(0, false, || {}).unwrap();
        log.deliver(log.issue(1), &mut effects(&[(0, 0, &"x".repeat(1_000_000))]));
        assert_eq!(log.start(), 0);
        drop(reader);
        assert!((100_000..200_000).contains(&(log.end() - log.start())));
        assert!(log.reader(0, false, || {}).is_none());
    }

    #[test]
    fn a_late_ticket_leaves_little_memory_behind() {
        let (log, value) = (Log::default(), "v".repeat(100_000));
        let late = log.issue(1);
        (0..100).for_each(|_| log.append(&["SET", "key", &value]));
        log.deliver(late, &mut Effects::default());
        let kept: usize = log.state.lock().spare.iter().map(Effects::capacity_bytes).sum();
        assert!((1..=SPARE_BYTES).contains(&kept), "{kept}");
    }
}
