//! Parses requests, in array or inline form, as slices of the bytes received.

use smallvec::SmallVec;

use crate::base::number::parse_integer;

/// The longest inline request or length line.
const MAX_LINE_BYTES: usize = 64 * 1024;
const LARGE_ARG_BYTES: usize = 64 * 1024;
const SHORT_ARG_BYTES: usize = 999;

#[derive(Clone, Copy, Debug)]
pub struct RequestLimits {
    pub max_bulk_bytes: usize,
    /// Until a client has authenticated it may send only short requests.
    pub authenticated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("too big inline request")]
    InlineTooBig,
    #[error("unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("too big mbulk count string")]
    CountLineTooBig,
    #[error("too big bulk count string")]
    LengthLineTooBig,
    #[error("invalid multibulk length")]
    InvalidCount,
    #[error("invalid bulk length")]
    InvalidLength,
    #[error("unauthenticated multibulk length")]
    UnauthenticatedCount,
    #[error("unauthenticated bulk length")]
    UnauthenticatedLength,
    #[error("expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("invalid CRLF in request")]
    InvalidLineEnd,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Parsed {
    /// A request of `len` bytes, whose arguments (perhaps none) were appended.
    Array {
        len: usize,
    },
    /// A line of `len` bytes, whose words are not slices of it because of quoting.
    Inline {
        len: usize,
        words: Vec<Vec<u8>>,
    },
    Incomplete,
}

/// Remembers how far an incomplete request was checked, so that a long one costs linear time however it is split.
#[derive(Clone, Copy, Debug, Default)]
pub struct Parser {
    checked_bytes: usize,
    arguments_left: usize,
    /// Where a large argument that begins early in the request ends, or zero.
    large_end: usize,
}

type Result<T> = std::result::Result<T, ProtocolError>;

impl Parser {
    /// Parses the request that `input` begins with. After `Incomplete`, pass the same bytes again with more.
    #[inline(always)]
    pub fn parse<'a, const N: usize>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        args: &mut SmallVec<[&'a [u8]; N]>,
    ) -> Result<Parsed> {
        if self.arguments_left == 0 && limits.max_bulk_bytes >= SHORT_ARG_BYTES {
            let before = args.len();
            match short_request(input, |arg| args.push(arg)) {
                Some(len) => return Ok(Parsed::Array { len }),
                None => args.truncate(before),
            }
        }
        self.parse_any(input, limits, args)
    }

    /// If an incomplete request has a large argument near its start, how long the request is up to the end of that.
    #[inline]
    pub fn large_request_bytes(&self) -> Option<usize> {
        (self.arguments_left > 0 && self.large_end > 0).then_some(self.large_end)
    }

    #[inline(never)]
    fn parse_any<'a, const N: usize>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        args: &mut SmallVec<[&'a [u8]; N]>,
    ) -> Result<Parsed> {
        match input.first() {
            None => return Ok(Parsed::Incomplete),
            Some(b'*') => {}
            Some(_) => return inline(input),
        }
        if self.arguments_left > 0 && !self.read_arguments(input, limits, |_| {})? {
            return Ok(Parsed::Incomplete);
        }
        let Some((count, at)) = length_line(input, 1, ProtocolError::CountLineTooBig)? else {
            return Ok(Parsed::Incomplete);
        };
        let count = count.filter(|&count| count <= i32::MAX.into()).ok_or(ProtocolError::InvalidCount)?;
        if count > 10 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedCount);
        }
        *self = Parser { checked_bytes: at, arguments_left: count.max(0) as usize, large_end: 0 };
        let before = args.len();
        match self.read_arguments(input, limits, |arg| args.push(arg)) {
            Ok(true) => Ok(Parsed::Array { len: self.checked_bytes }),
            unfinished => {
                args.truncate(before);
                unfinished.map(|_| Parsed::Incomplete)
            }
        }
    }

    /// Says whether the last argument has arrived.
    #[inline]
    fn read_arguments<'a>(
        &mut self,
        input: &'a [u8],
        limits: RequestLimits,
        mut found: impl FnMut(&'a [u8]),
    ) -> Result<bool> {
        while self.arguments_left > 0 {
            let Some(&kind) = input.get(self.checked_bytes) else { return Ok(false) };
            if kind != b'$' {
                return Err(ProtocolError::ExpectedBulk(kind));
            }
            let line = length_line(input, self.checked_bytes + 1, ProtocolError::LengthLineTooBig)?;
            let Some((len, start)) = line else { return Ok(false) };
            let len = len.and_then(|len| usize::try_from(len).ok());
            let len = len.filter(|&len| len <= limits.max_bulk_bytes).ok_or(ProtocolError::InvalidLength)?;
            if len > 16 * 1024 && !limits.authenticated {
                return Err(ProtocolError::UnauthenticatedLength);
            }
            if len >= LARGE_ARG_BYTES && start < LARGE_ARG_BYTES {
                self.large_end = start.saturating_add(len).saturating_add(2);
            }
            let Some(line) = input[start..].get(..len.saturating_add(2)) else { return Ok(false) };
            let (arg, line_end) = line.split_at(len);
            if line_end != b"\r\n" {
                return Err(ProtocolError::InvalidLineEnd);
            }
            found(arg);
            self.checked_bytes = start + len + 2;
            self.arguments_left -= 1;
        }
        Ok(true)
    }
}

