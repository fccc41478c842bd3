//! Chooses the replica to promote.

use std::cmp::Reverse;

use super::context::Context;
use super::group::Group;
use super::ids::Millis;
use super::info::Role;
use super::instance::Server;

/// A replica that has not answered `PING` and `INFO` within this time is passed over.
const FRESH_PERIOD: Millis = 5000;
/// So is one that lost its master more than this many times `down-after-milliseconds` before we did.
const MAX_STALENESS_FACTOR: u64 = 10;

impl Group {
    /// Of the eligible replicas: the best priority, then the greatest offset, then the smallest run id.
    ///
    /// A master can hand over only to a replica that is connected to it.
    pub fn best_replica(&self, cx: &Context, for_handover: bool) -> Option<usize> {
        let eligible = |&index: &usize| {
            let replica = &self.replicas[index];
            let is_connected = replica.online_as.is_some() && replica.replication.link_is_up;
            self.is_candidate(cx, replica, FRESH_PERIOD) && (is_connected || !for_handover)
        };
        self.successor(cx).filter(eligible).or_else(|| {
            (0..self.replicas.len()).filter(eligible).min_by_key(|&index| {
                let Server { replication, run_id, .. } = &self.replicas[index];
                (replication.priority, Reverse(replication.offset), run_id.is_none(), *run_id)
            })
        })
    }

    /// False if no fresh report is likely to make a replica eligible.
    pub fn may_have_eligible_replica(&self, cx: &Context) -> bool {
        self.replicas.iter().any(|replica| self.is_candidate(cx, replica, 3 * cx.timing.info_period))
    }

    fn is_candidate(&self, cx: &Context, replica: &Server, info_validity: Millis) -> bool {
        let max_link_down_time = self.master_down_time(cx) + MAX_STALENESS_FACTOR * self.settings.down_after;
        replica.instance.is_reachable()
            && cx.age(replica.instance.last_valid_reply_at) <= FRESH_PERIOD
            && replica.has_info_within(cx, info_validity)
            && replica.replication.priority > 0
            && !replica.lost_data
            // Old data is still better than what a master that lost its own has.
            && (replica.replication.link_down_time <= max_link_down_time || self.master.lost_data)
    }

    /// Includes the time for which it was overdue or demoted without being judged down, as during TILT.
    fn master_down_time(&self, cx: &Context) -> Millis {
        let master = &self.master;
        let overdue_since = master.instance.silent_since.map(|since| since + self.settings.down_after);
        let demoted_since = (master.role == Role::Replica).then_some(master.role_since);
        let starts = [master.instance.down_since, overdue_since, demoted_since];
        starts.into_iter().flatten().min().map_or(0, |since| cx.age(since))
    }

    /// Whether the master is well enough to take part in its own replacement.
    pub fn master_can_hand_over(&self) -> bool {
        !self.master.instance.is_down() && self.master.role == Role::Master
    }

    /// The replica to which the master has already handed over, if a failover got that far and no further.
    pub fn successor(&self, cx: &Context) -> Option<usize> {
        self.replicas
            .iter()
            .position(|replica| replica.role == Role::Master && self.master.follows(cx, replica.address()))
    }
}
