//! The replies of `CLUSTER`, against Valkey's.

use super::*;

/// Each is sent to a lone node of each kind. `$ID` stands for the node's id.
const CONVERSATION: &str = "
    GET a
    MGET a b
    CLUSTER KEYSLOT date
    CLUSTER KEYSLOT {msg}.x
    CLUSTER ADDSLOTS 1 1
    CLUSTER ADDSLOTS x
    CLUSTER ADDSLOTS 16384
    CLUSTER ADDSLOTSRANGE 5 1
    CLUSTER ADDSLOTSRANGE 1 2 3
    CLUSTER ADDSLOTSRANGE 0 10 5 20
    CLUSTER DELSLOTS 1
    CLUSTER ADDSLOTSRANGE 0 100 3000 4000
    CLUSTER ADDSLOTS 200 3
    CLUSTER ADDSLOTS 200 101
    CLUSTER DELSLOTSRANGE 10 20
    CLUSTER DELSLOTSRANGE 5 15
    CLUSTER DELSLOTS 0
    GET b
    CLUSTER SLOTS
    CLUSTER NODES
    CLUSTER MYID
    CLUSTER LINKS
    CLUSTER MEET x 1
    CLUSTER MEET 127.0.0.1 x
    CLUSTER MEET 127.0.0.1 99999
    CLUSTER MEET 127.0.0.1 60000
    CLUSTER MEET 127.0.0.1 1 x
    CLUSTER MEET 127.0.0.1 1 2 3
    CLUSTER FORGET x
    CLUSTER FORGET $ID
    CLUSTER REPLICATE x
    CLUSTER REPLICATE $ID
    CLUSTER REPLICAS x
    CLUSTER REPLICAS $ID
    CLUSTER SLAVES $ID
    CLUSTER FAILOVER
    CLUSTER FAILOVER x
    CLUSTER COUNT-FAILURE-REPORTS x
    CLUSTER COUNT-FAILURE-REPORTS $ID
    CLUSTER SET-CONFIG-EPOCH -1
    CLUSTER SET-CONFIG-EPOCH x
    CLUSTER BUMPEPOCH
    CLUSTER BUMPEPOCH
    CLUSTER SET-CONFIG-EPOCH 4
    CLUSTER COUNTKEYSINSLOT -1
    CLUSTER COUNTKEYSINSLOT x
    CLUSTER COUNTKEYSINSLOT 5
    CLUSTER GETKEYSINSLOT 1 -1
    CLUSTER GETKEYSINSLOT 99999 1
    CLUSTER GETKEYSINSLOT 1 5
    CLUSTER SETSLOT 1 IMPORTING $ID
    CLUSTER SETSLOT 500 MIGRATING $ID
    CLUSTER SETSLOT 1 MIGRATING x
    CLUSTER SETSLOT 1 NODE x
    CLUSTER SETSLOT 1 x
    CLUSTER SETSLOT 1 STABLE
    CLUSTER SAVECONFIG
    CLUSTER x
    SWAPDB 0 1
    READONLY
    READWRITE
    ASKING
    CLUSTER FLUSHSLOTS
    CLUSTER SLOTS
    CLUSTER RESET x
    CLUSTER RESET HARD x
    CLUSTER RESET
    CLUSTER NODES";

#[test]
fn a_lone_node_answers_as_valkey_does() {
    let named = |kind: Kind| {
        let spec = Spec::from(kind).with("cluster-announce-ip 127.0.0.1");
        spec.with("cluster-announce-hostname a.example").with("cluster-announce-port 7")
    };
    for (kind, protocol) in [(ONE, 2), (FOUR, 3)] {
        let nodes = Cluster::unjoined([named(kind), named(Kind::Valkey)]).nodes;
        let mut talks: Vec<_> =
            nodes.iter().map(|node| (node.connect(), node.id(), node.port + 10_000)).collect();
        for command in [format!("HELLO {protocol}").as_str()].into_iter().chain(CONVERSATION.trim().lines()) {
            let replies: Vec<String> = (talks.iter_mut())
                .map(|(connection, id, bus_port)| {
                    let reply = connection.call(command.trim().replace("$ID", id));
                    reply.to_string().replace(&*id, "$ID").replace(&format!("@{bus_port}"), "@BUS")
                })
                .collect();
            assert!(command.starts_with("HELLO") || replies[0] == replies[1], "{command}: {replies:#?}");
        }
    }
}

