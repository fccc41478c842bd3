//! Failovers and restarts, one at a time, and what each may lose.
//!
//! A planned failover and an orderly stop lose nothing. A master that dies may lose its last writes: those that its
//! AOF lacks, and in a cluster those that its replica lacks, since that takes over. So the test first sees the writes
//! so far arrive in both, and then excuses only those acknowledged between that moment and the master's death. With
//! `appendfsync always` it excuses none.

use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::deployment::{Deployment, Mode, contents_of, other, with_aof_of};
use super::history::{Effect, Key, LossWindow, Outcome, Shape};
use crate::support::*;

/// `CLUSTER FAILOVER` gives up after this long, without telling its client.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(5);

const ENDLESS_SCRIPT: &str = "
    redis.call('rpush', KEYS[1], ARGV[1])
    redis.log(redis.LOG_WARNING, 'write ' .. ARGV[1] .. ' never ends')
    while true do end";

#[derive(Clone, Copy, Debug)]
pub enum RoleChange {
    /// `CLUSTER FAILOVER`, or `FAILOVER`.
    Failover,
    /// In a cluster the master hands over first.
    TerminateMaster,
    TerminateReplica,
    KillMaster,
    /// A script writes and never ends, until `SHUTDOWN NOSAVE`.
    EndlessScript,
}

impl RoleChange {
    /// Returns as soon as the change is made, whether or not the other nodes have heard of it.
    pub fn make(self, on: &Deployment, syncs_always: bool, rng: &mut Rng) {
        let master = on.workload.master();
        match self {
            RoleChange::Failover => fail_over(on, master),
            RoleChange::TerminateMaster => terminate(on, master, master),
            RoleChange::TerminateReplica => terminate(on, other(master), master),
            RoleChange::KillMaster => kill(on, master, syncs_always),
            RoleChange::EndlessScript => end_endless_script(on, master, syncs_always, rng),
        }
    }
}

fn fail_over(on: &Deployment, master: usize) {
    let replica = other(master);
    let mut asked: Option<Instant> = None;
    wait_until("the replica is the master", || {
        if on.workload.master() == replica {
            return true;
        }
        if asked.is_none_or(|time| time.elapsed() > FAILOVER_TIMEOUT) && on.is_followed(master) {
            let reply = match on.mode {
                Mode::Cluster => on.ask(replica, "CLUSTER FAILOVER"),
                Mode::Standalone => on.ask(master, "FAILOVER TIMEOUT 3000"),
            };
            asked = reply.map(|_| Instant::now());
        }
        false
    });
}

fn terminate(on: &Deployment, node: usize, master: usize) {
    on.nodes[node].lock().signal(Signal::Terminate);
    wait_until("the node has stopped", || !on.nodes[node].lock().process.is_running());
    on.nodes[node].lock().finish().success();
    restart_and_check_aof(on, node, master, None);
}

fn kill(on: &Deployment, master: usize, syncs_always: bool) {
    let _link = on.link.lock();
    let mut safe_before = wait_for_aof(on, master);
    if on.mode == Mode::Cluster && !syncs_always {
        safe_before = safe_before.min(on.wait_until_it_has_all(other(master)));
    }
    on.nodes[master].lock().kill();
    if !syncs_always {
        let window = LossWindow { node: master, from: safe_before, until: Instant::now() };
        on.workload.history.lock().loss_windows.push(window);
    }
    restart_and_check_aof(on, master, master, None);
}

fn end_endless_script(on: &Deployment, master: usize, syncs_always: bool, rng: &mut Rng) {
    // Neither a sync nor the first rewrite of an AOF can finish while a shard is stuck.
    let _link = on.link.lock();
    wait_until("the replica follows", || on.is_followed(master));
    wait_for_aof(on, master);

    let key = Key { tag: *rng.choice(&on.workload.tags).unwrap(), shape: Shape::List };
    wait_for("the script runs", || start_endless_script(on, master, key));
    on.note("the endless script runs");
    // Meanwhile the other shards acknowledge writes, and those must reach the replica all the same.
    thread::sleep(Duration::from_millis(rng.u64(50..400)));
    let safe_before = on.wait_until_it_has_all(other(master));

    let shutdown = if rng.u32(..4) == 0 { "SHUTDOWN NOSAVE" } else { "SHUTDOWN NOSAVE NOW" };
    on.note(shutdown);
    let refusal = on.workload.connect(master).and_then(|mut client| client.call(&shutdown.to_request()));
    assert!(refusal.is_err(), "{shutdown} got {refusal:?}");
    wait_until("the node has stopped", || !on.nodes[master].lock().process.is_running());
    on.nodes[master].lock().finish().success();
    let window = LossWindow { node: master, from: safe_before, until: Instant::now() };
    restart_and_check_aof(on, master, master, (on.mode == Mode::Cluster && !syncs_always).then_some(window));
}

/// Fails if the script is refused, for example because memory is full.
fn start_endless_script(on: &Deployment, master: usize, key: Key) -> Option<()> {
    let id = {
        let mut history = on.workload.history.lock();
        let id = history.begin(master, |_| Effect::Add(vec![key]));
        history.writes[id].outcome = Outcome::Refused;
        id
    };
    let mut client = on.workload.connect(master).ok()?;
    client.send(&request!["EVAL", ENDLESS_SCRIPT, 1, key.name(), id]).ok()?;
    client.set_timeout(Duration::from_millis(10)).ok()?;
    let is_running = wait_for("the script starts or is refused", || match client.receive() {
        Err(ringshard::client::Error::Timeout) => {
            on.nodes[master].lock().log().contains(&format!("write {id} never ends")).then_some(true)
        }
        _ => Some(false),
    });
    is_running.then_some(())
}

/// Waits until the master's AOF has every write that has been acknowledged so far, and returns that time.
fn wait_for_aof(on: &Deployment, master: usize) -> Instant {
    let now = Instant::now();
    wait_for("the AOF is up to date", || {
        let mut client = on.workload.connect(master).ok()?;
        client.run(&request!["SET", on.filler_key(1), "synced"]).ok()?;
        client.run(&request!["WAITAOF", 1, 0, 0]).ok()
    });
    now
}

/// `failover_window` is a time whose writes must be in the AOF, but may be lost when the replica takes over.
fn restart_and_check_aof(on: &Deployment, node: usize, master: usize, failover_window: Option<LossWindow>) {
    let promised = on.workload.history.lock().promised_by(node);
    on.workload.history.lock().loss_windows.extend(failover_window);
    let master_port = on.nodes[master].lock().port;
    let copy = {
        let mut server = on.nodes[node].lock();
        on.note(format!("node {node} has stopped. It logged:\n{}", server.log()));
        let copy = with_aof_of(&server);
        server.spec = server.spec.clone().without("replicaof");
        if on.mode == Mode::Standalone && node != master {
            server.spec = server.spec.clone().with(&format!("replicaof 127.0.0.1 {master_port}"));
        }
        server.restart();
        copy
    };
    contents_of(&copy.start(), &promised).assert_matches(&promised, &format!("the AOF of node {node}"));
}
