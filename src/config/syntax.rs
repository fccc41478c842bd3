//! How one-word values are read and shown. The reasons for refusing a value are Redis's.

use std::ffi::OsStr;
use std::ops::RangeInclusive;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::time::Duration;

use super::NodeConfig;
use super::values::{Choice, ClientMemoryLimit};
use crate::base::number::parse_integer;
use crate::base::words;
use crate::store::Events;

pub type Word = Vec<u8>;

pub const WRONG_COUNT: &str = "wrong number of arguments";

/// The text form of values of type `T`.
pub trait Syntax<T>: Send + Sync + 'static {
    const SECRET: bool = false;

    /// Reads the words after a directive's name into `value`.
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String>;

    /// The value as `CONFIG GET` shows it.
    fn show(&self, value: &T) -> Vec<u8>;

    /// What follows the name on each line that stores the value in a file.
    fn lines(&self, value: &T) -> Vec<String> {
        vec![words::quote_if_needed(&self.show(value))]
    }
}

/// A [`Syntax`] joined to a field of [`NodeConfig`], with the field's type erased.
pub trait Field: Send + Sync {
    fn is_secret(&self) -> bool;
    fn parse(&self, config: &mut NodeConfig, words: &[Word]) -> Result<(), String>;
    fn show(&self, config: &NodeConfig) -> Vec<u8>;
    fn lines(&self, config: &NodeConfig) -> Vec<String>;
}

pub struct TypedField<T, S> {
    pub syntax: S,
    pub read: fn(&NodeConfig) -> &T,
    pub write: fn(&mut NodeConfig) -> &mut T,
}

impl<T, S: Syntax<T>> Field for TypedField<T, S> {
    fn is_secret(&self) -> bool {
        S::SECRET
    }

    fn parse(&self, config: &mut NodeConfig, words: &[Word]) -> Result<(), String> {
        self.syntax.parse(words, (self.write)(config))
    }

    fn show(&self, config: &NodeConfig) -> Vec<u8> {
        self.syntax.show((self.read)(config))
    }

    fn lines(&self, config: &NodeConfig) -> Vec<String> {
        self.syntax.lines((self.read)(config))
    }
}

fn only(words: &[Word]) -> Result<&[u8], String> {
    match words {
        [word] => Ok(word),
        _ => Err(WRONG_COUNT.into()),
    }
}

pub struct YesNo;

impl Syntax<bool> for YesNo {
    fn parse(&self, words: &[Word], value: &mut bool) -> Result<(), String> {
        *value = match &only(words)?.to_ascii_lowercase()[..] {
            b"yes" => true,
            b"no" => false,
            _ => return Err("argument must be 'yes' or 'no'".into()),
        };
        Ok(())
    }

    fn show(&self, value: &bool) -> Vec<u8> {
        if *value { "yes" } else { "no" }.into()
    }
}

fn within<N: PartialOrd + std::fmt::Display, T: TryFrom<N>>(
    number: N,
    range: &RangeInclusive<N>,
) -> Result<T, String> {
    let number = range.contains(&number).then(|| T::try_from(number).ok()).flatten();
    number.ok_or_else(|| format!("argument must be between {} and {} inclusive", range.start(), range.end()))
}

pub fn integer<T: TryFrom<i64>>(word: &[u8], range: &RangeInclusive<i64>) -> Result<T, String> {
    within(parse_integer(word).ok_or("argument couldn't be parsed into an integer")?, range)
}

pub struct Integer(pub RangeInclusive<i64>);

impl<T: TryFrom<i64> + ToString> Syntax<T> for Integer {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        integer(only(words)?, &self.0).map(|number| *value = number)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A duration counted in `unit`s.
pub struct Time {
    pub unit: Duration,
    pub range: RangeInclusive<i64>,
}

impl Syntax<Duration> for Time {
    fn parse(&self, words: &[Word], value: &mut Duration) -> Result<(), String> {
        integer(only(words)?, &self.range).map(|count: u32| *value = self.unit * count)
    }

