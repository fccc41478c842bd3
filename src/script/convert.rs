//! Turns replies into Lua values, and Lua values into replies.

use super::stack::{Index, Kind, Raise, Stack};
use crate::base::number::parse_integer;
use crate::resp::{Protocol, Reply};

const MAX_DEPTH: usize = 1000;
/// A table that holds another many times over takes little memory, but has no end as a reply.
pub const MAX_ENCODED_BYTES: usize = if cfg!(test) { 1 << 20 } else { 1 << 30 };

/// The part of a string that C would see.
pub fn up_to_zero(text: &[u8]) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len())]
}

/// Pushes a table with one string field.
pub fn push_wrapped(stack: &mut Stack, field: &str, text: &[u8]) {
    let table = stack.push_table(0);
    stack.push_string(text);
    stack.set_field(table, field);
}

/// Takes one of this server's own replies off the front of `encoded`, and pushes it.
pub fn push_reply(stack: &mut Stack, encoded: &mut &[u8]) -> Result<(), Raise> {
    let malformed = || Raise::reply("the command gave no reply that a script can use");
    stack.reserve(5)?;
    let end = memchr::memchr(b'\n', encoded).ok_or_else(malformed)?;
    let Some([kind, line @ .., b'\r', b'\n']) = encoded.split_off(..=end) else { return Err(malformed()) };
    let len = || parse_integer(line).and_then(|len| usize::try_from(len).ok()).ok_or_else(malformed);
    match kind {
        b'$' | b'*' if line == b"-1" => stack.push_boolean(false),
        b'$' => {
            stack.push_string(encoded.split_off(..len()?).ok_or_else(malformed)?);
            encoded.split_off(..2).ok_or_else(malformed)?;
        }
        b'*' | b'>' => {
            let table = stack.push_table(len()?);
            for position in 1..=len()? {
                push_reply(stack, encoded)?;
                stack.set_element(table, position);
            }
        }
        b':' => stack.push_number(parse_integer(line).ok_or_else(malformed)? as f64),
        b'+' => push_wrapped(stack, "ok", line),
        b'-' => push_wrapped(stack, "err", line),
        b'(' => push_wrapped(stack, "big_number", line),
        b'_' => stack.push_nil(),
        b'#' => stack.push_boolean(line == b"t"),
        b',' => {
            let wrapper = stack.push_table(0);
            let number = std::str::from_utf8(line).ok().and_then(|text| text.parse().ok());
            stack.push_number(number.ok_or_else(malformed)?);
            stack.set_field(wrapper, "double");
        }
        b'=' => {
            let (format, text) =
                encoded.split_off(..len()?).and_then(|all| all.split_at_checked(4)).ok_or_else(malformed)?;
            encoded.split_off(..2).ok_or_else(malformed)?;
            let wrapper = stack.push_table(0);
            push_wrapped(stack, "string", text);
            stack.push_string(&format[..3]);
            stack.set_field(wrapper + 1, "format");
            stack.set_field(wrapper, "verbatim_string");
        }
        b'%' | b'~' => {
            let (wrapper, table) = (stack.push_table(0), stack.push_table(0));
            for _ in 0..len()? {
                push_reply(stack, encoded)?;
                match kind {
                    b'%' => push_reply(stack, encoded)?,
                    _ => stack.push_boolean(true),
                }
                stack.set_pair(table)?;
            }
            stack.set_field(wrapper, if *kind == b'%' { "map" } else { "set" });
        }
        _ => return Err(malformed()),
    }
    Ok(())
}

/// Enough of an error to hold its code.
const MAX_NOTED_ERROR_BYTES: usize = 32;

/// Writes the value on top of the stack, or gives the text of the error that it stands for. The errors that are
/// elements of the value are added to `nested_errors`.
pub fn write_result(
    stack: &mut Stack,
    script_protocol: Protocol,
    reply: &mut Reply,
    nested_errors: &mut Vec<Vec<u8>>,
) -> Result<(), Vec<u8>> {
    let value = stack.top();
    if stack.kind(value) == Kind::Table
        && let Some(text) = stack.string(stack.push_field(value, "err"))
    {
        return Err(up_to_zero(text).to_vec());
    }
    let (start, max_len) = (reply.mark(), reply.len() + MAX_ENCODED_BYTES);
    Writer { reply, script_protocol, max_len, nested_errors }.value(stack, value, 0).map_err(|error| {
        reply.truncate(start);
        if let Raise::Reply(text) = error { text } else { b"ERR reached lua stack limit".to_vec() }
    })
}

