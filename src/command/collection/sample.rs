//! `HRANDFIELD`, `SRANDMEMBER` and `ZRANDMEMBER`: random elements, distinct or with repeats.

use fastrand::Rng;
use hashbrown::HashSet;

use super::{begin_items, begin_pair, signed_count, write_element};
use crate::command::{Args, Call, Error, Result};
use crate::resp::Reply;
use crate::store::{Collection, Element, LiveHash, Set, SortedSet};

/// With repeats the reply is as long as the client says, whatever is stored. These bound its time and memory.
const MAX_REPEATED_PICKS: u64 = 5_000_000;
const MAX_REPEATED_BYTES: usize = 512 << 20;

/// A collection of named elements, each with a value that may be asked for too.
pub trait Population {
    type Value<'a>: Copy
    where
        Self: 'a;
    /// The option that asks for the values.
    const WITH_VALUES: Option<&'static str>;

    fn size(&self) -> usize;
    /// Whether [`Population::pick`] has to walk the elements.
    fn is_packed(&self) -> bool;
    fn all(&self) -> impl Iterator<Item = (Element<'_>, Self::Value<'_>)>;
    fn pick(&self, rng: &mut Rng) -> Option<(Element<'_>, Self::Value<'_>)>;
    fn write_value(value: Self::Value<'_>, reply: &mut Reply);
}

/// Runs a command of the form `key [count [WITHVALUES]]`.
pub fn sample<T: Population + Collection>(call: &mut Call) -> Result {
    let sample = Sample::requested::<T>(call)?;
    sample.write(call.db.read::<T>(call.args.key())?, call.reply)
}

/// What a command asks to have drawn.
pub struct Sample {
    request: Option<(i64, bool)>,
    rng: Rng,
}

impl Sample {
    pub fn requested<T: Population>(call: &mut Call) -> Result<Sample> {
        Ok(Sample { request: read_request(call.args, T::WITH_VALUES)?, rng: call.db.rng.fork() })
    }

    /// Draws from a population, which is not empty, and replies.
    pub fn write<T: Population>(self, population: Option<&T>, reply: &mut Reply) -> Result {
        let Sample { request, mut rng } = self;
        match (population, request) {
            (_, None) => {
                reply.bulk_or_null(population.and_then(|all| all.pick(&mut rng)).map(|(name, _)| name.text()))
            }
            (None, Some(_)) => reply.array(0),
            (Some(population), Some((count @ 0.., has_values))) => {
                let count = population.size().min(count as usize);
                begin_items(reply, count, has_values);
                distinct(population, count, &mut rng, |item| write_item::<T>(reply, item, has_values));
            }
            (Some(population), Some((count, has_values))) => {
                repeated(population, count.unsigned_abs(), has_values, &mut rng, reply)?
            }
        }
        Ok(())
    }
}

/// The count, if there is one, and whether values are wanted.
fn read_request(args: Args, with_values: Option<&str>) -> Result<Option<(i64, bool)>> {
    match (args.rest(2), with_values) {
        ([], _) => Ok(None),
        ([count], _) => Ok(Some((signed_count(count)?, false))),
        (_, None) => Err(Error::Syntax),
        ([count, ..], Some(word)) => match signed_count(count)? {
            _ if args.count() > 4 || !args.is(3, word) => Err(Error::Syntax),
            count if count.abs() > i64::MAX / 2 => Err(Error::plain("value is out of range")),
            count => Ok(Some((count, true))),
        },
    }
}

fn distinct<'a, T: Population>(
    population: &'a T,
    count: usize,
    rng: &mut Rng,
    mut visit: impl FnMut((Element<'a>, T::Value<'a>)),
) {
    if population.is_packed() || count * 3 > population.size() {
        // Taking each with the chance of wanted to unseen makes every selection as likely as any other.
        let mut wanted = count;
        for (item, unseen) in population.all().zip((1..=population.size()).rev()) {
            if wanted == 0 {
                break;
            } else if rng.usize(..unseen) < wanted {
                wanted -= 1;
                visit(item);
            }
        }
    } else {
        let mut seen = HashSet::with_capacity(count);
        let picks = std::iter::from_fn(|| population.pick(rng));
        picks.filter(|(name, _)| seen.insert(*name)).take(count).for_each(visit);
    }
}

fn repeated<T: Population>(
    population: &T,
    count: u64,
    has_values: bool,
    rng: &mut Rng,
    reply: &mut Reply,
) -> Result {
    let too_large = || Error::plain("value is out of range, the reply would be too large");
    if count > MAX_REPEATED_PICKS {
        return Err(too_large());
    }
    let start = reply.len();
    let unpacked: Vec<_> =
        if population.is_packed() && count > 4 { population.all().collect() } else { Vec::new() };
    begin_items(reply, count as usize, has_values);
    for item in std::iter::from_fn(|| rng.choice(&unpacked).copied().or_else(|| population.pick(rng)))
        .take(count as usize)
    {
        if reply.len() - start > MAX_REPEATED_BYTES {
            return Err(too_large());
        }
        write_item::<T>(reply, item, has_values);
    }
    Ok(())
}

fn write_item<T: Population>(reply: &mut Reply, (name, value): (Element, T::Value<'_>), has_values: bool) {
    if has_values {
        begin_pair(reply);
    }
    write_element(reply, name);
    if has_values {
        T::write_value(value, reply);
    }
}

impl Population for LiveHash<'_> {
    type Value<'a>
        = Element<'a>
    where
        Self: 'a;
    const WITH_VALUES: Option<&'static str> = Some("WITHVALUES");

    fn size(&self) -> usize {
        self.len()
    }

    fn is_packed(&self) -> bool {
        self.is_slow_to_pick()
    }

    fn all(&self) -> impl Iterator<Item = (Element<'_>, Element<'_>)> {
        self.iter()
    }

    fn pick(&self, rng: &mut Rng) -> Option<(Element<'_>, Element<'_>)> {
        self.random(rng)
    }

    fn write_value(value: Element, reply: &mut Reply) {
        write_element(reply, value);
    }
}

impl Population for Set {
    type Value<'a> = ();
    const WITH_VALUES: Option<&str> = None;

    fn size(&self) -> usize {
        self.len()
    }

    fn is_packed(&self) -> bool {
        self.as_listpack().is_some()
    }

    fn all(&self) -> impl Iterator<Item = (Element<'_>, ())> {
        self.iter().map(|member| (member, ()))
    }

    fn pick(&self, rng: &mut Rng) -> Option<(Element<'_>, ())> {
        self.random(rng).map(|member| (member, ()))
    }

    fn write_value((): (), _: &mut Reply) {}
}

impl Population for SortedSet {
    type Value<'a> = f64;
    const WITH_VALUES: Option<&str> = Some("WITHSCORES");

    fn size(&self) -> usize {
        self.len()
    }

    fn is_packed(&self) -> bool {
        self.as_listpack().is_some()
    }

    fn all(&self) -> impl Iterator<Item = (Element<'_>, f64)> {
        self.iter()
    }

    fn pick(&self, rng: &mut Rng) -> Option<(Element<'_>, f64)> {
        self.random(rng)
    }

    fn write_value(score: f64, reply: &mut Reply) {
        reply.double(score);
    }
}
