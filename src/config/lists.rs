//! How values of several words are read and shown.

use std::time::Duration;

use super::syntax::{HOST, Syntax, WRONG_COUNT, Word, choose, integer, parse_size};
use super::values::*;
use crate::base::number::{parse_float, parse_integer};
use crate::base::words;

const MAX_BIND_ADDRESSES: usize = 16;
/// The size of the kernel's CPU set.
const MAX_CPUS: i64 = 1024;

/// A value that a file gives as several words, and `CONFIG SET` as one argument with spaces.
pub trait List<T>: Send + Sync + 'static {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String>;

    /// The value, in the pieces that each get a line of a file. They need no quoting.
    fn pieces(&self, value: &T) -> Vec<String>;
}

pub struct Words<L>(pub L);

impl<T, L: List<T>> Syntax<T> for Words<L> {
    fn parse(&self, words: &[Word], value: &mut T) -> Result<(), String> {
        match words {
            [] => Err(WRONG_COUNT.into()),
            [joined] => self.0.parse(&words::split(joined).map_err(|error| error.to_string())?, value),
            _ => self.0.parse(words, value),
        }
    }

    fn show(&self, value: &T) -> Vec<u8> {
        self.0.pieces(value).join(" ").into()
    }

    fn lines(&self, value: &T) -> Vec<String> {
        if self.show(value).is_empty() { vec![words::quote(b"")] } else { self.0.pieces(value) }
    }
}

fn one_piece(items: impl IntoIterator<Item = impl ToString>) -> Vec<String> {
    vec![items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")]
}

fn host(word: &[u8]) -> Result<String, String> {
    let mut host = String::new();
    HOST.parse(&[word.to_vec()], &mut host)?;
    if host.is_empty() { Err(HOST.refusal.into()) } else { Ok(host) }
}

fn seconds(word: &[u8]) -> Option<Duration> {
    Some(Duration::from_secs(u32::try_from(parse_integer(word)?).ok()?.into()))
}

pub struct Addresses;

impl List<Vec<BindAddress>> for Addresses {
    fn parse(&self, words: &[Word], value: &mut Vec<BindAddress>) -> Result<(), String> {
        if words.len() > MAX_BIND_ADDRESSES {
            return Err("Too many bind addresses specified.".into());
        }
        let address = |word: &Word| {
            let name = word.strip_prefix(b"-").unwrap_or(word);
            let host = match name {
                b"*" | b"::*" => String::from_utf8_lossy(name).into_owned(),
                _ => host(name)?,
            };
            Ok(BindAddress { host, optional: name.len() < word.len() })
        };
        *value = words.iter().map(address).collect::<Result<_, String>>()?;
        Ok(())
    }

    fn pieces(&self, value: &Vec<BindAddress>) -> Vec<String> {
        one_piece(value)
    }
}

pub struct Master;

impl List<Option<(String, u16)>> for Master {
    fn parse(&self, words: &[Word], value: &mut Option<(String, u16)>) -> Result<(), String> {
        *value = match words {
            [] => None,
            [no, one] if no.eq_ignore_ascii_case(b"no") && one.eq_ignore_ascii_case(b"one") => None,
            [name, port] => Some((host(name)?, integer(port, &(0..=65535)).or(Err("Invalid master port"))?)),
            _ => return Err(WRONG_COUNT.into()),
        };
        Ok(())
    }

    fn pieces(&self, value: &Option<(String, u16)>) -> Vec<String> {
        value.iter().map(|(host, port)| format!("{host} {port}")).collect()
    }
}

pub struct SaveRules;

impl List<Vec<SaveRule>> for SaveRules {
    fn parse(&self, words: &[Word], value: &mut Vec<SaveRule>) -> Result<(), String> {
        let rule = |pair: &[Word]| {
            let after = seconds(&pair[0]).filter(|after| !after.is_zero())?;
            Some(SaveRule { after, changes: parse_integer(pair.get(1)?)?.try_into().ok()? })
        };
        *value = words.chunks(2).map(rule).collect::<Option<_>>().ok_or("Invalid save parameters")?;
        Ok(())
    }

    fn pieces(&self, value: &Vec<SaveRule>) -> Vec<String> {
        value.iter().map(|rule| format!("{} {}", rule.after.as_secs(), rule.changes)).collect()
    }
}

/// Changes only the classes that are named.
pub struct BufferLimits;

impl List<OutputBufferLimits> for BufferLimits {
    fn parse(&self, words: &[Word], value: &mut OutputBufferLimits) -> Result<(), String> {
        for group in words.chunks(4) {
            let [class, hard, soft, soft_for] = group else {
                return Err("Wrong number of arguments in buffer limit configuration.".into());
            };
            let limit = match &class.to_ascii_lowercase()[..] {
                b"normal" => &mut value.normal,
                b"replica" | b"slave" => &mut value.replica,
                b"pubsub" => &mut value.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".into()),
            };
            let size = |word| usize::try_from(parse_size(word)?).ok();
            let (Some(hard), Some(soft), Some(soft_for)) = (size(hard), size(soft), seconds(soft_for)) else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration.".into()
                );
            };
            *limit = OutputBufferLimit { hard, soft, soft_for };
        }
        Ok(())
    }

    fn pieces(&self, value: &OutputBufferLimits) -> Vec<String> {
        [("normal", value.normal), ("slave", value.replica), ("pubsub", value.pubsub)]
            .map(|(class, limit)| {
                format!("{class} {} {} {}", limit.hard, limit.soft, limit.soft_for.as_secs())
            })
            .into()
    }
}