    fn show(&self, value: &Duration) -> Vec<u8> {
        (value.as_nanos() / self.unit.as_nanos()).to_string().into()
    }
}

/// An integer that Redis lets be larger than has any use here. One above the cap is taken as the cap.
pub struct Capped<S>(pub S, pub i64);

impl<T, S: Syntax<T>> Syntax<T> for Capped<S> {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        match parse_integer(only(words)?) {
            Some(number) if number > self.1 => self.0.parse(&[self.1.to_string().into()], value),
            _ => self.0.parse(words, value),
        }
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0.show(value)
    }
}

/// Reads a number of bytes: `1k` is 1,000 and `1kb` 1,024, and likewise `m` and `g`.
pub fn parse_size(word: &[u8]) -> Option<u64> {
    let (digits, unit) = word.split_at(word.iter().take_while(|byte| byte.is_ascii_digit()).count());
    let unit: u64 = match &unit.to_ascii_lowercase()[..] {
        b"" | b"b" => 1,
        b"k" => 1000,
        b"kb" => 1 << 10,
        b"m" => 1_000_000,
        b"mb" => 1 << 20,
        b"g" => 1_000_000_000,
        b"gb" => 1 << 30,
        _ => return None,
    };
    str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(unit)
}

pub struct Size(pub RangeInclusive<u64>);

impl<T: TryFrom<u64> + ToString> Syntax<T> for Size {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        let bytes = parse_size(only(words)?).ok_or("argument must be a memory value")?;
        within(bytes, &self.0).map(|bytes| *value = bytes)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.to_string().into()
    }
}

/// A size or -1, kept as text for a directive without effect.
pub struct SizeOrUnlimited;

impl Syntax<String> for SizeOrUnlimited {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        *value = match only(words)? {
            b"-1" => "-1".into(),
            word => parse_size(word).ok_or("argument must be a memory value")?.to_string(),
        };
        Ok(())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

pub struct SizeOrPercent;

impl Syntax<ClientMemoryLimit> for SizeOrPercent {
    fn parse(&self, words: &[Word], value: &mut ClientMemoryLimit) -> Result<(), String> {
        let word = only(words)?;
        *value = match (word.strip_suffix(b"%").and_then(parse_integer), parse_size(word)) {
            (Some(percent @ 0..=100), _) => ClientMemoryLimit::Percent(percent as u8),
            (Some(101..), _) => return Err("percentage argument must be less or equal to 100".into()),
            (_, Some(bytes)) => ClientMemoryLimit::Bytes(bytes),
            _ => return Err("argument must be a memory or percent value".into()),
        };
        Ok(())
    }

    fn show(&self, value: &ClientMemoryLimit) -> Vec<u8> {
        match value {
            ClientMemoryLimit::Bytes(bytes) => bytes.to_string().into(),
            ClientMemoryLimit::Percent(percent) => format!("{percent}%").into(),
        }
    }
}

pub struct Permissions;

impl Syntax<u32> for Permissions {
    fn parse(&self, words: &[Word], value: &mut u32) -> Result<(), String> {
        let mode = str::from_utf8(only(words)?).ok().and_then(|text| u32::from_str_radix(text, 8).ok());
        *value = mode.filter(|&mode| mode <= 0o777).ok_or("argument must be an octal mode from 0 to 777")?;
        Ok(())
    }

    fn show(&self, value: &u32) -> Vec<u8> {
        format!("{value:o}").into()
    }
}

pub fn choose<T: Choice>(word: &[u8]) -> Result<T, String> {
    choose_among(word, T::ALL, T::name)
}

fn choose_among<T: Copy>(word: &[u8], choices: &[T], name: fn(T) -> &'static str) -> Result<T, String> {
    choices.iter().copied().find(|&choice| name(choice).as_bytes().eq_ignore_ascii_case(word)).ok_or_else(
        || {
            let names: Vec<_> = choices.iter().copied().map(name).collect();
            format!("argument(s) must be one of the following: {}", names.join(", "))
        },
    )
}

/// One of these words, for a directive whose value nothing reads.
pub struct AmongWords(pub &'static [&'static str]);

impl Syntax<String> for AmongWords {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        choose_among(only(words)?, self.0, |word| word).map(|word| *value = word.into())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

pub struct OneOf;

impl<T: Choice> Syntax<T> for OneOf {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        choose(only(words)?).map(|choice| *value = choice)
    }

