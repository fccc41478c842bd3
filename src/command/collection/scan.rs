//! `HSCAN`, `SSCAN` and `ZSCAN`, which differ only in what they write for an element.

use crate::base::glob;
use crate::command::{Call, Error, Options, Result};
use crate::resp::Reply;
use crate::store::{Collection, Element, Kind};

/// One step of a scan: what is asked for, and the reply so far.
pub struct Scan<'a> {
    pub cursor: u32,
    pub count: usize,
    pattern: Option<&'a [u8]>,
    has_values: bool,
    reply: &'a mut Reply,
    written: usize,
}

/// Runs a scan command. `step` gives [`Scan::add`] some elements and returns the next cursor, if any.
pub fn scan<T: Collection>(call: &mut Call, step: impl FnOnce(&T, &mut Scan) -> Option<u32>) -> Result {
    let cursor =
        crate::base::number::parse_unsigned(call.args.get(2)).ok_or(Error::plain("invalid cursor"))?;
    let start = call.reply.mark();
    let has_values = T::KIND != Kind::Set;
    // No cursor of ours is wider than 32 bits; for another, as in Redis, any place will do.
    let mut scan =
        Scan { cursor: cursor as u32, count: 10, pattern: None, has_values, reply: call.reply, written: 0 };
    let mut next = None;
    if let Some(collection) = call.db.read::<T>(call.args.key())? {
        scan.read_options(call.args.options(3), T::KIND)?;
        next = step(collection, &mut scan);
    }
    scan.reply.insert_at(start, |reply| {
        reply.array(2);
        reply.bulk_integer(next.unwrap_or(0));
        reply.array(scan.written);
    });
    Ok(())
}

impl<'a> Scan<'a> {
    /// Writes an element if it matches, and then its value if values are wanted.
    pub fn add(&mut self, name: Element, write_value: impl FnOnce(&mut Reply)) {
        let name = name.text();
        if self.pattern.is_none_or(|pattern| glob::matches(pattern, &name)) {
            self.reply.bulk(name);
            if self.has_values {
                write_value(self.reply);
            }
            self.written += 1 + usize::from(self.has_values);
        }
    }

    fn read_options(&mut self, mut options: Options<'a>, kind: Kind) -> Result {
        while !options.is_empty() {
            if options.take("MATCH") {
                self.pattern = Some(glob::checked(options.value()?)?).filter(|&pattern| pattern != b"*");
            } else if options.take("COUNT") {
                self.count = usize::try_from(options.integer()?)
                    .ok()
                    .filter(|&count| count > 0)
                    .ok_or(Error::Syntax)?;
            } else if options.take("NOVALUES") {
                self.omit_values(kind == Kind::Hash, "NOVALUES option can only be used in HSCAN")?;
            } else if options.take("NOSCORES") {
                self.omit_values(kind == Kind::SortedSet, "NOSCORES option can only be used in ZSCAN")?;
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(())
    }

    fn omit_values(&mut self, is_allowed: bool, refusal: &'static str) -> Result {
        self.has_values = false;
        if is_allowed { Ok(()) } else { Err(Error::plain(refusal)) }
    }
}
