//! `check` and `fix` on clusters damaged in every way that a key-by-key move can leave them.

use super::*;

/// Every key that these tests move has the tag `{date}`, so is in this slot of the first master.
const SLOT: u16 = 2022;
const MOVE_STEPS: usize = 5;

/// Takes the first `steps` steps of moving the slot by hand.
fn begin_move(from: &Server, to: &Server, steps: usize) {
    let migrate = |key| request!["MIGRATE", "127.0.0.1", to.port, key, 0, 60_000];
    let script: [_; MOVE_STEPS] = [
        (to, request!["CLUSTER", "SETSLOT", SLOT, "IMPORTING", from.id()]),
        (from, request!["CLUSTER", "SETSLOT", SLOT, "MIGRATING", to.id()]),
        (from, migrate("{date}a")),
        (from, migrate("{date}b")),
        (to, request!["CLUSTER", "SETSLOT", SLOT, "NODE", to.id()]),
    ];
    script.into_iter().take(steps).for_each(|(node, request)| drop(node.run(request)));
}

#[test]
fn a_move_stopped_at_any_step_is_finished() {
    for kinds in [[RINGSHARD_1, RINGSHARD_4], [Kind::Redis, Kind::Redis]] {
        let cluster = Cluster::of(kinds);
        cluster.call("MSET {date}a 1 {date}b 2");
        for steps in 1..=MOVE_STEPS {
            let (from, to) = (&cluster[(steps + 1) % 2], &cluster[steps % 2]);
            begin_move(from, to, steps);
            if steps < MOVE_STEPS {
                admin(&cluster, "check @0").failure("a move is open for slot 2022");
            }
            admin(&cluster, "fix @0 --yes").success();
            admin(&cluster, "check @0").success();
            to.connect().check("MGET {date}a {date}b", "['1', '2']");
            from.connect().check("DBSIZE", "0");
        }
    }
}

#[test]
fn a_move_whose_source_or_target_died_is_finished_after_the_failover() {
    let mut cluster = Cluster::of([RINGSHARD; 3]).with_replicas([RINGSHARD_1, RINGSHARD_4]);
    cluster.call("MSET {date}a 1 {date}b 2");
    // The first move loses its source, and the move back its target.
    for (from, to, victim, heir) in [(0, 1, 0, 3), (1, 3, 3, 0)] {
        begin_move(&cluster[from], &cluster[to], 3);
        cluster[heir].connect().eventually("DBSIZE", "1");
        cluster[victim].kill();
        admin(&cluster, &format!("failover @{heir} --force --yes")).success();
        admin(&cluster, "fix @2 --yes").success();
        cluster[victim].restart();
        await_clean_check(&cluster, 2);
        assert_eq!(master_of(&cluster[victim]), cluster[heir].id());
        assert_eq!(cluster.call("MGET {date}a {date}b").to_string(), "['1', '2']");
    }
}

#[test]
fn misplaced_keys_return_to_their_owner_and_duplicates_need_consent() {
    let cluster = Cluster::of([RINGSHARD_1, RINGSHARD_4]);
    cluster.call("MSET {date}a 1 {date}b 2");
    begin_move(&cluster[0], &cluster[1], 4);
    cluster.nodes.iter().for_each(|node| drop(node.run(request!["CLUSTER", "SETSLOT", SLOT, "STABLE"])));
    cluster.call("SET {date}b newer");
    admin(&cluster, "check @0").failure("holds keys in slot 2022, which it does not own");
    admin(&cluster, "fix @0 --yes").failure("both have the key '{date}b'");
    admin(&cluster, "fix @0 --yes --discard-duplicates").success();
    admin(&cluster, "check @0").success();
    cluster[0].connect().check("MGET {date}a {date}b", "['1', 'newer']");
}

#[test]
fn ownerless_slots_get_owners_and_a_dead_masters_need_consent() {
    let mut cluster = Cluster::of([RINGSHARD_1, RINGSHARD_4, RINGSHARD]);
    cluster.call("SET date 1");
    cluster[0].run("CLUSTER DELSLOTSRANGE 2000 2999");
    admin(&cluster, "check @1").failure("no node owns 1000 slots");
    admin(&cluster, "fix @1 --yes").success();
    await_clean_check(&cluster, 1);
    cluster[0].connect().eventually("GET date", "'1'");

    cluster[2].kill();
    admin(&cluster, "fix @1 --yes").failure("--abandon-unreachable");
    assert!(admin(&cluster, "fix @1 --yes --abandon-unreachable").success().contains("will be lost"));
    admin(&cluster, "del-node @1 @2 --yes").success();
    await_clean_check(&cluster, 1);
}
