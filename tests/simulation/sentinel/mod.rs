//! Sentinel's state machine against model servers: random faults, then one scenario for each rule.

mod deployment;
mod server;

use ringshard::client::Value;
use ringshard::replication::handshake::Resync;
use ringshard::replication::machine::{PsyncRequest, Refusal, Standing};
use ringshard::sentinel::Words;

use crate::seeds::{self, Verdict};
use crate::world::{Conditions, Pid};
use deployment::{Bug, DOWN_AFTER, Deployment, FAILOVER_TIMEOUT};

/// Every process listens on this port of its own host.
const PORT: u16 = 6379;

#[derive(Debug)]
pub enum Message {
    Command(Words),
    Reply(Value),
    /// A replica asks for the stream or, having handed over, for its new master to take charge as well.
    Psync {
        request: PsyncRequest,
        take_over: bool,
    },
    /// The master's answer, which for a full sync stands for the snapshot too.
    Resync(Result<(Resync, Standing), Refusal>),
    /// The master's offset.
    Stream(u64),
    Ack(u64),
}

fn host_of(pid: Pid) -> String {
    format!("10.0.0.{pid}")
}

fn pid_of(host: &str) -> Pid {
    host.strip_prefix("10.0.0.").and_then(|pid| pid.parse().ok()).expect("a simulated host")
}

fn require(holds: bool, what: &str, deployment: &Deployment) -> Verdict {
    if holds { Ok(()) } else { Err(format!("expected that {what}\n{}", deployment.describe())) }
}

/// Three servers (0 to 2) and three sentinels (3 to 5) that all know each other.
fn three_and_three(seed: u64, quorum: usize) -> Result<Deployment, String> {
    let mut deployment = Deployment::new(seed, 3, 3, quorum);
    deployment.warm_up()?;
    Ok(deployment)
}

fn await_master(deployment: &mut Deployment, limit: u64, is_right: impl Fn(Pid) -> bool) -> Verdict {
    deployment
        .run_until(limit, "the right master is in place", |it| it.settled_master().is_some_and(&is_right))
}

fn chaos(seed: u64, bug: Option<Bug>) -> Verdict {
    let mut shape = fastrand::Rng::with_seed(seed);
    let sentinels = shape.usize(3..=5);
    let mut deployment =
        Deployment::new(seed, shape.usize(2..=4), sentinels, shape.usize(1..=sentinels / 2 + 1));
    deployment.bug = bug;
    deployment.warm_up()?;
    for _ in 0..shape.usize(4..16) {
        let sentinel = shape.usize(deployment.sentinels());
        let fault = match shape.u8(..6) {
            0 => {
                deployment.world.crash(deployment.master_seen_by(sentinel), shape.bool());
                "crash a master".to_owned()
            }
            1 if deployment.world.is_running(sentinel) => {
                deployment.command(sentinel, "failover m")?;
                format!("manual failover at {sentinel}")
            }
            _ => deployment.world.random_fault(DOWN_AFTER),
        };
        deployment.events.push((deployment.world.time(), sentinel, format!("FAULT {fault}")));
        deployment.run_for(shape.u64(..3 * DOWN_AFTER))?;
    }
    deployment.world.heal();
    // Orders that were held up arrive now, so agreement counts only if it lasts.
    for _ in 0..5 {
        deployment.run_for(100)?;
        deployment.accept_total_losses();
        await_master(&mut deployment, 120_000, |_| true)?;
        let master = deployment.settled_master();
        deployment.run_for(2 * DOWN_AFTER)?;
        if deployment.settled_master() == master {
            return Ok(());
        }
    }
    require(false, "the master stops changing", &deployment)
}

#[test]
fn random_faults_never_give_two_leaders_in_an_epoch_and_always_end_in_agreement() {
    seeds::check(100, |seed| chaos(seed, None));
}

#[test]
fn the_checks_catch_a_vote_that_is_not_saved() {
    seeds::expect_violation(100, "is not on disk", |seed| chaos(seed, Some(Bug::VoteNotSaved)));
}

#[test]
fn the_checks_catch_a_vote_that_counts_for_two() {
    seeds::expect_violation(100, "two leaders", |seed| {
        let mut deployment = three_and_three(seed, 1)?;
        deployment.bug = Some(Bug::VoteCountedForAll);
        deployment.world.conditions.latency = 100..=300;
        deployment.world.crash(0, false);
        deployment.run_for(4 * DOWN_AFTER)
    });
}

