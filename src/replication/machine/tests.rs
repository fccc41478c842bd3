use std::ops::{Deref, DerefMut};
use std::time::Duration;

use super::*;
use crate::command::ClientRef;
use crate::replication::Position;

const SECOND: Duration = Duration::from_secs(1);

/// A machine with a clock and a log, which keeps the actions that have not been looked at.
struct Rig {
    machine: Machine<u8>,
    now: Time,
    end: Offset,
    actions: Vec<Action<u8>>,
}

impl Deref for Rig {
    type Target = Machine<u8>;

    fn deref(&self) -> &Machine<u8> {
        &self.machine
    }
}

impl DerefMut for Rig {
    fn deref_mut(&mut self) -> &mut Machine<u8> {
        &mut self.machine
    }
}

fn client(id: u64) -> ClientRef {
    ClientRef { id, ..ClientRef::default() }
}

fn position(id: &str, offset: Offset) -> Position {
    Position { id: id.into(), offset, db: 0 }
}

fn psync(replica: u64, id: &str, offset: Option<Offset>) -> Psync {
    Psync {
        client: client(replica),
        host: format!("host{replica}"),
        options: ReplconfOptions { port: 6379, ..ReplconfOptions::default() },
        request: Some(PsyncRequest { id: id.into(), offset }),
        is_in_backlog: true,
        ..Psync::default()
    }
}

fn append(command: &[&str]) -> Action<u8> {
    Action::Append(command.iter().map(|&word| word.into()).collect())
}

fn answer(token: u8, local: Option<bool>, replicas: i64) -> Action<u8> {
    Action::Answer(token, Ok(Tally { local, replicas }))
}

impl Rig {
    /// A master that has just loaded. Its replication IDs are `id1`, `id2` and so on.
    fn started(is_authoritative: bool) -> Rig {
        let mut count = 0;
        let new_id = move || {
            count += 1;
            format!("id{count}")
        };
        let mut rig =
            Rig { machine: Machine::new(new_id, Time::ZERO), now: Time::ZERO, end: 0, actions: Vec::new() };
        rig.configure(Settings {
            min_replicas_max_lag: 10 * SECOND,
            ping_period: 10 * SECOND,
            ..Settings::default()
        });
        rig.give(Event::Loaded { is_authoritative });
        rig
    }

    /// A master at offset 100 whose replicas 1 to `count` are online, and have acknowledged nothing.
    fn with_replicas(count: u64) -> Rig {
        let mut rig = Rig::started(true);
        (1..=count).for_each(|replica| rig.give(Event::Psync(psync(replica, "?", None))));
        rig.give(Event::SnapshotBegan);
        (1..=count).for_each(|replica| rig.give(Event::SnapshotSent(client(replica))));
        rig.give(Event::SnapshotEnded);
        (rig.end, rig.actions) = (100, Vec::new());
        rig
    }

    /// A replica whose link, client 0, is up after a full sync to offset 100 of `theirs`.
    fn synced() -> Rig {
        let mut rig = Rig::started(false);
        rig.follow_host("master");
        rig.sync_fully();
        rig.actions.clear();
        rig
    }

    fn try_give(&mut self, event: Event<u8>) -> Result<(), Refusal> {
        let outcome = self.machine.handle(event, self.end, self.now);
        self.actions.extend(std::iter::from_fn(|| self.machine.poll()));
        outcome
    }

    #[track_caller]
    fn give(&mut self, event: Event<u8>) {
        self.try_give(event).unwrap();
    }

    fn pass(&mut self, time: Duration) {
        let until = self.now + time;
        while let Some(due) = self.next_wake().filter(|&due| due <= until) {
            self.now = self.now.max(due);
            self.give(Event::Wake { log_has_readers: false });
        }
        self.now = until;
    }

    /// Whether the machine has asked for `action` since that was last asked.
    fn did(&mut self, action: Action<u8>) -> bool {
        self.actions.extract_if(.., |it| *it == action).count() > 0
    }

    fn finish_drains(&mut self) {
        for action in self.actions.extract_if(.., |it| matches!(it, Action::Drain(_))).collect::<Vec<_>>() {
            let Action::Drain(drain) = action else { unreachable!() };
            self.give(Event::Drained(drain));
        }
    }

    fn follow_host(&mut self, host: &str) {
        self.give(Event::Follow { host: host.into(), port: 6379 });
    }

