//! `MULTI`, `EXEC` and `WATCH`.

use crate::support::*;

#[test]
fn transactions_answer_as_valkeys() {
    check_like_valkey(
        "EXEC\nDISCARD\nMULTI\nEXEC
         MULTI\nSET a 1\nINCR b\nLPUSH a x\nMGET a b c\nSELECT 2\nSET a 2\nBLPOP l 0\nBLMOVE l m LEFT LEFT 0\nEXEC
         GET a\nSELECT 0
         MULTI\nSET a 5\nNOPE\nEXEC\nGET a
         MULTI\nSET a 5\nGET\nEXEC
         MULTI\nSET a 5\nSHUTDOWN\nEXEC
         MULTI\nSET a 5\nDISCARD\nGET a
         MULTI\nSET a 5\nEXEC now\nEXEC
         WATCH a b\nSET b 1\nMULTI\nSET c 1\nEXEC
         WATCH a b\nUNWATCH\nSET b 2\nMULTI\nSET c 1\nEXEC
         WATCH a b\nMULTI\nSET b 3\nUNWATCH\nDBSIZE\nEXEC",
    );
}

#[test]
fn a_watch_is_broken_by_exactly_what_changes_its_key() {
    on_1_and_4_shards(|server| {
        let (mut watcher, mut other) = (server.connect(), server.connect());
        for (command, breaks) in [
            ("SET here 2", true),
            ("DEL here", true),
            ("EXPIRE here 100", true),
            ("RENAME other missing", true),
            ("MSET x 1 missing 2", true),
            ("FLUSHALL", true),
            ("FLUSHDB ASYNC", true),
            ("SWAPDB 0 1", true),
            ("GET here", false),
            ("LTRIM list 0 9", false),
            ("DEL missing", false),
            ("SET here 2 NX", false),
            ("SET other 2", false),
            ("SWAPDB 1 2", false),
        ] {
            other.pipeline(["FLUSHALL", "MSET here 1 other 1", "RPUSH list 1"]);
            watcher.check("WATCH here missing list", "OK");
            other.run(command);
            let outcome = watcher.pipeline(["MULTI", "SET done 1", "EXEC"]).remove(2);
            assert_eq!(outcome.is_nil(), breaks, "{command}");
        }
    });
}

#[test]
fn a_watched_key_that_expires_breaks_the_watch_unless_it_had_expired_before() {
    on_1_and_4_shards(|server| {
        let mut client = server.connect();
        let now = |client: &mut Connection| {
            let time = client.run("TIME");
            time.items()[0].as_integer().unwrap() * 1000 + time.items()[1].as_integer().unwrap() / 1000
        };
        client.run("DEBUG SET-ACTIVE-EXPIRE 0");
        let deadline = wait_for("the key is watched before it expires", || {
            let deadline = now(&mut client) + 200;
            client.pipeline([
                request!["UNWATCH"],
                request!["SET", "k", 1, "PXAT", deadline],
                request!["WATCH", "k"],
            ]);
            (client.integer("EXISTS k") == 1).then_some(deadline)
        });
        client.run(request!["SET", "early", 1, "PXAT", deadline]);
        wait_until("the deadline has passed", || now(&mut client) > deadline);
        assert!(client.pipeline(["MULTI", "PING", "EXEC"])[2].is_nil());
        assert_eq!(client.pipeline(["WATCH early", "MULTI", "PING", "EXEC"])[3].to_string(), "[PONG]");
    });
}
