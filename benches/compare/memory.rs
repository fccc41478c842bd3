//! How much a fresh process grows, for each key or element put into it.

use std::time::Duration;
use std::{fs, thread};

use ringshard::bench::{Length, Load};

use crate::common::*;
use crate::rig::{Rig, fill, label, start};
use crate::table::{Target, heading};

const SMALL: u64 = 10;
const LARGE: u64 = 100_000;
/// Time for a server to finish growing its tables and to drop the load's connections.
const REST: Duration = Duration::from_millis(300);

/// A name, the command that adds an element, the elements in each key, and the highest ratio allowed.
const CASES: [(&str, &str, u64, f64); 11] = [
    ("strings", "set", 1, 0.9),
    ("strings with deadlines", "setex", 1, 1.0),
    ("hashes", "HSET key:<key> f<pass> <value>", SMALL, 1.0),
    ("hashes", "HSET key:<key> f<pass> <value>", LARGE, 1.0),
    ("sets", "SADD key:<key> m<pass>", SMALL, 1.0),
    ("sets", "SADD key:<key> m<pass>", LARGE, 1.0),
    ("integer sets", "SADD key:<key> 1<pass>", SMALL, 1.0),
    ("lists", "RPUSH key:<key> <value>", SMALL, 1.0),
    ("lists", "RPUSH key:<key> <value>", LARGE, 1.0),
    ("sorted sets", "ZADD key:<key> <random:1000000> m<pass>", SMALL, 1.0),
    ("sorted sets", "ZADD key:<key> <random:1000000> m<pass>", LARGE, 1.0),
];

pub fn run(rig: &Rig) {
    println!("\nGrowth over the idle process, with {} strings or elements in all.", rig.arguments.keys);
    heading("data | Ringshard, bytes | Valkey, bytes | ratio | target");
    for (name, command, len, most) in CASES {
        let len = len.min(rig.arguments.keys);
        let name = if len == 1 { name.into() } else { format!("{name} of {len}") };
        if !rig.wants(&name) {
            continue;
        }
        let (keys, commands) = (rig.arguments.keys / len, rig.load(command).commands);
        let load = Load { commands, keys, length: Length::Requests(keys * len), ..rig.load("set").filling() };
        let growth = |spec: &Spec| {
            let server = start(spec);
            let idle = resident_bytes(&server);
            fill(&server, &load);
            assert_eq!(server.connect().integer("DBSIZE"), keys as i64);
            thread::sleep(REST);
            (resident_bytes(&server) - idle) / (keys * len) as f64
        };
        let bytes: Vec<_> = rig.contenders(rig.server_cpu).iter().map(growth).collect();
        let (theirs, all_ours) = bytes.split_last().expect("there are contenders");
        for (side, ours) in all_ours.iter().enumerate() {
            let verdict = rig.score.judge(ours / theirs, Target::AtMost(most));
            println!("| {} | {ours:.1} | {theirs:.1} | {verdict} |", label(&name, side));
        }
    }
}

fn resident_bytes(server: &Server) -> f64 {
    let rollup = fs::read_to_string(format!("/proc/{}/smaps_rollup", server.process.pid())).unwrap();
    let kibibytes = rollup.lines().find_map(|line| line.strip_prefix("Rss:")?.trim().strip_suffix(" kB"));
    1024.0 * kibibytes.expect("the kernel reports it").parse::<f64>().unwrap()
}
