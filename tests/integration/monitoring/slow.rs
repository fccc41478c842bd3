//! `SLOWLOG` and `LATENCY`.

use crate::support::*;

fn logged(client: &mut Connection) -> Vec<String> {
    client.run("SLOWLOG GET -1").items().iter().map(|entry| entry.items()[3].to_string()).collect()
}

#[test]
fn the_slow_log_keeps_the_latest_slow_commands() {
    Server::ringshard(1).with("slowlog-log-slower-than 300000").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.run("CLIENT SETNAME sleeper");
        // Time spent blocked is not time spent running.
        client.pipeline(["BLPOP nothing 0.35", "PING", "MULTI", "DEBUG SLEEP 0.3", "EXEC", "PING"]);
        let log = client.run("SLOWLOG GET");
        let is_sleep = |entry: &&Value| entry.items()[3].to_string() == "['DEBUG', 'SLEEP', '0.3']";
        let entry = log.items().iter().find(is_sleep).unwrap().items();
        assert!(entry[2].as_integer() >= Some(300_000));
        assert!(client.text("CLIENT INFO").contains(&format!(" addr={} ", entry[4].as_str().unwrap())));
        assert_eq!(entry[5].as_str(), Some("sleeper"));
        assert!(!log.to_string().contains("EXEC") && !log.to_string().contains("BLPOP"), "{log}");

        client.run("CONFIG SET slowlog-log-slower-than 0 slowlog-max-len 3");
        (0..8).for_each(|number| drop(client.run(format!("GET key{number}"))));
        assert_eq!(logged(&mut client), ["['GET', 'key7']", "['GET', 'key6']", "['GET', 'key5']"]);
        client.run("CONFIG SET slowlog-log-slower-than -1");
        client.check("SLOWLOG LEN", "3");
        client.check("SLOWLOG RESET", "OK");
        client.check("SLOWLOG GET", "[]");
    });
}

#[test]
fn entries_are_shortened_and_redacted_as_in_valkey() {
    let members: Vec<_> = (0..40).map(|number| number.to_string()).collect();
    let requests = [
        format!("SADD set {}", members.join(" ")),
        format!("SADD set {}", members[..30].join(" ")),
        format!("ECHO {}", "x".repeat(128)),
        format!("ECHO {}", "x".repeat(129)),
        "AUTH someone secret".into(),
        "CONFIG SET masterauth secret".into(),
    ];
    let entries = |server: Server| {
        let mut client = server.connect();
        client.run("SLOWLOG RESET");
        requests.iter().for_each(|request| drop(client.call(request)));
        logged(&mut client)
    };
    let expected = entries(Server::valkey().with("slowlog-log-slower-than 0").start());
    assert!(expected.len() == 7 && !expected.concat().contains("secret"), "{expected:?}");
    let spec = Server::ringshard(1).with("slowlog-log-slower-than 0");
    spec.on_1_and_4_shards(|server| assert_eq!(entries(server), expected));
    check_like_valkey(
        "SLOWLOG GET -2
        SLOWLOG GET x
        SLOWLOG GET 1 2
        SLOWLOG GET 0
        LATENCY LATEST
        LATENCY HISTORY nothing
        LATENCY GRAPH nothing
        LATENCY RESET nothing
        LATENCY HISTOGRAM nothing getdel",
    );
}

#[test]
fn the_latency_monitor_records_spikes() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect_resp3();
        assert!(client.text("LATENCY DOCTOR").contains("is off"));
        client.run("CONFIG SET latency-monitor-threshold 100 slowlog-log-slower-than -1");
        client.run("SLOWLOG RESET");
        client.run("DEBUG SLEEP 0.11");
        let history = client.run("LATENCY HISTORY command");
        assert!(history.items().iter().any(|spike| spike.items()[1].as_integer() >= Some(109)), "{history}");
        assert!(client.run("LATENCY LATEST").to_string().starts_with("[['command', "));
        assert!(client.text("LATENCY GRAPH command").contains("####"));
        assert!(client.text("LATENCY DOCTOR").contains("SLOWLOG GET"));
        client.check("SLOWLOG LEN", "0");
        client.check("LATENCY RESET command other", "1");
        client.check("LATENCY HISTORY command", "[]");

        client.pipeline(["MSET a 1 b 2 c 3 d 4"; 20]);
        let histograms = client.run("LATENCY HISTOGRAM mset DEBUG");
        let buckets = |name| histograms.get(name).unwrap().get("histogram_usec").unwrap().pairs();
        assert_eq!(histograms.get("mset").unwrap().get("calls").unwrap().as_integer(), Some(20));
        assert_eq!(buckets("mset").last().unwrap().1.as_integer(), Some(20));
        assert!(matches!(buckets("debug|sleep")[..], [(limit, _)] if limit.as_integer() >= Some(1 << 17)));
    });
}
