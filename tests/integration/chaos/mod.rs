//! A mixed workload under overlapping faults and role changes: no acknowledged write is lost or applied twice.
//!
//! The seed fixes the order and the combinations of the faults, and each client's commands, but not their timing.

mod check;
mod check_tests;
mod deployment;
mod faults;
mod history;
mod roles;
mod workload;

use std::thread;
use std::time::Duration;

use fastrand::Rng;

use self::deployment::{Deployment, Mode, contents_of, other, with_aof_of};
use self::faults::Fault;
use self::roles::RoleChange;
use self::workload::Clients;
use crate::support::*;

const FAULTS_PER_ROUND: usize = 4;
/// A round's faults and its role change begin within this time.
const SPREAD_MILLIS: u64 = 200;

#[test]
fn a_cluster_of_1_shard_keeps_every_acknowledged_write() {
    run_under_faults(Mode::Cluster, 1);
}

#[test]
fn a_cluster_of_4_shards_keeps_every_acknowledged_write() {
    run_under_faults(Mode::Cluster, 4);
}

#[test]
fn a_standalone_pair_of_1_shard_keeps_every_acknowledged_write() {
    run_under_faults(Mode::Standalone, 1);
}

#[test]
fn a_standalone_pair_of_4_shards_keeps_every_acknowledged_write() {
    run_under_faults(Mode::Standalone, 4);
}

fn run_under_faults(mode: Mode, shards: usize) {
    // One seed gives each of the four tests a different schedule.
    let mut rng = Rng::with_seed(seed() ^ ((shards as u64 * 2 + mode as u64) << 56));
    // A longer run begins again with new nodes, since each check reads all the data.
    for _ in 0..rounds(1) {
        let (deployment, clients) = Deployment::start(mode, shards, &mut rng);
        let mut faults = Vec::new();
        for (change, syncs_always) in schedule(&mut rng) {
            if faults.len() < FAULTS_PER_ROUND {
                faults.extend([Fault::ALL; 2].concat());
                rng.shuffle(&mut faults);
            }
            set_appendfsync(&deployment, syncs_always);
            // This also shows which node is the master now.
            clients.wait_for_more(30);
            let faults = faults.split_off(faults.len() - FAULTS_PER_ROUND);
            run_round(&deployment, change, syncs_always, &faults, &mut rng);
        }
        check_every_copy(&deployment, clients);
    }
}

/// Each role change with and without `appendfsync always`, in random order.
fn schedule(rng: &mut Rng) -> Vec<(RoleChange, bool)> {
    use RoleChange::*;
    let changes = [Failover, TerminateMaster, TerminateReplica, KillMaster, EndlessScript];
    let mut rounds: Vec<_> =
        changes.into_iter().flat_map(|change| [(change, false), (change, true)]).collect();
    rng.shuffle(&mut rounds);
    rounds
}

fn set_appendfsync(on: &Deployment, syncs_always: bool) {
    let directive = if syncs_always { "appendfsync always" } else { "appendfsync everysec" };
    for node in 0..2 {
        on.insist(node, format!("CONFIG SET {directive}"));
        let mut server = on.nodes[node].lock();
        server.spec = server.spec.clone().with(directive);
    }
}

fn run_round(on: &Deployment, change: RoleChange, syncs_always: bool, faults: &[Fault], rng: &mut Rng) {
    on.note(format!("==== master: node {}, appendfsync always: {syncs_always}", on.workload.master()));
    let soon = &|name: String, mut rng: Rng, action: &dyn Fn(&mut Rng)| {
        thread::sleep(Duration::from_millis(rng.u64(..SPREAD_MILLIS)));
        on.note(format!("{name} begins"));
        action(&mut rng);
        on.note(format!("{name} is done"));
    };
    thread::scope(|scope| {
        for &fault in faults {
            let rng = rng.fork();
            scope.spawn(move || soon(format!("{fault:?}"), rng, &|rng| fault.inject(on, rng)));
        }
        soon(format!("{change:?}"), rng.fork(), &|rng| change.make(on, syncs_always, rng));
    });
}

/// Checks the master, the replica and the AOF of each against the history, and against each other.
fn check_every_copy(on: &Deployment, clients: Clients) {
    clients.wait_for_more(30);
    let history = clients.stop();
    let (writes, master) = (history.promised(), on.workload.master());
    let contents = |node: usize| contents_of(&on.nodes[node].lock(), &writes);
    let expected = contents(master);
    expected.assert_matches(&writes, "the master");
    on.wait_until_it_has_all(other(master));
    wait_until("the replica equals the master", || contents(other(master)) == expected);

    for node in [other(master), master] {
        let mut server = on.nodes[node].lock();
        server.terminate().success();
        let loaded = contents_of(&with_aof_of(&server).start(), &writes);
        loaded.assert_matches(&writes, &format!("the AOF of node {node}"));
        assert!(loaded == expected, "the AOF of node {node} differs from the master's data");
    }
    let [checked, all] = [&writes, &history.writes]
        .map(|writes| writes.iter().filter_map(|write| write.acknowledged()).count());
    on.note(format!("{checked} of {all} acknowledged writes had to be kept, and were"));
}
