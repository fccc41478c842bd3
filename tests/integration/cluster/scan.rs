//! `CLUSTERSCAN`.

use super::*;

/// One step, sent where the cursor leads. Returns the next cursor.
fn step(cluster: &Cluster, cursor: &str, options: &str, found: &mut Vec<String>) -> String {
    let reply = cluster.call(request!["CLUSTERSCAN", cursor].args(options.split_whitespace()));
    let [next, keys] = reply.items() else { panic!("{reply}") };
    found.extend(keys.items().iter().map(|key| key.as_str().unwrap().to_owned()));
    next.as_str().unwrap().to_owned()
}

fn finish(cluster: &Cluster, mut cursor: String, options: &str, mut found: Vec<String>) -> Vec<String> {
    loop {
        cursor = step(cluster, &cursor, options, &mut found);
        if cursor == "0" {
            found.sort();
            return found;
        }
    }
}

fn scan(cluster: &Cluster, options: &str) -> Vec<String> {
    finish(cluster, "0".into(), options, Vec::new())
}

fn fill(cluster: &Cluster, prefix: &str, count: usize) -> Vec<String> {
    let mut keys: Vec<_> = (0..count).map(|number| format!("{prefix}{number}")).collect();
    let mut client = cluster.client();
    keys.iter().for_each(|key| assert!(client.call(&request!["SET", key, 1]).unwrap().is_ok()));
    keys.sort();
    keys
}

#[test]
fn a_scan_lists_each_key_of_a_mixed_cluster_once() {
    let cluster = Cluster::of([FOUR, Kind::Valkey, ONE]);
    let (spread, tagged) = (fill(&cluster, "key:", 300), fill(&cluster, "{b}", 200));
    cluster.call("RPUSH zlist x");
    let all = [&spread[..], &["zlist".to_owned()], &tagged].concat();
    assert_eq!(scan(&cluster, "COUNT 30"), all);
    assert_eq!(scan(&cluster, "COUNT 10000"), all);
    assert_eq!(scan(&cluster, "MATCH key:* COUNT 100"), spread);
    assert_eq!(scan(&cluster, "TYPE list COUNT 100"), ["zlist"]);
    assert_eq!(scan(&cluster, "MATCH {b}* COUNT 20"), tagged);
    assert_eq!(scan(&cluster, "SLOT 3300 MATCH *b*"), tagged);
    cluster[2].connect().fails("CLUSTERSCAN 0-{b}-0", "MOVED 3300");
}

#[test]
fn cursors_and_errors_are_valkeys() {
    let clusters = [Kind::Valkey, ONE, FOUR].map(|kind| Cluster::of([kind]));
    clusters.iter().for_each(|cluster| drop(cluster.call("SET b 1")));
    let requests = "0|0 SLOT 3300|0 SLOT 16383|0 SLOT 8001|0 MATCH {b}*|0 MATCH b|0 MATCH {b}* SLOT 4|0 SLOT 16384|\
        0 SLOT x|0 SLOT 1 SLOT 2|0 COUNT 0|0 COUNT x|0 TYPE none|0 MATCH|0 SLOT|0 other|x|1|00|0-{b}|0-{b}-|0-{b}-x|\
        0-{b}--1|0-{06S}-0|0-{06S}-0 MATCH {b}*|0-{06S}-0 MATCH {b}* SLOT 0|0-{a}-0 MATCH {b}*|0-{b}-0 SLOT 3300|\
        0-{b}-0 SLOT 3301|other-{b}-4000000000|0-{c}-0|0-{b}-0 TYPE list";
    for request in requests.split('|').map(|arguments| format!("CLUSTERSCAN {arguments}")) {
        let expected = clusters[0][0].call(&request);
        clusters[1..].iter().for_each(|cluster| assert_eq!(cluster[0].call(&request), expected, "{request}"));
    }
    Server::ringshard(1).start().connect().fails("CLUSTERSCAN 0", "cluster support disabled");
}

#[test]
fn no_key_is_missed_while_its_slot_moves() {
    let cluster = Cluster::of([FOUR, ONE]);
    let (keys, mut found) = (fill(&cluster, "{b}", 200), Vec::new());
    let migrate = |keys: &[String]| {
        cluster[0].run(request!["MIGRATE", "127.0.0.1", cluster[1].port, "", 0, 60_000, "KEYS"].args(keys))
    };
    let before = step(&cluster, "0-{b}-0", "", &mut found);
    cluster[1].run(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()));
    cluster[0].run(format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()));
    migrate(&keys[..100]);
    assert_eq!(scan(&cluster, ""), keys);

    migrate(&keys[100..]);
    [1, 0]
        .iter()
        .for_each(|&node| drop(cluster[node].run(format!("CLUSTER SETSLOT 3300 NODE {}", cluster[1].id()))));
    let mut found = finish(&cluster, before, "", found);
    found.dedup();
    assert_eq!(found, keys);
}
