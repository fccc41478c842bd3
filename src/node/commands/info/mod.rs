//! `INFO`: the node's state and statistics, by section.

mod sections;
mod totals;

pub(super) use self::sections::mode;
use self::sections::{clients, cluster, cpu, memory, ring, server, shards, stats};
use self::totals::{command_stats, error_stats, keyspace, latency_stats};
use crate::command::{Call, Categories, Command, Group, Handler, Result};
use crate::drivers::{persistence, replication};
use crate::engine::context::{Node, Shard};
use crate::engine::state::report::Report;
use crate::engine::work::batch;
use crate::flags;
use crate::node::commands::sentinel;

pub(super) const COMMANDS: &[Command] = &[Command {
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

struct Section {
    title: &'static str,
    is_default: bool,
    write: fn(&Node, &mut Report),
}

const SECTIONS: &[Section] = &[
    Section { title: "Server", is_default: true, write: server },
    Section { title: "Clients", is_default: true, write: clients },
    Section { title: "Memory", is_default: true, write: memory },
    Section { title: "Persistence", is_default: true, write: persistence::info::write },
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
    Section { title: "Sentinel", is_default: true, write: sentinel::info_section },
];

fn info(call: &mut Call, shard: &mut Shard) -> Result {
    batch::publish_stats(shard, call.db);
    let is_named = |word: &str| (1..call.args.count()).any(|index| call.args.is(index, word));
    let wants_all = is_named("all") || is_named("everything");
    let wants_default = call.args.count() == 1 || is_named("default");
    let is_wanted = |it: &Section| wants_all || it.is_default && wants_default || is_named(it.title);
    call.reply.verbatim(b"txt", report(shard.node, is_wanted));
    Ok(())
}

/// The text of `INFO` with no arguments. Any thread may ask.
pub(crate) fn default_report(node: &Node) -> String {
    report(node, |section| section.is_default)
}

fn report(node: &Node, is_wanted: impl Fn(&Section) -> bool) -> String {
    let mut report = Report::default();
    let sections = if node.config().source.sentinel_mode { SENTINEL_SECTIONS } else { SECTIONS };
    for section in sections.iter().filter(|section| is_wanted(section)) {
        report.begin_section(section.title);
        (section.write)(node, &mut report);
    }
    report.into_text()
}
