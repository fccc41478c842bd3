//! Keeps a master that sentinels watch from wiping its replicas when it has restarted without their data.
//!
//! The master cannot know what it had before. The first replica to come back tells it, by asking to continue
//! from a point that the master lacks. The master then fails `PING`, so that sentinels of any make replace it.

use std::time::Duration;

use super::{Machine, Psync, PsyncRequest, Refusal, Time};

/// Sentinels try to connect at least once a second, so after this long it is known whether there are any.
const SENTINEL_WAIT: Duration = Duration::from_secs(5);
/// A replica that comes later than this with data of its own is taken to be a new one.
const REPLICA_WAIT: Duration = Duration::from_secs(60);
const MAX_REFUSED_REPLICAS: usize = 64;

#[derive(Clone, Copy)]
pub(super) enum Restart {
    /// The node has been a master since it started at that time, with data that a replica may turn out to be ahead of.
    Unproven(Time),
    LostData,
    Settled,
}

/// How far a replica should trust a master whose snapshot has less than the replica.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// The master does not say: it is Redis, Valkey, or Ringshard 0.1.
    Unknown,
    /// It has been a master since it started, a moment ago.
    Unproven,
    /// It has been taking writes for a while.
    Established,
    /// Its data is to win: it was given its role, or loaded an AOF or a restored backup.
    Confirmed,
}

impl Standing {
    /// The `REPLCONF` option with which a replica asks for its master's standing.
    pub const OPTION: &str = "data-standing";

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

impl<T: PartialEq> Machine<T> {
    pub fn standing(&self, now: Time) -> Standing {
        match self.restart {
            Restart::Settled => Standing::Confirmed,
            Restart::Unproven(since) if now >= since + REPLICA_WAIT => Standing::Established,
            Restart::Unproven(_) | Restart::LostData => Standing::Unproven,
        }
    }

    /// The addresses of the replicas that hold what this master has lost. Sentinels learn of replicas from the master's
    /// `INFO` alone, and may not have seen these before the restart.
    pub fn replicas_with_lost_data(&self) -> &[(String, u16)] {
        if matches!(self.restart, Restart::LostData) { &self.refused_replicas } else { &[] }
    }

    /// An AOF is as recent as any replica, even without a replication ID, and a restored backup is meant to win.
    pub(super) fn note_loaded(&mut self, is_authoritative: bool) {
        if is_authoritative {
            self.settle_restart();
        } else if let Restart::Unproven(since) = &mut self.restart {
            *since = self.now;
        }
    }

    /// Refuses to feed a replica if that could destroy the only copy of some data.
    pub(super) fn check_restart(&mut self, psync: &Psync) -> Result<(), Refusal> {
        // In a cluster the replicas say over the bus what they hold.
        if self.settings.cluster_enabled {
            return Ok(());
        }
        // Offsets run on through promotions, so a lesser one under another ID is of a master that was replaced.
        let restored = self.ids.former.as_ref().map_or(0, |(_, until)| *until);
        let is_ahead = |PsyncRequest { id, offset }: &PsyncRequest| {
            offset.is_some_and(|offset| offset > restored && !self.ids.includes(id, offset, self.log_end))
        };
        let uptime = match self.restart {
            Restart::LostData => return Err(Refusal::DataLost),
            Restart::Unproven(since) if psync.request.as_ref().is_some_and(is_ahead) => self.since(since),
            _ => return Ok(()),
        };
        let replica = (psync.host.clone(), psync.options.port);
        if self.refused_replicas.len() < MAX_REFUSED_REPLICAS && !self.refused_replicas.contains(&replica) {
            self.refused_replicas.push(replica);
        }
        if psync.is_watched && uptime < REPLICA_WAIT {
            tracing::warn!(
                "this master restarted without data that a replica holds, and serves nothing until sentinels have \
                 replaced it; to accept the loss instead, send it REPLICAOF NO ONE"
            );
            self.restart = Restart::LostData;
            self.publish(|status| status.has_lost_data = true);
        } else if uptime >= SENTINEL_WAIT {
            return Ok(());
        }
        Err(Refusal::ReplicaMayBeAhead)
    }

    /// Somebody has given the node its role, and with that decided whose data counts. From here on it feeds any
    /// replica, and replicas take its snapshot whatever they hold.
    pub(super) fn settle_restart(&mut self) {
        self.restart = Restart::Settled;
        self.publish(|status| status.has_lost_data = false);
    }
}