/// The length of the request that `input` begins with, if that is whole and has up to nine short arguments.
#[inline(always)]
fn short_request<'a>(input: &'a [u8], mut found: impl FnMut(&'a [u8])) -> Option<usize> {
    let (&[b'*', count @ b'1'..=b'9', b'\r', b'\n'], mut rest) = input.split_first_chunk()? else {
        return None;
    };
    for _ in b'0'..count {
        let digit = |byte: u8| usize::from(byte - b'0');
        let (line_len, len) = match *rest.first_chunk()? {
            [b'$', ones @ b'0'..=b'9', b'\r', b'\n', _, _] => (4, digit(ones)),
            [b'$', tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', _] => {
                (5, digit(tens) * 10 + digit(ones))
            }
            [b'$', hundreds @ b'1'..=b'9', tens @ b'0'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n'] => {
                (6, digit(hundreds) * 100 + digit(tens) * 10 + digit(ones))
            }
            _ => return None,
        };
        let (arg, after) = rest[line_len..].split_at_checked(len)?;
        rest = after.strip_prefix(b"\r\n")?;
        found(arg);
    }
    Some(input.len() - rest.len())
}

/// The number on the line at `start`, if it is one, and the offset after the line.
#[inline]
fn length_line(input: &[u8], start: usize, too_big: ProtocolError) -> Result<Option<(Option<i64>, usize)>> {
    match input[start..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((Some((ones - b'0').into()), start + 3))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((Some(((tens - b'0') * 10 + (ones - b'0')).into()), start + 4)))
        }
        _ => long_length_line(input, start, too_big),
    }
}

fn long_length_line(
    input: &[u8],
    start: usize,
    too_big: ProtocolError,
) -> Result<Option<(Option<i64>, usize)>> {
    let rest = &input[start..];
    match memchr::memchr(b'\r', &rest[..rest.len().min(MAX_LINE_BYTES)]) {
        Some(len) => Ok(rest
            .get(len + 1)
            .map(|&newline| (parse_integer(&rest[..len]).filter(|_| newline == b'\n'), start + len + 2))),
        None if rest.len() >= MAX_LINE_BYTES => Err(too_big),
        None => Ok(None),
    }
}