    fn sync_fully(&mut self) {
        let epoch = self.epoch;
        self.give(Event::Connecting(epoch));
        self.give(Event::PsyncAccepted { epoch, continues_as: None });
        self.give(Event::SnapshotLoaded(epoch, position("theirs", 100)));
        self.end = 100;
        self.give(Event::Resynced(epoch));
        self.give(Event::LinkUp(epoch, client(0)));
    }

    /// Closes the link, and returns how long the machine waits before it connects again.
    fn delay_after(&mut self, failure: LinkFailure) -> Duration {
        let (epoch, closed) = (self.epoch, self.now);
        self.actions.clear();
        self.give(Event::LinkClosed(epoch, failure));
        while !self.did(Action::Connect(epoch)) {
            self.pass(self.next_wake().unwrap() - self.now);
        }
        self.now - closed
    }

    fn ack(&mut self, replica: u64, applied: Offset) {
        self.give(Event::Ack { client: client(replica), applied, synced: None });
    }

    fn stage_after(&mut self, psync: Psync) -> Result<Stage, Refusal> {
        let replica = psync.client;
        self.try_give(Event::Psync(psync)).map(|()| self.replica(replica).unwrap().stage)
    }

    /// Offers a snapshot at offset 0 of another stream to a replica that has 10 keys.
    fn offer(&mut self, standing: Standing, offered: u64, is_watched: bool) -> Result<(), Refusal> {
        let keys = Some(KeyCounts { offered, own: 10 });
        let offer = SnapshotOffer { id: "new".into(), offset: 0, standing, keys, is_watched };
        self.try_give(Event::SnapshotOffered(self.epoch, offer))
    }
}

#[test]
fn a_replica_continues_only_from_this_history_and_within_the_backlog() {
    let mut rig = Rig::with_replicas(1);
    assert_eq!(rig.stage_after(psync(2, "id1", Some(60))), Ok(Stage::Online));
    assert_eq!(rig.stage_after(psync(3, "id1", Some(101))), Ok(Stage::Waiting));
    assert_eq!(rig.stage_after(psync(4, "other", Some(60))), Ok(Stage::Waiting));
    assert_eq!(
        rig.stage_after(Psync { is_in_backlog: false, ..psync(5, "id1", Some(60)) }),
        Ok(Stage::Waiting)
    );
    assert_eq!(rig.sync_counts(), SyncCounts { full: 4, partial: 1, refused_partial: 3 });
}

#[test]
fn a_snapshot_waits_for_the_delay_or_for_enough_replicas_and_for_the_one_before() {
    let mut rig = Rig::started(true);
    (rig.settings.diskless_sync_delay, rig.settings.diskless_sync_max_replicas) = (5 * SECOND, 2);
    rig.give(Event::Psync(psync(1, "?", None)));
    rig.pass(4 * SECOND);
    assert!(!rig.did(Action::SendSnapshot));
    rig.pass(SECOND);
    assert!(rig.did(Action::SendSnapshot));
    rig.give(Event::SnapshotBegan);
    (2..=3).for_each(|replica| rig.give(Event::Psync(psync(replica, "?", None))));
    assert!(!rig.did(Action::SendSnapshot));
    rig.give(Event::SnapshotEnded);
    assert!(rig.did(Action::SendSnapshot));
}

#[test]
fn a_replica_feeds_others_only_while_its_own_link_is_up() {
    let mut rig = Rig::synced();
    assert_eq!(rig.stage_after(psync(1, "theirs", Some(100))), Ok(Stage::Online));
    rig.delay_after(LinkFailure::Lost);
    assert_eq!(rig.stage_after(psync(2, "theirs", Some(100))), Err(Refusal::NoMasterLink));
}

#[test]
fn a_promoted_replica_takes_writes_once_drained_and_lets_its_siblings_continue() {
    let mut rig = Rig::synced();
    rig.give(Event::Promote);
    assert!(rig.did(Action::Disconnect(client(0))) && rig.status().is_replica);
    rig.end = 120;
    rig.finish_drains();
    assert!(!rig.status().is_replica && !rig.status().is_relaying);
    rig.end = 150;
    assert_eq!(rig.stage_after(psync(1, "theirs", Some(120))), Ok(Stage::Online));
    assert_eq!(rig.stage_after(psync(2, "theirs", Some(121))), Ok(Stage::Waiting));
}

