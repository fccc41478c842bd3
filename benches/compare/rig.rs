//! Starts the contenders on their CPU, and measures them in interleaved rounds.

use std::fs;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Duration;

use core_affinity::CoreId;
use ringshard::bench::{Generator, Length, Load, Report, Watch};
use ringshard::client::Options;
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::Arguments;
use crate::common::*;
use crate::table::Score;

pub const CONNECTIONS: usize = 50;
pub const MANY_CONNECTIONS: usize = 5000;
const FILLING_CONNECTIONS: usize = 8;

pub struct Rig {
    pub arguments: Arguments,
    pub server_cpu: CoreId,
    pub load_cpu: CoreId,
    pub score: Score,
}

/// One round on one server.
pub struct Sample {
    pub report: Report,
    /// The CPU time of all the server's threads, for each request.
    pub cpu_nanos: f64,
}

impl Rig {
    pub fn new(mut arguments: Arguments) -> Rig {
        let [server_cpu, .., load_cpu] = core_affinity::get_core_ids().unwrap_or_default()[..] else {
            panic!("the comparison needs two CPUs");
        };
        assert!(core_affinity::set_for_current(load_cpu));
        ringshard::process::raise_open_file_limit(4 * MANY_CONNECTIONS, 1).unwrap();
        arguments.binary = arguments.binary.map(|path| path.canonicalize().expect("--binary names no file"));
        Rig { arguments, server_cpu, load_cpu, score: Score::default() }
    }

    /// Ringshard, and its variant if there is one, with every thread kept to these CPUs.
    pub fn ours(&self, shards: usize, cpus: &[CoreId]) -> Vec<Spec> {
        let Arguments { with, binary, .. } = &self.arguments;
        let spec = |binary: Option<std::path::PathBuf>| {
            let cpus = cpus.to_vec();
            Server::ringshard(shards).adjust(move |command| {
                if let Some(binary) = &binary {
                    let usual = std::mem::replace(command, Command::new(binary));
                    command.args(usual.get_args()).current_dir(usual.get_current_dir().unwrap());
                }
                confine(command, &cpus);
            })
        };
        let variant = with.iter().fold(spec(binary.clone()), |spec, directive| spec.with(directive));
        [spec(None)].into_iter().chain((binary.is_some() || !with.is_empty()).then_some(variant)).collect()
    }

    /// [`Rig::ours`] with one shard, and then Valkey.
    pub fn contenders(&self, cpu: CoreId) -> Vec<Spec> {
        let valkey =
            Server::valkey().adjust(move |command| confine(command.env("LD_PRELOAD", JEMALLOC), &[cpu]));
        self.ours(1, &[cpu]).into_iter().chain([valkey]).collect()
    }

    /// The contenders, each with the keys of `load`.
    pub fn start_filled(&self, adjust: impl Fn(Spec) -> Spec, load: &Load) -> Vec<Server> {
        let servers: Vec<_> =
            self.contenders(self.server_cpu).into_iter().map(|spec| start(&adjust(spec))).collect();
        for server in &servers {
            fill(server, &load.filling());
        }
        servers
    }

    /// One of the main loads: these commands, separated by `;`, at depth 1.
    pub fn load(&self, commands: &str) -> Load {
        let commands = commands.split(';').map(|command| command.trim().parse().unwrap()).collect();
        Load { commands, keys: self.arguments.keys, length: self.length(1.0), ..Load::default() }
    }

    /// This many times a main round.
    pub fn length(&self, factor: f64) -> Length {
        Length::Time(Duration::from_secs_f64(self.arguments.seconds * factor))
    }

    pub fn wants(&self, row: &str) -> bool {
        self.arguments.only.is_empty() || self.arguments.only.iter().any(|text| row.contains(text))
    }

    pub fn interleave<T>(&self, sides: usize, measure: impl FnMut(usize, u64) -> T) -> Vec<Vec<T>> {
        interleave(self.arguments.rounds, sides, measure)
    }
}

/// A row's name for the first of our sides, or for the variant.
pub fn label(name: &str, side: usize) -> String {
    format!("{name}{}", if side == 0 { "" } else { " (variant)" })
}

/// The median of the ratios within each round, which cancels what slowed both sides alike.
pub fn ratio<T>(ours: &[T], theirs: &[T], metric: impl Fn(&T) -> f64) -> f64 {
    median(ours.iter().zip(theirs).map(|(ours, theirs)| metric(ours) / metric(theirs)))
}

/// In cluster mode the server is given all slots.
pub fn start(spec: &Spec) -> Server {
    let server = spec.start();
    let maps = fs::read_to_string(format!("/proc/{}/maps", server.process.pid())).unwrap();
    assert!(spec.kind != Kind::Valkey || maps.contains(JEMALLOC), "{JEMALLOC} is not installed");
    if server.info("cluster_enabled") == "1" {
        server.run("CLUSTER ADDSLOTSRANGE 0 16383");
        wait_until("the cluster is up", || {
            server.connect().text("CLUSTER INFO").contains("cluster_state:ok")
        });
    }
    server
}

pub fn connect(server: &Server, connections: usize) -> Generator {
    let options = Options { timeout: WAIT_TIMEOUT, ..Options::default() };
    Generator::connect(&server.address(), &options, connections).unwrap_or_else(|error| panic!("{error}"))
}

pub fn fill(server: &Server, load: &Load) -> Report {
    drive(&mut connect(server, FILLING_CONNECTIONS), load, &Watch::default())
}

/// Runs a load in which every reply must be right.
pub fn drive(generator: &mut Generator, load: &Load, watch: &Watch) -> Report {
    let report = generator.run(load, watch).unwrap_or_else(|error| panic!("{error}"));
    assert_eq!(report.first_fault, None, "under {:?}", load.commands);
    report
}

pub fn sample(server: &Server, generator: &mut Generator, load: &Load, round: u64) -> Sample {
    let before = cpu_nanoseconds(server);
    let report = drive(generator, &Load { seed: load.seed + round, ..load.clone() }, &Watch::default());
    Sample { cpu_nanos: (cpu_nanoseconds(server) - before) / report.requests() as f64, report }
}

fn cpu_nanoseconds(server: &Server) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", server.process.pid())).unwrap().flatten();
    let statistics = threads.filter_map(|thread| fs::read_to_string(thread.path().join("schedstat")).ok());
    statistics.filter_map(|line| line.split(' ').next()?.parse::<f64>().ok()).sum()
}

fn confine(command: &mut Command, cpus: &[CoreId]) {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|cpu| set.set(cpu.id));
    // SAFETY: between fork and exec the closure makes one system call and allocates nothing.
    unsafe { command.pre_exec(move || Ok(sched_setaffinity(None, &set)?)) };
}
