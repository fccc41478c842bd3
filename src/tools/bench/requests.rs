//! Makes requests by patching encoded templates. A request depends only on the seed and its serial number.

use std::ops::Range;

use bytes::Bytes;
use fastrand::Rng;

use super::Load;
use super::command::{Command, Expected, Number, Segment};
use super::keys::{DIGITS, Keys, Weighted, below, digits};
use crate::resp::{Reply, SHARED_FROM_BYTES};

/// How a value begins: `v` and the last digits of its key, so that another key's value is a wrong reply.
pub type Stamp = [u8; STAMP_BYTES];
const STAMP_BYTES: usize = 8;

pub struct Requests {
    templates: Vec<Template>,
    mix: Weighted<usize>,
    keys: Keys,
    seed: u64,
    /// What follows the stamp in every value.
    filler: Bytes,
    stamp_len: usize,
}

struct Template {
    /// The request, less any filler that is long enough to be sent from where it is.
    bytes: Vec<u8>,
    holes: Vec<(usize, Hole)>,
    /// Where such filler belongs.
    gaps: Vec<usize>,
    /// The word that decides the slot.
    key: Range<usize>,
    expected: Expected,
}

#[derive(Clone, Copy)]
enum Hole {
    Number(Number),
    Stamp,
}

/// The latest request made.
pub struct Request<'a> {
    template: &'a Template,
    filler: &'a Bytes,
    pub stamp: Stamp,
}

impl Requests {
    pub fn new(load: &Load) -> Requests {
        let stamp_len = load.value_bytes.min(STAMP_BYTES);
        // Random letters, so that neither compression nor a misplaced piece goes unnoticed. The same in every run.
        let mut rng = Rng::with_seed(0);
        let filler: Bytes = (stamp_len..load.value_bytes).map(|_| rng.alphanumeric() as u8).collect();
        let weights = load.commands.iter().map(|command| f64::from(command.weight));
        Requests {
            templates: load
                .commands
                .iter()
                .map(|command| Template::new(command, stamp_len, &filler))
                .collect(),
            mix: Weighted::new(weights.enumerate().collect()),
            keys: Keys::new(load.keys, load.distribution),
            seed: Rng::with_seed(load.seed).u64(..),
            filler,
            stamp_len,
        }
    }

    pub fn value_reply(&self) -> ValueReply {
        let mut bytes = format!("${}\r\n", self.stamp_len + self.filler.len()).into_bytes();
        let stamp = bytes.len()..bytes.len() + self.stamp_len;
        bytes.resize(stamp.end, 0);
        bytes.extend_from_slice(&self.filler);
        bytes.extend_from_slice(b"\r\n");
        ValueReply { bytes, stamp }
    }

    #[inline]
    pub fn make(&mut self, serial: u64) -> Request<'_> {
        // The odd factor scatters the streams of neighbouring requests.
        let mut rng = Rng::with_seed(self.seed ^ serial.wrapping_mul(0x9e37_79b9_7f4a_7c15));
        let template = &mut self.templates[self.mix.choose(&mut rng)];
        let mut stamp = *b"v0000000";
        for &(at, hole) in &template.holes {
            let number = match hole {
                Hole::Number(Number::Key) => {
                    let key = digits(self.keys.choose(serial, &mut rng));
                    stamp[1..].copy_from_slice(&key[DIGITS - (STAMP_BYTES - 1)..]);
                    key
                }
                Hole::Number(Number::Pass) => digits(serial / self.keys.count),
                Hole::Number(Number::Random(limit)) => digits(below(limit, &mut rng)),
                Hole::Stamp => {
                    put_stamp(&mut template.bytes[at..at + self.stamp_len], stamp);
                    continue;
                }
            };
            template.bytes[at..at + DIGITS].copy_from_slice(&number);
        }
        Request { template, filler: &self.filler, stamp }
    }
}