pub struct Percentiles;

impl List<Vec<f64>> for Percentiles {
    fn parse(&self, words: &[Word], value: &mut Vec<f64>) -> Result<(), String> {
        let percentile = |word: &Word| match parse_float(word) {
            Some(percentile @ 0.0..=100.0) => Ok(percentile),
            Some(_) => Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]"),
            None => Err("Invalid latency-tracking-info-percentiles parameters"),
        };
        *value = words.iter().map(percentile).collect::<Result<_, _>>()?;
        Ok(())
    }

    fn pieces(&self, value: &Vec<f64>) -> Vec<String> {
        one_piece(value)
    }
}

pub struct OomScores;

impl List<[i32; 3]> for OomScores {
    fn parse(&self, words: &[Word], value: &mut [i32; 3]) -> Result<(), String> {
        let [master, replica, child] = words else { return Err(WRONG_COUNT.into()) };
        let score = |word| {
            integer(word, &(-2000..=2000))
                .or(Err("Invalid oom-score-adj-values, elements must be between -2000 and 2000."))
        };
        *value = [score(master)?, score(replica)?, score(child)?];
        Ok(())
    }

    fn pieces(&self, value: &[i32; 3]) -> Vec<String> {
        one_piece(value)
    }
}

pub struct AnyOf;

impl<T: Choice> List<Vec<T>> for AnyOf {
    fn parse(&self, words: &[Word], value: &mut Vec<T>) -> Result<(), String> {
        words.iter().map(|word| choose(word)).collect::<Result<_, _>>().map(|choices| *value = choices)
    }

    fn pieces(&self, value: &Vec<T>) -> Vec<String> {
        one_piece(value.iter().map(|choice| choice.name()))
    }
}

/// Words that nothing interprets.
pub struct AnyWords;

impl List<String> for AnyWords {
    fn parse(&self, words: &[Word], value: &mut String) -> Result<(), String> {
        *value = one_piece(words.iter().map(|word| words::quote_if_needed(word))).concat();
        Ok(())
    }

    fn pieces(&self, value: &String) -> Vec<String> {
        vec![value.clone()]
    }
}

/// CPU numbers and ranges, such as `0,2-5`, in the order given.
pub struct CpuList;

impl Syntax<Vec<usize>> for CpuList {
    fn parse(&self, words: &[Word], value: &mut Vec<usize>) -> Result<(), String> {
        let refusal = format!("argument must list different CPUs below {MAX_CPUS}, such as 0,2-5");
        let cpu = |text: &[u8]| integer::<usize>(text, &(0..=MAX_CPUS - 1)).map_err(|_| refusal.clone());
        value.clear();
        for item in words.join(&b',').split(|&byte| byte == b',') {
            let range = match memchr::memchr(b'-', item) {
                Some(dash) => cpu(&item[..dash])?..=cpu(&item[dash + 1..])?,
                None => cpu(item)?..=cpu(item)?,
            };
            if range.is_empty() || value.iter().any(|earlier| range.contains(earlier)) {
                return Err(refusal);
            }
            value.extend(range);
        }
        Ok(())
    }

    fn show(&self, value: &Vec<usize>) -> Vec<u8> {
        value.iter().map(usize::to_string).collect::<Vec<_>>().join(",").into()
    }
}
