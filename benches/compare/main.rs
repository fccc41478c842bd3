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

const ROUNDS: u64 = 7;
const ROUND_TIME: Duration = Duration::from_secs(1);
const LOAD: Load =
    Load { command: Command::Get, connections: 50, depth: 1, keys: 2_000_000, value_bytes: 32 };

const COMMAND_ROUNDS: u64 = 3;
/// Pipelined, since otherwise `redis-benchmark` saturates its own core before either server's.
const COMMAND_OPTIONS: &str = "--csv -P 16 -n 100000";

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
    compare(&masters, Load { command: Command::Set, depth: 16, ..LOAD });
    assert!(masters.iter().all(|master| master.info("sync_full") == "1"), "a replica was dropped");
}

/// The default tests of `redis-benchmark`.
fn commands(cpus: &Cpus) {
    let servers = contenders(cpus.server).map(|spec| spec.start());
    let mut rates: Vec<(String, [Vec<f64>; 2])> = Vec::new();
    for _ in 0..COMMAND_ROUNDS {
        for (side, server) in servers.iter().enumerate() {
            server.run("FLUSHALL");
            let mut benchmark = tool("redis-benchmark");
            let report =
                run(benchmark.args(["-p", &server.port.to_string()]).args(COMMAND_OPTIONS.split(' ')))
                    .success();
            let rows = report.lines().filter_map(|line| {
                let mut fields = line.split('"').skip(1).step_by(2);
                Some((fields.next()?, fields.next()?.parse::<f64>().ok()?))
            });
            for (index, (test, rate)) in rows.enumerate() {
                rates.extend((index == rates.len()).then(|| (test.to_owned(), Default::default())));
                rates[index].1[side].push(rate);
            }
        }
    }
    println!("| test | Ringshard, k/s | Valkey, k/s | ratio |\n|---|--:|--:|--:|");
    for (test, rates) in rates {
        let [ours, theirs] = rates.map(|rates| median(rates) / 1e3);
        println!("| {test} | {ours:.0} | {theirs:.0} | {:.2} |", ours / theirs);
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
            compare(servers, Load { command, depth, ..LOAD });
        }
    }
    println!("\nResident bytes per key: Ringshard {ours:.1}, Valkey {theirs:.1}, ratio {:.2}", ours / theirs);
}

fn print_heading() {
    println!("| load | Ringshard, k/s | Valkey, k/s | ratio | Ringshard, CPU ns | Valkey, CPU ns |");
    println!("|---|--:|--:|--:|--:|--:|");
}

/// Prints the medians of interleaved rounds: requests a second, and the server's CPU time per request.
fn compare(servers: &[Server; 2], load: Load) {
    let (mut rates, mut costs) = (<[Vec<f64>; 2]>::default(), <[Vec<f64>; 2]>::default());
    for round in 0..ROUNDS {
        for (side, server) in servers.iter().enumerate() {
            let before = cpu_nanoseconds(server);
            let (requests, time) = load.run(&server.address(), ROUND_TIME, round);
            rates[side].push(requests as f64 / time.as_secs_f64() / 1e3);
            costs[side].push((cpu_nanoseconds(server) - before) / requests as f64);
            // A replica's backlog must not run into the other side's round.
            server.connect().pipeline([
                "SET settled 1",
                if server.info("connected_slaves") == "0" { "PING" } else { "WAIT 1 0" },
            ]);
        }
    }
    let ([ours, theirs], [our_cost, their_cost]) = (rates.map(median), costs.map(median));
    let name = if load.command == Command::Get { "GET" } else { "SET" };
    let (depth, ratio) = (load.depth, ours / theirs);
    println!(
        "| {name}, depth {depth} | {ours:.0} | {theirs:.0} | {ratio:.2} | {our_cost:.0} | {their_cost:.0} |"
    );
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
