//! Requests. The first byte chooses the limits and the size of the pieces that the rest arrives in.

use ringshard::resp::{Parsed, Parser, ProtocolError, RequestLimits, write_command};
use ringshard::words;
use smallvec::SmallVec;

use super::encoded;

type Request = Vec<Vec<u8>>;

const UNAUTHENTICATED: u8 = 0x80;
const SHORT_ARGUMENTS: u8 = 0x40;
const WIDEST: RequestLimits = RequestLimits { max_bulk_bytes: 512 << 20, authenticated: true };

pub fn check(input: &[u8]) -> bool {
    let [mode, input @ ..] = input else { return false };
    let limits = RequestLimits {
        max_bulk_bytes: if mode & SHORT_ARGUMENTS == 0 { WIDEST.max_bulk_bytes } else { 100 },
        authenticated: mode & UNAUTHENTICATED == 0,
    };
    let whole = parse(input, limits, input.len().max(1));
    assert_eq!(parse(input, limits, usize::from(mode % 64) + 1), whole, "the pieces matter");

    let (requests, error) = whole;
    let (mut arrays, mut lines) = (Vec::new(), Vec::new());
    for request in &requests {
        write_command(&mut arrays, request);
        lines.push(request.iter().map(|word| words::quote_if_needed(word)).collect::<Vec<_>>().join(" "));
    }
    assert_eq!(parse(&arrays, WIDEST, arrays.len().max(1)), (requests.clone(), None));
    assert!(lines.iter().map(|line| words::split(line.as_bytes()).unwrap()).eq(requests), "quoting");
    error.is_none()
}

/// The requests, and the error that ended them.
fn parse(input: &[u8], limits: RequestLimits, step: usize) -> (Vec<Request>, Option<ProtocolError>) {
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
            assert!((1..=end - start).contains(&len), "a request of {len} bytes");
            assert!(args.iter().all(|arg| arg.len() <= limits.max_bulk_bytes));
            start += len;
            requests.push(request);
        }
    }
    (requests, None)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let inputs = [
        encoded("PING\nSET key 'a value of some length'\nMGET a b '' d"),
        encoded(&format!("AUTH {}", "x".repeat(100))),
        b"*0\r\n*-1\r\nPING\r\n\nSET \"a\\x41\\n\" 'it\\'s'\n".to_vec(),
    ];
    let modes = [0, UNAUTHENTICATED | 2, SHORT_ARGUMENTS | 6];
    inputs.iter().flat_map(|input| modes.map(|mode| [&[mode], &input[..]].concat())).collect()
}
