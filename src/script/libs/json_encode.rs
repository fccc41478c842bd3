//! `cjson.encode`.

use std::io::Write;

use super::check_size;
use super::json::{JsonSettings, MAX_DEPTH, settings_for_conversion};
use crate::base::number::write_general;
use crate::script::api::Run;
use crate::script::stack::{Index, Kind, Raise, Stack};

pub fn encode(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let mut encoder =
        Encoder { settings: settings_for_conversion(stack, run)?, out: Vec::with_capacity(256) };
    encoder.value(stack, 1, 0)?;
    stack.push_string(encoder.out);
    Ok(1)
}

struct Encoder {
    settings: JsonSettings,
    out: Vec<u8>,
}

fn unserialisable(kind: Kind, reason: &str) -> Raise {
    Raise::at(format!("Cannot serialise {}: {reason}", kind.name()))
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack, value: Index, depth: i32) -> Result<(), Raise> {
        check_size(self.out.len())?;
        match stack.kind(value) {
            Kind::String => self.string(stack.string(value).unwrap_or_default()),
            Kind::Number => self.number(stack.number(value).unwrap_or_default())?,
            Kind::Boolean if stack.is_true(value) => self.out.extend(b"true"),
            Kind::Boolean => self.out.extend(b"false"),
            Kind::Nil | Kind::Null => self.out.extend(b"null"),
            Kind::Table if depth >= self.settings.encode_depth.min(MAX_DEPTH) => {
                return Err(Raise::at(format!("Cannot serialise, excessive nesting ({})", depth + 1)));
            }
            Kind::Table => match self.array_len(stack, value)? {
                0 => self.object(stack, value, depth + 1)?,
                len => self.array(stack, value, len, depth + 1)?,
            },
            other => return Err(unserialisable(other, "type not supported")),
        }
        Ok(())
    }

    /// Zero for a table that is to be an object.
    fn array_len(&self, stack: &mut Stack, table: Index) -> Result<usize, Raise> {
        let (mut highest, mut count, mut is_array) = (0.0, 0.0, true);
        let walked = stack.for_each_pair(table, |stack, key, _| {
            let position = stack.number(key).filter(|_| stack.kind(key) == Kind::Number).unwrap_or(0.0);
            is_array = position >= 1.0 && position.fract() == 0.0;
            (highest, count) = (position.max(highest), count + 1.0);
            if is_array { Ok(()) } else { Err(Raise::Bare("not an array")) }
        });
        if !is_array {
            return Ok(0);
        }
        walked?;
        let JsonSettings { sparse_ratio, sparse_safe, converts_sparse, .. } = self.settings;
        let is_sparse =
            sparse_ratio > 0 && highest > (count * f64::from(sparse_ratio)).max(sparse_safe.into());
        match (is_sparse, converts_sparse) {
            (false, _) => Ok(highest as usize),
            (true, true) => Ok(0),
            (true, false) => Err(unserialisable(Kind::Table, "excessively sparse array")),
        }
    }

    fn array(&mut self, stack: &mut Stack, table: Index, len: usize, depth: i32) -> Result<(), Raise> {
        for position in 1..=len {
            self.out.push(if position == 1 { b'[' } else { b',' });
            let element = stack.push_element(table, position);
            self.value(stack, element, depth)?;
            stack.pop();
        }
        self.out.push(b']');
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack, table: Index, depth: i32) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        stack.for_each_pair(table, |stack, key, value| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match stack.kind(key) {
                Kind::String => self.string(stack.string(key).unwrap_or_default()),
                Kind::Number => {
                    self.out.push(b'"');
                    self.number(stack.number(key).unwrap_or_default())?;
                    self.out.push(b'"');
                }
                other => return Err(unserialisable(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, value, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match byte {
                b'"' | b'\\' | b'/' => self.out.extend([b'\\', byte]),
                8..=10 | 12 | 13 => self.out.extend([b'\\', b"btn fr"[usize::from(byte - 8)]]),
                0..32 | 127 => drop(write!(self.out, "\\u{byte:04x}")),
                _ => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn number(&mut self, number: f64) -> Result<(), Raise> {
        if number.is_finite() {
            write_general(&mut self.out, number, self.settings.precision);
        } else if self.settings.invalid_numbers_as_null {
            self.out.extend(b"null");
        } else if self.settings.encodes_invalid_numbers {
            self.out.extend(number.to_string().to_lowercase().bytes());
        } else {
            return Err(unserialisable(Kind::Number, "must not be NaN or Inf"));
        }
        Ok(())
    }
}
