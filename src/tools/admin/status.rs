//! `status`: the tree of masters and replicas, and a map of the slots.

use std::io::{self, IsTerminal, Write};
use std::thread;
use std::time::Duration;

use indicatif::HumanBytes;
use serde_json::{Value as Json, json};

use super::check;
use super::console::Console;
use super::error::{Result, failure};
use super::network::Network;
use super::step::{describe_slots, slots_json};
use super::survey::{Node, Report, Survey};
use crate::base::slot::Slot;
use crate::cluster::SlotSet;

const MAP_WIDTH: usize = 64;
const LABELS: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

pub fn run(entry: &str, watch: Option<Duration>, network: &mut Network, console: &mut Console) -> Result {
    let mut survey = Survey::take(entry, network)?;
    let Some(interval) = watch else {
        show(&survey, console);
        return Ok(());
    };
    let mut outcome = Ok(());
    loop {
        let redraws = io::stdout().is_terminal() && !console.is_json();
        let separator = if redraws { CLEAR_SCREEN } else { "\n" };
        // Blank lines between JSON objects are allowed, and this is how a closed pipe is noticed.
        if write!(io::stdout(), "{separator}").and_then(|()| io::stdout().flush()).is_err() {
            return Ok(());
        }
        match &outcome {
            Ok(()) => show(&survey, console),
            Err(error) => console.say(error),
        }
        console.flush_json(&outcome);
        thread::sleep(interval);
        // Any member will do as the entry, so the watch outlives the node that it began with.
        let newer = survey.nodes.iter().find_map(|node| Survey::take(node.address(), network).ok());
        outcome = newer.map(|newer| survey = newer).ok_or_else(|| failure!("no member answers"));
    }
}

fn show(survey: &Survey, console: &mut Console) {
    let problems = check::problems(survey);
    let masters = masters_in_slot_order(survey);
    let mut rows = vec![["", "NODE", "ID", "SERVER", "KEYS", "MEMORY", ""].map(String::from)];
    for (master, label) in masters.iter().zip(LABELS.chars().cycle()) {
        rows.push(row(label.to_string(), master, describe_slots(master.slots())));
        for replica in survey.replicas_of(master) {
            let lag =
                lag(survey, replica).map_or("no link".to_owned(), |lag| format!("lag {}", HumanBytes(lag)));
            rows.push(row("└─".to_owned(), replica, lag));
        }
    }
    table(&rows).for_each(|line| console.say(line));
    console.say("");
    console.say(format!("0 [{}] {}", slot_map(survey, &masters), Slot::COUNT - 1));
    problems.iter().for_each(|problem| console.say(format!("problem: {problem}")));

    let shard_json = |master: &&Node| {
        let mut shard = node_json(master);
        shard["slots"] = slots_json(master.slots());
        let replica_json = |replica| {
            let mut json = node_json(replica);
            json["lag_bytes"] = lag(survey, replica).into();
            json
        };
        shard["replicas"] = survey.replicas_of(master).map(replica_json).collect();
        shard
    };
    console.record("masters", Json::from_iter(masters.iter().map(shard_json)));
    console.record("problems", problems);
}

/// The roots of the tree. A replica whose master is unknown, or is itself a replica, is one too.
fn masters_in_slot_order(survey: &Survey) -> Vec<&Node> {
    let is_root = |node: &&Node| !survey.master_of(node).is_some_and(Node::is_master);
    let mut masters: Vec<_> = survey.nodes.iter().filter(is_root).collect();
    masters.sort_by_key(|master| master.slots().iter().next().map_or(Slot::COUNT, Slot::index));
    masters
}

/// How many bytes of its master's stream a linked replica has yet to apply.
fn lag(survey: &Survey, replica: &Node) -> Option<u64> {
    let applied =
        replica.report.as_ref().ok().filter(|report| report.is_linked())?.number("slave_repl_offset");
    let written = survey.master_of(replica)?.report.as_ref().ok()?.number("master_repl_offset");
    Some(written.saturating_sub(applied))
}

fn row(label: String, node: &Node, detail: String) -> [String; 7] {
    let [server, keys, memory] = match &node.report {
        Ok(report) => {
            let memory = HumanBytes(report.number("used_memory"));
            [report.software.to_string(), report.keys().to_string(), memory.to_string()]
        }
        Err(_) => ["unreachable", "-", "-"].map(String::from),
    };
    [label, node.address().to_owned(), node.peer().short_id().to_owned(), server, keys, memory, detail]
}

fn table<const N: usize>(rows: &[[String; N]]) -> impl Iterator<Item = String> {
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0).min(80)
    });
    rows.iter().map(move |row| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    })
}

/// One character for each run of slots: its main owner's label, `*` if a move is open, `.` if any slot is unowned.
fn slot_map(survey: &Survey, masters: &[&Node]) -> String {
    let (open, unowned) = (survey.open_slots(), survey.unowned_slots());
    let slots: Vec<_> = Slot::all().collect();
    let symbol = |run: &[Slot]| {
        let run = SlotSet::range(run[0], run[run.len() - 1]);
        let labelled = masters.iter().zip(LABELS.chars().cycle());
        match labelled.max_by_key(|(master, _)| master.slots().intersection(&run).len()) {
            _ if open.overlaps(&run) => '*',
            Some((_, label)) if !unowned.overlaps(&run) => label,
            _ => '.',
        }
    };
    slots.chunks(Slot::COUNT / MAP_WIDTH).map(symbol).collect()
}

fn node_json(node: &Node) -> Json {
    let report = node.report.as_ref().ok();
    json!({
        "id": node.id().as_str(),
        "address": node.address(),
        "reachable": report.is_some(),
        "server": report.map(|report| report.software.to_string()),
        "keys": report.map(Report::keys),
        "memory_bytes": report.map(|report| report.number("used_memory")),
    })
}
