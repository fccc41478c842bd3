//! Seeded sequences of commands: alone, in transactions and in scripts.

use fastrand::Rng;

use super::grammar::{FAMILIES, Family, Form};
use super::values::Source;
use super::{newer, rules};
use crate::support::*;

/// Runs the commands packed in ARGV, each after its length, and returns their replies.
const SCRIPT: &str = "redis.setresp(tonumber(ARGV[2])) local replies, at = {}, 3 \
    while ARGV[at] do local last = at + ARGV[at] \
    replies[#replies + 1] = redis[ARGV[1]](unpack(ARGV, at + 1, last)) or false at = last + 1 end return replies";

/// Commands, and the way in which they are sent.
#[derive(Clone, Debug)]
pub struct Step {
    pub wrapper: Wrapper,
    pub commands: Vec<Request>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Wrapper {
    Plain,
    Transaction { commits: bool },
    Script { protected: bool, protocol: u8, declares_keys: bool },
}

/// An endless source of data commands for a standalone server. Nothing that it sends blocks for long, or expires
/// during a test.
pub struct Generator {
    source: Source,
    /// Each family's forms, as often as they weigh.
    families: Vec<Vec<Form>>,
    /// The peer whose faults are avoided.
    peer: Kind,
    /// The family that most commands come from for now, so that its keys reach interesting states.
    theme: usize,
}

impl Generator {
    /// Keeps to the commands of Redis 7.2.
    pub fn new(seed: u64) -> Self {
        Self::of(FAMILIES.iter().map(|family| forms(&[family])).collect(), Kind::Valkey, seed)
    }

    /// Adds the newer commands that this kind of server has. They are the first theme for two seeds in three.
    pub fn for_server(kind: Kind, seed: u64) -> Self {
        let families = FAMILIES.iter().map(|family| forms(&[family]));
        let mut generator =
            Self::of(families.chain(newer::families(kind).map(|both| forms(&both))).collect(), kind, seed);
        if generator.families.len() > FAMILIES.len() && !seed.is_multiple_of(3) {
            generator.theme = generator.source.rng.usize(FAMILIES.len()..generator.families.len());
        }
        generator
    }

    fn of(families: Vec<Vec<Form>>, peer: Kind, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        Self { theme: rng.usize(..families.len()), families, peer, source: Source::new(rng) }
    }

    /// The requests of so many steps, to be pipelined on one connection. Many get error replies, by design.
    pub fn requests(&mut self, steps: usize) -> Vec<Request> {
        self.steps(steps).iter().flat_map(Step::requests).collect()
    }

    pub fn steps(&mut self, count: usize) -> Vec<Step> {
        (0..count).map(|_| self.step()).collect()
    }

    fn step(&mut self) -> Step {
        let rng = &mut self.source.rng;
        if rng.u8(..200) == 0 {
            self.theme = rng.usize(..self.families.len());
        }
        let wrapper = match rng.u8(..100) {
            0..6 => Wrapper::Transaction { commits: rng.u8(..10) > 0 },
            6..12 => Wrapper::Script {
                protected: rng.u8(..4) > 0,
                protocol: rng.u8(2..=3),
                declares_keys: rng.bool(),
            },
            12..15 => return Step { wrapper: Wrapper::Plain, commands: vec![self.watch()] },
            _ => Wrapper::Plain,
        };
        let count = if wrapper == Wrapper::Plain { 1 } else { rng.usize(1..5) };
        Step { wrapper, commands: (0..count).map(|_| self.command()).collect() }
    }

    /// Watches a key that the theme uses, so that the next transaction shows which commands changed it.
    fn watch(&mut self) -> Request {
        match self.command().0.get(1) {
            Some(key) if self.source.rng.u8(..8) > 0 => request!["WATCH", key],
            _ => request!["UNWATCH"],
        }
    }

    fn command(&mut self) -> Request {
        loop {
            let rng = &mut self.source.rng;
            let forms =
                &self.families[if rng.u8(..5) > 0 { self.theme } else { rng.usize(..self.families.len()) }];
            let mut words = Vec::new();
            forms[rng.usize(..forms.len())].expand(&mut self.source, &mut words);
            while self.source.rng.u8(..9) == 0 {
                self.damage(&mut words);
            }
            let request = Request(words);
            if rules::is_allowed(&request, self.peer) {
                return request;
            }
        }
    }

    /// Makes the arity, a keyword's case, the order or a value wrong.
    fn damage(&mut self, words: &mut Vec<Vec<u8>>) {
        let random_word = self.source.draw("anything");
        let rng = &mut self.source.rng;
        if words.len() == 1 {
            return words.push(random_word);
        }
        let (at, other) = (rng.usize(1..words.len()), rng.usize(1..words.len()));
        match rng.u8(..9) {
            0 => words.truncate(at),
            1 => drop(words.remove(at)),
            2 => words.push(random_word),
            3 => words.insert(at, random_word),
            4 => words.swap(at, other),
            5 => words.extend_from_within(at.max(words.len().saturating_sub(3))..),
            6 => words.iter_mut().filter(|word| word.is_ascii()).for_each(|word| word.make_ascii_lowercase()),
            _ => words[at] = random_word,
        }
    }
}

fn forms(families: &[Family]) -> Vec<Form> {
    let weighted =
        |&(weight, text): &(u32, &'static str)| std::iter::repeat_n(Form::parse(text), weight as usize);
    families.iter().copied().flatten().flat_map(weighted).collect()
}

impl Step {
    pub fn requests(&self) -> Vec<Request> {
        match self.wrapper {
            Wrapper::Plain => self.commands.clone(),
            Wrapper::Transaction { commits } => {
                let end = request![if commits { "EXEC" } else { "DISCARD" }];
                [vec![request!["MULTI"]], self.commands.clone(), vec![end]].concat()
            }
            Wrapper::Script { protected, protocol, declares_keys } => {
                let keys: Vec<_> = self
                    .commands
                    .iter()
                    .filter(|_| declares_keys)
                    .filter_map(|command| command.0.get(1))
                    .collect();
                let script = request!["EVAL", SCRIPT, keys.len()].args(keys);
                let script = script.arg(if protected { "pcall" } else { "call" }).arg(u16::from(protocol));
                vec![
                    self.commands
                        .iter()
                        .fold(script, |script, command| script.arg(command.0.len()).args(&command.0)),
                ]
            }
        }
    }
}
