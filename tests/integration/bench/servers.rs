//! What the tool reports is what real servers and clusters were sent.

use std::fs;

use super::{bench, measure, measure_faults};
use crate::support::*;

fn on_each_kind(test: impl Fn(&Server)) {
    on_1_and_4_shards(|server| test(&server));
    test(&Server::valkey().start());
}

fn calls(server: &Server, command: &str) -> u64 {
    let statistics = server.run("INFO commandstats");
    let line = statistics.info_field(&format!("cmdstat_{command}")).unwrap_or("calls=0");
    line.split(['=', ',']).nth(1).unwrap().parse().unwrap()
}

#[test]
fn the_server_gets_exactly_the_requests_that_are_reported() {
    on_each_kind(|server| {
        let address = server.address();
        assert_eq!(measure(&address, "-x get -n 10 -c 3")["misses"], 10);
        let report = measure(&address, "--fill -k 500 -x 3:get -x set -n 2001 -c 7 -P 16 --threads 2");
        assert_eq!((&report["requests"], &report["misses"]), (&2001.into(), &0.into()));
        assert_eq!(server.connect().integer("DBSIZE"), 500);
        let (gets, sets) = (calls(server, "get") - 10, calls(server, "set") - 500);
        assert!(gets + sets == 2001 && (400..600).contains(&sets), "{gets} and {sets}");

        let report = measure(&address, "-x 'INCR total => integer' --rate 1000 -s 0.2 -c 4 --threads 2");
        assert_eq!(report["requests"], 200);
        server.connect().check("GET total", "'200'");
        let report = measure(&address, "-x 'INCR timed => integer' -s 0.05 -c 2 -P 3");
        assert_eq!(server.run("GET timed").as_str(), Some(&*report["requests"].to_string()));
        measure(&address, "-x 'INCR warmed' --rate 1000 --warmup 0.05 -n 10 -c 2");
        server.connect().check("GET warmed", "'60'");
    });
}

#[test]
fn every_named_command_gets_the_reply_it_expects() {
    let names = "get set setex del incr hset hget lpush rpop lrange sadd sismember zadd zscore zrange ping";
    let mix: String = names.split(' ').map(|name| format!(" -x {name}")).collect();
    on_each_kind(|server| {
        let report = measure(&server.address(), &format!("-k 20 --distribution zipf -n 1500 -c 4 -P 8{mix}"));
        assert!(report["misses"].as_u64().unwrap() < 300, "{report}");
        assert!(["rpop", "zrange", "hget"].iter().all(|command| calls(server, command) > 0));
    });
}

#[test]
fn values_of_any_size_arrive_whole_and_a_changed_one_is_noticed() {
    on_each_kind(|server| {
        for size in [0, 5, 20_000, 1 << 20] {
            measure(&server.address(), &format!("--fill -k 3 -d {size} -n 24 -c 2 -P 6"));
            assert_eq!(server.connect().integer("STRLEN key:000000000002"), size);
        }
        server.run("SETRANGE key:000000000001 1000000 !");
        let reading = "-x get -k 3 --distribution sequential -d 1048576 -n 6 -c 2";
        assert_eq!(measure_faults(&server.address(), reading, "not the key's value")["wrong_replies"], 2);
        measure(&server.address(), &format!("{reading} --no-check"));
    });
}

#[test]
fn more_connections_than_the_ring_has_entries_or_buffers_are_all_served() {
    let server = Server::valkey().start();
    let report = measure(&server.address(), "--fill -k 100 -x get -c 1500 -n 4500");
    assert_eq!((&report["requests"], calls(&server, "get")), (&4500.into(), 4500));
    assert!(server.info("total_connections_received").parse::<u32>().unwrap() > 1500);
}

#[test]
fn a_password_and_a_unix_socket_are_used() {
    let server = Server::ringshard(1).with("requirepass secret").with("unixsocket s.sock").start();
    bench(&format!("{} -n 1", server.address())).failure("NOAUTH");
    bench(&format!("{} -n 1 --password guess", server.address())).failure("WRONGPASS");
    let socket = server.path("s.sock").display().to_string();
    assert_eq!(measure(&socket, "-n 50 -c 2 --user default --password secret")["requests"], 50);
}

