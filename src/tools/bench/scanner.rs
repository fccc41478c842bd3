//! Finds where RESP2 replies end and what kind they are, keeping nothing of them but an unfinished line.

const MAX_LINE_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub enum Found {
    Ok,
    Status,
    Error(String),
    Integer,
    Null,
    /// The string that was hoped for.
    Value,
    String,
    Array,
}

/// The bytes are not RESP2.
#[derive(Debug, PartialEq)]
pub struct Malformed;

#[derive(Default)]
pub struct Scanner {
    /// The start of a line whose end has not arrived.
    line: Vec<u8>,
    /// What the reply under way is, as far as it has come.
    found: Option<Found>,
    /// How many of its elements, at any depth, have yet to begin.
    elements_left: u64,
    /// What is missing of a string, with its line end.
    bytes_left: usize,
}

impl Scanner {
    #[inline]
    pub fn is_between_replies(&self) -> bool {
        self.found.is_none() && self.line.is_empty()
    }

    /// Consumes `input` up to the end of one reply, or all of it if that is not there yet.
    /// `value` must be the same in all calls for one reply.
    pub fn scan(&mut self, input: &mut &[u8], value: Option<&[u8]>) -> Result<Option<Found>, Malformed> {
        loop {
            if self.bytes_left > 0 && !self.pass_string(input, value.unwrap_or_default())? {
                return Ok(None);
            }
            if self.line.is_empty() {
                self.pass_whole_strings(input);
            }
            if self.elements_left == 0 && self.found.is_some() {
                return Ok(self.found.take());
            }
            let end = memchr::memchr(b'\n', input);
            let (piece, rest) = input.split_at(end.map_or(input.len(), |end| end + 1));
            *input = rest;
            if self.line.len() + piece.len() > MAX_LINE_BYTES {
                return Err(Malformed);
            }
            if end.is_none() {
                self.line.extend_from_slice(piece);
                return Ok(None);
            } else if self.line.is_empty() {
                self.begin_element(piece, value)?;
            } else {
                let mut line = std::mem::take(&mut self.line);
                line.extend_from_slice(piece);
                self.begin_element(&line, value)?;
                line.clear();
                self.line = line;
            }
        }
    }

    /// The short way through an array's short strings.
    #[inline]
    fn pass_whole_strings(&mut self, input: &mut &[u8]) {
        while self.elements_left > 0 {
            let (len, rest) = match *input {
                [b'$', ones @ b'0'..=b'9', b'\r', b'\n', rest @ ..] => (ones - b'0', rest),
                [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', rest @ ..] => {
                    ((tens - b'0') * 10 + (ones - b'0'), rest)
                }
                _ => return,
            };
            let Some([b'\r', b'\n', rest @ ..]) = rest.get(usize::from(len)..) else { return };
            *input = rest;
            self.elements_left -= 1;
        }
    }

    fn begin_element(&mut self, line: &[u8], value: Option<&[u8]>) -> Result<(), Malformed> {
        let [kind, text @ .., b'\r', b'\n'] = line else { return Err(Malformed) };
        let number = || crate::base::number::parse_integer(text).ok_or(Malformed);
        self.elements_left = self.elements_left.saturating_sub(1);
        let found = match kind {
            b'+' if text == b"OK" => Found::Ok,
            b'+' => Found::Status,
            b'-' => Found::Error(String::from_utf8_lossy(text).into_owned()),
            b':' => number().map(|_| Found::Integer)?,
            b'$' | b'*' if text == b"-1" => Found::Null,
            b'$' => {
                let len = usize::try_from(number()?).map_err(|_| Malformed)?;
                self.bytes_left = len + 2;
                if value.is_some_and(|value| value.len() == len) { Found::Value } else { Found::String }
            }
            b'*' => {
                let len = u64::try_from(number()?).map_err(|_| Malformed)?;
                self.elements_left = self.elements_left.checked_add(len).ok_or(Malformed)?;
                Found::Array
            }
            _ => return Err(Malformed),
        };
        self.found.get_or_insert(found);
        Ok(())
    }

    /// Says whether the string has ended.
    fn pass_string(&mut self, input: &mut &[u8], value: &[u8]) -> Result<bool, Malformed> {
        let text_left = self.bytes_left.saturating_sub(2);
        let (piece, rest) = input.split_at(self.bytes_left.min(input.len()));
        let (text, line_end) = piece.split_at(text_left.min(piece.len()));
        if matches!(self.found, Some(Found::Value)) && !value[value.len() - text_left..].starts_with(text) {
            self.found = Some(Found::String);
        }
        if !b"\r\n"[2 - self.bytes_left.min(2)..].starts_with(line_end) {
            return Err(Malformed);
        }
        *input = rest;
        self.bytes_left -= piece.len();
        Ok(self.bytes_left == 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn scan_in_pieces(wire: &[u8], piece_len: usize) -> Result<Vec<Found>, Malformed> {
        let (mut scanner, mut all) = (Scanner::default(), Vec::new());
        for mut piece in wire.chunks(piece_len) {
            while !piece.is_empty() {
                all.extend(scanner.scan(&mut piece, Some(b"hello"))?);
            }
        }
        Ok(all)
    }

    #[test]
    fn replies_are_told_apart_however_they_are_cut() {
        let (wire, expected): (String, Vec<_>) = [
            ("+OK\r\n", Found::Ok),
            ("+PONG\r\n", Found::Status),
            ("-ERR no\r\n", Found::Error("ERR no".into())),
            (":-12\r\n", Found::Integer),
            ("$-1\r\n", Found::Null),
            ("*-1\r\n", Found::Null),
            ("$5\r\nhello\r\n", Found::Value),
            ("$5\r\nhellO\r\n", Found::String),
            ("$4\r\n\r\n\r\n\r\n", Found::String),
            ("$0\r\n\r\n", Found::String),
            ("*0\r\n", Found::Array),
            ("*4\r\n$5\r\nhello\r\n*2\r\n:1\r\n$-1\r\n*0\r\n$10\r\n0123456789\r\n", Found::Array),
            ("+OK\r\n", Found::Ok),
        ]
        .into_iter()
        .unzip();
        for piece_len in 1..=wire.len() {
            assert_eq!(scan_in_pieces(wire.as_bytes(), piece_len).as_ref(), Ok(&expected), "{piece_len}");
        }
    }

    #[test]
    fn what_is_not_resp_is_refused() {
        let (endless, huge) = ("+".repeat(MAX_LINE_BYTES + 1), format!("*{}\r\n", i64::MAX).repeat(3));
        for wire in
            ["HTTP/1.1 400\r\n", "\n", "+OK\n", ":x\r\n", "$-2\r\n", "*1\r\n$1\r\nab\r\n", &endless, &huge]
        {
            for piece_len in [1, 100] {
                assert_eq!(scan_in_pieces(wire.as_bytes(), piece_len), Err(Malformed), "{wire:.20}");
            }
        }
    }

    proptest::proptest! {
        #[test]
        fn cutting_never_changes_the_outcome(wire in "([$*:+-]|[0-5]|\r\n|hello|\r){0,30}", piece_len in 1..9usize) {
            proptest::prop_assert_eq!(scan_in_pieces(wire.as_bytes(), piece_len), scan_in_pieces(wire.as_bytes(), 1000));
        }
    }
}