impl Template {
    fn new(command: &Command, stamp_len: usize, filler: &[u8]) -> Template {
        let mut bytes = format!("*{}\r\n", command.words.len()).into_bytes();
        let (mut holes, mut gaps, mut key) = (Vec::new(), Vec::new(), 0..0);
        let key_word = command.words.iter().position(|word| word.contains(&Segment::Number(Number::Key)));
        for (index, word) in command.words.iter().enumerate() {
            let segment_len = |segment: &Segment| match segment {
                Segment::Text(text) => text.len(),
                Segment::Number(_) => DIGITS,
                Segment::Value => stamp_len + filler.len(),
            };
            bytes.extend(format!("${}\r\n", word.iter().map(segment_len).sum::<usize>()).bytes());
            let start = bytes.len();
            for segment in word {
                match segment {
                    Segment::Text(text) => bytes.extend(text.bytes()),
                    Segment::Number(number) => {
                        holes.push((bytes.len(), Hole::Number(*number)));
                        bytes.extend([0; DIGITS]);
                    }
                    Segment::Value => {
                        holes.push((bytes.len(), Hole::Stamp));
                        bytes.resize(bytes.len() + stamp_len, 0);
                        if filler.len() < SHARED_FROM_BYTES {
                            bytes.extend(filler)
                        } else {
                            gaps.push(bytes.len())
                        }
                    }
                }
            }
            if index == key_word.unwrap_or(1) {
                key = start..bytes.len();
            }
            bytes.extend(b"\r\n");
        }
        Template { bytes, holes, gaps, key, expected: command.expected }
    }
}

impl Request<'_> {
    /// The first word with a `<key>`, or else the first argument. Empty if there is none.
    #[inline]
    pub fn key(&self) -> &[u8] {
        &self.template.bytes[self.template.key.clone()]
    }

    #[inline]
    pub fn expected(&self) -> Expected {
        self.template.expected
    }

    #[inline]
    pub fn write(&self, output: &mut Reply) {
        let mut written = 0;
        for &gap in &self.template.gaps {
            output.raw(&self.template.bytes[written..gap]);
            output.raw_shared(self.filler);
            written = gap;
        }
        output.raw(&self.template.bytes[written..]);
    }
}

/// The encoded reply that holds a key's value.
pub struct ValueReply {
    bytes: Vec<u8>,
    stamp: Range<usize>,
}

impl ValueReply {
    #[inline]
    pub fn stamped(&mut self, stamp: Stamp) -> &[u8] {
        put_stamp(&mut self.bytes[self.stamp.clone()], stamp);
        &self.bytes
    }

    /// The value in the latest reply stamped.
    pub fn value(&self) -> &[u8] {
        &self.bytes[self.stamp.start..self.bytes.len() - 2]
    }
}

#[inline]
fn put_stamp(place: &mut [u8], stamp: Stamp) {
    // The usual length is known to the compiler, and so takes one store.
    match place.first_chunk_mut() {
        Some(place) => *place = stamp,
        None => place.copy_from_slice(&stamp[..place.len()]),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::write_command;
    use crate::tools::bench::Distribution;

    fn encoded(requests: &mut Requests, serial: u64) -> Vec<u8> {
        let mut output = Reply::default();
        requests.make(serial).write(&mut output);
        output.to_vec()
    }

    #[test]
    fn placeholders_are_filled_for_values_of_any_size() {
        for value_bytes in [0, 3, 8, 32, 100_000] {
            let commands = vec!["X a<pass> {<key>}b <value> <value>".parse().unwrap()];
            let load = Load {
                commands,
                keys: 100,
                distribution: Distribution::Sequential,
                value_bytes,
                ..Load::default()
            };
            let mut requests = Requests::new(&load);
            let mut reply = requests.value_reply();
            reply.stamped(requests.make(742).stamp);
            let (value, mut expected) = (reply.value(), Vec::new());
            assert_eq!(value.len(), value_bytes);
            assert!(value.starts_with(&b"v0000042"[..value_bytes.min(8)]));
            write_command(&mut expected, &[b"X", &b"a000000000007"[..], b"{000000000042}b", value, value]);
            assert_eq!(encoded(&mut requests, 742), expected);
            assert_eq!(requests.make(742).key(), b"{000000000042}b");
        }
    }

    #[test]
    fn a_request_can_be_made_again_and_the_mix_keeps_its_weights() {
        let commands = vec!["3:get".parse().unwrap(), "zadd".parse().unwrap()];
        let mut requests = Requests::new(&Load { commands, ..Load::default() });
        let made: Vec<_> = (0..10_000).map(|serial| encoded(&mut requests, serial)).collect();
        assert!((0..100).all(|serial| encoded(&mut requests, serial) == made[serial as usize]));
        let gets = made.iter().filter(|request| request.starts_with(b"*2")).count();
        assert!((7300..7700).contains(&gets), "{gets}");
    }
}
