//! Stock `redis-cli --cluster` finishes and loses nothing, from whatever state a move was left in.

use ringshard::slot::Slot;

use super::*;

const ONE: Kind = Kind::Ringshard(1);
const FOUR: Kind = Kind::Ringshard(4);

/// One slot's move, in steps named by letters.
struct Move<'a> {
    cluster: &'a Cluster,
    slot: usize,
    keys: Vec<String>,
    source: usize,
    target: usize,
}

impl<'a> Move<'a> {
    /// Writes `count` keys to the slot.
    fn new(cluster: &'a Cluster, slot: usize, source: usize, target: usize, count: usize) -> Move<'a> {
        let tag =
            (0..).map(|tag| format!("{tag}")).find(|tag| Slot::of(tag.as_bytes()).index() == slot).unwrap();
        let keys: Vec<String> = (0..count).map(|number| format!("{{{tag}}}{number}")).collect();
        keys.iter().for_each(|key| _ = cluster[source].run(request!["SET", key, key]));
        Move { cluster, slot, keys, source, target }
    }

    /// `I`mporting, `M`igrating, one `k`ey, `NODE` on the `T`arget, the `S`ource or the `B`ystander, and `STABLE` on
    /// the `s`ource or the `t`arget.
    fn take(&self, steps: &str) {
        let (source, target) = (&self.cluster[self.source], &self.cluster[self.target]);
        let set_slot = |words: &[&str]| request!["CLUSTER", "SETSLOT", self.slot].args(words);
        let mut keys = self.keys.iter();
        for step in steps.chars() {
            match step {
                'I' => target.run(set_slot(&["IMPORTING", &source.id()])),
                'M' => source.run(set_slot(&["MIGRATING", &target.id()])),
                'k' => {
                    source.run(request!["MIGRATE", "127.0.0.1", target.port, keys.next().unwrap(), 0, 60_000])
                }
                'T' => target.run(set_slot(&["NODE", &target.id()])),
                'S' => source.run(set_slot(&["NODE", &target.id()])),
                'B' => self.cluster[3 - self.source - self.target].run(set_slot(&["NODE", &target.id()])),
                's' => source.run(set_slot(&["STABLE"])),
                't' => target.run(set_slot(&["STABLE"])),
                _ => unreachable!(),
            };
        }
    }

    #[track_caller]
    fn assert_intact(&self, context: &str) {
        for key in &self.keys {
            assert_eq!(self.cluster.call(request!["GET", key]), Value::bulk(key), "{context}");
        }
    }
}

fn cli(cluster: &Cluster, command: &str, arguments: &str) -> Finished {
    redis_cli(&format!("--cluster {command} {} {arguments} --cluster-yes", cluster[0].address()))
}

#[track_caller]
fn fix(cluster: &Cluster) {
    let output = cli(cluster, "fix", "").success();
    assert!(!output.contains("replied with error") && !output.contains("can't fix"), "{output}");
    await_clean_check(cluster);
}

#[track_caller]
fn await_clean_check(cluster: &Cluster) {
    cluster.wait_until_settled();
    wait_until("no slot is open", || cluster.nodes.iter().all(|node| !slots_of(node).contains('[')));
    cli(cluster, "check", "").success();
}

/// The first master has all slots but `each` for every other, counted from slot 0.
fn lopsided(kinds: &[Kind], each: usize) -> Cluster {
    let cluster = Cluster::unjoined(kinds.iter().copied());
    for (index, node) in cluster.nodes.iter().enumerate() {
        let range = match index {
            0 => [(kinds.len() - 1) * each, Slot::COUNT - 1],
            _ => [(index - 1) * each, index * each - 1],
        };
        node.run(request!["CLUSTER", "SET-CONFIG-EPOCH", index + 1]);
        node.run(request!["CLUSTER", "ADDSLOTSRANGE"].args(range));
        for earlier in &cluster.nodes[..index] {
            node.run(request!["CLUSTER", "MEET", "127.0.0.1", earlier.port]);
        }
    }
    cluster.wait_until_settled();
    cluster
}

#[test]
fn steps_out_of_order_end_with_one_owner_and_every_key() {
    let spec = |kind| Spec::from(kind).with("cluster-node-timeout 6000");
    for (kinds, sources) in [([FOUR, ONE, ONE], &[0, 2][..]), ([ONE, Kind::Valkey, Kind::Redis], &[0, 1, 2])]
    {
        let cluster = Cluster::of(kinds.map(spec));
        let mut moves = Vec::new();
        for (source, target) in sources.iter().flat_map(|&it| [(it, (it + 1) % 3), (it, (it + 2) % 3)]) {
            let is_ringshard = |index: usize| matches!(kinds[index], Kind::Ringshard(_));
            // Redis does not read Valkey's payloads, and neither takes back a slot that it has given up.
            let orders = match (is_ringshard(source), is_ringshard(target)) {
                (true, _) => {
                    &["B", "S", "BS", "MS", "IS", "Ss", "T", "TB", "IMkS", "IMkBS", "IMkT", "IMkTB"][..]
                }
                (_, true) => &["B", "IS", "IBS", "IMS", "IMT"],
                _ => &[],
            };
            for order in orders {
                let slot = source * Slot::COUNT / 3 + moves.len();
                let slot_move = Move::new(&cluster, slot, source, target, order.matches('k').count());
                slot_move.take(order);
                moves.push((slot_move, format!("{order} from {:?} to {:?}", kinds[source], kinds[target])));
            }
        }
        cluster.wait_until_settled();
        moves.iter().for_each(|(slot_move, context)| slot_move.assert_intact(context));
    }
}

#[test]
fn fix_loses_no_key_of_a_half_moved_slot() {
    let orders =
        ["I", "M", "IM", "IMk", "IMkkk", "IMkkkk", "IMks", "IMkkks", "IMkt", "IMkkkt", "IMkT", "IMkkkT"];
    let cluster = Cluster::of([FOUR, ONE, ONE]).with_replicas([ONE]);
    for (source, target) in [(0, 1), (1, 0)] {
        let first = source * Slot::COUNT / 3;
        let moves =
            (first..).zip(orders).map(|(slot, order)| (Move::new(&cluster, slot, source, target, 4), order));
        let moves: Vec<_> = moves.collect();
        moves.iter().for_each(|(slot_move, order)| slot_move.take(order));
        cluster.wait_until_settled();
        fix(&cluster);
        moves.iter().for_each(|(slot_move, order)| slot_move.assert_intact(order));
    }
}

/// Redis deletes a slot's keys on hearing a new claim, so the tool must reach it first.
#[test]
fn fix_loses_no_key_that_a_redis_source_holds() {
    let cluster = Cluster::of([Kind::Redis, FOUR]);
    let moves: Vec<_> = (0..6).map(|slot| Move::new(&cluster, slot, 0, 1, 4)).collect();
    moves.iter().for_each(|slot_move| slot_move.take("IMkkk"));
    fix(&cluster);
    moves.iter().for_each(|slot_move| slot_move.assert_intact("from Redis"));
}

/// The tool's steps, with the claim heard before the source is told.
#[test]
fn a_source_keeps_its_unmoved_keys_on_hearing_the_targets_claim_even_across_a_restart() {
    let mut cluster = lopsided(&[ONE, FOUR, ONE], 1);
    let slot_move = Move::new(&cluster, 0, 1, 0, 4);
    slot_move.take("IMkkkt");
    let keys = slot_move.keys;
    cluster[0].connect().pipeline([
        "MULTI",
        "CLUSTER DELSLOTS 0",
        "CLUSTER ADDSLOTS 0",
        "CLUSTER BUMPEPOCH",
        "EXEC",
    ]);
    cluster.wait_until_settled();
    cluster[1].run("SAVE");
    cluster[1].kill();
    cluster[1].restart();
    cluster.wait_until_settled();
    cluster[1].connect().check("CLUSTER COUNTKEYSINSLOT 0", "1");
    fix(&cluster);
    cluster[0].connect().check(request!["EXISTS"].args(&keys), "4");
}

#[test]
fn fix_loses_no_key_of_a_masters_last_slot() {
    let cluster = lopsided(&[ONE, FOUR, ONE, ONE], 1);
    let moves = [(0, "IMkkk"), (1, "IMkkkk"), (2, "IMk")].map(|(slot, order)| {
        let slot_move = Move::new(&cluster, slot, slot + 1, 0, 4);
        slot_move.take(order);
        (slot_move, order)
    });
    fix(&cluster);
    moves.iter().for_each(|(slot_move, order)| slot_move.assert_intact(order));
}

#[test]
fn rebalance_empties_several_masters_with_replicas_and_del_node_removes_them() {
    let cluster = lopsided(&[ONE, FOUR, ONE, ONE], 3).with_replicas([ONE; 3]);
    let moves: Vec<_> = (0..9).map(|slot| Move::new(&cluster, slot, 1 + slot / 3, 0, 2)).collect();
    let weights: Vec<_> = (1..4).map(|index| format!("{}=0", cluster[index].id())).collect();
    let output = cli(&cluster, "rebalance", &format!("--cluster-weight {}", weights.join(" "))).success();
    assert_eq!(slots_of(&cluster[0]), "0-16383", "{output}");
    wait_until("all follow the remaining master", || cluster[0].info("connected_slaves") == "6");
    await_clean_check(&cluster);
    moves.iter().for_each(|slot_move| slot_move.assert_intact("after the rebalance"));

    // Only news of an owner is accepted, and only by a node that was a master.
    let refusal = "Please use SETSLOT only with masters";
    cluster[1].connect().fails(request!["CLUSTER", "SETSLOT", 0, "IMPORTING", cluster[0].id()], refusal);
    cluster[1].connect().fails(request!["CLUSTER", "SETSLOT", 0, "NODE", cluster[1].id()], refusal);
    cluster[5].connect().fails(request!["CLUSTER", "SETSLOT", 0, "NODE", cluster[0].id()], refusal);

    for index in [1, 2] {
        cli(&cluster, "del-node", &cluster[index].id()).success();
    }
    cluster.wait_until_settled_among([0, 3, 4, 5, 6]);
    redis_cli(&format!("--cluster add-node {} {}", cluster[1].address(), cluster[0].address())).success();
    cluster.wait_until_settled_among([0, 1, 3, 4, 5, 6]);
    let weights = format!("{}=2047 {}=1", cluster[0].id(), cluster[1].id());
    let arguments =
        format!("--cluster-use-empty-masters --cluster-threshold 0.001 --cluster-weight {weights}");
    cli(&cluster, "rebalance", &arguments).success();
    assert_eq!(slots_of(&cluster[1]), "0-7");
    moves.iter().for_each(|slot_move| slot_move.assert_intact("on the added node"));
}

#[test]
fn create_and_import_fill_a_new_cluster() {
    let (cluster, old) = (Cluster::unjoined([FOUR, ONE, ONE]), Server::redis().start());
    old.run("DEBUG POPULATE 100");
    redis_cli(&format!("--cluster create {} --cluster-yes", cluster.addresses().join(" "))).success();
    cluster.wait_until_settled();
    cli(&cluster, "import", &format!("--cluster-from {}", old.address())).success();
    assert_eq!(cluster.nodes.iter().map(stored_keys).sum::<usize>(), 100);
    assert_eq!(cluster.call("GET key:99"), Value::bulk("value:99"));
}