    fn show(&self, value: &T) -> Vec<u8> {
        value.name().into()
    }
}

pub fn text(word: &[u8]) -> Result<&str, String> {
    let text = str::from_utf8(word).ok().filter(|text| !text.contains(char::is_control));
    text.ok_or_else(|| "argument must be UTF-8 text without control characters".into())
}

pub struct Text;

impl Syntax<String> for Text {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        text(only(words)?).map(|text| *value = text.to_owned())
    }

    fn show(&self, value: &String) -> Vec<u8> {
        value.as_bytes().to_vec()
    }
}

/// Text that is passed on to peers and written into their files, so its alphabet is limited.
pub struct Label {
    pub punctuation: &'static str,
    pub longest: usize,
    pub refusal: &'static str,
}

pub const HOSTNAME: Label = Label {
    punctuation: "-.",
    longest: 255,
    refusal: "Hostnames may only contain alphanumeric characters, hyphens or dots",
};
pub const NODE_NAME: Label = Label {
    punctuation: "-._:/@",
    longest: 255,
    refusal: "Announced human node name contained invalid character",
};
pub const HOST: Label =
    Label { punctuation: "-._:%", longest: 255, refusal: "argument must be an IP address or a hostname" };
/// The bus has 46 bytes for an address.
pub const BUS_HOST: Label = Label { longest: 45, ..HOST };

impl Syntax<String> for Label {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        let word = only(words)?;
        if word.len() > self.longest {
            return Err(format!("argument must be at most {} characters long", self.longest));
        }
        if !word.iter().all(|byte| byte.is_ascii_alphanumeric() || self.punctuation.as_bytes().contains(byte))
        {
            return Err(self.refusal.into());
        }
        Text.parse(words, value)
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

/// A name inside `dir`. Holds the directive's name for the refusal.
pub struct FileName(pub &'static str);

impl Syntax<String> for FileName {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        let word = only(words)?;
        if matches!(word, b"" | b"." | b"..") || word.contains(&b'/') || word.contains(&b'\\') {
            return Err(format!("{} can't be a path, just a filename", self.0));
        }
        Text.parse(words, value)
    }

    fn show(&self, value: &String) -> Vec<u8> {
        Text.show(value)
    }
}

pub struct Path;

impl Syntax<PathBuf> for Path {
    fn parse(&self, words: &[Word], value: &mut PathBuf) -> Result<(), String> {
        let word = only(words)?;
        if word.is_empty() || word.iter().any(u8::is_ascii_control) {
            return Err("argument must be a path without control characters".into());
        }
        *value = OsStr::from_bytes(word).into();
        Ok(())
    }

    fn show(&self, value: &PathBuf) -> Vec<u8> {
        value.as_os_str().as_bytes().to_vec()
    }
}

pub struct Secret;

impl Syntax<Vec<u8>> for Secret {
    const SECRET: bool = true;

    fn parse(&self, words: &[Word], value: &mut Vec<u8>) -> Result<(), String> {
        only(words).map(|word| *value = word.to_vec())
    }

    fn show(&self, value: &Vec<u8>) -> Vec<u8> {
        value.clone()
    }
}

/// The empty string stands for `None`.
pub struct Optional<S>(pub S);

impl<T: Default, S: Syntax<T>> Syntax<Option<T>> for Optional<S> {
    const SECRET: bool = S::SECRET;

    fn parse(&self, words: &[Word], value: &mut Option<T>) -> Result<(), String> {
        if matches!(words, [word] if word.is_empty()) {
            *value = None;
            return Ok(());
        }
        self.0.parse(words, value.get_or_insert_default())
    }

    fn show(&self, value: &Option<T>) -> Vec<u8> {
        value.as_ref().map(|value| self.0.show(value)).unwrap_or_default()
    }
}

pub struct EventLetters;

impl Syntax<Events> for EventLetters {
    fn parse(&self, words: &[Word], value: &mut Events) -> Result<(), String> {
        *value =
            Events::parse(only(words)?).ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?;
        Ok(())
    }

    fn show(&self, value: &Events) -> Vec<u8> {
        value.to_string().into()
    }
}