fn inline(input: &[u8]) -> Result<Parsed> {
    match memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES + 1)]) {
        Some(end) => {
            let line = input[..end].strip_suffix(b"\r").unwrap_or(&input[..end]);
            let words = crate::base::words::split(line).map_err(|_| ProtocolError::UnbalancedQuotes)?;
            Ok(Parsed::Inline { len: end + 1, words })
        }
        None if input.len() > MAX_LINE_BYTES => Err(ProtocolError::InlineTooBig),
        None => Ok(Parsed::Incomplete),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::resp::write_command;

    type Request = Vec<Vec<u8>>;

    /// Feeds `input` in pieces of `step` bytes and returns the requests, and the error that ended them.
    fn feed(input: &[u8], step: usize) -> (Vec<Request>, Option<ProtocolError>) {
        let limits = RequestLimits { max_bulk_bytes: 512 << 20, authenticated: true };
        let (mut parser, mut requests, mut start) = (Parser::default(), Vec::new(), 0);
        for end in (0..input.len()).step_by(step).map(|from| input.len().min(from + step)) {
            loop {
                let mut args = SmallVec::<[&[u8]; 4]>::new();
                let (len, request) = match parser.parse(&input[start..end], limits, &mut args) {
                    Ok(Parsed::Array { len }) => (len, args.iter().map(|arg| arg.to_vec()).collect()),
                    Ok(Parsed::Inline { len, words }) => (len, words),
                    Ok(Parsed::Incomplete) => break,
                    Err(error) => return (requests, Some(error)),
                };
                start += len;
                requests.push(request);
            }
        }
        (requests, None)
    }

    #[test]
    fn malformed_requests_name_their_fault() {
        let check = |input: &[u8], error| assert_eq!(feed(input, 1).1, Some(error));
        check(b"*x\r\n", ProtocolError::InvalidCount);
        check(b"*3000000000\r\n", ProtocolError::InvalidCount);
        check(b"*1\r\n$-1\r\n", ProtocolError::InvalidLength);
        check(b"*1\r\n$536870913\r\n", ProtocolError::InvalidLength);
        check(b"*1\r\n+PING\r\n", ProtocolError::ExpectedBulk(b'+'));
        check(b"*1\r\n$1\r\nabc\r\n", ProtocolError::InvalidLineEnd);
        check(b"GET \"a\r\n", ProtocolError::UnbalancedQuotes);
        assert_eq!(feed(&[b'a'; MAX_LINE_BYTES + 1], 4096).1, Some(ProtocolError::InlineTooBig));
    }

    proptest! {
        #[test]
        fn requests_come_out_as_they_went_in_wherever_they_are_split(requests: Vec<Request>, step in 1..200usize) {
            let requests: Vec<Request> = requests.into_iter().take(4).collect();
            let mut input = Vec::new();
            requests.iter().for_each(|request| write_command(&mut input, request));
            prop_assert_eq!(feed(&input, step), (requests, None));
        }

        #[test]
        fn any_bytes_parse_the_same_split_or_whole(input in "([*$]-?[0-3]{1,2}\r\n|[a \"]{0,3}|\r\n){0,20}", step in 1..9usize) {
            prop_assert_eq!(feed(input.as_bytes(), step), feed(input.as_bytes(), 1 << 20));
        }
    }

    /// A request's buffer is made anew for each length given, so many lengths would mean quadratic copying.
    #[test]
    fn a_request_with_many_large_arguments_has_one_large_length() {
        let (value, mut input) = (vec![b'v'; LARGE_ARG_BYTES], Vec::new());
        crate::resp::write_command(&mut input, &[&b"RPUSH"[..], b"list", &value, &value, &value]);
        let (mut parser, limits) =
            (Parser::default(), RequestLimits { max_bulk_bytes: 1 << 20, authenticated: true });
        for end in (100..input.len()).step_by(10_000) {
            let parsed = parser.parse(&input[..end], limits, &mut SmallVec::<[_; 8]>::new());
            assert_eq!(
                (parsed, parser.large_request_bytes()),
                (Ok(Parsed::Incomplete), Some(LARGE_ARG_BYTES + 35))
            );
        }
    }
}
