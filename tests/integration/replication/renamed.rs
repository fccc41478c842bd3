//! `rename-command` hides commands from clients, and not from the replication stream, the AOF or migrations.

use super::classic::Tap;
use super::*;

/// `UNLINK` takes the name that `LPUSH` had, so a node that mistook one for the other would lose a key.
const RENAMES: &str = "rename-command DEL erase\nrename-command LPUSH push\nrename-command UNLINK lpush\n\
    rename-command PEXPIREAT ''\nrename-command SELECT use\nrename-command MULTI begin\nrename-command EXEC commit\n\
    rename-command XGROUP group\nrename-command PUBLISH tell\n";

/// Returns once a key has expired.
fn write_by_new_names(server: &Server) {
    let mut client = server.connect();
    let writes = ["use 3", "MSET a 1 b 2 c 3 d 4", "erase a b", "begin", "lpush c", "push list 1", "commit"];
    let more = ["group CREATE stream g 0 MKSTREAM", "EXPIRE d 100000", "SET brief 1 PX 1", "tell news 1"];
    for reply in client.pipeline([&writes[..], &more].concat()) {
        assert_eq!(reply.as_error(), None);
    }
    client.eventually("GET brief", "nil");
}

#[track_caller]
fn assert_has_those_writes(server: &Server) {
    assert!(server.info("db3").starts_with("keys=3,expires=1,"), "{}", server.info("db3"));
}

#[test]
fn the_stream_and_the_aof_have_the_usual_names() {
    node(1).config(RENAMES).with("appendonly yes").on_1_and_4_shards(|mut master| {
        let (plain, redis) = (replica_of(&master, node(2)), replica_of(&master, Server::redis()));
        let mut tap = Tap::of(&master);
        master.connect().pipeline(["push k 1", "erase k"]);
        assert_eq!([(); 3].map(|()| tap.command()), ["SELECT 0", "LPUSH K 1", "DEL K"]);
        write_by_new_names(&master);
        for replica in [&plain, &redis] {
            wait_until_caught_up(&master, replica);
            assert_has_those_writes(replica);
        }
        assert_syncs(&master, 3, 0);
        assert!(master.run("group HELP").to_string().contains("CREATECONSUMER"));

        master.terminate().success();
        for renames in [RENAMES, ""] {
            std::fs::write(master.path("server.conf"), renames).unwrap();
            master.restart();
            assert_has_those_writes(&master);
        }
    });
}

#[test]
fn a_replica_follows_whatever_it_hides_from_its_clients() {
    let handshake = "rename-command PING ''\nrename-command REPLCONF tune\nrename-command PSYNC follow\n";
    let both = format!("{RENAMES}{handshake}");
    for shards in [1, 4] {
        let master = node(5 - shards).config(&both).start();
        let replica = replica_of(&master, node(shards).config(&both));
        write_by_new_names(&master);
        let mut client = master.connect();
        client.run("SET acknowledged 1");
        client.check("WAIT 1 0", "1");
        assert_has_those_writes(&replica);
        assert_syncs(&master, 1, 0);
        replica.connect().fails("DEL d", "unknown command");
    }
    // Redis passes on the names that its clients used.
    let renames = "rename-command DEL erase\n";
    let master = Server::redis().config(renames).start();
    let replica = replica_of(&master, node(4).config(renames));
    master.connect().pipeline(["MSET a 1 b 2", "erase a", "PEXPIRE b 1", "SET last 1"]);
    replica.connect().eventually("KEYS *", "['last']");
    replica.connect().eventually("DBSIZE", "1");
    assert_syncs(&master, 1, 0);
}

#[test]
fn posing_as_a_replica_reveals_no_hidden_command() {
    let master = node(1).config(RENAMES).start();
    master.run("SET k 1");
    let mut tap = Tap::of(&master);
    tap.send("DEL k\r\nerase other\r\n");
    wait_until("both have been read", || master.info("cmdstat_del").starts_with("calls="));
    master.connect().check("GET k", "'1'");
}

#[test]
fn slots_and_keys_move_between_nodes_that_hide_commands() {
    let hidden = "rename-command MSET ''\nrename-command RESTORE put\nrename-command RESTORE-ASKING put2\n";
    let renames = format!("{RENAMES}{hidden}");
    for shards in [1, 4] {
        let cluster = Cluster::of([node(shards).config(&renames), node(5 - shards).config(&renames)]);
        let (mut source, mut target) = (cluster[0].connect(), cluster[1].connect());
        source.pipeline(["SET {b}text 1", "push {b}list 1", "SET {f} 1"]);
        let big = request!["push", "{b}big"].args(0..20_000);
        source.pipeline([big, request!["EXPIRE", "{b}big", 100_000]]);
        source.run(format!("CLUSTER MIGRATESLOTS SLOTSRANGE 3300 3300 NODE {}", cluster[1].id()));
        wait_until("the slot has moved", || {
            let state = crate::migration::latest(&cluster[0], "state");
            assert_ne!(state, "failed", "{}", crate::migration::latest(&cluster[0], "message"));
            state == "success"
        });
        target.eventually("EXISTS {b}text {b}list {b}big", "3");

        let slot = source.integer("CLUSTER KEYSLOT {f}");
        target.run(format!("CLUSTER SETSLOT {slot} IMPORTING {}", cluster[0].id()));
        source.check(request!["MIGRATE", "127.0.0.1", cluster[1].port, "{f}", 0, 60_000], "OK");
        target.check(request!["CLUSTER", "COUNTKEYSINSLOT", slot], "1");
    }
}

#[test]
fn migrate_does_without_a_hidden_restore() {
    let source = node(4).config("rename-command RESTORE secret\nrename-command DEL ''\n").start();
    let migrate = |target: &Server| request!["MIGRATE", "127.0.0.1", target.port, "k", 0, 60_000];
    let mut client = source.connect();
    for spec in [node(1), Server::redis()] {
        let target = spec.config("rename-command RESTORE ''\n").start();
        client.run("SET k 1");
        client.check(migrate(&target), "OK");
        target.connect().check("GET k", "'1'");
    }
    // A server outside the cluster is not told the new name.
    let target = node(1).config("rename-command RESTORE secret\nrename-command RESTORE-ASKING ''\n").start();
    client.run("SET k 1");
    client.fails(migrate(&target), "unknown command 'RESTORE'");
    client.check("GET k", "'1'");
}
