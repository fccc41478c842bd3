//! Connections that move to the core which has their keys.

use crate::guarantees::{connect_to_core, key_on_core};
use crate::monitoring::info_number;
use crate::support::*;

/// Over the lead that a core needs for a connection's first two moves.
const ENOUGH_REQUESTS: i64 = 4000;

/// Counts up, and checks that no request is lost, repeated or reordered.
pub fn count(client: &mut Connection, key: &str, times: i64) {
    let first = client.integer(request!["INCR", key]);
    let replies = client.pipeline((0..times).map(|_| request!["INCR", key]));
    assert!(replies.iter().map(Value::as_integer).eq((first + 1..=first + times).map(Some)));
}

pub fn count_until_on_core(client: &mut Connection, key: &str, core: i64) {
    wait_until("the connection has moved", || {
        count(client, key, 500);
        client.integer("DEBUG SHARD-OF") == core
    });
}

#[test]
fn a_connection_follows_its_keys_with_all_its_state() {
    let server = Server::ringshard(4).start();
    let keys = [1, 3].map(|core| key_on_core(&server, core, "key"));
    let (mut client, mut other) = (connect_to_core(&server, 0), server.connect());
    other.run("ACL SETUSER mover on nopass ~* +@all");
    client.pipeline(["HELLO 3 AUTH mover x SETNAME wanderer", "SELECT 2", "WATCH watched"]);
    let id = client.integer("CLIENT ID");

    count_until_on_core(&mut client, &keys[0], 1);
    let forwarded = info_number(&mut other, "total_forwarded_commands");
    count(&mut client, &keys[0], 100);
    assert_eq!(info_number(&mut other, "total_forwarded_commands"), forwarded);
    count_until_on_core(&mut client, &keys[1], 3);
    assert_eq!(other.info("total_connections_moved_between_cores"), "2");

    let listed = other.text(request!["CLIENT", "LIST", "ID", id]);
    for part in ["name=wanderer", "db=2", "user=mover", "resp=3"] {
        assert!(listed.contains(part), "{listed}");
    }
    other.pipeline(["SELECT 2", "SET watched 1"]);
    assert!(client.pipeline(["MULTI", "PING", "EXEC"])[2].is_nil());
    client.send("BLPOP queue 0");
    other.eventually(request!["CLIENT", "UNBLOCK", id], "1");
    assert!(client.receive().is_nil());
    other.check(request!["CLIENT", "KILL", "ID", id], "1");
    client.expect_closed();
}

#[test]
fn a_connection_stays_if_it_is_tied_to_its_core_or_moving_is_off() {
    let server = Server::ringshard(4).start();
    let key = key_on_core(&server, 1, "key");
    for tie in ["CLIENT TRACKING ON", "SUBSCRIBE news", "CONFIG SET move-connections no"] {
        let mut client = connect_to_core(&server, 0);
        client.pipeline(["HELLO 3", tie]);
        count(&mut client, &key, ENOUGH_REQUESTS);
        count(&mut client, &key, 1);
        assert_eq!(client.integer("DEBUG SHARD-OF"), 0, "{tie}");
    }
}

#[test]
fn one_hot_key_does_not_draw_every_connection_to_its_core() {
    let server = Server::ringshard(4).start();
    let key = key_on_core(&server, 1, "key");
    let mut clients: Vec<_> = (0..16).map(|_| server.connect()).collect();
    clients.iter_mut().for_each(|client| count(client, &key, ENOUGH_REQUESTS));
    let cores: Vec<_> = clients.iter_mut().map(|client| client.integer("DEBUG SHARD-OF")).collect();
    assert!(cores.iter().filter(|&&core| core == 1).count() <= 8, "{cores:?}");
}

/// The node stops reading in order to move the connection, while its client reads only once it has sent all.
#[test]
fn a_move_that_cannot_finish_does_not_hold_up_a_long_pipeline() {
    let server = Server::ringshard(4).start();
    let (key, mut client) = (key_on_core(&server, 1, "key"), connect_to_core(&server, 0));
    let value = "v".repeat(8000);
    client.run(request!["SET", &key, &value]);
    (0..ENOUGH_REQUESTS).for_each(|_| client.send(request!["GETSET", &key, &value]));
    (0..ENOUGH_REQUESTS).for_each(|_| assert!(client.receive() == Value::bulk(&value)));
}

#[test]
fn a_connection_that_moves_to_a_busy_core_can_kill_the_script_there() {
    let cluster = Cluster::of([Server::ringshard(4).with("busy-reply-threshold 300")]);
    let server = &cluster[0];
    let (key, mut looper) = (key_on_core(server, 1, "key"), connect_to_core(server, 1));
    let (mut client, mut other) = (connect_to_core(server, 0), connect_to_core(server, 2));
    // Queued commands count towards a move without waiting for the busy core.
    client.run("MULTI");
    client.pipeline((0..1023).map(|_| request!["GET", &key]));
    looper.send(request!["EVAL", "while true do end", 1, &key]);
    other.eventually("PING", "PONG");
    client.call(request!["GET", &key]);
    wait_until("the script is busy", || other.call(request!["GET", &key]).as_error().is_some());
    client.run("DISCARD");
    client.check("SCRIPT KILL", "OK");
}
