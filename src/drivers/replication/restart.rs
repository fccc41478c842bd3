//! Keeps a master that sentinels watch from wiping its replicas when it has restarted without their data.
//!
//! The master cannot know what it had before. The first replica to come back tells it, by asking to continue
//! from a point that the master lacks. The master then fails `PING`, so that sentinels of any make replace it.

use std::time::{Duration, Instant};

use super::State;
use super::feed::Claim;
use crate::cluster::Restored;
use crate::command::{Error, Result};
use crate::engine::context::Node;
use crate::engine::state::channels::Kind;
use crate::sentinel::{DATA_LOST, HELLO_CHANNEL};

/// Sentinels try to connect at least once a second, so by then it is known whether there are any.
const SENTINEL_WAIT: Duration = Duration::from_secs(5);
/// A replica that comes later with data of its own is taken to be a new one.
const REPLICA_WAIT: Duration = Duration::from_secs(60);
const MAX_REFUSED_REPLICAS: usize = 64;

#[derive(Clone, Copy)]
pub(crate) enum Restart {
    /// The node has been a master since it started at that time, with data that a replica may turn out to be ahead of.
    Unproven(Instant),
    LostData,
    Settled,
}

/// The `REPLCONF` option with which a replica asks for a master's [`Standing`].
pub(crate) const STANDING_OPTION: &str = "data-standing";

/// How far a replica should trust a master whose snapshot has less than the replica.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Standing {
    /// It does not say: Redis, Valkey, or Ringshard 0.1.
    Unknown,
    /// It has been a master since it started, a moment ago.
    Unproven,
    /// It has been taking writes for a while.
    Established,
    /// Its data is to win: see [`State::settle_restart`].
    Confirmed,
}

impl Standing {
    pub fn name(self) -> &'static str {
        match self {
            Standing::Unknown => "UNKNOWN",
            Standing::Unproven => "UNPROVEN",
            Standing::Established => "ESTABLISHED",
            Standing::Confirmed => "CONFIRMED",
        }
    }

    pub fn from_reply(line: &str) -> Standing {
        let is_named = |standing: &Standing| line.strip_prefix('+') == Some(standing.name());
        [Standing::Unproven, Standing::Established, Standing::Confirmed]
            .into_iter()
            .find(is_named)
            .unwrap_or(Standing::Unknown)
    }
}

impl State {
    pub(crate) fn standing(&self) -> Standing {
        match self.restart {
            Restart::Settled => Standing::Confirmed,
            Restart::Unproven(since) if since.elapsed() >= REPLICA_WAIT => Standing::Established,
            Restart::Unproven(_) | Restart::LostData => Standing::Unproven,
        }
    }

    /// Sentinels learn of replicas from the master's `INFO` alone, and may not have seen these before the restart.
    pub(crate) fn replicas_with_lost_data(&self) -> &[(String, u16)] {
        if matches!(self.restart, Restart::LostData) { &self.refused_replicas } else { &[] }
    }

    /// An append-only file is as recent as any replica, though it may not tell the history it was part of.
    pub(crate) fn note_loaded(&mut self, node: &Node) {
        let has_log = node.config().appendonly && node.persistence.restored() != Restored::Nothing;
        if has_log || node.persistence.is_restored_by_operator() {
            self.settle_restart(node);
        } else if let Restart::Unproven(since) = &mut self.restart {
            *since = Instant::now();
        }
    }

    /// Refuses to feed a replica if that could destroy the only copy of some data.
    pub(crate) fn check_restart(
        &mut self,
        node: &Node,
        claim: Option<&Claim>,
        replica: (&str, u16),
    ) -> Result {
        // In a cluster the replicas say over the bus what they hold.
        if node.config().cluster_enabled {
            return Ok(());
        }
        // Offsets run on through promotions, so a lesser one under another name is of a master that was replaced.
        let restored = self.history.former.as_ref().map_or(0, |(_, until)| *until);
        let is_ahead = |claim: &Claim| {
            claim.offset.is_some_and(|offset| {
                offset > restored && !self.history.includes(&claim.id, offset, node.log.end())
            })
        };
        let uptime = match self.restart {
            Restart::LostData => return Err(data_lost()),
            Restart::Unproven(since) if claim.is_some_and(is_ahead) => since.elapsed(),
            _ => return Ok(()),
        };
        let replica = (replica.0.to_owned(), replica.1);
        if self.refused_replicas.len() < MAX_REFUSED_REPLICAS && !self.refused_replicas.contains(&replica) {
            self.refused_replicas.push(replica);
        }
        if is_watched(node) && uptime < REPLICA_WAIT {
            tracing::warn!(
                "this master restarted without data that a replica holds, and serves nothing until sentinels have \
                 replaced it; to accept the loss instead, send it REPLICAOF NO ONE"
            );
            self.restart = Restart::LostData;
            node.update_status(|status| status.lost_data = Some(data_lost()));
        } else if uptime >= SENTINEL_WAIT {
            return Ok(());
        }
        Err(Error::coded("NOMASTERLINK Can't SYNC while a replica may hold newer data"))
    }

    /// Somebody has given the node its role, and with that decided whose data counts. From here on it feeds any
    /// replica, and replicas take its snapshot whatever they hold.
    pub(crate) fn settle_restart(&mut self, node: &Node) {
        if matches!(std::mem::replace(&mut self.restart, Restart::Settled), Restart::LostData) {
            node.update_status(|status| status.lost_data = None);
        }
    }
}

/// Whether a sentinel is connected to this node.
pub(crate) fn is_watched(node: &Node) -> bool {
    node.pubsub.channels.subscriber_count(Kind::Channel, HELLO_CHANNEL.as_bytes()) > 0
}

fn data_lost() -> Error {
    Error::coded(format_args!("{DATA_LOST} This master restarted without data that a replica holds."))
}
