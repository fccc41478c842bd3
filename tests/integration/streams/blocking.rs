//! Waiting for a stream's next entry. Valkey is held to the same expectations.

use crate::support::*;

fn on_every_server(test: impl Fn(Server)) {
    test(Server::valkey().start());
    on_1_and_4_shards(test);
}

/// Sends the requests in order, each from its own connection, once the one before it waits.
fn blocked<const N: usize>(server: &Server, requests: [&str; N]) -> [Connection; N] {
    wait_until("nobody waits", || server.info("blocked_clients") == "0");
    let mut waiting = 0;
    requests.map(|request| {
        let mut client = server.connect();
        client.send(request);
        waiting += 1;
        wait_until("the client waits", || server.info("blocked_clients") == waiting.to_string());
        client
    })
}

#[test]
fn every_reader_gets_what_is_after_its_own_position() {
    on_every_server(|server| {
        server.run("XADD b 1 old v");
        let [mut both, mut one, mut ahead] = blocked(
            &server,
            ["XREAD BLOCK 0 STREAMS a b $ $", "XREAD BLOCK 0 STREAMS b 1", "XREAD BLOCK 0 STREAMS b 5"],
        );
        server.connect().pipeline(["DEL b", "SET b text", "DEL b", "XADD b 2 f v"]);
        both.expect("[['b', [['2-0', ['f', 'v']]]]]");
        one.expect("[['b', [['2-0', ['f', 'v']]]]]");
        server.run("XADD b 6 f v");
        ahead.expect("[['b', [['6-0', ['f', 'v']]]]]");
    });
}

#[test]
fn a_group_hands_each_entry_to_the_consumer_that_waited_longest() {
    on_every_server(|server| {
        server.run("XGROUP CREATE s g $ MKSTREAM");
        let [mut first, mut second] = blocked(
            &server,
            ["XREADGROUP GROUP g z BLOCK 0 STREAMS s >", "XREADGROUP GROUP g y BLOCK 0 STREAMS s >"],
        );
        server.connect().pipeline(["XADD s 1 f v", "XADD s 2 f v"]);
        first.expect("[['s', [['1-0', ['f', 'v']]]]]");
        second.expect("[['s', [['2-0', ['f', 'v']]]]]");
        first.check("XPENDING s g", "[2, '1-0', '2-0', [['y', '1'], ['z', '1']]]");
    });
}

#[test]
fn a_consumer_is_told_when_its_group_is_gone() {
    on_every_server(|server| {
        for (change, code) in [
            ("XGROUP DESTROY s g", "NOGROUP"),
            ("DEL s", "NOGROUP"),
            ("FLUSHALL", "NOGROUP"),
            ("RENAME s t", "NOGROUP"),
            ("SWAPDB 0 1", "NOGROUP"),
            ("SET s text", "WRONGTYPE"),
        ] {
            server.run("XGROUP CREATE s g $ MKSTREAM");
            let [mut consumer] = blocked(&server, ["XREADGROUP GROUP g c BLOCK 0 STREAMS s >"]);
            server.run(change);
            let reply = consumer.receive();
            assert!(reply.as_error().is_some_and(|error| error.starts_with(code)), "{change}: {reply}");
        }
    });
}