#[test]
fn a_crashed_master_is_replaced_promptly_and_returns_as_a_replica() {
    seeds::check(10, |seed| {
        let mut deployment = three_and_three(seed, 2)?;
        deployment.world.crash(0, false);
        await_master(&mut deployment, DOWN_AFTER + 1500, |master| master != 0)?;
        deployment.world.restart(0);
        deployment.run_for(100)?;
        await_master(&mut deployment, 12_000, |master| master != 0)?;
        require(deployment.count_events("+promoted-slave") == 1, "one failover is enough", &deployment)
    });
}

#[test]
fn a_split_vote_is_repeated_without_waiting_for_the_failover_timeout() {
    seeds::check(10, |seed| {
        let mut deployment = three_and_three(seed, 1)?;
        deployment.world.crash(0, false);
        deployment.run_for(DOWN_AFTER - 100)?;
        deployment.world.conditions.latency = 500..=500;
        deployment.run_until(3000, "all have stood", |it| it.count_events("+try-failover") >= 3)?;
        deployment.world.conditions = Conditions::CALM;
        await_master(&mut deployment, FAILOVER_TIMEOUT / 2, |master| master != 0)?;
        require(deployment.count_events("-failover-abort-not-elected") >= 3, "the vote split", &deployment)
    });
}

#[test]
fn a_minority_never_promotes_even_with_a_quorum_of_one() {
    seeds::check(3, |seed| {
        let mut deployment = three_and_three(seed, 1)?;
        deployment.world.isolate(&[2, 3]);
        deployment.run_until(5 * FAILOVER_TIMEOUT, "the minority has failed twice", |it| {
            it.count_events("-failover-abort-not-elected") == 2
        })?;
        deployment.command(3, "failover m")?;
        let is_refused = deployment.replies[0].as_error().is_some_and(|error| error.starts_with("NOQUORUM"));
        require(is_refused, "a manual failover is refused", &deployment)?;
        require(deployment.server(2).master == Some(0), "its replica stays one", &deployment)
    });
}

#[test]
fn a_manual_failover_discards_no_write_however_far_the_replicas_lag() {
    seeds::check(10, |seed| {
        let mut deployment = three_and_three(seed, 2)?;
        deployment.world.cut(0, 1);
        deployment.world.cut(0, 2);
        deployment.run_for(1000)?;
        deployment.command(3, "failover m")?;
        deployment.run_for(2000)?;
        deployment.world.mend_cuts();
        await_master(&mut deployment, 2000, |master| master != 0)?;
        require(deployment.server(0).discarded_writes == 0, "the old master loses nothing", &deployment)
    });
}

#[test]
fn a_hand_over_that_cannot_finish_leaves_the_master_in_place() {
    seeds::check(3, |seed| {
        let mut deployment = three_and_three(seed, 2)?;
        deployment.world.cut(0, 1);
        deployment.world.cut(0, 2);
        deployment.command(3, "failover m")?;
        deployment.run_for(2 * FAILOVER_TIMEOUT)?;
        deployment.world.mend_cuts();
        deployment.run_for(1000)?;
        require(
            deployment.count_events("-failover-abort-slave-timeout") == 1,
            "it is given up",
            &deployment,
        )?;
        await_master(&mut deployment, 0, |master| master == 0)
    });
}

#[test]
fn another_sentinel_finishes_a_hand_over_whose_leader_died() {
    seeds::check(5, |seed| {
        let mut deployment = three_and_three(seed, 2)?;
        deployment.world.conditions.latency = 100..=100;
        deployment.command(3, "failover m")?;
        deployment.run_until(2000, "a replica is chosen", |it| it.count_events("+selected-slave") == 1)?;
        deployment.world.crash(3, false);
        deployment.run_for(2000)?;
        let successor = deployment.server(0).master;
        await_master(&mut deployment, 30_000, |master| Some(master) == successor)
    });
}

