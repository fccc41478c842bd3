//! Ringshard beside Valkey on jemalloc in the same run, with one CPU for the server and one for the load.
//!
//! `benches/run compare [standalone] [cluster] [replicated] [commands]`; without a name, all four.

mod load;
#[allow(dead_code, unused_imports)]
#[path = "../../tests/integration/support/mod.rs"]
mod support;

use std::fs;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use core_affinity::CoreId;
use load::{Command, Load};
use support::*;

const ROUNDS: u64 = 5;
const ROUND_TIME: Duration = Duration::from_secs(1);
const LOAD: Load =
    Load { command: Command::Get, connections: 50, depth: 1, keys: 2_000_000, value_bytes: 32 };

const DEFAULT_TESTS: &str = "ping_inline ping_mbulk set get incr lpush rpush lpop rpop sadd hset spop zadd zpopmin \
    lrange_100 lrange_300 lrange_500 lrange_600 mset";
/// Its default, at which its own core is the limit, and a depth at which the server's is. Each with its requests.
const COMMAND_DEPTHS: [(u32, u64); 2] = [(1, 25_000), (64, 300_000)];

type Scenario = fn(&Cpus);

struct Cpus {
    server: CoreId,
    load: CoreId,
}

fn main() {
    let [server, .., load] = core_affinity::get_core_ids().unwrap_or_default()[..] else {
        panic!("the comparison needs two CPUs");
    };
    assert!(core_affinity::set_for_current(load));
    let scenarios: [(&str, Scenario); 4] = [
        ("standalone", standalone),
        ("cluster", cluster),
        ("replicated", replicated),
        ("commands", commands),
    ];
    let named: Vec<String> = std::env::args().skip(1).filter(|argument| !argument.starts_with('-')).collect();
    assert!(
        named.iter().all(|name| scenarios.iter().any(|known| known.0 == name)),
        "unknown scenario in {named:?}"
    );
    for (name, scenario) in
        scenarios.iter().filter(|(name, _)| named.is_empty() || named.iter().any(|it| it == name))
    {
        println!("\n## {name}\n");
        scenario(&Cpus { server, load });
    }
}

fn standalone(cpus: &Cpus) {
    compare_gets_and_sets(&contenders(cpus.server).map(|spec| spec.start()));
}

fn cluster(cpus: &Cpus) {
    compare_gets_and_sets(&contenders(cpus.server).map(|spec| {
        let server = spec.with("cluster-enabled yes").start();
        server.run("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("the cluster is up", || {
            server.connect().text("CLUSTER INFO").contains("cluster_state:ok")
        });
        server
    }));
}

/// Each master has a replica of its own kind, which shares the load's CPU.
fn replicated(cpus: &Cpus) {
    let masters = contenders(cpus.server).map(|spec| spec.start());
    let replicas = contenders(cpus.load).map(|spec| spec.start());
    for (master, replica) in masters.iter().zip(&replicas) {
        LOAD.fill(&master.address());
        replica.run(request!["REPLICAOF", "127.0.0.1", master.port]);
        wait_until("the link is up", || replica.info("master_link_status") == "up");
    }
    print_heading();
    compare_load(&masters, Load { command: Command::Set, depth: 16, ..LOAD });
    assert!(masters.iter().all(|master| master.info("sync_full") == "1"), "a replica was dropped");
}

/// The default tests of `redis-benchmark`.
fn commands(cpus: &Cpus) {
    let servers = contenders(cpus.server).map(|spec| spec.start());
    for (depth, requests) in COMMAND_DEPTHS {
        print_heading();
        for test in DEFAULT_TESTS.split_whitespace() {
            let requests = if test.starts_with("lrange") { 10_000 } else { requests };
            compare(&format!("{test}, depth {depth}"), &servers, |server, _| {
                let options = format!("-p {} -t {test} -n {requests} -P {depth} --csv", server.port);
                let report = run(tool("redis-benchmark").args(options.split(' '))).success();
                let rate = report.lines().last().and_then(|line| line.split('"').nth(3)?.parse().ok());
                (requests, rate.expect("a rate"))
            });
        }
    }
}

/// Ringshard and Valkey, with every thread on one CPU.
fn contenders(cpu: CoreId) -> [Spec; 2] {
    let valkey = Server::valkey().adjust(move |command| {
        command.env("LD_PRELOAD", "libjemalloc.so.2");
        pin(command, cpu);
    });
    [Server::ringshard(1).adjust(move |command| pin(command, cpu)), valkey]
}

fn pin(command: &mut std::process::Command, cpu: CoreId) {
    let pin =
        move || core_affinity::set_for_current(cpu).then_some(()).ok_or_else(std::io::Error::last_os_error);
    // SAFETY: it makes one system call and allocates nothing.
    unsafe { command.pre_exec(pin) };
}

fn compare_gets_and_sets(servers: &[Server; 2]) {
    let [ours, theirs] = servers.each_ref().map(|server| {
        let resident = || server.info("used_memory_rss").parse::<f64>().unwrap();
        let empty = resident();
        LOAD.fill(&server.address());
        // Valkey samples the figure ten times a second.
        std::thread::sleep(Duration::from_millis(300));
        (resident() - empty) / LOAD.keys as f64
    });
    print_heading();
    for depth in [1, 16, 128] {
        for command in [Command::Get, Command::Set] {
            compare_load(servers, Load { command, depth, ..LOAD });
        }
    }
    println!("\nResident bytes per key: Ringshard {ours:.1}, Valkey {theirs:.1}, ratio {:.2}", ours / theirs);
}

fn print_heading() {
    println!("| load | Ringshard, k/s | Valkey, k/s | ratio | Ringshard, CPU ns | Valkey, CPU ns |");
    println!("|---|--:|--:|--:|--:|--:|");
}

fn compare_load(servers: &[Server; 2], load: Load) {
    let name = format!("{}, depth {}", if load.command == Command::Get { "GET" } else { "SET" }, load.depth);
    compare(&name, servers, |server, round| {
        let (requests, time) = load.run(&server.address(), ROUND_TIME, round);
        // What a replica has yet to apply must not run into the other side's round.
        let wait = request!["WAIT", server.info("connected_slaves"), 0];
        server.connect().pipeline([request!["SET", "settled", 1], wait]);
        (requests, requests as f64 / time.as_secs_f64())
    });
}

/// Prints the medians of interleaved rounds, each of which gives its number of requests and their rate.
fn compare(name: &str, servers: &[Server; 2], run_round: impl Fn(&Server, u64) -> (u64, f64)) {
    let (mut rates, mut costs) = (<[Vec<f64>; 2]>::default(), <[Vec<f64>; 2]>::default());
    for round in 0..ROUNDS {
        for (side, server) in servers.iter().enumerate() {
            let before = cpu_nanoseconds(server);
            let (requests, rate) = run_round(server, round);
            rates[side].push(rate / 1e3);
            costs[side].push((cpu_nanoseconds(server) - before) / requests as f64);
        }
    }
    let ([ours, theirs], [our_cost, their_cost]) = (rates.map(median), costs.map(median));
    println!("| {name} | {ours:.0} | {theirs:.0} | {:.2} | {our_cost:.0} | {their_cost:.0} |", ours / theirs);
}

fn cpu_nanoseconds(server: &Server) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", server.process.pid())).unwrap().flatten();
    let statistics = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    statistics.filter_map(|line| line.split(' ').next()?.parse::<f64>().ok()).sum()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