struct Writer<'a> {
    reply: &'a mut Reply,
    script_protocol: Protocol,
    max_len: usize,
    nested_errors: &'a mut Vec<Vec<u8>>,
}

impl Writer<'_> {
    fn value(&mut self, stack: &mut Stack, value: Index, depth: usize) -> Result<(), Raise> {
        if self.reply.len() > self.max_len {
            return Err(Raise::reply("the script's reply is larger than 1 GB"));
        }
        match stack.kind(value) {
            Kind::String => self.reply.bulk(stack.string(value).unwrap_or_default()),
            Kind::Number => self.reply.integer(truncated(stack.number(value).unwrap_or_default())),
            Kind::Boolean if self.script_protocol == Protocol::Resp3 => {
                self.reply.boolean(stack.is_true(value))
            }
            Kind::Boolean if stack.is_true(value) => self.reply.integer(1),
            Kind::Table if depth == MAX_DEPTH => return Err(Raise::reply("reached lua stack limit")),
            Kind::Table => {
                let top = stack.top();
                stack.reserve(4)?;
                if !self.scalar(stack, value) {
                    stack.truncate(top);
                    self.aggregate(stack, value, depth + 1)?;
                }
                stack.truncate(top);
            }
            _ => self.reply.null(),
        }
        Ok(())
    }

    /// Writes a table that stands for one value, and says whether it is such a table.
    fn scalar(&mut self, stack: &mut Stack, table: Index) -> bool {
        if let Some(text) = field(stack, table, "err", Kind::String).and_then(|text| stack.string(text)) {
            self.reply.error(up_to_zero(text));
            self.nested_errors.push(up_to_zero(text).iter().take(MAX_NOTED_ERROR_BYTES).copied().collect());
        } else if let Some(text) = field(stack, table, "ok", Kind::String).and_then(|text| stack.string(text))
        {
            self.reply.simple(up_to_zero(text));
        } else if let Some(number) = field(stack, table, "double", Kind::Number) {
            self.reply.double(stack.number(number).unwrap_or_default());
        } else if let Some(digits) = field(stack, table, "big_number", Kind::String) {
            let digits = stack.string(digits).unwrap_or_default().iter();
            let on_one_line = digits.map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
            self.reply.big_number(on_one_line.collect::<Vec<_>>());
        } else if let Some(verbatim) = field(stack, table, "verbatim_string", Kind::Table)
            && let Some(format) = stack.string(stack.push_field(verbatim, "format"))
            && let Some(text) = stack.string(stack.push_field(verbatim, "string"))
        {
            self.reply.verbatim(&std::array::from_fn(|at| format.get(at).copied().unwrap_or(b' ')), text);
        } else {
            return false;
        }
        true
    }

    fn aggregate(&mut self, stack: &mut Stack, table: Index, depth: usize) -> Result<(), Raise> {
        if let Some(map) = field(stack, table, "map", Kind::Table) {
            self.reply.map(count_pairs(stack, map)?);
            return stack.for_each_pair(map, |stack, key, value| {
                self.value(stack, key, depth)?;
                self.value(stack, value, depth)
            });
        }
        if let Some(set) = field(stack, table, "set", Kind::Table) {
            self.reply.set(count_pairs(stack, set)?);
            return stack.for_each_pair(set, |stack, member, _| self.value(stack, member, depth));
        }
        let (start, mut len) = (self.reply.mark(), 0);
        while stack.is_given(stack.push_element(table, len + 1)) {
            self.value(stack, stack.top(), depth)?;
            stack.pop();
            len += 1;
        }
        self.reply.insert_at(start, |reply| reply.array(len));
        Ok(())
    }
}

/// Pushes a field if it is of this kind.
fn field(stack: &mut Stack, table: Index, name: &str, kind: Kind) -> Option<Index> {
    let value = stack.push_field(table, name);
    if stack.kind(value) == kind {
        return Some(value);
    }
    stack.pop();
    None
}

fn count_pairs(stack: &mut Stack, table: Index) -> Result<usize, Raise> {
    let mut count = 0;
    stack.for_each_pair(table, |_, _, _| {
        count += 1;
        Ok(())
    })?;
    Ok(count)
}

/// As C converts on x86-64: what does not fit becomes the lowest integer.
pub fn truncated(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
