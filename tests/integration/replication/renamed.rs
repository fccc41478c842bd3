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