#[test]
fn a_change_of_master_makes_earlier_work_obsolete() {
    let mut rig = Rig::synced();
    let old = rig.epoch;
    rig.give(Event::Promote);
    rig.follow_host("another");
    rig.finish_drains();
    assert!(rig.status().is_replica);
    assert_eq!(rig.try_give(Event::SnapshotLoaded(old, position("late", 5))), Err(Refusal::Obsolete));
    assert_eq!(rig.recorded_id(), Some("theirs"));
}

#[test]
fn a_restored_master_takes_a_new_id_and_gives_it_back_if_it_turns_out_to_be_a_replica() {
    let mut rig = Rig::started(false);
    rig.give(Event::Restored(position("saved", 100)));
    rig.end = 100;
    assert_eq!(rig.ids().former, Some(("saved".into(), 100)));
    rig.follow_host("master");
    rig.give(Event::Connecting(rig.epoch));
    assert_eq!(rig.recorded_id(), Some("saved"));
}

#[test]
fn attempts_to_connect_slow_down_to_one_a_second() {
    let mut rig = Rig::started(false);
    rig.follow_host("master");
    let delays = [(); 6].map(|()| rig.delay_after(LinkFailure::Other("refused".into())).as_millis());
    assert_eq!(delays, [40, 80, 160, 320, 640, 1000]);
    rig.sync_fully();
    rig.pass(2 * SECOND);
    assert_eq!(rig.delay_after(LinkFailure::Lost).as_millis(), 20);
}

#[test]
fn wait_is_answered_by_the_acknowledgement_that_meets_it() {
    let mut rig = Rig::with_replicas(2);
    rig.give(Event::Wait { token: 7, goal: Goal::Applied { replicas: 2 }, offset: 100 });
    assert!(rig.did(append(acks::GETACK)));
    rig.ack(1, 100);
    rig.ack(2, 99);
    assert_eq!(rig.waiters().count(), 1);
    rig.ack(2, 100);
    assert!(rig.did(answer(7, None, 2)));
}

#[test]
fn a_cancelled_wait_gets_the_count_so_far_and_a_demoted_master_fails_the_rest() {
    let mut rig = Rig::with_replicas(2);
    rig.ack(1, 100);
    for token in [7, 8] {
        rig.give(Event::Wait { token, goal: Goal::Applied { replicas: 2 }, offset: 100 });
    }
    rig.give(Event::CancelWait(7));
    rig.follow_host("master");
    assert!(rig.did(answer(7, None, 1)) && rig.did(Action::Answer(8, Err(Refusal::RoleChanged))));
}

#[test]
fn waitaof_needs_both_disks_and_fails_when_the_aof_is_turned_off() {
    let (mut rig, goal) = (Rig::with_replicas(1), Goal::Synced { local: true, replicas: 1 });
    rig.settings.appendonly = true;
    rig.give(Event::Wait { token: 7, goal, offset: 100 });
    rig.give(Event::Wait { token: 8, goal, offset: 101 });
    rig.give(Event::Ack { client: client(1), applied: 101, synced: Some(101) });
    assert!(rig.did(Action::SyncAof) && rig.waiters().count() == 2);
    rig.give(Event::AofSynced(Some(100)));
    assert!(rig.did(answer(7, Some(true), 1)));
    rig.settings.appendonly = false;
    rig.pass(SECOND);
    assert!(rig.did(Action::Answer(8, Err(Refusal::AofDisabled))));
}

#[test]
fn shutdown_and_migration_wait_only_for_replicas_that_are_online() {
    let mut rig = Rig::with_replicas(2);
    rig.give(Event::Psync(psync(3, "?", None)));
    rig.freeze_offset(true);
    rig.give(Event::Wait { token: 7, goal: Goal::Copied { replicas: 1 }, offset: 100 });
    assert!(!rig.did(append(acks::GETACK)));
    rig.give(Event::Wait { token: 8, goal: Goal::HandedOver, offset: 100 });
    assert!(rig.did(append(acks::GETACK)));
    rig.ack(1, 100);
    assert!(rig.did(answer(7, None, 1)) && rig.waiters().count() == 1);
    rig.give(Event::ReplicaClosed(client(2)));
    assert!(rig.did(answer(8, None, 1)));
}

