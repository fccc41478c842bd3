//! Passwords, ACLs, the locks that are on by default, Unix sockets and TLS.

mod acl;
mod tls;

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::support::*;

#[test]
fn requirepass_guards_everything_until_auth() {
    Server::ringshard(1).with("requirepass sesame").on_1_and_4_shards(|server| {
        let mut client = server.connect();
        client.check("GET k", "-NOAUTH Authentication required.");
        client.fails("HELLO 3", "NOAUTH");
        client.fails("HELLO 3 AUTH default wrong", "WRONGPASS");
        client.fails("AUTH wrong", "WRONGPASS");
        // Before authentication a value of this size would be a protocol error.
        let replies =
            client.pipeline([request!["AUTH", "sesame"], request!["SET", "k", "v".repeat(100_000)]]);
        assert!(replies.iter().all(|reply| reply.as_error().is_none()), "{replies:?}");
        client.check("RESET", "RESET");
        client.fails("GET k", "NOAUTH");
        client.run("HELLO 3 AUTH default sesame");

        let mut waiting = server.connect();
        waiting.fails("PING", "NOAUTH");
        client.check("CONFIG SET requirepass other", "OK");
        client.check("PING", "PONG");
        waiting.fails("AUTH sesame", "WRONGPASS");
        client.check("CONFIG SET requirepass ''", "OK");
        waiting.check("PING", "PONG");
        assert!(!server.log().contains("sesame"));
    });
}

#[test]
fn an_unauthenticated_client_cannot_announce_a_large_request() {
    let server = Server::ringshard(1).with("requirepass sesame").start();
    for header in ["*11\r\n", "*1\r\n$20000\r\n"] {
        let mut client = server.connect();
        client.send_bytes(header);
        assert!(client.receive().as_error().unwrap().contains("Protocol error: unauthenticated"));
        client.expect_closed();
    }
}

#[test]
fn debug_and_paths_are_locked_by_default() {
    let locked = Server::ringshard(1).without("enable-debug-command").start();
    locked.connect().fails("DEBUG SLEEP 0", "DEBUG command not allowed");
    locked.connect().fails("CONFIG SET dbfilename x", "can't set protected config");
    locked.connect().fails("CONFIG SET enable-debug-command yes", "can't set immutable config");

    let open = Server::ringshard(1).with("enable-protected-configs local").file("other/file", "").start();
    let mut client = open.connect();
    client.fails("CONFIG SET dbfilename ../x", "can't be a path");
    client.fails("CONFIG SET dir missing", "No such file");
    client.check("CONFIG SET dir other", "OK");
    let directory = fs::read_link(format!("/proc/{}/cwd", open.process.pid())).unwrap();
    assert_eq!(directory, open.path("other").canonicalize().unwrap());
}

/// Runs in a network namespace of its own, whose loopback device also has an address that is not local.
#[test]
fn protected_mode_and_local_locks_turn_other_hosts_away() {
    let folder = tempfile::tempdir().unwrap();
    let script = "ip link set lo up && ip addr add 192.0.2.1/32 dev lo && \
        exec \"$0\" --bind 127.0.0.1 192.0.2.1 --port 7000 --shards 1 --save '' --enable-debug-command local";
    let mut command = Command::new("unshare");
    command.current_dir(&folder).args(["-rn", "sh", "-c", script]).arg(ringshard().get_program());
    let mut server = Process::spawn(&mut command);
    server.wait_for_output("Ready to accept connections");
    let from = |host: &str, request: &str| {
        let mut command = Command::new("nsenter");
        command.args(["-U", "-n", "--preserve-credentials", "-t", &server.pid().to_string()]);
        command.arg(tool("redis-cli").get_program()).args(["-h", host, "-p", "7000"]);
        run(command.args(request.split(' '))).output()
    };
    assert!(from("192.0.2.1", "PING").contains("DENIED"));
    assert_eq!(from("127.0.0.1", "DEBUG SLEEP 0"), "OK\n");
    assert_eq!(from("127.0.0.1", "CONFIG SET requirepass sesame"), "OK\n");
    assert!(from("192.0.2.1", "PING").contains("NOAUTH"));
    assert!(from("192.0.2.1", "-a sesame DEBUG SLEEP 0").contains("DEBUG command not allowed"));
    from("127.0.0.1", "-a sesame CONFIG SET requirepass  protected-mode no");
    assert_eq!(from("192.0.2.1", "PING"), "PONG\n");
}

#[test]
fn a_unix_socket_is_served_reclaimed_and_removed() {
    let spec = Server::ringshard(1).with("unixsocket node.sock").with("unixsocketperm 660");
    spec.on_1_and_4_shards(|mut server| {
        let path = server.path("node.sock");
        let address = path.to_str().unwrap();
        Connection::open(address).check("MSET a 1 b 2", "OK");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
        Server::ringshard(1).with(&format!("unixsocket {address}")).spawn().finish().failure("in use");
        server.restart();
        Connection::open(address).check("PING", "PONG");
        server.terminate().success();
        assert!(!path.exists());
    });
    let mut server = spec.file("node.sock", "precious").spawn();
    server.finish().failure("cannot listen on unixsocket");
    assert_eq!(fs::read(server.path("node.sock")).unwrap(), b"precious");
}

#[test]
fn a_spell_without_a_password_authenticates_nobody() {
    on_valkey_and_ringshard(|server| {
        let mut admin = server.connect();
        admin.run("CONFIG SET requirepass first");
        let mut anonymous = server.connect();
        anonymous.fails("GET key", "NOAUTH");
        admin.run(request!["CONFIG", "SET", "requirepass", ""]);
        anonymous.check(request!["SET", "key", "v".repeat(2 << 20)], "OK");
        admin.run("CONFIG SET requirepass second");
        anonymous.fails("GET key", "NOAUTH");
    });
}
