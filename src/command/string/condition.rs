//! Conditions on a string's present value, and the commands that exist for them: `DELEX`, `DELIFEQ` and `DIGEST`.

use xxhash_rust::xxh3::xxh3_64;

use crate::command::{Args, Call, Error, FoundKey, FoundKeys, Options, Result};
use crate::flags;

const DIGEST_DIGITS: usize = 16;

#[derive(Clone, Copy)]
pub struct Comparison<'a> {
    is_by_digest: bool,
    wants_equal: bool,
    operand: &'a [u8],
}

impl<'a> Comparison<'a> {
    /// Each option, whether it compares digests, and whether it asks for equality.
    const OPTIONS: [(&'static str, bool, bool); 4] =
        [("IFEQ", false, true), ("IFNE", false, false), ("IFDEQ", true, true), ("IFDNE", true, false)];

    /// Steps over the next option and its value, if it is a comparison.
    pub fn take(options: &mut Options<'a>) -> Option<Comparison<'a>> {
        let &(_, is_by_digest, wants_equal) =
            Self::OPTIONS.iter().find(|(word, ..)| options.take_with(word, 1))?;
        Some(Comparison { is_by_digest, wants_equal, operand: options.value().ok()? })
    }

    pub fn is_named_at(args: Args, index: usize) -> bool {
        Self::OPTIONS.iter().any(|(word, ..)| args.is(index, word))
    }

    /// A missing key equals nothing.
    pub fn holds_for(self, value: Option<&[u8]>) -> Result<bool> {
        let is_equal = match value {
            None => false,
            Some(value) if !self.is_by_digest => value == self.operand,
            Some(value) if self.operand.len() == DIGEST_DIGITS => {
                digest_of(value).as_bytes().eq_ignore_ascii_case(self.operand)
            }
            Some(_) => return Err(Error::plain("must be exactly 16 hexadecimal characters")),
        };
        Ok(is_equal == self.wants_equal)
    }
}

pub fn digest(call: &mut Call) -> Result {
    let digest = call.db.string(call.args.key())?.map(|text| digest_of(&text));
    call.reply.bulk_or_null(digest);
    Ok(())
}

pub fn delifeq(call: &mut Call) -> Result {
    let is_met = call.db.string(call.args.key())?.is_some_and(|text| *text == *call.args.get(2));
    delete_if(call, is_met)
}

pub fn delex(call: &mut Call) -> Result {
    let args = call.args;
    if ![2, 4].contains(&args.count()) {
        return Err(Error::Arity);
    }
    let is_met = match call.db.get(args.key()).map(|entry| entry.text()) {
        None => false,
        Some(_) if args.count() == 2 => true,
        Some(None) => return Err(Error::plain("Key should be of string type if conditions are specified")),
        Some(Some(text)) => Comparison::take(&mut args.options(2))
            .ok_or(Error::plain("Invalid condition. Use IFEQ, IFNE, IFDEQ, or IFDNE"))?
            .holds_for(Some(&text))?,
    };
    delete_if(call, is_met)
}

/// `DELEX` looks at the value only with a condition.
pub fn delex_key(args: Args) -> Option<FoundKeys> {
    let compares = (2..args.count()).any(|index| Comparison::is_named_at(args, index));
    let flags = if compares { flags!(KeyFlags: RW | DELETE) } else { flags!(KeyFlags: RM | DELETE) };
    Some(FoundKeys::from_slice(&[FoundKey { index: 1, flags }]))
}

fn delete_if(call: &mut Call, is_met: bool) -> Result {
    let is_deleted = is_met && call.db.delete(call.args.key());
    if is_deleted {
        call.propagate(&[b"DEL", call.args.key()]);
    }
    call.reply.integer(is_deleted);
    Ok(())
}

fn digest_of(value: &[u8]) -> String {
    format!("{:0DIGEST_DIGITS$x}", xxh3_64(value))
}
