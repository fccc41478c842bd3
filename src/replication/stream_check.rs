//! Keeps from a replica the commands that it does not know, since Redis would skip them and go on.
//!
//! All replicas get the same bytes, or their offsets would differ, so nothing can be translated. The stream stops one
//! byte before the end of such a command, which the replica then never runs.

use super::dialect::{Dialect, Obstacle};
use super::newer_commands::{Rule, rule_for};

/// No rule looks beyond these words of a command.
const KEPT_WORDS: usize = 16;
/// Of a long word, so much is kept of the start, which names a key, and of the end, which has a payload's version.
const HEAD_BYTES: usize = 128;
const TAIL_BYTES: usize = 10;
const LINE_END_BYTES: usize = 2;

/// The replication stream on its way to one replica.
pub(crate) struct StreamCheck {
    dialect: Dialect,
    scanner: Scanner,
    unsent: Vec<u8>,
    /// What the command needs whose last byte is the first of `unsent`.
    obstacle: Option<Obstacle>,
}

impl StreamCheck {
    /// `None` for a replica that can be sent anything.
    pub fn new(dialect: Dialect) -> Option<StreamCheck> {
        let check =
            || StreamCheck { dialect, scanner: Scanner::default(), unsent: Vec::new(), obstacle: None };
        (!dialect.knows_everything()).then(check)
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.unsent.extend_from_slice(bytes);
    }

    /// Hands `send` what was pushed, up to the first command that the replica does not know.
    pub fn release(&mut self, send: impl FnOnce(&[u8])) {
        if self.unsent.is_empty() || self.obstacle().is_some() {
            return;
        }
        let scanned = usize::from(self.obstacle.take().is_some());
        let mut end = self.unsent.len();
        if let Some((len, obstacle)) = self.scanner.scan(&self.unsent[scanned..], self.dialect) {
            (end, self.obstacle) = (scanned + len - 1, Some(obstacle));
        }
        send(&self.unsent[..end]);
        self.unsent.drain(..end);
    }

    /// Why the stream has stopped, if it has.
    pub fn obstacle(&self) -> Option<&Obstacle> {
        self.obstacle.as_ref().filter(|obstacle| !self.dialect.knows(obstacle.feature))
    }

    /// The stream goes on if the replica turns out to know the command.
    pub fn set_dialect(&mut self, dialect: Dialect) {
        self.dialect = dialect;
    }
}

/// The first of these whole commands that a server does not know.
pub(crate) fn first_obstacle(commands: &[u8], dialect: Dialect) -> Option<Obstacle> {
    if dialect.knows_everything() {
        return None;
    }
    Scanner::default().scan(commands, dialect).map(|(_, obstacle)| obstacle)
}

/// Follows well-formed commands that arrive in pieces, in bounded memory.
#[derive(Default)]
struct Scanner {
    /// The first byte of the line being read, and the number that follows it so far.
    line: Option<(u8, usize)>,
    word_count: usize,
    word_index: usize,
    /// How much of the present word is still to come, with its line end.
    word_bytes_left: usize,
    rule: Option<Rule>,
    /// The name, and if it has a rule the next words, with long ones shortened.
    words: [Vec<u8>; KEPT_WORDS],
}

impl Scanner {
    /// Stops at the end of the first command that is an obstacle, and says how many bytes it has passed.
    fn scan(&mut self, bytes: &[u8], dialect: Dialect) -> Option<(usize, Obstacle)> {
        let mut at = 0;
        while at < bytes.len() {
            if self.word_bytes_left == 0 {
                self.read_line(bytes[at]);
                at += 1;
                continue;
            }
            let piece = &bytes[at..bytes.len().min(at.saturating_add(self.word_bytes_left))];
            at += piece.len();
            if let Some(obstacle) = self.read_word(piece).filter(|it| !dialect.knows(it.feature)) {
                return Some((at, obstacle));
            }
        }
        None
    }

    fn read_line(&mut self, byte: u8) {
        self.line = match (self.line, byte) {
            (Some((b'*', count)), b'\n') => {
                (self.word_count, self.word_index, self.rule) = (count, 0, None);
                None
            }
            (Some((b'$', len)), b'\n') => {
                self.word_bytes_left = len.saturating_add(LINE_END_BYTES);
                self.words.get_mut(self.word_index).into_iter().for_each(Vec::clear);
                None
            }
            (_, b'\n') => None,
            (None, kind) => Some((kind, 0)),
            (Some((kind, number)), b'0'..=b'9') => {
                Some((kind, number.saturating_mul(10).saturating_add(usize::from(byte - b'0'))))
            }
            (line, _) => line,
        };
    }

