//! Replication's fields in `INFO`.

use std::sync::atomic::Ordering::Relaxed;

use super::sentinels::is_watched;
use crate::cluster::Restored;
use crate::engine::context::Node;
use crate::engine::state::report::Report;
use crate::engine::work::replication;
use crate::engine::work::replication::LockedMachine;
use crate::replication::machine::{FailoverState, LinkState, Master, Stage, Time};
use crate::runtime::clock;

pub fn section(node: &Node, report: &mut Report) {
    let (config, machine) = (node.config(), replication::lock(node));
    let (start, end) = (node.log.start(), node.log.end());
    // A promotion shows once the node takes writes.
    report.field("role", if node.status().is_replica { "slave" } else { "master" });
    if let Some(master) = machine.master() {
        link(node, &machine, master, report);
    }
    report.field("connected_slaves", machine.replicas().len() + machine.replicas_with_lost_data().len());
    if config.min_replicas_to_write > 0 && !config.min_replicas_max_lag.is_zero() {
        report.field("min_slaves_good_slaves", node.status().good_replicas);
    }
    for (index, replica) in machine.replicas().iter().enumerate() {
        let (stage, lag) = match replica.stage {
            Stage::Waiting => ("wait_bgsave", 0),
            Stage::Transferring => ("send_bulk", 0),
            Stage::Online => ("online", seconds_since(node, replica.last_ack)),
        };
        let (host, port, offset) = (&replica.host, replica.options.port, replica.applied);
        report.field(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state={stage},offset={offset},lag={lag}"),
        );
    }
    for (index, (host, port)) in (machine.replicas().len()..).zip(machine.replicas_with_lost_data()) {
        report.field(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state=wait_bgsave,offset=0,lag=0"),
        );
    }
    let failover = match machine.failover_state() {
        None => "no-failover",
        Some(FailoverState::Swapping) => "failover-in-progress",
        Some(FailoverState::Draining | FailoverState::AwaitingReplica(_)) => "waiting-for-sync",
    };
    report.field("master_failover_state", failover);
    report.field("master_replid", &machine.ids().id);
    let former = machine.ids().former.clone().map(|(id, until)| (id, until as i64 + 1));
    let (former_id, first_differing) = former.unwrap_or(("0".repeat(40), -1));
    report.field("master_replid2", former_id);
    report.field("master_repl_offset", end);
    report.field("second_repl_offset", first_differing);
    let is_recorded = machine.recorded_id().is_some();
    report.flag("repl_backlog_active", is_recorded);
    report.field("repl_backlog_size", config.repl_backlog_size);
    report.field("repl_backlog_first_byte_offset", if is_recorded { start + 1 } else { 0 });
    report.field("repl_backlog_histlen", if is_recorded { end.saturating_sub(start) } else { 0 });
}

fn seconds_since(node: &Node, time: Time) -> u64 {
    node.replication.now().saturating_sub(time).as_secs()
}

fn link(node: &Node, machine: &LockedMachine, master: &Master, report: &mut Report) {
    let config = node.config();
    let is_stopped = machine.is_at_failed_write(node.log.end());
    let info = match master.link {
        LinkState::Up(client) if !is_stopped => node.clients.get(client.id),
        _ => None,
    };
    report.field("master_host", &master.host);
    report.field("master_port", master.port);
    report.field("master_link_status", if info.is_some() { "up" } else { "down" });
    let silence = info.as_ref().map(|info| (clock::unix_ms() - info.last_active.load(Relaxed)) / 1000);
    report.field("master_last_io_seconds_ago", silence.unwrap_or(-1));
    report.flag("master_sync_in_progress", master.link == LinkState::Syncing);
    let unapplied = info.as_ref().map_or(0, |info| info.input_bytes.load(Relaxed) as u64);
    report.field("slave_read_repl_offset", node.log.end() + unapplied);
    report.field("slave_repl_offset", node.log.end());
    if master.link == LinkState::Syncing {
        let (read, total) = node.replication.download().snapshot_progress();
        let percent = if total == 0 { 0.0 } else { 100.0 * read as f64 / total as f64 };
        report.field("master_sync_total_bytes", total);
        report.field("master_sync_read_bytes", read);
        report.field("master_sync_left_bytes", total.saturating_sub(read));
        report.field("master_sync_perc", format_args!("{percent:.2}"));
        report.field("master_sync_last_io_seconds_ago", node.replication.download().idle_seconds());
    }
    if info.is_none() {
        let down_for = master.down_since.map_or(-1, |since| seconds_since(node, since) as i64);
        report.field("master_link_down_since_seconds", down_for);
    }
    if machine.master_lost_data() {
        report.flag("master_lost_data", true);
    }
    // The priority is all that keeps a Redis or Valkey sentinel from promoting a replica.
    if is_stopped {
        report.field("slave_priority", 0);
    } else if is_watched(node)
        && machine.is_unfit_for_promotion(node.persistence.restored() != Restored::Nothing)
    {
        report.field("slave_priority", 0);
        report.field("slave_configured_priority", config.replica_priority);
    } else {
        report.field("slave_priority", config.replica_priority);
    }
    report.flag("slave_read_only", config.replica_read_only);
    report.flag("replica_announced", config.replica_announced);
}

/// The fields that belong to the `Stats` section.
pub fn stats(node: &Node, report: &mut Report) {
    let counts = replication::lock(node).sync_counts();
    report.field("sync_full", counts.full);
    report.field("sync_partial_ok", counts.partial);
    report.field("sync_partial_err", counts.refused_partial);
}
