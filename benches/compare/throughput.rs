//! The scenarios that compare requests a second in a closed loop.

use std::time::Duration;

use ringshard::bench::{Distribution, Generator, Length, Load};

use crate::common::*;
use crate::rig::{CONNECTIONS, MANY_CONNECTIONS, Rig, Sample, connect, fill, label, ratio, sample, start};
use crate::table::{Target, heading, thousands};

/// Each depth, with the least ratios for GET and for SET.
const HEADLINE: [(usize, [f64; 2]); 3] = [(1, [1.25, 1.25]), (16, [2.0, 2.2]), (128, [3.0, 3.0])];
const NO_SLOWER: [f64; 2] = [1.0, 1.0];
const VALUE_SIZES: [usize; 6] = [8, 256, 4 << 10, 16 << 10, 128 << 10, 1 << 20];
/// At each size there are no more keys than take this many bytes for each key of the main loads.
const BYTES_PER_MAIN_KEY: u64 = 128;
const COLLECTION_LEN: u64 = 100;

/// What gives each key of a type [`COLLECTION_LEN`] elements.
const COLLECTIONS: [&str; 4] = [
    "HSET hash:<key> f<pass> <value>",
    "RPUSH list:<key> <value>",
    "SADD set:<key> m<pass>",
    "ZADD zset:<key> <random:1000000> m<pass>",
];

/// On strings. A pop goes with a push, so that it finds something.
const ON_STRINGS: [(&str, &str); 9] = [
    ("PING", "ping"),
    ("EXISTS", "EXISTS key:<key> => integer"),
    ("INCR", "incr"),
    ("SET EX", "setex"),
    ("EXPIRE and TTL", "EXPIRE key:<key> 3600 => integer; TTL key:<key> => integer"),
    ("MGET of 10", "MGET{ key:<key>} => array"),
    ("MSET of 10", "MSET{ key:<key> <value>} => ok"),
    ("SET and DEL", "SET other:<key> <value> => ok; DEL other:<key> => integer"),
    ("EVAL of a GET", "EVAL return(redis.call('GET',KEYS[1])) 1 key:<key> => value"),
];
const ON_COLLECTIONS: [(&str, &str); 14] = [
    ("HGET", "HGET hash:<key> f<random:100> => value"),
    ("HSET", "HSET hash:<key> f<random:100> <value> => integer"),
    ("HGETALL of 100", "HGETALL hash:<key> => array"),
    ("LRANGE of 100", "lrange"),
    ("LPUSH and RPOP", "lpush; rpop"),
    ("SISMEMBER", "SISMEMBER set:<key> m<random:100> => integer"),
    ("SMEMBERS of 100", "SMEMBERS set:<key> => array"),
    ("SADD and SPOP", "SADD set:<key> m<random:1000000> => integer; SPOP set:<key> => string"),
    ("ZSCORE", "ZSCORE zset:<key> m<random:100> => string"),
    ("ZRANGE of 100", "zrange"),
    ("ZADD", "ZADD zset:<key> <random:1000000> m<random:100> => integer"),
    (
        "ZADD and ZPOPMIN",
        "ZADD zset:<key> <random:1000000> n<random:1000000> => integer; ZPOPMIN zset:<key> => array",
    ),
    ("XADD", "XADD stream:<key> MAXLEN ~ 100 * field <value> => string"),
    ("PUBLISH to nobody", "PUBLISH channel:<key> <value> => integer"),
];

pub fn standalone(rig: &Rig, servers: &[Server]) {
    let mut race = Race::begin(rig, servers, CONNECTIONS);
    for (depth, targets) in HEADLINE {
        race.get_and_set("", &Load { depth, ..rig.load("get") }, targets);
    }
}

pub fn cluster(rig: &Rig) {
    standalone(rig, &rig.start_filled(|spec| spec.with("cluster-enabled yes"), &rig.load("get")));
}

pub fn single(rig: &Rig, servers: &[Server]) {
    Race::begin(rig, servers, 1).get_and_set(
        "",
        &Load { length: rig.length(0.5), ..rig.load("get") },
        NO_SLOWER,
    );
}

pub fn connections(rig: &Rig, servers: &[Server]) {
    let mut race = Race::begin(rig, servers, MANY_CONNECTIONS);
    for depth in [1, 16] {
        race.get_and_set("", &Load { depth, ..rig.load("get") }, NO_SLOWER);
    }
}

pub fn large(rig: &Rig) {
    let load = Load { keys: 10 * rig.arguments.keys, length: rig.length(0.5), ..rig.load("get") };
    let servers = rig.start_filled(|spec| spec, &load);
    let mut race = Race::begin(rig, &servers, CONNECTIONS);
    for (depth, _) in HEADLINE {
        race.get_and_set("", &Load { depth, ..load.clone() }, NO_SLOWER);
    }
}