    /// Returns what the command needs, if this ends it.
    fn read_word(&mut self, piece: &[u8]) -> Option<Obstacle> {
        let is_name = self.word_index == 0;
        if let Some(word) = self.words.get_mut(self.word_index).filter(|_| is_name || self.rule.is_some()) {
            let text_left = self.word_bytes_left.saturating_sub(LINE_END_BYTES);
            let text = &piece[..piece.len().min(text_left)];
            let head = text.len().min(HEAD_BYTES.saturating_sub(word.len()));
            let tail = text_left.saturating_sub(TAIL_BYTES).clamp(head, text.len());
            word.extend_from_slice(&text[..head]);
            word.extend_from_slice(&text[tail..]);
        }
        self.word_bytes_left -= piece.len();
        if self.word_bytes_left > 0 {
            return None;
        }
        if is_name {
            self.words[0].make_ascii_uppercase();
            self.rule = rule_for(&self.words[0], self.word_count);
        }
        self.word_index += 1;
        let rule = self.rule.filter(|_| self.word_index == self.word_count)?;
        rule(&self.words[..self.word_count.min(KEPT_WORDS)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::write_command;

    fn encoded(lines: &[&str]) -> Vec<u8> {
        let mut bytes = Vec::new();
        lines.iter().for_each(|line| write_command(&mut bytes, &line.split(' ').collect::<Vec<_>>()));
        bytes
    }

    #[test]
    fn a_command_is_an_obstacle_only_to_servers_that_lack_it() {
        let dialects =
            [Dialect::OLDEST, Dialect::Redis((8, 2)), Dialect::Redis((8, 6)), Dialect::Valkey((9, 1))];
        let restore = |version: char| format!("RESTORE k 0 {}{version}\0checksum", "x".repeat(300));
        for (line, known) in [
            ("SET k IFEQ PXAT 5", [true; 4]),
            ("set k v ifeq old", [false, false, true, true]),
            ("SET k v IFNE old", [false, false, true, false]),
            ("HPEXPIREAT k 5 FIELDS 1 f", [false, true, true, true]),
            ("XADD k MAXLEN = 5 1-1 IDMP ACKED", [true; 4]),
            ("XADD k NOMKSTREAM MAXLEN = 5 ACKED 1-1 f v", [false, true, true, false]),
            ("XADD k ACKED IDMP p i 1-1 f v", [false, false, true, false]),
            ("BITOP AND k a", [true; 4]),
            ("BITOP DIFF k a b", [false, true, true, false]),
            (&restore('\x0A'), [true; 4]),
            (&restore('\x0D'), [false, false, true, false]),
            (&restore('P'), [false, false, false, true]),
        ] {
            let obstacles = dialects.map(|dialect| first_obstacle(&encoded(&[line]), dialect));
            assert_eq!(obstacles.each_ref().map(Option::is_none), known, "{line}");
            assert!(obstacles.iter().flatten().all(|it| it.key.as_deref() == Some(b"k")), "{line}");
        }
    }

    #[test]
    fn the_stream_stops_before_the_last_byte_wherever_it_is_split() {
        let disguised = "SET a *2\r\n$7\r\nHGETDEL\r\n$1\r\nk\r\n";
        let payload = format!("RESTORE k 0 {}\x0C\0checksum REPLACE", "x".repeat(200));
        let stopping = [b"\n".to_vec(), encoded(&["MULTI", disguised, "SET a ", &payload])].concat();
        let stream = [stopping.clone(), encoded(&["HPERSIST k FIELDS 1 f", "EXEC"])].concat();
        for len in 1..=stream.len() {
            let (mut check, mut sent) = (StreamCheck::new(Dialect::OLDEST).unwrap(), Vec::new());
            for piece in stream.chunks(len) {
                check.push(piece);
                check.release(|bytes| sent.extend_from_slice(bytes));
            }
            assert_eq!(sent, stopping[..stopping.len() - 1], "pieces of {len}");
            check.set_dialect(Dialect::Redis((8, 2)));
            check.release(|bytes| sent.extend_from_slice(bytes));
            assert_eq!((&sent, check.obstacle()), (&stream, None), "pieces of {len}");
        }
    }
}
