//! Kills the source, the target or the tool at each step of both kinds of move, under a recording writer.

use std::time::Instant;

use ringshard::slot::Slot;

use super::*;

const SOURCE: usize = 0;
const TARGET: usize = 1;
/// A master's replica is the node whose number is this much greater.
const REPLICA: usize = 3;

/// Three masters, of which the source and the target have a replica.
struct Scene {
    cluster: Cluster,
    writer: Writer,
    /// Writes acknowledged before this time are on the replicas.
    replicated: Instant,
}

impl Scene {
    fn new() -> Scene {
        let spec = |shards| Server::ringshard(shards).with("cluster-node-timeout 3000");
        let cluster = Cluster::of([spec(2), spec(2), spec(1)]).with_replicas([spec(1), spec(1)]);
        let writer = Writer::start(cluster.addresses());
        writer.wait_for_more(256);
        let replicated = Instant::now();
        [SOURCE, TARGET]
            .into_iter()
            .for_each(|it| wait_until_caught_up(&cluster[it], &cluster[it + REPLICA]));
        Scene { cluster, writer, replicated }
    }

    fn await_successor(&self, victim: usize) -> Vec<usize> {
        let (successor, living) = (&self.cluster[victim + REPLICA], (0..5).filter(|&it| it != victim));
        wait_until("the replica has taken over", || successor.info("role") == "master");
        self.cluster.wait_until_settled_among(living.clone());
        living.collect()
    }

    /// Only writes that the victim had not yet replicated may be missing, and no key is on two masters.
    ///
    /// `killed` is how many writes had been begun when the victim was gone.
    fn check(self, living: &[usize], killed: Option<u64>) {
        let Scene { cluster, writer, replicated } = self;
        writer.wait_for_more(50);
        let record = writer.stop();
        cluster.wait_until_settled_among(living.iter().copied());
        let may_be_lost = |number: &u64| Some(*number) < killed && record.acknowledged[number] >= replicated;
        let lost = record.lost(living.iter().map(|&node| cluster[node].address()).collect());
        assert!(lost.iter().all(may_be_lost), "lost {lost:?}");
        let masters: Vec<_> =
            living.iter().map(|&node| &cluster[node]).filter(|it| it.info("role") == "master").collect();
        wait_until("every key is stored once", || {
            masters.iter().map(|it| stored_keys(it)).sum::<usize>() == 256
        });
        assert!(living.iter().all(|&node| !slots_of(&cluster[node]).contains('[')));
    }
}

/// What keeps an atomic migration in one of the source's states.
#[derive(Clone, Copy)]
enum Obstacle {
    Frozen(usize),
    Paused(usize),
}

impl Obstacle {
    fn stick_at(cluster: &Cluster, state: &str, start: impl FnOnce()) -> Obstacle {
        let obstacle = match state {
            "connecting" => Obstacle::Frozen(TARGET + REPLICA),
            "replicating" => Obstacle::Paused(TARGET),
            "failover-granted" => Obstacle::Frozen(SOURCE + REPLICA),
            _ => Obstacle::Paused(SOURCE),
        };
        match obstacle {
            Obstacle::Frozen(node) => cluster[node].signal(Signal::Stop),
            Obstacle::Paused(node) => cluster[node].connect().check("CLIENT PAUSE 60000 WRITE", "OK"),
        }
        start();
        // On a slow machine a frozen replica is declared failed, and the migration goes on without it.
        wait_until(state, || [state, "success"].contains(&&*latest(&cluster[SOURCE], "state")));
        obstacle
    }

    fn remove(self, cluster: &Cluster, victim: Option<usize>) {
        match self {
            Obstacle::Frozen(node) => cluster[node].signal(Signal::Continue),
            Obstacle::Paused(node) if Some(node) == victim => {}
            Obstacle::Paused(node) => cluster[node].connect().check("CLIENT UNPAUSE", "OK"),
        }
    }
}

fn kill_in_atomic_move(victim: usize, state: &str) {
    let mut scene = Scene::new();
    let cluster = &scene.cluster;
    let obstacle =
        Obstacle::stick_at(cluster, state, || start_migration(&cluster[SOURCE], &cluster[TARGET], "0 2999"));
    scene.cluster[victim].kill();
    let killed = scene.writer.begun();
    obstacle.remove(&scene.cluster, Some(victim));
    let living = scene.await_successor(victim);
    scene.check(&living, Some(killed));
}