#[test]
fn a_standalone_server_refuses_cluster_commands() {
    let server = Server::ringshard(1).start();
    let mut connection = server.connect();
    for command in
        ["CLUSTER INFO", "CLUSTER MYID", "CLUSTER KEYSLOT a", "CLUSTER MEET x 1", "READONLY", "ASKING"]
    {
        connection.fails(command, "cluster support disabled");
    }
}

#[test]
fn the_views_of_a_mixed_cluster_have_the_same_shape() {
    let cluster = Cluster::of([FOUR, Kind::Redis, Kind::Valkey]);
    let shards = |node: &Server| {
        let mut shards: Vec<String> =
            node.run("CLUSTER SHARDS").items().iter().map(Value::to_string).collect();
        shards.sort();
        shards
    };
    assert_eq!(cluster[0].run("CLUSTER SLOTS"), cluster[2].run("CLUSTER SLOTS"));
    assert_eq!(shards(&cluster[0]), shards(&cluster[1]));
    for field in
        ["slots_assigned", "slots_ok", "slots_pfail", "slots_fail", "known_nodes", "size", "current_epoch"]
    {
        let field = format!("cluster_{field}");
        assert_eq!(cluster_info(&cluster[0], &field), cluster_info(&cluster[1], &field), "{field}");
    }
    let names = |node: &Server| -> Vec<Vec<String>> {
        let links = node.run("CLUSTER LINKS");
        links
            .items()
            .iter()
            .map(|link| link.pairs().iter().map(|(name, _)| name.to_string()).collect())
            .collect()
    };
    wait_until("both have a link to and from each other node", || {
        names(&cluster[0]).len() == 4 && names(&cluster[0]) == names(&cluster[1])
    });
    let shard_id = cluster[0].connect().text("CLUSTER MYSHARDID");
    wait_until("Valkey knows the shard's id", || {
        cluster[2].run("CLUSTER SHARDS").to_string().contains(&shard_id)
    });
}

#[test]
fn keys_are_counted_and_listed_by_slot() {
    for kind in [ONE, FOUR] {
        let cluster = Cluster::of([kind]);
        let mut connection = cluster[0].connect();
        connection.run("MSET {date}1 x {date}2 x {date}3 x");
        connection.run("SET msg x");
        connection.check("CLUSTER COUNTKEYSINSLOT 2022", "3");
        connection.check("CLUSTER GETKEYSINSLOT 6257 10", "['msg']");
        assert_eq!(connection.run("CLUSTER GETKEYSINSLOT 2022 2").items().len(), 2);
        connection.fails("CLUSTER FLUSHSLOTS", "DB must be empty");
        connection.fails("CLUSTER RESET", "containing keys");
        connection.fails("SELECT 1", "not allowed in cluster mode");
    }
}

#[test]
fn changes_work_inside_a_transaction() {
    let cluster = Cluster::of([FOUR]);
    let commands = ["MULTI", "CLUSTER DELSLOTS 5", "CLUSTER ADDSLOTS 5", "CLUSTER BUMPEPOCH", "EXEC"];
    assert_eq!(cluster[0].connect().pipeline(commands)[4].to_string(), "[OK, OK, STILL 1]");
}

#[test]
fn every_node_lists_replicas_in_one_order_and_links_in_pairs() {
    let cluster = Cluster::of([FOUR]).with_replicas([ONE, ONE, ONE]);
    let mut ids: Vec<_> = cluster.nodes.iter().map(Server::id).collect();
    ids[1..].sort();
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    for node in &cluster.nodes {
        let slots = node.run("CLUSTER SLOTS");
        let servers = slots.items()[0].items()[2..].iter().map(|server| text(&server.items()[2]));
        assert_eq!(servers.collect::<Vec<_>>(), ids);
        let shards = node.run("CLUSTER SHARDS");
        let members = shards.items()[0].get("nodes").unwrap().items().iter();
        assert_eq!(members.map(|member| text(member.get("id").unwrap())).collect::<Vec<_>>(), ids);

        let links = wait_for("both links of each peer are up", || {
            Some(node.run("CLUSTER LINKS")).filter(|links| links.items().len() == 6)
        });
        for pair in links.items().chunks(2) {
            let directions: Vec<_> = pair.iter().map(|link| text(link.get("direction").unwrap())).collect();
            assert_eq!(directions, ["to", "from"]);
            assert_eq!(pair[0].get("node"), pair[1].get("node"));
        }
    }
}