#[test]
fn a_replica_counts_as_good_until_it_lags_by_more_than_the_limit() {
    let mut rig = Rig::with_replicas(2);
    rig.pass(10 * SECOND);
    assert_eq!(rig.status().good_replicas, 2);
    rig.ack(1, 100);
    rig.pass(SECOND);
    assert_eq!(rig.status().good_replicas, 1);
}

#[test]
fn replicas_are_pinged_unless_the_offset_must_stand_still() {
    let mut rig = Rig::with_replicas(1);
    rig.pass(10 * SECOND);
    assert!(rig.did(append(&["PING"])));
    rig.freeze_offset(true);
    rig.pass(20 * SECOND);
    assert!(!rig.did(append(&["PING"])));
}

#[test]
fn an_unused_backlog_is_dropped_with_its_replication_id() {
    let mut rig = Rig::with_replicas(1);
    rig.settings.backlog_ttl = 5 * SECOND;
    rig.pass(10 * SECOND);
    rig.give(Event::ReplicaClosed(client(1)));
    rig.pass(4 * SECOND);
    assert!(rig.status().is_logging);
    rig.pass(2 * SECOND);
    assert!(!rig.status().is_logging);
    assert_eq!(rig.stage_after(psync(2, "id1", Some(100))), Ok(Stage::Waiting));
}

#[test]
fn failover_swaps_with_a_replica_that_has_every_write_and_has_answered_since() {
    let mut rig = Rig::with_replicas(2);
    rig.ack(1, 110);
    rig.give(Event::Failover(FailoverPlan::default()));
    assert!(rig.did(Action::Pause));
    rig.end = 110;
    rig.finish_drains();
    rig.ack(2, 100);
    assert_eq!(rig.failover_state(), Some(FailoverState::AwaitingReplica(110)));
    assert_eq!(rig.stage_after(psync(3, "?", None)), Err(Refusal::SyncDuringFailover));
    rig.ack(2, 110);
    assert!(rig.follows("host2", 6379) && !rig.did(Action::Resume));
    rig.give(Event::PsyncAccepted { epoch: rig.epoch, continues_as: Some("successor".into()) });
    assert!(rig.did(Action::Resume) && rig.failover_state().is_none());
}

#[test]
fn a_late_failover_is_aborted_unless_it_is_forced() {
    for is_forced in [false, true] {
        let mut rig = Rig::with_replicas(1);
        let target = Some(("HOST1".into(), 6379));
        rig.give(Event::Failover(FailoverPlan {
            target,
            timeout: Some(Duration::from_millis(30)),
            is_forced,
        }));
        rig.finish_drains();
        rig.pass(Duration::from_millis(29));
        assert!(rig.master().is_none() && !rig.did(Action::Resume));
        rig.pass(Duration::from_millis(1));
        assert_eq!((rig.master().is_some(), rig.did(Action::Resume)), (is_forced, !is_forced));
    }
}

#[test]
fn a_failover_whose_successor_refuses_resumes_writes_only_as_a_master_again() {
    let mut rig = Rig::with_replicas(1);
    rig.give(Event::Failover(FailoverPlan::default()));
    rig.finish_drains();
    rig.ack(1, 100);
    rig.give(Event::LinkClosed(rig.epoch, LinkFailure::Other("refused".into())));
    assert!(rig.status().is_replica && !rig.did(Action::Resume));
    rig.finish_drains();
    assert!(!rig.status().is_replica && rig.did(Action::Resume));
}

#[test]
fn only_a_replica_of_the_same_stream_takes_over() {
    let take_over = |rig: &mut Rig, id: &str| rig.try_give(Event::TakeOver { id: id.into() });
    let mut rig = Rig::synced();
    assert_eq!(take_over(&mut rig, "other"), Err(Refusal::TakeOverWithOtherId));
    assert_eq!(take_over(&mut rig, "theirs"), Ok(()));
    assert_eq!(take_over(&mut rig, "theirs"), Err(Refusal::TakeOverOnMaster));
}

#[test]
fn a_watched_master_that_restarted_behind_a_replica_serves_nothing_until_given_a_role() {
    let mut rig = Rig::started(false);
    let ahead = Psync { is_watched: true, ..psync(1, "before", Some(50)) };
    assert_eq!(rig.stage_after(ahead.clone()), Err(Refusal::ReplicaMayBeAhead));
    assert_eq!(rig.stage_after(psync(2, "?", None)), Err(Refusal::DataLost));
    assert!(rig.status().has_lost_data);
    assert_eq!(rig.replicas_with_lost_data(), [("host1".to_owned(), 6379)]);
    rig.give(Event::Promote);
    assert_eq!((rig.stage_after(ahead), rig.status().has_lost_data), (Ok(Stage::Waiting), false));
}