#[test]
fn requests_go_straight_to_their_slots_and_follow_a_slot_that_is_moving() {
    let cluster = Cluster::of([Kind::Ringshard(1), Kind::Ringshard(4), Kind::Valkey]);
    let report = measure(&cluster[0].address(), "--fill -k 300 -x get -x ping -n 900 -c 3 -P 8");
    assert_eq!((&report["redirections"], &report["misses"]), (&0.into(), &0.into()));
    let sizes = [0, 1, 2].map(|node| cluster[node].connect().integer("DBSIZE"));
    assert!(sizes.iter().sum::<i64>() == 300 && !sizes.contains(&0), "{sizes:?}");

    // The slot of {b} is the first node's.
    let slot = cluster[0].connect().integer("CLUSTER KEYSLOT b");
    cluster[1].run(request!["CLUSTER", "SETSLOT", slot, "IMPORTING", cluster[0].id()]);
    cluster[0].run(request!["CLUSTER", "SETSLOT", slot, "MIGRATING", cluster[1].id()]);
    let arguments = "-x 'SET {b}new<key> <value> => ok' --distribution sequential -n 40 -c 2 -P 4";
    let report = measure(&cluster[0].address(), arguments);
    assert_eq!((&report["requests"], &report["redirections"]), (&40.into(), &40.into()));
    assert_eq!(cluster[1].connect().integer("DBSIZE"), sizes[1] + 40);
}

#[test]
fn a_node_with_a_port_for_each_core_has_nothing_to_forward() {
    let cluster = Cluster::of([Server::ringshard(4).with("port-per-core yes")]);
    let report = measure(&cluster[0].address(), "--fill -k 200 -n 600 -c 2 -P 8");
    assert_eq!((&report["redirections"], &report["misses"]), (&0.into(), &0.into()));
    assert_eq!(cluster[0].info("total_forwarded_commands"), "0");
}

#[test]
fn servers_stand_side_by_side_in_the_table_and_the_chart() {
    let (ours, theirs) = (Server::ringshard(1).start(), Server::valkey().start());
    let chart = ours.path("latency.svg");
    let servers = format!("a<b>={} {}", ours.address(), theirs.address());
    let finished = bench(&format!("{servers} -n 200 -c 2 --svg {}", chart.display()));
    assert!(!finished.stderr.contains('['), "a bar without a terminal: {}", finished.stderr);
    let table = finished.success();
    let rows: Vec<Vec<_>> = table.lines().map(|line| line.split_whitespace().collect()).collect();
    assert_eq!(rows[..2], [vec!["a<b>", &theirs.address()], vec!["requests", "200", "200"]]);
    let count =
        "import sys, xml.dom.minidom as m; print(len(m.parse(sys.argv[1]).getElementsByTagName('polyline')))";
    assert_eq!(run(python().args(["-c", count]).arg(&chart)).success(), "4\n");
    assert!(fs::read_to_string(chart).unwrap().contains("a&lt;b&gt;"));
}

#[test]
fn bad_arguments_are_refused_with_their_cause() {
    let closed = Ports::reserve(1);
    for (arguments, complaint) in [
        ("", "cannot connect"),
        ("--threads 3", "cannot connect"),
        ("-x 'GET <kye>'", "a placeholder is"),
        ("--distribution zipf:nan", "an exponent from 0 to 10"),
        ("-k 0", "--keys"),
        ("-s 1 -n 1", "cannot be used with"),
        ("--svg /dev/null/chart.svg", "cannot write the chart"),
        ("--cacert missing.pem", "missing.pem"),
    ] {
        bench(&format!("127.0.0.1:{} {arguments}", closed.first())).failure(complaint);
    }
    bench("nonsense").failure("HOST:PORT");
}
