//! Hashes whose fields have TTLs, which Redis and Valkey encode differently and under the same type code.

use super::input::Input;
use super::output::Output;
use super::{VALKEY_VERSION, decode};
use crate::persistence::Result;
use crate::store::{Hash, Limits, UnixMs};

/// Valkey: a count, then each field, value and deadline, with -1 for none.
const VALKEY_TABLE: u8 = 22;
/// Redis 7.4's release candidates: a count, then each deadline, field and value, with 0 for none.
const REDIS_TABLE_PRERELEASE: u8 = 22;
/// Redis 7.4's release candidates: a listpack of fields, values and deadlines in turn, with 0 for none.
const REDIS_LISTPACK_PRERELEASE: u8 = 23;
/// Redis: the earliest deadline, then as [`REDIS_TABLE_PRERELEASE`], where 1 stands for that deadline.
const REDIS_TABLE: u8 = 24;
/// Redis: the earliest deadline, then as [`REDIS_LISTPACK_PRERELEASE`].
const REDIS_LISTPACK: u8 = 25;

const BAD_DEADLINE: &str = "a field of a hash has a malformed deadline";

/// Writes the type, then `key` if there is one, then the hash: as Valkey does for its RDB version 80, and otherwise
/// as Redis does from version 12 on.
pub fn write(output: &mut Output, key: Option<&[u8]>, hash: &Hash, version: u16) {
    let (is_valkey, earliest) = (version == VALKEY_VERSION, hash.earliest_deadline().unwrap_or(0));
    output.byte(if is_valkey { VALKEY_TABLE } else { REDIS_TABLE });
    if let Some(key) = key {
        output.string(key);
    }
    if !is_valkey {
        output.milliseconds(earliest);
    }
    output.count(hash.len());
    for (field, value) in hash.iter() {
        let field = field.text();
        let deadline = hash.deadline(&field);
        if !is_valkey {
            output.length(deadline.map_or(0, |deadline| deadline.abs_diff(earliest) + 1));
        }
        output.string(&field);
        output.string(&value.text());
        if is_valkey {
            output.milliseconds(deadline.unwrap_or(-1));
        }
    }
}

/// Reads a hash of the type `code` in a file or payload of this RDB version. Expired fields are kept, since
/// replicas must be told of their deletion.
pub fn read(input: &mut Input, code: u8, version: u16, limits: &Limits) -> Result<Hash> {
    match (version == VALKEY_VERSION, code) {
        (true, VALKEY_TABLE) => read_table(input, Deadlines::AfterValues, limits),
        (false, REDIS_TABLE_PRERELEASE) => read_table(input, Deadlines::CountedFrom(1), limits),
        (false, REDIS_TABLE) => {
            let earliest = input.milliseconds()?;
            read_table(input, Deadlines::CountedFrom(earliest), limits)
        }
        (false, REDIS_LISTPACK_PRERELEASE) => read_listpack(input, limits),
        (false, REDIS_LISTPACK) => input.milliseconds().and_then(|_| read_listpack(input, limits)),
        _ => Err(input.damaged("an unknown type of value")),
    }
}

/// How a table holds its deadlines.
#[derive(Clone, Copy)]
enum Deadlines {
    AfterValues,
    /// Before each field, as a length in which 1 stands for this time.
    CountedFrom(UnixMs),
}

fn read_table(input: &mut Input, deadlines: Deadlines, limits: &Limits) -> Result<Hash> {
    let (mut hash, mut field, len) = (Hash::default(), Vec::new(), input.length()?);
    hash.prepare_for(len as usize, limits);
    for _ in 0..len {
        let mut deadline = None;
        if let Deadlines::CountedFrom(first) = deadlines
            && let Some(offset) = input.length()?.checked_sub(1)
        {
            deadline = Some(first.checked_add_unsigned(offset).ok_or_else(|| input.damaged(BAD_DEADLINE))?);
        }
        input.string_into(&mut field)?;
        let is_new = hash.insert(&field, input.string()?, limits);
        if let Deadlines::AfterValues = deadlines {
            deadline = Some(input.milliseconds()?).filter(|&deadline| deadline != -1);
        }
        finish_field(input, &mut hash, &field, is_new, deadline)?;
    }
    Ok(hash)
}

fn read_listpack(input: &mut Input, limits: &Limits) -> Result<Hash> {
    let (mut hash, listpack) = (Hash::default(), decode::listpack(input)?);
    let mut elements = listpack.iter();
    while let Some(field) = elements.next() {
        let (Some(value), Some(deadline)) = (elements.next(), elements.next()) else {
            return Err(input.damaged("a malformed packed hash"));
        };
        let (field, deadline) =
            (field.text(), deadline.integer().ok_or_else(|| input.damaged(BAD_DEADLINE))?);
        let is_new = hash.insert(&field, &value.text(), limits);
        finish_field(input, &mut hash, &field, is_new, Some(deadline).filter(|&deadline| deadline != 0))?;
    }
    Ok(hash)
}

/// Checks a field that was just inserted, and gives it its deadline.
fn finish_field(
    input: &Input,
    hash: &mut Hash,
    field: &[u8],
    is_new: bool,
    deadline: Option<UnixMs>,
) -> Result {
    input.require(is_new, "a hash has a field twice")?;
    if let Some(deadline) = deadline {
        input.require(deadline >= 0, BAD_DEADLINE)?;
        hash.set_deadline(field, deadline);
    }
    Ok(())
}
