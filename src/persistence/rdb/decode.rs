//! Reads one value, in any of the encodings it has had, and checks all of it.

use std::borrow::Cow;

use super::input::Input;
use super::{codes, hash_ttls, legacy, stream};
use crate::base::number::parse_float;
use crate::persistence::{Error, Result};
use crate::store::{Element, End, Entry, Hash, Limits, List, Listpack, Set, SortedSet, UnixMs, Value};

/// `None` for a collection without elements, which old versions of Redis could write.
pub fn entry(
    input: &mut Input,
    code: u8,
    version: u16,
    key: &[u8],
    deadline: Option<UnixMs>,
    limits: &Limits,
) -> Result<Option<Entry>> {
    if code == codes::STRING {
        return Ok(Some(match input.string_or_buffer()? {
            Cow::Borrowed(text) => Entry::string(key, text, deadline),
            Cow::Owned(text) => Entry::new(key, bytes::Bytes::from(text.into_boxed_slice()), deadline),
        }));
    }
    let mut decoder = Decoder { input, limits, first: Vec::new() };
    let value: Option<Value> = match code {
        codes::LIST | codes::LIST_ZIPLIST | codes::LIST_OF_ZIPLISTS | codes::LIST_OF_LISTPACKS => {
            Some(decoder.list(code)?).filter(|list| !list.is_empty()).map(Into::into)
        }
        codes::SET | codes::SET_INTSET | codes::SET_LISTPACK => {
            Some(decoder.set(code)?).filter(|set| !set.is_empty()).map(Into::into)
        }
        codes::HASH | codes::HASH_ZIPMAP | codes::HASH_ZIPLIST | codes::HASH_LISTPACK => {
            Some(decoder.hash(code)?).filter(|hash| !hash.is_empty()).map(Into::into)
        }
        codes::SORTED_SET
        | codes::SORTED_SET_TEXT_SCORES
        | codes::SORTED_SET_ZIPLIST
        | codes::SORTED_SET_LISTPACK => {
            Some(decoder.sorted_set(code)?).filter(|set| !set.is_empty()).map(Into::into)
        }
        codes::STREAM_1 | codes::STREAM_2 | codes::STREAM_3 | codes::STREAM_4 => {
            Some(stream::read(input, code)?.into())
        }
        codes::MODULE | codes::MODULE_PRERELEASE => return Err(refuse_module(input, "a value")),
        codes::HASH_WITH_DEADLINES_FIRST..=codes::HASH_WITH_DEADLINES_LAST => {
            Some(hash_ttls::read(input, code, version, limits)?)
                .filter(|hash| !hash.is_empty())
                .map(Into::into)
        }
        _ => return Err(input.damaged("an unknown type of value")),
    };
    Ok(value.map(|value| Entry::new(key, value, deadline)))
}

/// Names the module whose id comes next: nine characters of six bits, and ten bits of version.
pub fn refuse_module(input: &mut Input, what: &str) -> Error {
    const ALPHABET: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    input.length().map_or_else(
        |error| error,
        |id| {
            let letter = |index| char::from(ALPHABET[(id >> (58 - 6 * index)) as usize % 64]);
            let name: String = (0..9u32).map(letter).collect();
            input.refused(format!(
                "there is {what} of the module type {name}; Ringshard does not support modules"
            ))
        },
    )
}

pub fn listpack(input: &mut Input) -> Result<Listpack> {
    Listpack::from_bytes(input.owned_string()?).ok_or_else(|| input.damaged("a malformed listpack"))
}

struct Decoder<'a, 'b> {
    input: &'a mut Input<'b>,
    limits: &'a Limits,
    /// The first string of a pair, while the second is read.
    first: Vec<u8>,
}

impl Decoder<'_, '_> {
    fn list(&mut self, code: u8) -> Result<List> {
        let (mut list, limits) = (List::default(), self.limits);
        let parts = if code == codes::LIST_ZIPLIST { 1 } else { self.input.length()? };
        for _ in 0..parts {
            let holding = match code {
                codes::LIST => codes::NODE_PLAIN,
                codes::LIST_OF_LISTPACKS => self.input.length()?,
                _ => {
                    self.old_form(legacy::ziplist, |elements| {
                        elements.iter().for_each(|element| list.push(End::Right, &element.text(), limits));
                        Some(())
                    })?;
                    continue;
                }
            };
            match holding {
                codes::NODE_PLAIN => list.push(End::Right, self.input.string()?, limits),
                codes::NODE_PACKED => list.push_chunk(listpack(self.input)?, limits),
                _ => return Err(self.input.damaged("an unknown kind of list node")),
            }
        }
        Ok(list)
    }

