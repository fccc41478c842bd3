//! The three things that every request passes through: the parser, the slot hash and the map.
//!
//! `benches/run micro [FILTER]`.

use std::hint::black_box;

use criterion::{BatchSize, Criterion, Throughput, criterion_group, criterion_main};
use ringshard::resp::{Parsed, Parser, RequestLimits, write_command};
use ringshard::slot::Slot;
use ringshard::store::{Entry, Map};
use smallvec::SmallVec;

const PIPELINE: usize = 128;
const VALUE: [u8; 32] = [b'v'; 32];
/// One that fits the caches, and one that does not.
const MAP_SIZES: [usize; 2] = [1000, 1_000_000];

fn key(number: usize) -> [u8; 16] {
    format!("key:{number:012}").into_bytes().try_into().unwrap()
}

fn parser(criterion: &mut Criterion) {
    let limits = RequestLimits { max_bulk_bytes: 512 << 20, authenticated: true };
    let key = key(0);
    let mset = [&[&b"MSET"[..]][..], &[&key[..], &VALUE].repeat(10)].concat();
    let mut group = criterion.benchmark_group("parser");
    group.throughput(Throughput::Elements(PIPELINE as u64));
    for (name, words) in
        [("GET", &[&b"GET"[..], &key][..]), ("SET", &[b"SET", &key, &VALUE]), ("MSET of 10", &mset)]
    {
        let mut pipeline = Vec::new();
        (0..PIPELINE).for_each(|_| write_command(&mut pipeline, words));
        group.bench_function(name, |bencher| {
            let (mut parser, mut arguments) = (Parser::default(), SmallVec::<[&[u8]; 32]>::new());
            bencher.iter(|| {
                let mut input = black_box(&pipeline[..]);
                while let Ok(Parsed::Array { len }) = parser.parse(input, limits, &mut arguments) {
                    input = &input[len..];
                    black_box(&mut arguments).clear();
                }
                assert!(input.is_empty());
            });
        });
    }
}

fn slot_hash(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("slot");
    for (name, key) in
        [("16 bytes", &key(0)[..]), ("100 bytes", &[b'k'; 100]), ("hash tag", b"cart:{user1000}:items")]
    {
        group.bench_function(name, |bencher| bencher.iter(|| Slot::of(black_box(key))));
    }
}

fn map(criterion: &mut Criterion) {
    for size in MAP_SIZES {
        let mut group = criterion.benchmark_group(format!("map of {size}"));
        let [mut present, absent] =
            [0..size, size..2 * size].map(|numbers| numbers.map(key).collect::<Vec<_>>());
        let mut map = filled(&present);
        // Entries were allocated in order, and must not be visited so.
        fastrand::Rng::with_seed(1).shuffle(&mut present);
        for (name, keys) in [("hit", &present), ("miss", &absent)] {
            let mut keys = keys.iter().cycle();
            group.bench_function(name, |bencher| bencher.iter(|| keys.next().and_then(|key| map.get(key))));
        }
        let mut keys = present.iter().cycle();
        group.bench_function("remove and insert", |bencher| {
            bencher.iter(|| keys.next().and_then(|key| map.remove(key)).map(|entry| map.insert(entry)));
        });
        group.throughput(Throughput::Elements(size as u64)).sample_size(10);
        group.bench_function("grow from empty", |bencher| {
            bencher.iter_batched(|| (), |()| filled(&present), BatchSize::PerIteration);
        });
    }
}

fn filled(keys: &[[u8; 16]]) -> Map<Entry> {
    let mut map = Map::default();
    for key in keys {
        map.insert(Entry::string(key, &VALUE, None));
    }
    map
}

criterion_group!(benches, parser, slot_hash, map);
criterion_main!(benches);
