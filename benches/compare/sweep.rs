//! Each io_uring option at other values, in rounds interleaved with a server that has the defaults.

use ringshard::bench::Load;

use crate::common::*;
use crate::rig::{CONNECTIONS, Rig, Sample, connect, fill, ratio, sample, start};
use crate::table::{heading, thousands};

const OPTIONS: [(&str, &[&str]); 9] = [
    ("ring-sqpoll", &["no", "yes"]),
    ("ring-defer-taskrun", &["no", "yes"]),
    ("ring-depth", &["32", "256", "2048"]),
    ("ring-buffer-size", &["4096", "16384", "65536"]),
    ("ring-buffers", &["64", "512", "2048"]),
    ("ring-registered-files", &["no", "yes"]),
    ("ring-busy-poll", &["0", "50"]),
    ("spin-before-sleep", &["0", "50", "500"]),
    ("ring-zero-copy-send", &["0", "16384"]),
];
const COUNTERS: [&str; 3] = ["ring_syscalls", "ring_submissions", "ring_completions"];
const LARGE_VALUE_BYTES: usize = 256 << 10;
const LARGE_KEYS: u64 = 64;

/// One round of every load on one server.
struct Round {
    depth_1: Sample,
    /// [`COUNTERS`] for each request at depth 1.
    counts: [f64; 3],
    depth_16: Sample,
    large: Sample,
    single: Sample,
}

type Metric = fn(&Round) -> f64;
type Format = fn(f64) -> String;

/// Each with how it is written.
const METRICS: [(Metric, Format); 6] = [
    (|round| round.depth_1.report.rate(), thousands),
    (|round| round.depth_16.report.rate(), thousands),
    (|round| round.large.report.rate(), thousands),
    (|round| round.single.report.micros_at(50.0), |micros| format!("{micros:.1}")),
    (|round| round.depth_1.cpu_nanos, |nanos| format!("{nanos:.0}")),
    (|round| round.depth_16.cpu_nanos, |nanos| format!("{nanos:.0}")),
];

pub fn run(rig: &Rig) {
    let load = Load { keys: rig.arguments.keys / 10, length: rig.length(0.3), ..rig.load("get; set") };
    let large = rig.load("GET large:<key> => value; SET large:<key> <value> => ok").commands;
    let large = Load { commands: large, keys: LARGE_KEYS, value_bytes: LARGE_VALUE_BYTES, ..load.clone() };
    let spec = rig.ours(1, &[rig.server_cpu]).pop().expect("there is Ringshard");
    let start_filled = |spec: &Spec| {
        let server = start(spec);
        fill(&server, &load.filling());
        fill(&server, &Load { commands: large.commands[1..].to_vec(), ..large.filling() });
        server
    };
    let usual = start_filled(&spec);

    println!(
        "\nHalf GET and half SET. After the first row, figures are ratios to the defaults in the same rounds."
    );
    println!("System calls, submissions and completions are counts for each request at depth 1.");
    heading(
        "option | depth 1, k/s | depth 16, k/s | 256 KiB, k/s | one connection, p50 µs | depth 1, CPU ns \
         | depth 16, CPU ns | system calls | submissions | completions",
    );
    let alone = rig.interleave(1, |_, round| measure(&usual, &load, &large, round)).remove(0);
    print_row("defaults", METRICS.map(|(metric, write)| write(median(alone.iter().map(metric)))), &alone);

    for (name, values) in OPTIONS.into_iter().filter(|option| rig.wants(option.0)) {
        let default = usual.run(request!["CONFIG", "GET", name]);
        let default =
            default.get(name).and_then(Value::as_str).unwrap_or_else(|| panic!("{name} is unknown"));
        let values: Vec<_> = values.iter().filter(|&&value| value != default).collect();
        let others: Vec<_> =
            values.iter().map(|value| start_filled(&spec.clone().with(&format!("{name} {value}")))).collect();
        let servers: Vec<_> = others.iter().chain([&usual]).collect();
        let rounds =
            rig.interleave(servers.len(), |side, round| measure(servers[side], &load, &large, round));
        for ((value, server), own) in values.iter().zip(&others).zip(&rounds) {
            let info = server.run("INFO ring");
            let in_effect = info.info_field(&name.replace('-', "_")).filter(|in_effect| in_effect != *value);
            let note = in_effect.map(|in_effect| format!(", but {in_effect} in effect")).unwrap_or_default();
            let cells =
                METRICS.map(|(metric, _)| format!("{:.2}", ratio(own, &rounds[others.len()], metric)));
            print_row(&format!("`{name} {value}`, not {default}{note}"), cells, own);
        }
    }
}

fn measure(server: &Server, load: &Load, large: &Load, round: u64) -> Round {
    let counters = || {
        let info = server.run("INFO ring");
        COUNTERS.map(|name| info.info_field(name).and_then(|count| count.parse::<f64>().ok()).expect(name))
    };
    let mut generator = connect(server, CONNECTIONS);
    let before = counters();
    let depth_1 = sample(server, &mut generator, load, round);
    let after = counters();
    Round {
        counts: std::array::from_fn(|index| {
            (after[index] - before[index]) / depth_1.report.requests() as f64
        }),
        depth_1,
        depth_16: sample(server, &mut generator, &Load { depth: 16, ..load.clone() }, round),
        large: sample(server, &mut generator, large, round),
        single: sample(server, &mut connect(server, 1), load, round),
    }
}

fn print_row(name: &str, cells: [String; METRICS.len()], rounds: &[Round]) {
    let counts =
        [0, 1, 2].map(|index| format!("{:.2}", median(rounds.iter().map(|round| round.counts[index]))));
    println!("| {name} | {} | {} |", cells.join(" | "), counts.join(" | "));
}
