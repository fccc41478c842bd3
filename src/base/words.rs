//! The quoting rules shared by configuration files, inline requests and `MONITOR`.

use std::fmt::Write;

/// A quote was left open, or a closing quote had text stuck to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits a line at white space.
///
/// Double quotes allow `\xHH`, `\n`, `\r`, `\t`, `\b` and `\a`; single quotes allow only `\'`.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        let end = rest.iter().position(|byte| b" \t\r\n\"'".contains(byte)).unwrap_or(rest.len());
        let mut word = rest[..end].to_vec();
        rest = match &rest[end..] {
            [b'"', quoted @ ..] => double_quoted(quoted, &mut word)?,
            [b'\'', quoted @ ..] => single_quoted(quoted, &mut word)?,
            after => after,
        };
        if rest.first().is_some_and(|&byte| !is_space(byte)) {
            return Err(UnbalancedQuotes);
        }
        words.push(word);
    }
    Ok(words)
}

/// Puts `bytes` in double quotes, as printable ASCII that [`split`] reads back as one word.
pub fn quote(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len() + 2);
    text.push('"');
    for &byte in bytes {
        match byte {
            b'\\' => text.push_str("\\\\"),
            b'"' => text.push_str("\\\""),
            b'\n' => text.push_str("\\n"),
            b'\r' => text.push_str("\\r"),
            b'\t' => text.push_str("\\t"),
            0x07 => text.push_str("\\a"),
            0x08 => text.push_str("\\b"),
            b' '..=b'~' => text.push(char::from(byte)),
            _ => write!(text, "\\x{byte:02x}").expect("writing to a string cannot fail"),
        }
    }
    text.push('"');
    text
}

/// Like [`quote`], but leaves a plain word as it is.
pub fn quote_if_needed(bytes: &[u8]) -> String {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && !b"\"'\\".contains(byte);
    if !bytes.is_empty() && bytes.iter().all(is_plain) {
        String::from_utf8_lossy(bytes).into_owned()
    } else {
        quote(bytes)
    }
}

fn is_space(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Appends the quoted text to `word` and returns what follows the closing quote.
fn double_quoted<'a>(mut rest: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, after) = match rest {
            [] => return Err(UnbalancedQuotes),
            [b'"', after @ ..] => return Ok(after),
            [b'\\', b'x', high, low, after @ ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                (hex_value(*high) << 4 | hex_value(*low), after)
            }
            [b'\\', escaped, after @ ..] => (unescape(*escaped), after),
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

/// Appends the quoted text to `word` and returns what follows the closing quote.
fn single_quoted<'a>(mut rest: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    loop {
        let (byte, after) = match rest {
            [] => return Err(UnbalancedQuotes),
            [b'\'', after @ ..] => return Ok(after),
            [b'\\', b'\'', after @ ..] => (b'\'', after),
            [byte, after @ ..] => (*byte, after),
        };
        word.push(byte);
        rest = after;
    }
}

fn hex_value(digit: u8) -> u8 {
    if digit.is_ascii_digit() { digit - b'0' } else { digit.to_ascii_lowercase() - b'a' + 10 }
}

fn unescape(escaped: u8) -> u8 {
    match escaped {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'a' => 0x07,
        b'b' => 0x08,
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(line: &str, expected: &[&[u8]]) {
        assert_eq!(split(line.as_bytes()).unwrap(), expected);
    }

    #[test]
    fn splits_at_any_white_space() {
        check("", &[]);
        check(" \t\r\n", &[]);
        check("  set\tkey  value\r\n", &[b"set", b"key", b"value"]);
    }

    #[test]
    fn quotes_group_and_escape() {
        check(r#""" '' "a b" 'c d'"#, &[b"", b"", b"a b", b"c d"]);
        check(r#""\x41\xfF\xzz\n\"\\""#, &[b"A\xffxzz\n\"\\"]);
        check(r"'\n\'' a\n", &[b"\\n'", b"a\\n"]);
        check(r#"pre"fix ed""#, &[b"prefix ed"]);
    }

    #[test]
    fn refuses_unbalanced_quotes() {
        for line in [r#""open"#, "'open", r#""a"b"#, "'a'b", r#""a\""#, r#""a\"#, "it's"] {
            assert_eq!(split(line.as_bytes()), Err(UnbalancedQuotes), "{line}");
        }
    }

    #[test]
    fn every_byte_survives_quoting_as_printable_text() {
        let all: Vec<u8> = (0..=255).collect();
        for word in all.chunks(1).chain([&all[..], &[]]) {
            for text in [quote(word), quote_if_needed(word)] {
                assert!(text.bytes().all(|byte| matches!(byte, b' '..=b'~')), "{text}");
                check(&text, &[word]);
            }
        }
    }
}
