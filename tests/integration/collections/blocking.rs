//! Pops that wait.

use crate::support::*;

/// A connection that has sent `request` and is the `place`th to wait.
fn waiting(server: &Server, request: &str, place: usize) -> Connection {
    let mut connection = server.connect();
    connection.send(request);
    wait_until("the client waits", || server.info("blocked_clients") == place.to_string());
    connection
}

#[test]
fn list_waiters_are_served_in_order_with_what_there_is() {
    on_1_and_4_shards(|server| {
        let mut first = waiting(&server, "BRPOP other jobs 0", 1);
        let mut second = waiting(&server, "BLMPOP 0 1 jobs LEFT COUNT 5", 2);
        let mut third = waiting(&server, "BLPOP jobs 0", 3);
        server.connect().check("RPUSH jobs a b c", "3");
        first.expect("['jobs', 'c']");
        second.expect("['jobs', ['a', 'b']]");
        third.expect_silence();
        server.run("RPUSH source z y");
        server.run("SORT source ALPHA STORE jobs");
        third.expect("['jobs', 'y']");
    });
}

#[test]
fn a_move_wakes_the_next_and_keeps_an_element_it_cannot_deliver() {
    on_1_and_4_shards(|server| {
        server.run("SET text x");
        let mut refused = waiting(&server, "BLMOVE a text LEFT LEFT 0", 1);
        let mut mover = waiting(&server, "BRPOPLPUSH a b 0", 2);
        let mut taker = waiting(&server, "BLPOP b 0", 3);
        server.run("LPUSH a job");
        assert!(refused.receive().as_error().is_some_and(|error| error.starts_with("WRONGTYPE")));
        mover.expect("'job'");
        taker.expect("['b', 'job']");
        server.connect().check("EXISTS a b", "0");
    });
}

#[test]
fn sorted_set_waiters_wait_for_a_sorted_set() {
    on_1_and_4_shards(|server| {
        let mut highest = waiting(&server, "BZPOPMAX z 0", 1);
        let mut lowest = waiting(&server, "BZMPOP 0 2 other z MIN COUNT 2", 2);
        server.run("RPUSH z list");
        server.run("ZADD source 1 a 2 b 3 c 4 d");
        server.run("ZUNIONSTORE z 1 source");
        highest.expect("['z', 'd', '4']");
        lowest.expect("['z', [['a', '1'], ['b', '2']]]");
        server.connect().check("ZRANGE z 0 -1", "['c']");
    });
}