    fn set(&mut self, code: u8) -> Result<Set> {
        let set = match code {
            codes::SET_INTSET => Set::from_intset(self.input.owned_string()?, self.limits),
            codes::SET_LISTPACK => Set::from_listpack(listpack(self.input)?, self.limits),
            _ => {
                let (mut set, len) = (Set::default(), self.input.length()?);
                for index in 0..len {
                    let member = self.input.string()?;
                    if index == 0 {
                        set.prepare_for(member, len as usize, self.limits);
                    }
                    let is_new = set.insert(member, self.limits);
                    self.input.require(is_new, "a set has a member twice")?;
                }
                Some(set)
            }
        };
        set.ok_or_else(|| self.input.damaged("a malformed packed set"))
    }

    fn hash(&mut self, code: u8) -> Result<Hash> {
        let (mut hash, limits) = (Hash::default(), self.limits);
        match code {
            codes::HASH_LISTPACK => {
                let hash = Hash::from_listpack(listpack(self.input)?, limits);
                return hash.ok_or_else(|| self.input.damaged("a malformed packed hash"));
            }
            codes::HASH => {
                let len = self.input.length()?;
                hash.prepare_for(len as usize, limits);
                for _ in 0..len {
                    self.input.string_into(&mut self.first)?;
                    let is_new = hash.insert(&self.first, self.input.string()?, limits);
                    self.input.require(is_new, "a hash has a field twice")?;
                }
            }
            _ => {
                let unpack = if code == codes::HASH_ZIPMAP { legacy::zipmap } else { legacy::ziplist };
                self.old_form(unpack, |elements| {
                    each_pair(elements, |field, value| {
                        Some(hash.insert(&field.text(), &value.text(), limits))
                    })
                })?;
            }
        }
        Ok(hash)
    }

    fn sorted_set(&mut self, code: u8) -> Result<SortedSet> {
        let (mut set, limits) = (SortedSet::default(), self.limits);
        match code {
            codes::SORTED_SET_LISTPACK => {
                let set = SortedSet::from_listpack(listpack(self.input)?, limits);
                return set.ok_or_else(|| self.input.damaged("a malformed packed sorted set"));
            }
            codes::SORTED_SET_ZIPLIST => self.old_form(legacy::ziplist, |elements| {
                each_pair(elements, |member, score| {
                    Some(set.insert(&member.text(), parse_float(&score.text())?, limits))
                })
            })?,
            _ => {
                let len = self.input.length()?;
                set.prepare_for(len as usize, limits);
                for _ in 0..len {
                    self.input.string_into(&mut self.first)?;
                    let score = self.score(code)?;
                    let is_new = set.insert(&self.first, score, limits);
                    self.input.require(is_new, "a sorted set has a member twice")?;
                }
            }
        }
        Ok(set)
    }

    fn score(&mut self, code: u8) -> Result<f64> {
        let score = match code {
            codes::SORTED_SET => Some(f64::from_le_bytes(self.input.array()?)),
            _ => match self.input.byte()? {
                255 => Some(f64::NEG_INFINITY),
                254 => Some(f64::INFINITY),
                253 => None,
                len => parse_float(self.input.take(len.into())?),
            },
        };
        score.filter(|score| !score.is_nan()).ok_or_else(|| self.input.damaged("a score is not a number"))
    }

    /// Reads a string that holds a ziplist or a zipmap, and hands its elements to `accept`.
    fn old_form(
        &mut self,
        unpack: fn(&[u8]) -> Option<Vec<Element<'_>>>,
        accept: impl FnOnce(&[Element]) -> Option<()>,
    ) -> Result {
        let is_sound = unpack(self.input.string()?).and_then(|elements| accept(&elements)).is_some();
        self.input.require(is_sound, "a malformed ziplist or zipmap")
    }
}

/// `add` says whether the pair is new. `None` unless all are.
fn each_pair(elements: &[Element], mut add: impl FnMut(Element, Element) -> Option<bool>) -> Option<()> {
    let (pairs, []) = elements.as_chunks() else { return None };
    pairs.iter().try_for_each(|&[first, second]| add(first, second)?.then_some(()))
}
