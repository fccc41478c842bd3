//! `port-per-core`: what clients are told, and what they find at each port.

use std::collections::{BTreeMap, BTreeSet};

use ringshard::slot::Slot;

use crate::support::*;

pub fn with_core_ports(shards: usize) -> Spec {
    Server::ringshard(shards).with("port-per-core yes")
}

pub fn ports_of(server: &Server) -> Vec<i64> {
    let cores = server.run("CORES LIST");
    cores.items().iter().map(|core| core.get("port").unwrap().as_integer().unwrap()).collect()
}

fn connect(port: i64) -> Connection {
    Connection::open(&format!("127.0.0.1:{port}"))
}

/// For each slot, the ports of its master and its replicas.
type Table = BTreeMap<i64, Vec<i64>>;

fn table_by_slots(server: &Server) -> Table {
    let mut table = Table::new();
    for range in server.run("CLUSTER SLOTS").items() {
        let [first, last, servers @ ..] = range.items() else { panic!("{range}") };
        let ports: Vec<_> = servers.iter().map(|server| server.items()[1].as_integer().unwrap()).collect();
        table
            .extend((first.as_integer().unwrap()..=last.as_integer().unwrap()).map(|it| (it, ports.clone())));
    }
    table
}

fn table_by_shards(server: &Server) -> Table {
    let mut table = Table::new();
    for shard in server.run("CLUSTER SHARDS").items() {
        let nodes = shard.get("nodes").unwrap().items();
        let ports: Vec<_> =
            nodes.iter().map(|node| node.get("port").unwrap().as_integer().unwrap()).collect();
        for (first, last) in shard.get("slots").unwrap().pairs() {
            table.extend(
                (first.as_integer().unwrap()..=last.as_integer().unwrap()).map(|it| (it, ports.clone())),
            );
        }
    }
    table
}

#[test]
fn every_ringshard_node_points_at_the_core_that_has_the_slot() {
    let masters = [with_core_ports(4), Server::ringshard(2), Server::valkey()];
    let cluster = Cluster::of(masters).with_replicas([with_core_ports(3)]);
    let ports = [0, 3].map(|node| ports_of(&cluster[node]));
    for node in [0, 1, 3] {
        let is_complete = || table_by_slots(&cluster[node])[&0] == [ports[0][0], ports[1][0]];
        wait_until("the node knows the cores' ports", is_complete);
        let table = table_by_slots(&cluster[node]);
        assert!(table.len() == Slot::COUNT && table == table_by_shards(&cluster[node]));
        assert_eq!(table[&16_383], [i64::from(cluster[2].port)]);
        for slot in (0..5000).step_by(211) {
            let core = |node: usize| cluster[node].run(request!["CORES", "OF", slot]).as_integer().unwrap();
            assert_eq!(table[&slot], [ports[0][core(0) as usize], ports[1][core(3) as usize]], "{slot}");
        }
    }

    // The slot of "date" is 2022, which is on the third of four cores.
    cluster[1].connect().check("GET date", &format!("-MOVED 2022 127.0.0.1:{}", ports[0][2]));
    cluster[2].connect().check("GET date", &format!("-MOVED 2022 {}", cluster[0].address()));
    assert!(cluster[1].connect().text("CLUSTER NODES").contains(&format!("{}@", cluster[0].address())));
    connect(ports[0][2]).check("SET date 1", "OK");
    assert_eq!(cluster[0].info("total_forwarded_commands"), "0");
    connect(ports[0][0]).check("GET date", "'1'");
    assert_eq!(cluster[0].info("total_forwarded_commands"), "1");
    cluster[0].connect().fails("CORES MOVE 0 2022", "port-per-core");
}

#[test]
fn what_clients_ask_every_master_adds_up() {
    for shards in [1, 4] {
        let strict = with_core_ports(shards).with("appendonly yes").with("propagation-error-behavior panic");
        let cluster = Cluster::of([strict]);
        let keys: BTreeSet<_> = (0..500).map(|number| format!("key{number}")).collect();
        cluster[0].connect().pipeline(keys.iter().map(|key| request!["SET", key, 1]));
        let texts = |reply: &Value| reply.items().iter().map(|it| it.as_str().unwrap().to_owned()).collect();
        let mut all = Vec::new();
        let mut cores: Vec<_> = ports_of(&cluster[0]).into_iter().map(connect).collect();
        for core in &mut cores {
            core.run("RESET");
            let (own, mut scanned, mut cursor): (Vec<_>, _, _) =
                (texts(&core.run("KEYS *")), Vec::new(), None);
            while cursor.as_deref() != Some("0") {
                let reply = core.run(request!["SCAN", cursor.unwrap_or("0".into())]);
                cursor = reply.items()[0].as_str().map(String::from);
                scanned.extend(texts(&reply.items()[1]));
            }
            assert_eq!(scanned, own);
            assert_eq!(core.integer("DBSIZE"), own.len() as i64);
            assert!(own.contains(&core.text("RANDOMKEY")));
            core.check(request!["EVAL", "return redis.call('DBSIZE')", 0], "500");
            all.extend(own);
        }
        all.sort();
        assert!(all.iter().eq(&keys));
        cluster[0].connect().check("DBSIZE", "500");

        let library = |reply: u8| {
            format!("#!lua name=lib\nredis.register_function('f', function() return {reply} end)")
        };
        cores.iter_mut().for_each(|core| core.check(request!["FUNCTION", "LOAD", library(1)], "'lib'"));
        cores[0].fails(request!["FUNCTION", "LOAD", library(2)], "already exists");
        cores.iter_mut().for_each(|core| core.check("FUNCTION DELETE lib", "OK"));
        cluster[0].connect().fails("FUNCTION DELETE lib", "not found");
        cluster[0].run("DEBUG LOADAOF");
    }
}

#[test]
fn the_ports_can_be_fixed_and_a_bad_choice_stops_start_up() {
    let ports = Ports::reserve(3);
    let spec = with_core_ports(3).with(&format!("first-core-port {}", ports.first()));
    let clustered = spec.clone().with("cluster-enabled yes");
    let server = clustered.start();
    assert!(ports_of(&server).into_iter().eq(ports.all().map(i64::from)));

    clustered.spawn().finish().failure("--first-core-port");
    clustered.with("first-core-port 65535").spawn().finish().failure("no room for 3 ports");
    spec.spawn().finish().failure("port-per-core needs cluster-enabled");
}
