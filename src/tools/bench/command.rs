//! A command of the mix as the user writes it: `[WEIGHT:]NAME`, or `[WEIGHT:]WORD... [=> REPLY]` with placeholders.

use std::str::FromStr;

use super::keys::MAX_KEYS;

const MAX_WEIGHT: u32 = 1_000_000;

/// The commands that have a name.
pub const NAMED: [(&str, &str); 16] = [
    ("get", "GET key:<key> => value"),
    ("set", "SET key:<key> <value> => ok"),
    ("setex", "SET key:<key> <value> EX 3600 => ok"),
    ("del", "DEL key:<key> => integer"),
    ("incr", "INCR counter:<key> => integer"),
    ("hset", "HSET hash:<key> f<random:10> <value> => integer"),
    ("hget", "HGET hash:<key> f<random:10> => value"),
    ("lpush", "LPUSH list:<key> <value> => integer"),
    ("rpop", "RPOP list:<key> => value"),
    ("lrange", "LRANGE list:<key> 0 99 => array"),
    ("sadd", "SADD set:<key> m<random:10> => integer"),
    ("sismember", "SISMEMBER set:<key> m<random:10> => integer"),
    ("zadd", "ZADD zset:<key> <random:1000000> m<random:10> => integer"),
    ("zscore", "ZSCORE zset:<key> m<random:10> => string"),
    ("zrange", "ZRANGE zset:<key> 0 99 => array"),
    ("ping", "PING => status"),
];

#[derive(Clone, Debug, PartialEq)]
pub struct Command {
    pub weight: u32,
    pub(super) words: Vec<Vec<Segment>>,
    pub(super) expected: Expected,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Segment {
    Text(String),
    Number(Number),
    /// The value that belongs to the latest key.
    Value,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    /// Chosen by the load's distribution.
    Key,
    /// How many times as many requests as there are keys have gone before.
    Pass,
    /// Uniform, below this.
    Random(u64),
}

/// What a reply must be. A null does for a value, a string or an array, and counts as a miss.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Expected {
    Ok,
    Status,
    Integer,
    Value,
    String,
    Array,
    Any,
}

impl Expected {
    const NAMES: [(&str, Expected); 7] = [
        ("ok", Self::Ok),
        ("status", Self::Status),
        ("integer", Self::Integer),
        ("value", Self::Value),
        ("string", Self::String),
        ("array", Self::Array),
        ("any", Self::Any),
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES.iter().find(|known| known.1 == self).map_or("", |known| known.0)
    }
}

impl Command {
    /// The same command, content with any reply but an error.
    pub fn unchecked(self) -> Command {
        Command { expected: Expected::Any, ..self }
    }
}

impl FromStr for Command {
    type Err = String;

    fn from_str(text: &str) -> Result<Command, String> {
        let (weight, text) = match text.split_once(':') {
            Some((weight, rest)) if weight.bytes().all(|byte| byte.is_ascii_digit()) => {
                let weight = weight.parse().ok().filter(|weight| (1..=MAX_WEIGHT).contains(weight));
                (weight.ok_or(format!("a weight must be from 1 to {MAX_WEIGHT}"))?, rest)
            }
            _ => (1, text),
        };
        let text =
            NAMED.iter().find(|named| named.0.eq_ignore_ascii_case(text)).map_or(text, |named| named.1);
        let (request, reply) = text.rsplit_once(" => ").unwrap_or((text, "any"));
        let Some(&(_, expected)) = Expected::NAMES.iter().find(|known| known.0 == reply.trim()) else {
            return Err(format!("after => comes one of {}", Expected::NAMES.map(|known| known.0).join(", ")));
        };
        let words: Vec<_> = request.split_whitespace().map(segments).collect::<Result<_, _>>()?;
        if words.is_empty() {
            return Err("the command is empty".into());
        }
        Ok(Command { weight, words, expected })
    }
}

fn segments(mut word: &str) -> Result<Vec<Segment>, String> {
    let mut segments = Vec::new();
    while let Some((text, rest)) = word.split_once('<')
        && let Some((name, rest)) = rest.split_once('>')
    {
        let limit = name.strip_prefix("random:").and_then(|limit| limit.parse().ok());
        let placeholder = match (name, limit) {
            ("key", _) => Segment::Number(Number::Key),
            ("pass", _) => Segment::Number(Number::Pass),
            ("value", _) => Segment::Value,
            (_, Some(limit @ 1..=MAX_KEYS)) => Segment::Number(Number::Random(limit)),
            _ => {
                return Err(format!(
                    "a placeholder is <key>, <value>, <pass>, or <random:N> with N from 1 to {MAX_KEYS}"
                ));
            }
        };
        segments.extend([Segment::Text(text.into()), placeholder]);
        word = rest;
    }
    segments.push(Segment::Text(word.into()));
    Ok(segments)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stands_for_its_command_and_takes_a_weight() {
        for (name, text) in NAMED {
            assert_eq!(format!("7:{name}").parse(), Ok(Command { weight: 7, ..text.parse().unwrap() }));
        }
    }

    #[test]
    fn mistakes_are_named() {
        for (text, complaint) in [
            ("0:get", "weight"),
            ("99999999999:get", "weight"),
            (" ", "empty"),
            ("GET <kye>", "placeholder"),
            ("GET <random:0>", "placeholder"),
            ("GET a => blob", "one of ok, status"),
        ] {
            assert!(text.parse::<Command>().unwrap_err().contains(complaint), "{text}");
        }
    }
}