/// Each master has a replica of its own kind, which shares the load's CPU.
pub fn replicated(rig: &Rig) {
    let load = Load { depth: 16, spin: Duration::ZERO, ..rig.load("set") };
    let masters = rig.start_filled(|spec| spec, &load);
    let replicas: Vec<_> = rig.contenders(rig.load_cpu).iter().map(start).collect();
    for (master, replica) in masters.iter().zip(&replicas) {
        replica.run(request!["REPLICAOF", "127.0.0.1", master.port]);
        wait_for_field(replica, "master_link_status", "up");
    }
    let mut race = Race::begin(rig, &masters, CONNECTIONS);
    // What a replica has yet to apply must not run into the other side's round.
    race.settle = |master| drop(master.connect().pipeline(["SET settled 1", "WAIT 1 0"]));
    race.row("SET, depth 16", &load, 1.0);
    assert!(masters.iter().all(|master| master.info("sync_full") == "1"), "a replica was dropped");
}

pub fn commands(rig: &Rig) {
    let (strings, collections) = (rig.arguments.keys / 10, (rig.arguments.keys / 1000).max(1));
    let load =
        |commands: &str, keys| Load { keys, depth: 16, length: rig.length(0.25), ..rig.load(commands) };
    let servers = rig.start_filled(|spec| spec, &load("get", strings));
    for (server, command) in servers.iter().flat_map(|server| COLLECTIONS.map(|command| (server, command))) {
        let length = Length::Requests(collections * COLLECTION_LEN);
        fill(server, &Load { distribution: Distribution::Sequential, length, ..load(command, collections) });
    }
    println!("\nAt depth 16, on {strings} strings and on {collections} collections of each type.");
    let mut race = Race::begin(rig, &servers, CONNECTIONS);
    for (rows, keys) in [(&ON_STRINGS[..], strings), (&ON_COLLECTIONS, collections)] {
        for (name, commands) in rows {
            race.row(name, &load(&tenfold(commands), keys), 1.0);
        }
    }
}

/// Repeats what stands in braces.
fn tenfold(commands: &str) -> String {
    commands.split(['{', '}']).zip([1, 10, 1]).map(|(part, times)| part.repeat(times)).collect()
}

pub fn sizes(rig: &Rig) {
    print_heading();
    for value_bytes in VALUE_SIZES {
        let keys =
            (rig.arguments.keys * BYTES_PER_MAIN_KEY / value_bytes as u64).clamp(1, rig.arguments.keys / 10);
        let load = Load { keys, value_bytes, length: rig.length(0.4), ..rig.load("get") };
        let name = if value_bytes < 1024 {
            format!("{value_bytes} B, ")
        } else {
            format!("{} KiB, ", value_bytes >> 10)
        };
        let servers = rig.start_filled(|spec| spec, &load);
        let mut race = Race::new(rig, &servers, CONNECTIONS);
        for depth in [1, 16].into_iter().filter(|&depth| depth == 1 || value_bytes <= 16 << 10) {
            race.get_and_set(&name, &Load { depth, ..load.clone() }, NO_SLOWER);
        }
    }
}

fn print_heading() {
    heading(
        "load | Ringshard, k/s | Valkey, k/s | ratio | target | Ringshard, CPU ns | Valkey, CPU ns | load busy",
    );
}

/// Servers with connections to them. The last is Valkey.
struct Race<'a> {
    rig: &'a Rig,
    servers: &'a [Server],
    generators: Vec<Generator>,
    /// Run after each round.
    settle: fn(&Server),
}

impl<'a> Race<'a> {
    fn new(rig: &'a Rig, servers: &'a [Server], connections: usize) -> Self {
        let generators = servers.iter().map(|server| connect(server, connections)).collect();
        Race { rig, servers, generators, settle: |_| () }
    }

    fn begin(rig: &'a Rig, servers: &'a [Server], connections: usize) -> Self {
        print_heading();
        Race::new(rig, servers, connections)
    }

    fn get_and_set(&mut self, prefix: &str, load: &Load, targets: [f64; 2]) {
        for (command, target) in ["GET", "SET"].into_iter().zip(targets) {
            let load = Load { commands: self.rig.load(command).commands, ..load.clone() };
            self.row(&format!("{prefix}{command}, depth {}", load.depth), &load, target);
        }
    }

    fn row(&mut self, name: &str, load: &Load, least_ratio: f64) {
        if !self.rig.wants(name) {
            return;
        }
        let samples = self.rig.interleave(self.servers.len(), |side, round| {
            let sample = sample(&self.servers[side], &mut self.generators[side], load, round);
            assert!(sample.report.misses == 0 || load.commands.len() > 1, "{name}: keys are missing");
            (self.settle)(&self.servers[side]);
            sample
        });
        let (theirs, all_ours) = samples.split_last().expect("there are contenders");
        let rate = |sample: &Sample| sample.report.rate();
        for (side, ours) in all_ours.iter().enumerate() {
            let [our_rate, their_rate] = [ours, theirs].map(|side| thousands(median(side.iter().map(rate))));
            let [our_cpu, their_cpu] =
                [ours, theirs].map(|side| median(side.iter().map(|round| round.cpu_nanos)));
            let verdict = self.rig.score.judge(ratio(ours, theirs, rate), Target::AtLeast(least_ratio));
            let (name, busy) =
                (label(name, side), 100.0 * median(ours.iter().map(|round| round.report.busy_share())));
            println!(
                "| {name} | {our_rate} | {their_rate} | {verdict} | {our_cpu:.0} | {their_cpu:.0} | {busy:.0}% |"
            );
        }
    }
}
