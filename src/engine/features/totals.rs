//! Statistics added up over the shards, for each command and each database.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::command::Registered;
use crate::engine::context::Node;
use crate::runtime::stopwatch;

pub(crate) struct CommandTotals<'a> {
    pub command: &'a Registered,
    pub calls: u64,
    pub time: Duration,
    pub rejected: u64,
    pub failed: u64,
}

impl CommandTotals<'_> {
    /// The totals of the commands that have been sent.
    pub fn all(node: &Node) -> Vec<CommandTotals<'_>> {
        let totals = node.commands.all().map(|command| CommandTotals {
            command,
            calls: node.total(|stats| &stats.commands[command.id].calls),
            time: stopwatch::duration_of(node.total(|stats| &stats.commands[command.id].ticks)),
            rejected: node.total(|stats| &stats.commands[command.id].rejected),
            failed: node.total(|stats| &stats.commands[command.id].failed),
        });
        totals.filter(|totals| totals.calls + totals.rejected > 0).collect()
    }
}

pub(crate) struct DatabaseTotals {
    pub index: usize,
    pub keys: u64,
    pub volatile: u64,
    pub average_ttl_ms: u64,
    pub hashes_with_ttls: usize,
}

impl DatabaseTotals {
    /// The totals of the databases that have keys.
    pub fn all(node: &Node) -> Vec<DatabaseTotals> {
        let totals = (0..node.config().database_count()).map(|index| {
            let (mut keys, mut volatile, mut sampled, mut ttl_sum) = (0, 0, 0, 0);
            for size in node.shards.iter().map(|shard| &shard.sizes[index]) {
                let (count, average) = (size.volatile.load(Relaxed) as u64, size.average_ttl.load(Relaxed));
                keys += size.keys.load(Relaxed) as u64;
                volatile += count;
                sampled += if average > 0 { count } else { 0 };
                ttl_sum += u128::from(count) * u128::from(average);
            }
            DatabaseTotals {
                index,
                keys,
                volatile,
                average_ttl_ms: (ttl_sum / u128::from(sampled.max(1))) as u64,
                hashes_with_ttls: node
                    .shards
                    .iter()
                    .map(|shard| shard.hashes_with_ttls[index].load(Relaxed))
                    .sum(),
            }
        });
        totals.filter(|totals| totals.keys > 0).collect()
    }
}