#[test]
fn priority_outranks_offset_and_offset_outranks_run_id() {
    seeds::check(4, |seed| {
        for (priorities, expected) in [([100, 100], 2), ([10, 100], 1), ([100, 0], 1)] {
            let mut deployment = three_and_three(seed, 2)?;
            [deployment.server(1).priority, deployment.server(2).priority] = priorities;
            deployment.world.cut(0, 1);
            deployment.run_for(1000)?;
            deployment.world.crash(0, true);
            await_master(&mut deployment, 3 * DOWN_AFTER, |master| master == expected)?;
        }
        Ok(())
    });
}

#[test]
fn replicas_long_cut_off_from_the_master_are_not_promoted() {
    seeds::check(2, |seed| {
        let mut deployment = three_and_three(seed, 2)?;
        for replica in [1, 2] {
            deployment.world.cut(replica, 0);
            deployment.world.crash(replica, false);
            deployment.world.restart(replica);
        }
        deployment.run_for(11 * DOWN_AFTER)?;
        deployment.world.crash(0, false);
        deployment.run_for(3 * DOWN_AFTER)?;
        require(deployment.count_events("-failover-abort-no-good-slave") == 1, "none is chosen", &deployment)
    });
}

#[test]
fn a_replica_that_restarted_empty_is_not_promoted_whatever_its_priority() {
    seeds::check(4, |seed| {
        let mut deployment = three_and_three(seed, 2)?;
        deployment.world.crash(0, false);
        deployment.run_for(seed * DOWN_AFTER / 4)?;
        deployment.world.crash(1, false);
        deployment.world.restart(1);
        deployment.run_for(10)?;
        deployment.server(1).priority = 1;
        await_master(&mut deployment, 4 * DOWN_AFTER, |master| master == 2)
    });
}

#[test]
fn a_replaced_master_is_not_promoted_until_it_has_synced() {
    seeds::check(6, |seed| {
        let mut deployment = Deployment::new(seed, 2, 3, 2);
        deployment.warm_up()?;
        deployment.world.crash(0, false);
        await_master(&mut deployment, 3 * DOWN_AFTER, |master| master == 1)?;
        deployment.world.cut(0, 1);
        deployment.world.restart(0);
        // It is still a master at first, and a replica after some seconds.
        deployment.run_for(seed * 3000)?;
        deployment.world.crash(1, false);
        deployment.run_for(4 * DOWN_AFTER)?;
        require(deployment.count_events("-failover-abort-no-good-slave") == 1, "none is chosen", &deployment)
    });
}

#[test]
fn a_replica_of_the_successor_outranks_a_greater_offset_from_the_master_before() {
    seeds::check(4, |seed| {
        let mut deployment = Deployment::new(seed, 4, 3, 2);
        deployment.warm_up()?;
        deployment.server(1).priority = 1;
        deployment.world.cut(3, 1);
        deployment.world.crash(0, false);
        deployment.run_until(20_000, "one replica has followed", |it| {
            it.servers[2].as_ref().is_some_and(|server| server.is_in_step_with(1))
        })?;
        deployment.server(3).offset += 100_000;
        deployment.world.crash(1, false);
        await_master(&mut deployment, 30_000, |master| master == 2)
    });
}

#[test]
fn replicas_are_repointed_one_at_a_time() {
    seeds::check(3, |seed| {
        let mut deployment = Deployment::new(seed, 5, 3, 2);
        deployment.warm_up()?;
        deployment.world.crash(0, false);
        deployment
            .run_until(4 * DOWN_AFTER, "the failover ends", |it| it.count_events("+failover-end") == 1)?;
        let steps = deployment.events.iter().filter_map(|(.., event)| event.strip_prefix("+slave-reconf-"));
        let steps: Vec<_> = steps.filter_map(|step| step.split(' ').next()).collect();
        require(steps == ["sent", "inprog", "done"].repeat(3), "each waits for the one before", &deployment)
    });
}

#[test]
fn a_sentinel_that_stalled_only_watches_until_the_tilt_ends() {
    seeds::check(2, |seed| {
        let mut deployment = Deployment::new(seed, 2, 1, 1);
        deployment.warm_up()?;
        deployment.world.jump_clocks(2, 3000, 0);
        deployment.world.crash(0, false);
        deployment.run_for(29_000)?;
        let only_watches = deployment.count_events("+tilt") == 1 && deployment.count_events("+sdown") == 0;
        require(only_watches, "it does not act", &deployment)?;
        await_master(&mut deployment, 3000, |master| master == 1)
    });
}
