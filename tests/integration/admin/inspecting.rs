//! `status`, `check`, and what all subcommands share: asking, passwords and bad arguments.

use serde_json::json;

use super::*;

#[test]
fn status_shows_the_tree_the_map_and_what_is_down() {
    let mut cluster = Cluster::of([RINGSHARD, Kind::Redis]).with_replicas([Kind::Valkey]);
    cluster.call("SET date 1");
    cluster[2].connect().eventually("DBSIZE", "1");
    let text = admin(&cluster, "status @1").success();
    let lines: Vec<_> = text.lines().collect();
    assert!(lines[1].starts_with('A') && lines[1].ends_with("8192 slots (0-8191)"), "{text}");
    assert!(
        lines[2].starts_with(&format!("└─  {}", cluster[2].address())) && lines[2].contains("lag"),
        "{text}"
    );
    assert!(lines[3].contains("Redis 7.0"), "{text}");
    assert_eq!(lines[5], format!("0 [{}{}] 16383", "A".repeat(32), "B".repeat(32)));

    let shard = &admin_json(&cluster, "status @2")["masters"][0];
    assert_eq!(
        (&shard["id"], &shard["slots"], &shard["keys"]),
        (&json!(cluster[0].id()), &json!([[0, 8191]]), &json!(1))
    );
    assert!(
        shard["memory_bytes"].as_u64() > Some(0) && shard["replicas"][0]["lag_bytes"].is_u64(),
        "{shard}"
    );
    let check = admin_json(&cluster, "check @0");
    assert!(check["warnings"][0].as_str().unwrap().ends_with("has no replica"), "{check}");

    let mut watch = Process::spawn(&mut command(&cluster, "status @2 --watch=0.2"));
    watch.wait_for_output("lag");
    cluster[2].kill();
    watch.wait_for_output("is unreachable");
    admin(&cluster, "check @0").failure("is unreachable");
}

#[test]
fn nothing_changes_without_consent() {
    let cluster = Cluster::unjoined([RINGSHARD]);
    let answer = |answer| {
        let mut tool = Process::spawn(&mut command(&cluster, "create @0"));
        tool.wait_for_output("Go ahead?");
        tool.type_in(answer);
        tool.finish()
    };
    assert!(admin(&cluster, "create @0 --dry-run --yes").success().contains("give 16384 slots (0-16383)"));
    admin(&cluster, "create @0").failure("--yes");
    answer("\n").failure("declined");
    assert_eq!(slots_of(&cluster[0]), "");
    answer("yes\n").success();
    assert_eq!(slots_of(&cluster[0]), "0-16383");
}

#[test]
fn passwords_and_users_reach_the_nodes_and_their_migrations() {
    let locked =
        |kind: Kind| Spec::from(kind).with("requirepass sesame").with("user operator on >secret ~* +@all");
    let cluster = Cluster::unjoined([locked(RINGSHARD), locked(Kind::Valkey)]);
    admin(&cluster, "create @0 @1 --yes").failure("NOAUTH");
    admin(&cluster, "create @0 @1 --yes --password wrong").failure("WRONGPASS");
    run(command(&cluster, "create @0 @1 --yes").env("RINGSHARD_PASSWORD", "sesame")).success();
    let [mut first, mut second] = [0, 1].map(|node| cluster[node].connect());
    first.pipeline(["AUTH sesame", "SET date 1", "SET msg 2"]);
    admin(&cluster, "reshard @0 --to @1 --range 2022 --key-by-key --yes --password sesame").success();
    admin(&cluster, "reshard @0 --to @1 --range 6257 --key-by-key --yes --user operator --password secret")
        .success();
    second.run("AUTH sesame");
    second.check("DBSIZE", "2");
}

#[test]
fn mistakes_are_named() {
    let mut cluster = Cluster::of([RINGSHARD, RINGSHARD]);
    cluster.nodes.push(Server::valkey().start());
    let closed = Ports::reserve(1);
    for (arguments, complaint) in [
        ("check nonsense", "HOST:PORT"),
        (&format!("check 127.0.0.1:{}", closed.first()), "cannot connect"),
        ("check @2", "not in cluster mode"),
        ("check @0 --cacert missing.pem", "missing.pem"),
        ("reshard @0 --to zz --slots 1", "zz is not the address"),
        ("reshard @0 --to @1 --slots 8193", "the sources have only 8192"),
        ("reshard @0 --to @1 --from @1 --slots 1", "both source and target"),
        ("reshard @0 --to @1 --range 16384", "from 0 to 16383"),
        ("rebalance @0 --weight @0=0,@1=0", "a weight above 0"),
        ("rebalance @0 --weight @0=nan", "a weight is a number"),
        ("failover @0", "without a replica"),
        ("failover abc", "--cluster"),
        ("replace @0 @0", "itself"),
        ("create @0 @0", "already belongs to a cluster"),
        ("create @0 --replicas 1", "needs 2 nodes"),
    ] {
        admin(&cluster, arguments).failure(complaint);
    }
    let report: Json =
        serde_json::from_str(&admin(&cluster, "failover @0 --json").failure("replica")).unwrap();
    assert_eq!(report["ok"], false);
}

#[test]
fn completions_are_valid_shell() {
    let script = run(ringshard().args(["completions", "bash"])).success();
    assert!(script.contains("--abandon-unreachable"));
    run(Command::new("bash").args(["-n", "-c", &script])).success();
}