macro_rules! atomic_kills {
    ($($name:ident: $victim:expr, $state:literal;)*) => {$(
        #[test]
        fn $name() {
            kill_in_atomic_move($victim, $state);
        }
    )*};
}

atomic_kills! {
    the_source_dies_before_the_copy: SOURCE, "connecting";
    the_source_dies_during_the_copy: SOURCE, "replicating";
    the_source_dies_having_given_the_slots: SOURCE, "failover-granted";
    the_source_dies_before_deleting_its_copy: SOURCE, "cleaning-up";
    the_target_dies_before_the_copy: TARGET, "connecting";
    the_target_dies_during_the_copy: TARGET, "replicating";
    the_target_dies_before_its_claim: TARGET, "failover-granted";
    the_target_dies_after_its_claim: TARGET, "cleaning-up";
}

#[test]
fn an_atomic_move_goes_on_without_the_tool() {
    let scene = Scene::new();
    let cluster = &scene.cluster;
    for (state, range) in [("replicating", "0-999"), ("cleaning-up", "1000-1999")] {
        let (entry, target, mut tool) = (cluster[SOURCE].address(), cluster[TARGET].id(), None);
        let before = latest(&cluster[SOURCE], "name");
        let obstacle = Obstacle::stick_at(cluster, state, || {
            let arguments = ["cluster", "reshard", &entry, "--to", &target, "--range", range, "--yes"];
            tool = Some(Process::spawn(ringshard().args(arguments)));
            wait_until("the tool has begun", || latest(&cluster[SOURCE], "name") != before);
        });
        tool.unwrap().kill();
        obstacle.remove(cluster, None);
        await_state(&cluster[SOURCE], "success");
        cluster.wait_until_settled();
    }
    assert!(slots_of(&cluster[TARGET]).starts_with("0-1999 "));
    scene.check(&[0, 1, 2, 3, 4], None);
}

/// Leaves one slot after each step of a move, as a tool that was killed there does.
fn interrupt_key_by_key_moves(cluster: &Cluster) {
    let (source, target) = (&cluster[SOURCE], &cluster[TARGET]);
    let keys = (0..256).map(|number| format!("written:{number}"));
    let slots = keys.map(|key| (Slot::of(key.as_bytes()).index(), key)).filter(|(slot, _)| *slot < 5000);
    for (steps_done, (slot, key)) in (1..=5).zip(slots) {
        let set_slot =
            |action, peer: &Server| request!["CLUSTER", "SETSLOT", slot, action, peer.id(), "TIMEOUT", 0];
        let steps = [
            (target, set_slot("IMPORTING", source)),
            (source, set_slot("MIGRATING", target)),
            (source, request!["MIGRATE", "127.0.0.1", target.port, key, 0, 30_000]),
            (target, set_slot("NODE", target)),
            (source, set_slot("NODE", target)),
        ];
        steps.into_iter().take(steps_done).for_each(|(node, request)| _ = node.run(request));
    }
}

fn kill_in_key_by_key_moves(victim: Option<usize>) {
    let mut scene = Scene::new();
    interrupt_key_by_key_moves(&scene.cluster);
    victim.into_iter().for_each(|victim| scene.cluster[victim].kill());
    let killed = victim.map(|_| scene.writer.begun());
    let living = victim.map_or((0..5).collect(), |victim| scene.await_successor(victim));
    scene.writer.wait_for_more(256);
    scene.cluster.wait_until_settled_among(living.iter().copied());
    let fix = redis_cli(&format!(
        "--cluster fix {} --cluster-yes --cluster-fix-with-unreachable-masters",
        scene.cluster[2].address()
    ));
    println!("{}", fix.output());
    scene.check(&living, killed);
}

#[test]
fn fix_finishes_key_by_key_moves_that_lost_their_tool() {
    kill_in_key_by_key_moves(None);
}

#[test]
fn fix_finishes_key_by_key_moves_that_lost_their_source() {
    kill_in_key_by_key_moves(Some(SOURCE));
}

#[test]
fn fix_finishes_key_by_key_moves_that_lost_their_target() {
    kill_in_key_by_key_moves(Some(TARGET));
}
