//! `INFO`: the node's figures, by section.

mod sections;
mod totals;

use std::fmt::{Display, Write};

use self::sections::{clients, cluster, cpu, memory, ring, server, shards, stats};
pub use self::totals::{CommandTotals, DatabaseTotals};
use self::totals::{command_stats, error_stats, keyspace, latency_stats};
use crate::command::{Call, Categories, Command, Group, Handler, Result};
use crate::config::Config;
use crate::flags;
use crate::node::{Node, Shard, replication};

/// The version of Redis whose commands and replies Ringshard has. Clients choose features by it.
pub const REDIS_VERSION: &str = "7.2.4";

pub const COMMANDS: &[Command] = &[Command {
    name: "info",
    syntax: "[section [section ...]]",
    summary: "Reports the server's state and statistics.",
    group: Group::Server,
    arity: -1,
    flags: flags!(Flags: LOADING | STALE),
    categories: Categories::DANGEROUS,
    tips: &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"],
    run: Handler::Shard(info),
    ..Command::DEFAULT
}];

pub struct Section {
    title: &'static str,
    pub is_default: bool,
    write: fn(&Node, &mut Report),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server },
    Section { title: "Clients", is_default: true, write: clients },
    Section { title: "Memory", is_default: true, write: memory },
    Section { title: "Persistence", is_default: true, write: crate::node::persistence::info::write },
    Section { title: "Stats", is_default: true, write: stats },
    Section { title: "Replication", is_default: true, write: replication::info::section },
    Section { title: "CPU", is_default: true, write: cpu },
    Section { title: "Modules", is_default: true, write: |_, _| {} },
    Section { title: "Shards", is_default: true, write: shards },
    Section { title: "Ring", is_default: true, write: ring },
    Section { title: "Commandstats", is_default: false, write: command_stats },
    Section { title: "Errorstats", is_default: true, write: error_stats },
    Section { title: "Latencystats", is_default: false, write: latency_stats },
    Section { title: "Cluster", is_default: true, write: cluster },
    Section { title: "Keyspace", is_default: true, write: keyspace },
];

const SENTINEL_SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server },
    Section { title: "Clients", is_default: true, write: clients },
    Section { title: "Stats", is_default: true, write: stats },
    Section { title: "CPU", is_default: true, write: cpu },
    Section { title: "Sentinel", is_default: true, write: crate::node::sentinel::info_section },
];

#[derive(Default)]
pub struct Report(String);

impl Report {
    /// Adds a line. Control characters in it, as in a user's file name, cannot start another.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let line = format!("{name}:{value}").replace(char::is_control, "_");
        let _ = write!(self.0, "{line}\r\n");
    }

    pub fn flag(&mut self, name: &str, is_set: bool) {
        self.field(name, u8::from(is_set));
    }

    /// A size in bytes, and again for people to read.
    pub fn size(&mut self, name: &str, bytes: u64) {
        self.field(name, bytes);
        let human = match (bytes.max(1).ilog2() / 10).min(5) {
            0 => format!("{bytes}B"),
            power => format!(
                "{:.2}{}",
                bytes as f64 / 1024f64.powi(power as i32),
                b"KMGTP"[power as usize - 1] as char
            ),
        };
        self.field(format_args!("{name}_human"), human);
    }
}

pub fn mode(config: &Config) -> &'static str {
    match (config.source.sentinel_mode, config.cluster_enabled) {
        (true, _) => "sentinel",
        (false, true) => "cluster",
        (false, false) => "standalone",
    }
}

fn info(call: &mut Call, shard: &mut Shard) -> Result {
    shard.publish_figures(call.db);
    let is_named = |word: &str| (1..call.args.count()).any(|index| call.args.is(index, word));
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = call.args.count() == 1 || is_named("default");
    let is_wanted = |it: &Section| wants_all || it.is_default && wants_default || is_named(it.title);
    call.reply.verbatim(b"txt", report(shard.node, is_wanted));
    Ok(())
}

/// The text of the chosen sections. Any thread may ask.
pub fn report(node: &Node, is_wanted: impl Fn(&Section) -> bool) -> String {
    let mut report = Report::default();
    let sections = if node.config().source.sentinel_mode { SENTINEL_SECTIONS } else { SECTIONS };
    for section in sections.iter().filter(|section| is_wanted(section)) {
        let gap = if report.0.is_empty() { "" } else { "\r\n" };
        let _ = write!(report.0, "{gap}# {}\r\n", section.title);
        (section.write)(node, &mut report);
    }
    report.0
}
