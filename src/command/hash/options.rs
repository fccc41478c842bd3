//! Reads the `FIELDS` list of a hash command, and the options around it.
//!
//! Whatever Redis or Valkey accepts is accepted. The errors are Redis's.

use crate::command::collection::count_from;
use crate::command::expiry::{Clock, Condition};
use crate::command::{Args, Call, Error, Options, Result};
use crate::store::{OnExpiry, Ttl, UnixMs};

/// The latest deadline that a client may set, in the year 4199. A Redis replica would refuse a later one.
const LATEST_DEADLINE: UnixMs = (1 << 46) - 1;

const TIMES: [(&str, Clock); 4] = [
    ("EX", Clock::SECONDS),
    ("PX", Clock::MILLIS),
    ("EXAT", Clock::UNIX_SECONDS),
    ("PXAT", Clock::UNIX_MILLIS),
];

/// Which command's arguments are read.
#[derive(Clone, Copy, PartialEq)]
pub enum Grammar {
    /// `HEXPIRE` and its kin.
    Expire(Clock),
    /// `HGETEX`.
    Get,
    /// `HSETEX`.
    Set,
}

pub struct Request<'a> {
    /// The fields, for `HSETEX` each followed by its value.
    pub fields: &'a [&'a [u8]],
    pub ttl: Ttl,
    /// What `HEXPIRE` requires of a field's present TTL.
    pub condition: Condition,
    /// What `HSETEX` requires of the key, by `NX` or `XX`.
    pub key_exists: Option<bool>,
    /// What `HSETEX` requires of every field, by `FNX` or `FXX`.
    pub fields_exist: Option<bool>,
}

/// The fields of a command whose arguments are `key FIELDS numfields field [field ...]`.
pub fn fields_only<'a>(args: Args<'a>) -> Result<&'a [&'a [u8]]> {
    if !args.is(2, "FIELDS") {
        return Err(Error::plain("Mandatory argument FIELDS is missing or not at the right position"));
    }
    if count_from(1, args.get(3), Error::plain("Number of fields must be a positive integer"))?
        != args.count() - 4
    {
        return Err(Error::plain("The `numfields` parameter must match the number of arguments"));
    }
    Ok(args.rest(4))
}

impl<'a> Request<'a> {
    pub fn parse(call: &Call<'a>, grammar: Grammar, command: &'static str) -> Result<Request<'a>> {
        let mut parser = Parser {
            options: call.args.options(2),
            grammar,
            command,
            now: call.db.now,
            is_replayed: call.db.on_expiry == OnExpiry::Ignore,
            ttl_option: None,
            request: Request {
                fields: &[],
                ttl: if grammar == Grammar::Get { Ttl::Keep } else { Ttl::Clear },
                condition: Condition::empty(),
                key_exists: None,
                fields_exist: None,
            },
        };
        if let Grammar::Expire(clock) = grammar {
            parser.time(clock)?;
        }
        while !parser.options.is_empty() {
            parser.option()?;
        }
        let Request { fields, condition, .. } = parser.request;
        if fields.is_empty() {
            return Err(Error::plain("missing FIELDS argument"));
        }
        if (condition - Condition::XX).bits().count_ones() > 1 || condition == Condition::NX | Condition::XX {
            return Err(Error::plain("Multiple condition flags specified"));
        }
        Ok(parser.request)
    }
}

struct Parser<'a> {
    options: Options<'a>,
    grammar: Grammar,
    command: &'static str,
    now: UnixMs,
    /// Whether another server has accepted the command already.
    is_replayed: bool,
    /// The option that has said what becomes of the TTLs.
    ttl_option: Option<&'static str>,
    request: Request<'a>,
}

impl Parser<'_> {
    fn option(&mut self) -> Result {
        let word = self.options.value()?;
        let is = |name: &str| word.eq_ignore_ascii_case(name.as_bytes());
        let unknown = || Error::quoting("ERR unknown argument: ", word, "");
        match (self.grammar, TIMES.into_iter().find(|(name, _)| is(name))) {
            _ if is("FIELDS") => self.fields(),
            (Grammar::Expire(_), _) => {
                self.request.condition |= Condition::named(word).ok_or_else(unknown)?;
                Ok(())
            }
            (_, Some((name, clock))) => self.choose_ttl_option(name).and_then(|()| self.time(clock)),
            (Grammar::Get, _) if is("PERSIST") => {
                self.request.ttl = Ttl::Clear;
                self.choose_ttl_option("PERSIST")
            }
            (Grammar::Set, _) if is("KEEPTTL") => {
                self.request.ttl = Ttl::Keep;
                self.choose_ttl_option("KEEPTTL")
            }
            (Grammar::Set, _) if is("NX") || is("XX") => {
                choose(&mut self.request.key_exists, is("XX"), "XX or NX")
            }
            (Grammar::Set, _) if is("FNX") || is("FXX") => {
                choose(&mut self.request.fields_exist, is("FXX"), "FXX or FNX")
            }
            _ => Err(unknown()),
        }
    }

    fn fields(&mut self) -> Result {
        if !self.request.fields.is_empty() {
            return Err(Error::plain("FIELDS keyword specified multiple times"));
        }
        let [count, rest @ ..] = self.options.remaining() else { return Err(lacks_fields()) };
        if rest.is_empty() {
            return Err(lacks_fields());
        }
        let bad_count = match self.grammar {
            Grammar::Expire(_) => "Parameter `numFields` should be greater than 0",
            Grammar::Get | Grammar::Set => "invalid number of fields",
        };
        let words_per_field = if self.grammar == Grammar::Set { 2 } else { 1 };
        let words = count_from(1, count, Error::plain(bad_count))?.saturating_mul(words_per_field);
        let (fields, rest) = rest.split_at_checked(words).ok_or(Error::plain("wrong number of arguments"))?;
        (self.request.fields, self.options) = (fields, Args(rest).options(0));
        Ok(())
    }

    fn choose_ttl_option(&mut self, name: &'static str) -> Result {
        // Of an option that was given twice, a Valkey master rewrites only the second as PXAT.
        if self.is_replayed {
            return Ok(());
        }
        let choices = match self.grammar {
            Grammar::Get => "EX, PX, EXAT, PXAT or PERSIST",
            _ => "EX, PX, EXAT, PXAT or KEEPTTL",
        };
        choose(&mut self.ttl_option, name, choices)
    }

    fn time(&mut self, clock: Clock) -> Result {
        if self.options.is_empty() {
            return Err(Error::plain("missing expire time"));
        }
        let amount = self.options.integer()?;
        if amount < 0 {
            return Err(Error::plain("invalid expire time, must be >= 0"));
        }
        let deadline =
            clock.deadline(amount, self.now).filter(|&it| it <= LATEST_DEADLINE || self.is_replayed);
        self.request.ttl = Ttl::Until(deadline.ok_or_else(|| Clock::invalid_time(self.command))?);
        Ok(())
    }
}

/// Records one of several options that exclude each other. The same one may be repeated.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T, choices: &str) -> Result {
    if chosen.replace(choice).is_some_and(|earlier| earlier != choice) {
        return Err(Error::plain(format!("Only one of {choices} arguments can be specified")));
    }
    Ok(())
}

fn lacks_fields() -> Error {
    Error::plain("FIELDS requires at least numfields and one field argument")
}
