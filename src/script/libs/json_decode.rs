//! `cjson.decode`.

use std::borrow::Cow;

use super::json::{JsonSettings, MAX_DEPTH, settings_for_conversion};
use crate::script::api::Run;
use crate::script::stack::{Raise, Stack};

pub fn decode(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let settings = settings_for_conversion(stack, run)?;
    let text = stack.text_argument(1)?.to_vec();
    if text.first_chunk::<2>().is_some_and(|start| start.contains(&0)) {
        return Err(Raise::at("JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut decoder = Decoder { settings, text: &text, at: 0, token_at: 0 };
    let first = decoder.token();
    decoder.value(stack, first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected("the end", &other)),
    }
}

enum Token<'a> {
    Punctuation(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    settings: JsonSettings,
    text: &'a [u8],
    at: usize,
    /// Where the last token starts, or goes wrong.
    token_at: usize,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, stack: &mut Stack, token: Token, depth: i32) -> Result<(), Raise> {
        match token {
            Token::String(text) => stack.push_string(text),
            Token::Number(number) => stack.push_number(number),
            Token::Boolean(value) => stack.push_boolean(value),
            Token::Null => stack.push_null(),
            Token::Punctuation(b'[' | b'{') if depth >= self.settings.decode_depth.min(MAX_DEPTH) => {
                let (depth, at) = (depth + 1, self.at);
                return Err(Raise::at(format!(
                    "Found too many nested data structures ({depth}) at character {at}"
                )));
            }
            Token::Punctuation(b'[') => self.array(stack, depth + 1)?,
            Token::Punctuation(b'{') => self.object(stack, depth + 1)?,
            other => return Err(self.unexpected("value", &other)),
        }
        Ok(())
    }

    fn array(&mut self, stack: &mut Stack, depth: i32) -> Result<(), Raise> {
        stack.reserve(3)?;
        let (table, mut len) = (stack.push_table(0), 0);
        loop {
            match self.token() {
                Token::Punctuation(b']') if len == 0 => return Ok(()),
                token => self.value(stack, token, depth)?,
            }
            len += 1;
            stack.set_element(table, len);
            match self.token() {
                Token::Punctuation(b']') => return Ok(()),
                Token::Punctuation(b',') => {}
                other => return Err(self.unexpected("comma or array end", &other)),
            }
        }
    }

    fn object(&mut self, stack: &mut Stack, depth: i32) -> Result<(), Raise> {
        stack.reserve(4)?;
        let (table, mut is_empty) = (stack.push_table(0), true);
        loop {
            match self.token() {
                Token::Punctuation(b'}') if is_empty => return Ok(()),
                Token::String(key) => stack.push_string(key),
                other => return Err(self.unexpected("object key string", &other)),
            }
            let token = match self.token() {
                Token::Punctuation(b':') => self.token(),
                other => return Err(self.unexpected("colon", &other)),
            };
            self.value(stack, token, depth)?;
            stack.set_pair(table)?;
            is_empty = false;
            match self.token() {
                Token::Punctuation(b'}') => return Ok(()),
                Token::Punctuation(b',') => {}
                other => return Err(self.unexpected("comma or object end", &other)),
            }
        }
    }

    fn unexpected(&self, expected: &str, token: &Token) -> Raise {
        let found = match token {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        Raise::at(format!("Expected {expected} but found {found} at character {}", self.token_at + 1))
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.at..]
    }

    fn token(&mut self) -> Token<'a> {
        self.at += self.rest().iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.token_at = self.at;
        let (len, token) = match self.rest() {
            [] | [0, ..] => (0, Token::End),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Punctuation(*mark)),
            [b't', b'r', b'u', b'e', ..] => (4, Token::Boolean(true)),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, Token::Boolean(false)),
            [b'n', b'u', b'l', b'l', ..] => (4, Token::Null),
            [b'"', ..] => {
                let string = self.string();
                return string
                    .inspect_err(|_| self.token_at = self.at)
                    .map_or_else(Token::Invalid, Token::String);
            }
            rest => match leading_number(rest) {
                Some((len, number)) if self.settings.decodes_invalid_numbers || is_strict(&rest[..len]) => {
                    (len, Token::Number(number))
                }
                _ if matches!(rest[0], b'-' | b'0'..=b'9') => (0, Token::Invalid("invalid number")),
                _ => (0, Token::Invalid("invalid token")),
            },
        };
        self.at += len;
        token
    }

    fn string(&mut self) -> Result<Cow<'a, [u8]>, &'static str> {
        self.at += 1;
        let mut unescaped = Vec::new();
        loop {
            let rest = self.rest();
            let (plain, rest) = rest.split_at(memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len()));
            self.at += plain.len();
            let (len, character) = match rest {
                [b'"', ..] => {
                    self.at += 1;
                    return Ok(if unescaped.is_empty() {
                        plain.into()
                    } else {
                        [&unescaped, plain].concat().into()
                    });
                }
                [b'\\', b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code")?,
                [b'\\', escaped @ ..] => {
                    let known = escaped.first().and_then(|&letter| memchr::memchr(letter, b"\"\\/btnfr"));
                    (2, char::from(b"\"\\/\x08\t\n\x0c\r"[known.ok_or("invalid escape code")?]))
                }
                _ => return Err("unexpected end of string"),
            };
            unescaped.extend(plain);
            unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
            self.at += len;
        }
    }
}

/// One `\uXXXX`, or two that are a surrogate pair, with its length.
fn unicode_escape(text: &[u8]) -> Option<(usize, char)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut digits = escape.strip_prefix(b"\\u")?.iter();
        digits.try_fold(0, |unit: u16, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character.len_utf16() * 6, character))
}

/// The number at the start of the text, with its length. As in C, it may be hexadecimal, infinite or NaN.
fn leading_number(text: &[u8]) -> Option<(usize, f64)> {
    let after_sign = |at: usize| at + usize::from(matches!(text.get(at), Some(b'+' | b'-')));
    let after_digits = |at: usize| at + text[at..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let start = after_sign(0);
    if let [b'0', b'x' | b'X', digits @ ..] = &text[start..]
        && digits.first().is_some_and(u8::is_ascii_hexdigit)
    {
        let digits = digits.iter().map_while(|&digit| char::from(digit).to_digit(16));
        let (end, value) =
            digits.fold((start + 2, 0.0), |(end, all), digit| (end + 1, all * 16.0 + f64::from(digit)));
        return Some((end, if text[0] == b'-' { -value } else { value }));
    }
    let is_next = |word: &&str| {
        text[start..].get(..word.len()).is_some_and(|next| next.eq_ignore_ascii_case(word.as_bytes()))
    };
    let mut end = after_digits(start);
    if let Some(word) = ["infinity", "inf", "nan"].into_iter().find(is_next) {
        end += word.len();
    } else if end == 0 {
        return None;
    } else {
        if text.get(end) == Some(&b'.') {
            end = after_digits(end + 1);
        }
        if matches!(text.get(end), Some(b'e' | b'E'))
            && text.get(after_sign(end + 1)).is_some_and(u8::is_ascii_digit)
        {
            end = after_digits(after_sign(end + 1));
        }
    }
    Some((end, std::str::from_utf8(&text[..end]).ok()?.parse().ok()?))
}

/// Whether JSON itself allows the way this number starts.
fn is_strict(number: &[u8]) -> bool {
    match number.strip_prefix(b"-").unwrap_or(number) {
        [b'0', b'x' | b'X' | b'0'..=b'9', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    }
}
