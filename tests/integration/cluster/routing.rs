//! Which node answers for a key, and what the others say.

use super::*;

#[test]
fn keys_go_to_their_owners() {
    let cluster = Cluster::of([ONE, FOUR, ONE]);
    for index in 0..2 {
        let mut connection = cluster[index].connect();
        let mine = KEY_ON[index];
        connection.check(format!("MSET {mine} 1 {{{mine}}}2 2"), "OK");
        connection.check("GET a", &format!("-MOVED 15495 {}", cluster[2].address()));
        connection.fails("MGET b c", "CROSSSLOT");

        let replies = connection.pipeline(["MULTI", "SET a 1", "EXEC"]);
        assert!(
            replies[1].to_string().starts_with("-MOVED") && replies[2].to_string().starts_with("-EXECABORT")
        );
    }
    let followed = redis_cli(&format!("-c -p {} get c", cluster[2].port)).success();
    assert_eq!(followed.trim(), "1");
}

#[test]
fn an_unserved_slot_takes_the_cluster_down_unless_the_directives_say_otherwise() {
    for kind in [ONE, FOUR] {
        let cluster = Cluster::of([kind]);
        let mut connection = cluster[0].connect();
        connection.run("SET b 1");
        connection.run("CLUSTER DELSLOTS 15495");
        connection.check("GET a", "-CLUSTERDOWN Hash slot not served");
        connection.check("GET b", "-CLUSTERDOWN The cluster is down");
        assert_eq!(cluster_info(&cluster[0], "cluster_state"), "fail");

        connection.run("CONFIG SET cluster-allow-reads-when-down yes");
        connection.check("GET b", "'1'");
        connection.fails("SET b 2", "only accepts read commands");
        connection.run("CONFIG SET cluster-require-full-coverage no");
        connection.eventually("SET b 2", "OK");
        connection.check("GET a", "-CLUSTERDOWN Hash slot not served");
    }
}

#[test]
fn a_moving_slot_answers_ask_and_tryagain() {
    let cluster = Cluster::of([FOUR, ONE]);
    let (mut source, mut target) = (cluster[0].connect(), cluster[1].connect());
    source.run("SET {b}here 1");
    target.run(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()));
    source.run(format!("CLUSTER SETSLOT 3300 MIGRATING {}", cluster[1].id()));
    source.check("GET {b}here", "'1'");
    source.check("GET {b}gone", &format!("-ASK 3300 {}", cluster[1].address()));
    source.fails("MGET {b}here {b}gone", "TRYAGAIN");
    source.fails(format!("CLUSTER SETSLOT 3300 NODE {}", cluster[1].id()), "still hold keys");

    let replies =
        target.pipeline(["ASKING", "SET {b}gone 2", "GET {b}gone", "ASKING", "MGET {b}here {b}gone"]);
    let codes: Vec<_> =
        replies.iter().map(|reply| reply.to_string().split(' ').next().unwrap().to_owned()).collect();
    assert_eq!(codes, ["OK", "OK", "-MOVED", "OK", "-TRYAGAIN"]);
}

#[test]
fn a_master_that_loses_a_slot_drops_its_keys_and_redirects_its_waiters() {
    for kind in [ONE, FOUR] {
        let cluster = Cluster::of([kind, ONE]);
        let (mut loser, mut waiter, mut other_waiter) =
            (cluster[0].connect(), cluster[0].connect(), cluster[0].connect());
        loser.pipeline((0..1000).map(|number| format!("SET {{b}}{number} x")));
        loser.run("SET {c}stays x");
        waiter.send("BLPOP {b}list 0");
        other_waiter.send("BLPOP {c}list 0");
        wait_until("both are blocked", || loser.info("blocked_clients") == "2");

        cluster[1].run(format!("CLUSTER SETSLOT 3300 IMPORTING {}", cluster[0].id()));
        cluster[1].run(format!("CLUSTER SETSLOT 3300 NODE {}", cluster[1].id()));
        waiter.expect(&format!("-MOVED 3300 {}", cluster[1].address()));
        loser.eventually("DBSIZE", "1");
        loser.run("RPUSH {c}list x");
        other_waiter.expect("['{c}list', 'x']");
    }
}
