//! Taking over from Redis 7.0, Redis 8 and Valkey 9, and handing back to them.

mod absent;
mod files;
mod following;
mod introspection;
mod sending;

use std::collections::BTreeMap;

use crate::differential::assert_same_data;
use crate::replication::{fill_with_every_type, follow, node, replica_of, wait_until_caught_up};
use crate::support::*;

pub const NEWER_PEERS: [Kind; 3] = [Kind::Redis82, Kind::Redis86, Kind::Valkey];
/// Repeating it gives the same ID.
pub const IDEMPOTENT_WRITE: &str = "XADD {b}once IDMP producer message * f v";
const LIBRARY: &str = "#!lua name=answers\n\
    redis.register_function{function_name='answer', callback=function() return 42 end, flags={'no-writes'}}";

/// A packed hash and a large one, in each of which only some fields have TTLs.
pub fn add_field_ttls(server: &Server) {
    let mut client = server.connect();
    client.run("HSET {b}small a 1 b 2 c 3");
    client
        .run(request!["HSET", "{b}large", "a", 1, "b", 2].args((0..1200).map(|number| format!("f{number}"))));
    for key in ["{b}small", "{b}large"] {
        client.run(request!["HPEXPIREAT", key, "9000000000000", "FIELDS", 1, "a"]);
        client.run(request!["HPEXPIREAT", key, "9000000000777", "FIELDS", 1, "b"]);
    }
}

/// Whatever the server can hold that Redis 7.0 cannot.
fn add_newer_data(server: &Server) {
    add_field_ttls(server);
    server.call(IDEMPOTENT_WRITE);
}

/// The deadline of each field that has one, by key and field.
pub fn field_ttls(server: &Server) -> BTreeMap<(String, String), i64> {
    let (mut client, mut deadlines) = (server.connect(), BTreeMap::new());
    client.call("READONLY");
    for key in client.run("KEYS *").items().iter().map(|key| key.as_str().unwrap()) {
        let fields = client.call(request!["HKEYS", key]);
        let fields: Vec<_> = fields.items().iter().map(|field| field.as_str().unwrap()).collect();
        let times = client.call(request!["HPEXPIRETIME", key, "FIELDS", fields.len()].args(&fields));
        let times = fields.iter().zip(times.items().iter().map(|time| time.as_integer().unwrap()));
        deadlines
            .extend(times.filter(|it| it.1 > 0).map(|(&field, time)| ((key.into(), field.into()), time)));
    }
    deadlines
}

#[track_caller]
fn assert_same_with_field_ttls(one: &Server, other: &Server) {
    assert_same_data(one, other);
    assert_eq!(field_ttls(one), field_ttls(other));
}

#[track_caller]
fn assert_copied(master: &Server, replica: &Server) {
    wait_until_caught_up(master, replica);
    assert_same_with_field_ttls(master, replica);
}

#[test]
fn the_installed_peers_are_the_versions_that_the_readme_names() {
    for (spec, field, version) in [
        (Server::redis(), "redis_version", "7.0."),
        (Server::redis_8_2(), "redis_version", "8.2."),
        (Server::redis_8_6(), "redis_version", "8.6."),
        (Server::valkey(), "valkey_version", "9.1."),
    ] {
        let found = spec.start().info(field);
        assert!(found.starts_with(version), "{found} is not {version}");
    }
}
