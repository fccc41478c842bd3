//! Each replica and `MIGRATE` target gets what it knows, or the name of the key that it cannot hold.

use super::*;

const FIELD_TTLS: &str = "needs TTLs on hash fields";
const IDEMPOTENCY: &str = "the key \"{b}once\" needs idempotent stream writes";

#[test]
fn replicas_of_different_products_that_wait_together_each_get_their_format() {
    node(1)
        .with("repl-diskless-sync-delay 1000")
        .with("repl-diskless-sync-max-replicas 4")
        .on_1_and_4_shards(|master| {
            add_field_ttls(&master);
            let replicas = [Kind::Valkey, Kind::Redis82, Kind::Redis86, Kind::Ringshard(2)]
                .map(|kind| Spec::from(kind).start());
            replicas.iter().for_each(|replica| follow(replica, master.port));
            replicas.iter().for_each(|replica| assert_copied(&master, replica));

            let Value::Bulk(payload) = master.run("DUMP {b}small") else { panic!("no payload") };
            master.run(request!["RESTORE", "restored", 0, payload]);
            master.connect().pipeline(["HSETEX new EX 1000 FIELDS 1 a 1", "HINCRBYFLOAT {b}small a 0.5"]);
            replicas.iter().for_each(|replica| assert_copied(&master, replica));
            assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["4", "0"]);
        });
}

#[test]
fn redis_7_follows_every_write_that_leaves_no_newer_data() {
    let master = node(4).start();
    let replica = replica_of(&master, Server::redis().with("propagation-error-behavior panic"));
    let is_newer =
        |line: &str| ["EXPIRE", "ETEX"].iter().any(|part| line.starts_with('H') && line.contains(part));
    for line in include_str!("writes.txt").lines().filter(|line| line.starts_with(char::is_uppercase)) {
        if line.starts_with("FLUSH") {
            wait_until_caught_up(&master, &replica);
            assert_same_data(&master, &replica);
        }
        if !is_newer(line) && !line.contains("@once") {
            master.run(line.replace('@', "{b}"));
        }
    }
    wait_until_caught_up(&master, &replica);
    assert_eq!(master.run("XRANGE {b}x - +"), replica.run("XRANGE {b}x - +"));
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["1", "0"]);
}

#[test]
fn a_replica_stops_before_data_that_it_cannot_hold_and_goes_on_once_that_is_gone() {
    for (kind, shards, write, reason) in [
        (Kind::Redis, 4, "HSETEX {b}once EX 1000 FIELDS 1 a 1", FIELD_TTLS),
        (Kind::Redis82, 1, IDEMPOTENT_WRITE, IDEMPOTENCY),
        (Kind::Valkey, 4, IDEMPOTENT_WRITE, IDEMPOTENCY),
    ] {
        let master = node(shards).start();
        let replica = replica_of(&master, kind.into());
        let mut client = master.connect();
        client.pipeline(["SET before 1", "WAIT 1 0", "MULTI", "SET within 1", write, "EXEC", "SET after 1"]);
        wait_until("both logs name the key", || {
            [&master, &replica].iter().all(|it| it.log().contains(reason) && it.log().contains("{b}once"))
        });
        client.check("WAIT 1 1", "0");
        replica.connect().check("KEYS *", "['before']");
        client.run("DEL {b}once");
        wait_until_caught_up(&master, &replica);
        assert_same_data(&master, &replica);
        assert!(!replica.log().contains("CRITICAL"), "{}", replica.log());
    }
}

#[test]
fn redis_8_6_is_told_from_8_2_by_its_commands() {
    let master = node(4).start();
    let by_stream = replica_of(&master, Server::redis_8_6());
    let id = master.run(IDEMPOTENT_WRITE);
    let by_snapshot = replica_of(&master, Server::redis_8_6());
    wait_until_caught_up(&master, &by_stream);
    assert_eq!([master.info("sync_full"), master.info("sync_partial_ok")], ["2", "0"]);
    for replica in [by_stream, by_snapshot] {
        replica.run("REPLICAOF NO ONE");
        assert_eq!(replica.run(IDEMPOTENT_WRITE), id);
    }
}

#[test]
fn a_relayed_command_that_the_next_replica_lacks_costs_a_full_sync_and_no_data() {
    let master = Server::redis_8_6().start();
    let relay = replica_of(&master, node(4));
    let replicas = [Server::redis(), Server::valkey()].map(|spec| replica_of(&relay, spec));
    master.connect().pipeline(["SET a 1", "SET a 2 IFNE 3", "HINCRBYFLOAT h f 1.5"]);
    for replica in &replicas {
        wait_until_caught_up(&master, replica);
        assert_same_data(&master, replica);
    }
}

#[test]
fn a_backup_tool_is_sent_whatever_version_the_data_needs() {
    let master = node(4).start();
    add_newer_data(&master);
    let backup = master.path("backup.rdb");
    redis_cli(&format!("-p {} --rdb {}", master.port, backup.display())).success();
    let copy = Server::redis_8_6().file("dump.rdb", std::fs::read(backup).unwrap()).start();
    assert_same_with_field_ttls(&master, &copy);
}

#[test]
fn migrate_gives_each_target_its_format_and_keeps_a_key_that_cannot_go() {
    let source = node(4).start();
    let mut client = source.connect();
    for (kind, takes_field_ttls, takes_idempotency) in [
        (Kind::Redis, false, false),
        (Kind::Redis82, true, false),
        (Kind::Redis86, true, true),
        (Kind::Valkey, true, false),
        (Kind::Ringshard(1), true, true),
    ] {
        let target = Spec::from(kind).start();
        client.pipeline(["FLUSHALL", "SET plain 1", "HSETEX h PXAT 9000000000000 FIELDS 1 a 1"]);
        let id = client.run(IDEMPOTENT_WRITE);
        let migrate =
            |key| request!["MIGRATE", "127.0.0.1", target.port, "", 0, 10_000, "KEYS", key, "plain"];
        if takes_field_ttls {
            client.check(migrate("h"), "OK");
            target.connect().check("HPEXPIRETIME h FIELDS 1 a", "[9000000000000]");
        } else {
            client.fails(migrate("h"), &format!("the key \"h\" {FIELD_TTLS}"));
        }
        if takes_idempotency {
            client.check(migrate("{b}once"), "OK");
            assert_eq!(target.run(IDEMPOTENT_WRITE), id);
        } else {
            client.fails(migrate("{b}once"), IDEMPOTENCY);
        }
        target.connect().check("GET plain", "'1'");
        assert_eq!(client.integer("DBSIZE"), i64::from(!takes_field_ttls) + i64::from(!takes_idempotency));
    }
}
