//! `reshard` and `rebalance`, and growing and shrinking under load with either tool.

use serde_json::json;

use super::*;

#[test]
fn three_shards_grow_to_four_and_shrink_back_atomically() {
    let record = grow_and_shrink(
        1000,
        |cluster| {
            admin(cluster, "add-node @6 @0 --yes").success();
            admin(cluster, "add-node @7 @0 --replica-of @6 --yes").success();
            let report = admin_json(cluster, "reshard @0 --to @6 --slots 1000 --yes");
            assert!(report["plan"].as_array().unwrap().iter().all(|step| step["atomic"] == true), "{report}");
        },
        |cluster| {
            admin(cluster, "del-node @0 @6 --yes").success();
            admin(cluster, "del-node @0 @7 --yes").success();
        },
    );
    assert_eq!(record.detours, 0, "clients saw ASK or TRYAGAIN");
}

#[test]
fn three_shards_grow_to_four_and_shrink_back_with_redis_cli() {
    let cli = |cluster: &Cluster, arguments: String| {
        redis_cli(&format!("--cluster {arguments} --cluster-yes")).success();
        // It leaves before the nodes agree, and refuses to start unless they do.
        cluster.wait_until_settled_among(
            (0..cluster.nodes.len()).filter(|&node| known_nodes(&cluster[node]) > 1),
        );
    };
    // Each slot costs it a synced nodes.conf on every node. RINGSHARD_EFFORT=20 moves a thousand.
    let slots = rounds(50).min(1000) as usize;
    grow_and_shrink(
        slots,
        |cluster| {
            let (entry, id) = (cluster[0].address(), cluster[6].id());
            cli(cluster, format!("add-node {} {entry}", cluster[6].address()));
            wait_until("the new master is known", || (0..7).all(|node| known_nodes(&cluster[node]) == 7));
            cli(
                cluster,
                format!("add-node {} {entry} --cluster-slave --cluster-master-id {id}", cluster[7].address()),
            );
            cli(
                cluster,
                format!("reshard {entry} --cluster-from all --cluster-to {id} --cluster-slots {slots}"),
            );
        },
        |cluster| {
            let entry = cluster[0].address();
            // redis-cli 7.0 fails if the emptied master turns into a replica before it has told it of the last slot.
            cluster[6].run("CONFIG SET cluster-allow-replica-migration no");
            cli(cluster, format!("rebalance {entry} --cluster-weight {}=0", cluster[6].id()));
            cli(cluster, format!("del-node {entry} {}", cluster[7].id()));
            cli(cluster, format!("del-node {entry} {}", cluster[6].id()));
        },
    );
}

/// Nodes 6 and 7 are the newcomers.
fn grow_and_shrink(slots: usize, grow: impl Fn(&Cluster), shrink: impl Fn(&Cluster)) -> Record {
    let mut cluster = Cluster::of([RINGSHARD_1, RINGSHARD, RINGSHARD_4]).with_replicas([RINGSHARD; 3]);
    fill(&cluster);
    let writer = Writer::start(cluster.addresses());
    cluster.nodes.extend(Cluster::unjoined([RINGSHARD_4, RINGSHARD_1]).nodes);
    grow(&cluster);
    assert!((slots - 2..=slots).contains(&slot_counts(&cluster)[6]), "{}", slots_of(&cluster[6]));
    assert_eq!(master_of(&cluster[7]), cluster[6].id());
    writer.wait_for_more(300);
    assert_whole(&cluster, 7);
    shrink(&cluster);
    writer.wait_for_more(20);
    let record = writer.stop();
    cluster.nodes.truncate(6);
    assert!(cluster.nodes.iter().all(|node| known_nodes(node) == 6));
    record.assert_intact(cluster.addresses());
    assert_whole(&cluster, 0);
    record
}

