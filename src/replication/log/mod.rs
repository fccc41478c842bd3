//! The one ordered stream of effects that feeds replicas, the append-only file and slot migration.
//!
//! A batch of commands delivers its effects under a ticket when it has run. The ticket follows those of the work that
//! came before it on the same shards and from the same connections. So the stream is an order in which the commands
//! could have run one at a time, however the shards raced, and a shard that is stuck holds up no unrelated work.

mod numbered;
#[cfg(test)]
mod tests;
mod ticket;

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Release, Ordering::SeqCst};

use parking_lot::Mutex;
use smallvec::SmallVec;

pub use self::numbered::Ticket;
pub(crate) use self::ticket::{LogTicket, TicketPool};
use super::stream::{Offset, Stream};
use crate::store::{DbIndex, Effect, Effects};

/// With this much waiting for an earlier ticket, or unread by a reader that must not be dropped, writers wait.
const CONGESTED_BYTES: u64 = 128 << 20;
const LARGE_COMMAND_BYTES: usize = 64 * 1024;
const SPARE_EFFECTS: usize = 64;
/// Or one stalled shard would leave that many large buffers behind for good.
const SPARE_BYTES: usize = 1 << 20;

type Wake = Box<dyn Fn() + Send + Sync>;

#[derive(Default)]
pub struct Log {
    state: Mutex<State>,
    numbered: Mutex<numbered::Numbered>,
    /// These repeat what is under the lock, for cores that only look.
    end: AtomicU64,
    commits: AtomicU64,
    large_command_end: AtomicU64,
    durable_commits: AtomicU64,
    memory_bytes: AtomicU64,
    is_congested: AtomicBool,
}

#[derive(Default)]
struct State {
    stream: Stream,
    backlog_bytes: u64,
    /// The database that the stream last selected.
    selected: Option<DbIndex>,
    /// How many times effects have been added to the stream. Unlike an offset, it never starts again.
    commits: u64,
    /// The effects that unwritten tickets hold.
    waiting_bytes: u64,
    spare: Vec<Effects>,
    spare_bytes: usize,
    readers: Vec<Option<Reader>>,
    /// Where the latest large command ends, and its length.
    large_command: (Offset, u64),
    gate: Option<Gate>,
}

struct Reader {
    /// `None` once the stream it was reading has been replaced.
    position: Option<Offset>,
    slows_writers: bool,
    wants_wake: bool,
    wake: Wake,
}

/// Keeps track of which commits are on disk.
struct Gate {
    durable: Offset,
    /// How many commits are in the stream up to each offset.
    marks: VecDeque<(Offset, u64)>,
    wake: Wake,
}

impl Log {
    /// How many times effects have been added to the stream.
    pub(crate) fn commits(&self) -> u64 {
        self.commits.load(SeqCst)
    }

    /// How many commits are on disk, as told to [`Log::mark_durable`]; all of them if there is no gate.
    pub(crate) fn durable_commits(&self) -> u64 {
        self.durable_commits.load(SeqCst)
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

    /// Adds a command that changes no data, from any thread.
    pub fn append(&self, command: &[&str]) {
        let mut effects = Effects::default();
        effects.enabled = true;
        effects.push(None, command);
        self.commit(SmallVec::new(), &mut effects);
    }

    /// Takes the effects of a ticket that cannot be written yet, and leaves an empty buffer in their place.
    fn set_aside(&self, effects: &mut Effects) -> Effects {
        let mut state = self.state.lock();
        let mut spare = state.spare.pop().unwrap_or_default();
        state.spare_bytes -= spare.capacity_bytes();
        state.waiting_bytes += effects.byte_len() as u64;
        self.settle(&mut state);
        spare.enabled = effects.enabled;
        std::mem::replace(effects, spare)
    }

    /// Writes the parts of one ticket, and leaves `last` empty. Work that changed nothing takes no lock.
    fn commit(&self, set_aside: SmallVec<[Effects; 2]>, last: &mut Effects) {
        if !set_aside.is_empty() || !last.is_empty() {
            let mut state = self.state.lock();
            state.write(set_aside.iter().chain([&*last]));
            set_aside.into_iter().for_each(|part| state.keep_as_spare(part));
            self.settle(&mut state);
        }
        last.clear();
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

    /// Has the next command select its database. Call it while holding every shard.
    pub fn forget_selected(&self) {
        self.state.lock().selected = None;
    }

    /// Starts another history at `offset`, which cuts off all readers. Call it while holding every shard.
    pub fn restart(&self, offset: Offset, selected: Option<DbIndex>) {
        let mut state = self.state.lock();
        (state.stream, state.selected) = (Stream::starting_at(offset), selected);
        state.large_command = (0, 0);
        for reader in state.readers.iter_mut().flatten() {
            reader.position = None;
            (reader.wake)();
        }
        let commits = state.commits;
        if let Some(gate) = &mut state.gate {
            (gate.durable, gate.marks) = (offset, [(offset, commits)].into());
        }
        self.settle(&mut state);
    }

    /// From now on commits count as durable only after [`Log::mark_durable`]. `wake` is called when more do.
    pub fn close_gate(&self, wake: impl Fn() + Send + Sync + 'static) {
        let mut state = self.state.lock();
        let gate = Gate { durable: state.stream.end(), marks: VecDeque::new(), wake: Box::new(wake) };
        state.gate.get_or_insert(gate);
    }

    pub fn open_gate(&self) {
        let mut state = self.state.lock();
        self.durable_commits.store(state.commits, SeqCst);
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
        self.commits.store(state.commits, Release);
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

        let Some(gate) = &mut state.gate else { return self.durable_commits.store(state.commits, SeqCst) };
        let before = self.durable_commits();
        while let Some((_, commits)) = gate.marks.pop_front_if(|(offset, _)| *offset <= gate.durable) {
            self.durable_commits.store(commits, SeqCst);
        }
        if self.durable_commits() != before {
            (gate.wake)();
        }
    }
}

impl State {
    fn keep_as_spare(&mut self, mut part: Effects) {
        self.waiting_bytes -= part.byte_len() as u64;
        part.clear();
        if self.spare.len() < SPARE_EFFECTS && self.spare_bytes + part.capacity_bytes() <= SPARE_BYTES {
            self.spare_bytes += part.capacity_bytes();
            self.spare.push(part);
        }
    }

    /// Appends a ticket: its parts merged by step, a step of several commands as a transaction.
    fn write<'a>(&mut self, parts: impl Iterator<Item = &'a Effects>) {
        let mut parts: SmallVec<[_; 8]> = parts.map(|part| part.iter().peekable()).collect();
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
        self.commits += 1;
        if let Some(gate) = &mut self.gate {
            gate.marks.pop_back_if(|(offset, _)| *offset == self.stream.end());
            gate.marks.push_back((self.stream.end(), self.commits));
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
