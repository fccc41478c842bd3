//! `SENTINEL`, `INFO` and `ROLE` beside a Redis Sentinel and a Valkey Sentinel that watch the same servers.

use super::*;

/// Replaces what differs between two sentinels that agree: ages, ids, offsets, and each other's ports.
fn shape(value: &Value) -> Value {
    const VARYING: [&str; 9] =
        ["last-", "-time", "info-refresh", "link-pending", "offset", "runid", "name", "port", "hello"];
    let is_varying = |name: &Value| VARYING.iter().any(|part| name.as_str().unwrap().contains(part));
    match value {
        Value::Array(items) => Value::Array(items.iter().map(shape).collect()),
        Value::Map(pairs) => {
            let kept = |(name, value): &(Value, Value)| match value {
                Value::Bulk(_) if is_varying(name) => (name.clone(), Value::Null),
                _ => (name.clone(), value.clone()),
            };
            Value::Map(pairs.iter().map(kept).collect())
        }
        other => other.clone(),
    }
}

#[test]
fn reports_have_redis_s_fields_in_its_order() {
    let deployment = Deployment::start(&[Kind::Redis; 2], &[RINGSHARD, Kind::Redis]);
    let [mut ours, mut theirs] = [0, 1].map(|index| deployment.sentinels[index].connect_resp3());
    for command in
        ["MASTERS", "MASTER m", "REPLICAS m", "SLAVES m", "SENTINELS m", "DEBUG", "PENDING-SCRIPTS"]
    {
        let command = format!("SENTINEL {command}");
        assert_eq!(shape(&ours.run(&command)), shape(&theirs.run(&command)), "{command}");
    }
    for command in ["ROLE", "SENTINEL CKQUORUM m", "SENTINEL GET-MASTER-ADDR-BY-NAME x"] {
        assert_eq!(ours.run(command), theirs.run(command), "{command}");
    }
    assert_eq!(ours.text("INFO sentinel"), theirs.text("INFO sentinel"));
    assert_eq!(field(&ours.run("HELLO 3"), "mode"), "sentinel");
    assert_eq!(ours.run("INFO").info_field("redis_mode"), Some("sentinel"));
    let sections = |info: String| info.lines().filter(|line| line.starts_with('#')).collect::<String>();
    assert_eq!(sections(ours.text("INFO")), sections(theirs.text("INFO")));

    let cache = ours.run("SENTINEL INFO-CACHE m unknown");
    let [name, servers] = cache.items() else { panic!("{cache}") };
    let roles: Vec<_> = servers.items().iter().map(|entry| entry.items()[1].info_field("role")).collect();
    assert_eq!((name.as_str(), roles), (Some("m"), vec![Some("master"), Some("slave")]));
}