#[test]
fn slots_move_key_by_key_between_different_products() {
    let cluster = Cluster::of([Kind::Redis, RINGSHARD_4, Kind::Valkey]);
    fill(&cluster);
    let writer = Writer::start(cluster.addresses());
    let report = admin_json(&cluster, "reshard @2 --from @0 --to @1 --slots 200 --yes");
    assert_eq!(
        (&report["plan"][0]["slots"], &report["plan"][0]["atomic"]),
        (&json!([[0, 199]]), &json!(false))
    );
    admin(&cluster, "reshard @0 --to @2 --range 0-99,5400-5500 --yes").success();
    assert!(
        admin(&cluster, "reshard @0 --to @2 --range 0-99,5400-5500").success().starts_with("Nothing to do")
    );
    admin(&cluster, "reshard @0 --to @1 --range 0-49 --yes").success();
    admin(&cluster, "reshard @0 --to @0 --range 50 --yes").failure("cannot read data from Valkey");
    writer.stop().assert_intact(cluster.addresses());
    assert_eq!(slots_of(&cluster[1]), "0-49 100-199 5501-10921");
    assert_whole(&cluster, 0);
}

#[test]
fn rebalance_follows_weights_and_its_threshold() {
    let mut cluster = Cluster::of([RINGSHARD_1, RINGSHARD_4]);
    cluster.add(RINGSHARD);
    fill(&cluster);
    admin(&cluster, &format!("rebalance @0 --weight {}=2 --yes", &cluster[2].id()[..8])).success();
    assert_eq!(slot_counts(&cluster), [4096, 4096, 8192]);
    assert!(admin(&cluster, "rebalance @0 --weight @2=2.02").success().starts_with("Nothing to do"));
    assert!(
        admin(&cluster, "rebalance @0 --weight @2=2.02 --threshold 0 --dry-run").success().contains("move")
    );
    for _ in 0..2 {
        admin(&cluster, "rebalance @0 --weight @1=0 --yes").success();
        assert_eq!(slot_counts(&cluster), [8192, 0, 8192]);
    }
    assert_whole(&cluster, 0);
}

#[test]
fn an_interrupted_tool_is_simply_run_again() {
    let cluster = Cluster::of([RINGSHARD_4, RINGSHARD_1]);
    fill(&cluster);
    let writer = Writer::start(cluster.addresses());
    let mut rng = seeded_rng();
    for (method, slots) in [("--key-by-key", "0-199"), ("", "0-4999")] {
        let reshard = format!("reshard @0 --to @1 --range {slots} {method} --yes");
        for signal in [Signal::Interrupt, Signal::Kill, Signal::Kill] {
            let before = slots_of(&cluster[1]);
            let mut tool = Process::spawn(&mut command(&cluster, &reshard));
            wait_until("slots are moving", || slots_of(&cluster[1]) != before || !tool.is_running());
            // The pause only varies the step at which the signal lands.
            std::thread::sleep(std::time::Duration::from_micros(rng.u64(..10_000)));
            if tool.is_running() {
                tool.signal(signal);
            }
            let finished = tool.finish();
            if matches!(signal, Signal::Interrupt) {
                assert!(matches!(finished.status.code(), Some(0 | 130)), "{finished:?}");
                assert!(
                    cluster.nodes.iter().all(|node| !slots_of(node).contains('[')),
                    "a slot was left open"
                );
            }
        }
        admin(&cluster, &reshard).success();
        assert_eq!(slots_of(&cluster[1]), format!("{slots} 8192-16383"));
    }
    writer.stop().assert_intact(cluster.addresses());
    assert_whole(&cluster, 0);
}

fn slot_counts(cluster: &Cluster) -> Vec<usize> {
    let length = |range: &str| match range.split_once('-') {
        Some((first, last)) => last.parse::<usize>().unwrap() + 1 - first.parse::<usize>().unwrap(),
        None => 1,
    };
    cluster.nodes.iter().map(|node| slots_of(node).split_whitespace().map(length).sum()).collect()
}
