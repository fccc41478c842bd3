//! `DUMP` and `RESTORE`.

use super::*;

/// The string `v`, as Redis 7.0 dumps it.
fn payload() -> String {
    let payload = Server::redis().start().connect().pipeline(["SET k v", "DUMP k"]).remove(1);
    ringshard::words::quote(payload.as_bytes().unwrap())
}

#[test]
fn restore_answers_as_valkey_does() {
    let script = "DUMP missing
        RESTORE k 0 PAYLOAD
        RESTORE k 0 PAYLOAD
        RESTORE k -1 PAYLOAD
        RESTORE k -1 PAYLOAD REPLACE
        RESTORE k x PAYLOAD REPLACE
        RESTORE k 0 garbage REPLACE
        RESTORE k 0 garbage-that-is-longer REPLACE
        GET k
        RESTORE k 9000000000000 PAYLOAD REPLACE ABSTTL
        PEXPIRETIME k
        RESTORE k 0 PAYLOAD replace
        TTL k
        RESTORE k 1 PAYLOAD REPLACE ABSTTL
        EXISTS k
        RESTORE k 0 PAYLOAD IDLETIME -1
        RESTORE k 0 PAYLOAD IDLETIME
        RESTORE k 0 PAYLOAD FREQ 256
        RESTORE k 0 PAYLOAD FREQ 1 IDLETIME 1
        RESTORE k 0 PAYLOAD IDLETIME 1 FREQ 1
        RESTORE-ASKING k 0 PAYLOAD FREQ 5
        GET k";
    check_like_valkey(&script.replace("PAYLOAD", &payload()));
}

#[test]
fn a_lifetime_is_logged_as_a_deadline_and_idle_time_is_kept() {
    let mut server = always_syncing(1).with("maxmemory-policy allkeys-lru").start();
    server.run(format!("RESTORE k 900000 {} IDLETIME 5000", payload()));
    server.run("DEBUG RELOAD");
    assert!((5_000..5_100).contains(&server.connect().integer("OBJECT IDLETIME k")));
    let deadline = server.run("PEXPIRETIME k");
    server.restart();
    assert_eq!(server.run("PEXPIRETIME k"), deadline);
}

#[test]
fn a_consumer_that_never_got_an_entry_stays_inactive() {
    let server = Server::ringshard(1).start();
    let mut connection = server.connect();
    connection.pipeline(["XGROUP CREATE s g $ MKSTREAM", "XGROUP CREATECONSUMER s g idle", "DEBUG RELOAD"]);
    let payload = connection.run("DUMP s");
    connection.run(request!["RESTORE", "copy", 0, payload.as_bytes().unwrap()]);
    assert_eq!(
        connection.run("XINFO CONSUMERS copy g").items()[0].get("inactive"),
        Some(&Value::Integer(-1))
    );
}