#[test]
fn an_unwatched_master_feeds_a_replica_that_is_ahead_once_sentinels_had_time_to_connect() {
    let mut rig = Rig::started(false);
    assert_eq!(rig.stage_after(psync(1, "before", Some(50))), Err(Refusal::ReplicaMayBeAhead));
    rig.pass(5 * SECOND);
    assert_eq!(rig.stage_after(psync(1, "before", Some(50))), Ok(Stage::Waiting));
}

#[test]
fn a_restored_backup_or_an_aof_wins_over_any_replica() {
    let mut master = Rig::started(true);
    assert_eq!(
        master.stage_after(Psync { is_watched: true, ..psync(1, "before", Some(50)) }),
        Ok(Stage::Waiting)
    );
    assert_eq!(Rig::synced().offer(master.standing(master.now), 0, true), Ok(()));
}

#[test]
fn a_replica_that_could_take_over_refuses_an_emptier_snapshot_until_its_master_is_named_again() {
    let mut rig = Rig::synced();
    rig.delay_after(LinkFailure::Lost);
    assert_eq!(rig.offer(Standing::Unknown, 0, false), Ok(()));
    assert_eq!(rig.offer(Standing::Unknown, 10, true), Ok(()));
    assert_eq!(rig.offer(Standing::Established, 9, true), Ok(()));
    assert_eq!(rig.offer(Standing::Unknown, 9, true), Err(Refusal::SnapshotLosesData));
    assert!(rig.master_lost_data() && rig.delay_after(Refusal::SnapshotLosesData.into()) > 5 * SECOND);
    rig.follow_host("master");
    assert_eq!(rig.offer(Standing::Unknown, 0, true), Ok(()));
}

#[test]
fn a_replica_that_has_never_synced_is_unfit_for_promotion() {
    let mut rig = Rig::started(false);
    rig.follow_host("master");
    assert!(rig.is_unfit_for_promotion(false));
    rig.sync_fully();
    rig.delay_after(LinkFailure::Lost);
    assert!(!rig.is_unfit_for_promotion(false));
}

#[test]
fn a_failed_write_costs_the_history_and_repeated_full_syncs_back_off() {
    let mut rig = Rig::synced();
    rig.give(Event::Psync(psync(1, "theirs", Some(100))));
    rig.give(Event::Diverged(client(0)));
    assert!(rig.did(Action::AbandonAof) && (0..2).all(|id| rig.did(Action::Disconnect(client(id)))));
    assert!(rig.recorded_id().is_none() && rig.is_at_failed_write(100) && !rig.is_link_working(100));
    let delays = [(); 4].map(|()| {
        let delay = rig.delay_after(LinkFailure::Lost).as_secs();
        rig.sync_fully();
        assert!(!rig.is_at_failed_write(100) && !rig.status().has_diverged);
        rig.give(Event::Diverged(client(0)));
        delay
    });
    assert_eq!(delays, [0, 1, 2, 4]);
}

#[test]
fn a_link_that_stopped_at_a_command_counts_as_down_until_it_gets_past_it() {
    let mut rig = Rig::synced();
    let (epoch, stopped) = (rig.epoch, rig.now);
    rig.give(Event::StreamStopped(100));
    rig.delay_after(LinkFailure::Lost);
    rig.give(Event::LinkUp(epoch, client(0)));
    rig.give(Event::LinkAlive(client(0)));
    assert!(rig.status().is_stale && rig.master().unwrap().down_since == Some(stopped));
    rig.end = 120;
    rig.give(Event::LinkAlive(client(0)));
    assert!(!rig.status().is_stale && rig.is_link_working(120));
}

#[test]
fn a_replica_with_writes_of_its_own_starts_a_new_aof_when_promoted() {
    for has_written in [false, true] {
        let mut rig = Rig::synced();
        has_written.then(|| rig.give(Event::OwnWrite));
        rig.give(Event::Promote);
        rig.finish_drains();
        assert_eq!(rig.did(Action::AbandonAof), has_written);
    }
}
