//! A replica that takes writes of its own.

use super::*;

#[test]
fn a_replica_frees_the_keys_to_which_it_gave_a_ttl_and_no_others() {
    for shards in [1, 4] {
        let master = Server::valkey().start();
        let replica = replica_of(&master, node(shards).with("replica-read-only no"));
        let (mut upstream, mut client) = (master.connect(), replica.connect());
        upstream.run("DEBUG SET-ACTIVE-EXPIRE 0");
        client.run("DEBUG SET-ACTIVE-EXPIRE 0");

        let soon = client.run("TIME").items()[0].as_str().unwrap().parse::<u64>().unwrap() + 2;
        client.run(format!("SET overwritten local EXAT {soon}"));
        upstream.pipeline([format!("SET overwritten 1 EXAT {soon}"), format!("SET edited 1 EXAT {soon}")]);
        upstream.pipeline(["SET theirs 1 PX 1", "SET shortened 1"]);
        wait_until_caught_up(&master, &replica);
        let is_edited = client.call("SET edited 2 XX KEEPTTL").is_ok();
        client.pipeline((0..2000).map(|number| format!("SET own:{number} 1 PX 1")));
        client.pipeline([
            "PEXPIRE shortened 1",
            "SET kept 1 EX 100",
            "PERSIST kept",
            "SET later 1 EX 10000",
            &format!("SET last 1 EXAT {soon}"),
            "RENAME last renamed",
            "SELECT 3",
            "RPUSH list a",
            "PEXPIRE list 1",
            "SWAPDB 3 4",
            "SELECT 0",
        ]);
        if shards > 1 {
            client.run("CORES MOVE 2 0 8000");
        }
        client.run("DEBUG SET-ACTIVE-EXPIRE 1");
        // On a slow machine `edited` expires first, and the write then deletes it.
        client.eventually("DBSIZE", if is_edited { "5" } else { "4" });
        client.check("EXISTS kept later overwritten theirs renamed", "2");
        client.run("SELECT 4");
        client.eventually("DBSIZE", "0");

        upstream.run("SET after 1");
        wait_until_caught_up(&master, &replica);
        assert_syncs(&master, 1, 0);
    }
}