#[test]
fn replies_and_errors_are_valkey_s() {
    let master = Server::redis().start();
    let (port, candidate, rival) = (master.port, "a".repeat(40), "b".repeat(40));
    let script = format!(
        "SENTINEL MONITOR m 127.0.0.1 {port} 2
         SENTINEL MONITOR m 127.0.0.1 {port} 2
         SENTINEL MONITOR n localhost {port} 2
         SENTINEL MONITOR n 127.0.0.1 x 2
         SENTINEL MONITOR n 127.0.0.1 70000 2
         SENTINEL MONITOR n 127.0.0.1 {port} 0
         SENTINEL MONITOR n 127.0.0.1 {port} x
         SENTINEL GET-MASTER-ADDR-BY-NAME m
         SENTINEL GET-MASTER-ADDR-BY-NAME n
         SENTINEL MASTER n
         SENTINEL MASTER
         SENTINEL REPLICAS m
         SENTINEL NOTHING
         SENTINEL CKQUORUM m
         SENTINEL FAILOVER m
         SENTINEL FAILOVER n
         SENTINEL SET m quorum 1 parallel-syncs 2 rename-command CONFIG other
         SENTINEL CKQUORUM m
         SENTINEL SET m quorum 0
         SENTINEL SET m failover-timeout soon
         SENTINEL SET m nothing 1
         SENTINEL SET m rename-command CONFIG
         SENTINEL SET m notification-script /bin/true
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 5 *
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 5 {candidate}
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 5 {rival}
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 6 {rival}
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.2 {port} 7 {rival}
         SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 x 7 *
         SENTINEL CONFIG SET announce-port 5 sentinel-user me loglevel warning
         SENTINEL CONFIG GET *
         SENTINEL CONFIG GET announce-p* announce-port
         SENTINEL CONFIG SET announce-port 6 nothing 1
         SENTINEL CONFIG SET announce-port 6 announce-port 7
         SENTINEL CONFIG SET announce-port 6 announce-ip
         SENTINEL CONFIG SET resolve-hostnames maybe
         SENTINEL CONFIG SET loglevel loud
         SENTINEL CONFIG GET announce-port
         SENTINEL CONFIG NOTHING a
         SENTINEL DEBUG nothing 1
         SENTINEL DEBUG ping-period 0
         SENTINEL SIMULATE-FAILURE help
         SENTINEL SIMULATE-FAILURE nothing
         SENTINEL FLUSHCONFIG
         SENTINEL RESET n*
         SENTINEL RESET [m]
         ROLE
         PUBLISH news text
         PUBLISH __sentinel__:hello garbled
         GET key
         CONFIG GET port
         SENTINEL REMOVE m
         SENTINEL REMOVE m
         SENTINEL MASTERS"
    );
    for protocol in [2, 3] {
        // One after the other, or they could meet through the master and count each other.
        let [ours, theirs] = [RINGSHARD, Kind::Valkey].map(|kind| {
            let sentinel = Spec::from(kind).sentinel("").start();
            let mut connection = sentinel.connect();
            connection.run(request!["HELLO", protocol]);
            script.lines().map(|line| connection.call(line)).collect::<Vec<_>>()
        });
        for (line, (ours, theirs)) in script.lines().zip(ours.iter().zip(theirs)) {
            let theirs = format!("{theirs:?}").replace("primary", "master");
            assert_eq!(format!("{ours:?}"), theirs, "{}", line.trim());
        }
    }
}

#[test]
fn offers_the_commands_of_a_redis_sentinel_and_no_others() {
    let [ours, theirs] = [RINGSHARD, Kind::Redis].map(|kind| {
        let listed = Spec::from(kind).sentinel("").start().run("COMMAND LIST");
        let names = listed.items().iter().map(|name| name.as_str().unwrap().to_owned());
        let mut names: Vec<_> =
            names.filter(|name| !name.contains('|') || name.starts_with("sentinel")).collect();
        // Valkey's other spellings of the same subcommands.
        names.retain(|name| !name.contains("primar"));
        names.sort();
        names
    });
    assert_eq!(ours, theirs);
    Server::ringshard(1).start().connect().fails("SENTINEL MASTERS", "unknown command");
}

#[test]
fn a_simulated_crash_stops_the_leader() {
    let mut deployment = Deployment::start(&[Kind::Redis; 2], &[RINGSHARD]);
    let sentinel = &mut deployment.sentinels[0];
    sentinel.run("SENTINEL SIMULATE-FAILURE crash-after-election");
    let mut connection = sentinel.connect();
    connection.send("SENTINEL FAILOVER m");
    assert_eq!(sentinel.finish().status.code(), Some(99));
    assert_eq!(deployment.servers[1].info("role"), "slave");
}

#[test]
fn valkeys_primary_spellings_answer_as_the_master_ones_do() {
    let master = Server::redis().start();
    let file = format!("sentinel monitor m 127.0.0.1 {} 2\n", master.port);
    let sentinel = Server::ringshard(1).sentinel(&file).start();
    let mut client = sentinel.connect_resp3();
    let address = format!("['127.0.0.1', '{}']", master.port);
    client.check("SENTINEL GET-PRIMARY-ADDR-BY-NAME m", &address);
    assert_eq!(field(&client.run("SENTINEL PRIMARY m"), "name"), "m");
    assert_eq!(field(&client.run("SENTINEL PRIMARIES").items()[0], "name"), "m");
    client.fails("SENTINEL PRIMARY other", "No such master");
    let candidate = "a".repeat(40);
    let vote = format!("SENTINEL IS-PRIMARY-DOWN-BY-ADDR 127.0.0.1 {} 7 {candidate}", master.port);
    client.check(vote, &format!("[0, '{candidate}', 7]"));
    client.check("SENTINEL SET m primary-reboot-down-after-period 5", "OK");
}
