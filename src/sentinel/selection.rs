//! Chooses the replica to promote.

use std::cmp::Reverse;

use super::context::Context;
use super::failover::Cause;
use super::group::Group;
use super::ids::Millis;
use super::info::Role;
use super::instance::Server;

/// A replica that has not answered `PING` and `INFO` within this time is passed over.
const FRESH_PERIOD: Millis = 5000;
/// So is one that lost its master more than this many times `down-after-milliseconds` before we did.
const MAX_STALENESS_FACTOR: u64 = 10;

impl Group {
    /// Of the eligible replicas: the best priority, then the data of the latest master, then the greatest offset, then
    /// the smallest run id. `FORCE` falls back on replicas that are not known to have the data.
    ///
    /// A master can hand over only to a replica that is connected to it.
    pub fn best_replica(&self, cx: &Context, cause: Cause, for_handover: bool) -> Option<usize> {
        let eligible = |&index: &usize| {
            let replica = &self.replicas[index];
            let is_connected = replica.online_as.is_some() && replica.replication.link_is_up;
            self.is_candidate(cx, replica, cause, FRESH_PERIOD)
                && replica.has_info_from_link(cx)
                && (is_connected || !for_handover)
        };
        self.successor(cx).filter(eligible).or_else(|| {
            (0..self.replicas.len()).filter(eligible).min_by_key(|&index| {
                let replica @ Server { replication, run_id, data, .. } = &self.replicas[index];
                let progress = Reverse((self.histories.rank(data), replication.offset));
                (!self.holds_data(cx, replica), replication.priority, progress, run_id.is_none(), *run_id)
            })
        })
    }

    /// False if no fresh report is likely to make a replica eligible.
    pub fn may_have_eligible_replica(&self, cx: &Context, cause: Cause) -> bool {
        // One that the master lists as online has synced since its own last report, if not before.
        let cause_for = |replica: &Server| match replica.online_as {
            Some(_) if self.master_can_hand_over() => Cause::Force,
            _ => cause,
        };
        let validity = 3 * cx.timing.info_period;
        self.replicas.iter().any(|replica| self.is_candidate(cx, replica, cause_for(replica), validity))
    }

    fn is_candidate(&self, cx: &Context, replica: &Server, cause: Cause, info_validity: Millis) -> bool {
        replica.instance.is_reachable()
            && cx.age(replica.instance.last_valid_reply_at) <= FRESH_PERIOD
            && replica.has_info_within(cx, info_validity)
            && replica.replication.priority > 0
            && !replica.lost_data
            // Old data is still better than what a master that lost its own has.
            && (replica.replication.link_down_time <= self.max_link_down_time(cx) || self.master_lost_data(cx))
            && (cause == Cause::Force || self.holds_data(cx, replica))
    }

    fn max_link_down_time(&self, cx: &Context) -> Millis {
        self.master_down_time(cx) + MAX_STALENESS_FACTOR * self.settings.down_after
    }

    /// Whether a replica has a copy of the master's data, as against none, another master's, or that of a master
    /// which this one has replaced.
    pub fn holds_data(&self, cx: &Context, replica: &Server) -> bool {
        let (data, master) = (&replica.data, &self.master);
        if self.master_lost_data(cx) {
            return self.has_what_master_lost(replica);
        }
        if replica.role == Role::Master {
            // A failover that was cut short has promoted it, or else it is an earlier master that has come back.
            let was_promoted = match master.data.history {
                Some(_) => data.former_history == master.data.history,
                None => data.former_history.is_some(),
            };
            if was_promoted || data.history.is_none() || master.follows(cx, replica.address()) {
                return true;
            }
        } else if !data.never_linked {
            return !self.histories.excludes(data);
        }
        // It has restarted or changed its role. It must have kept all that it was lately seen to have.
        replica.last_linked.is_some_and(|(at, offset)| {
            let has_kept_offset = self.histories.rank(data).is_some() && replica.replication.offset >= offset;
            cx.age(at) <= self.max_link_down_time(cx) + cx.timing.info_period
                && (has_kept_offset || data.has_aof && data.has_keys)
        })
    }

    /// Any copy will do, of whatever age, unless the master has restored a later one.
    fn has_what_master_lost(&self, replica: &Server) -> bool {
        let (data, master) = (&replica.data, &self.master.data);
        let copies_the_loss = data.history.is_some() && data.history == master.history;
        let restored = master.former_history.and_then(|id| self.histories.rank_of(id));
        let predates_snapshot = self.histories.rank(data).is_some_and(|rank| Some(rank) < restored);
        let is_copy = match data.never_linked {
            // A server that has only just been made a replica has keys of its own.
            true => data.has_keys && !replica.never_online,
            false => data.has_keys || !self.histories.excludes(data),
        };
        is_copy && !copies_the_loss && !predates_snapshot
    }

    /// Whether the master has restarted without its data, by its own word or that of a replica.
    pub fn master_lost_data(&self, cx: &Context) -> bool {
        let says_so = |replica: &Server| {
            replica.data.refuses_master
                && replica.instance.is_reachable()
                && replica.follows(cx, self.master.address())
        };
        self.master.lost_data || self.replicas.iter().any(says_so)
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
