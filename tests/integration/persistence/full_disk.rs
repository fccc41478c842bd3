//! A disk without space, played by a limit on the size of the server's files.

use super::*;

const FREE_BYTES: u64 = 16 * 1024;

fn limit_file_size(server: &Server, bytes: u64) {
    let limit = libc::rlimit { rlim_cur: bytes, rlim_max: libc::RLIM_INFINITY };
    // SAFETY: the pointer is to a live `rlimit`, and the old limit is not asked for.
    let outcome = unsafe {
        libc::prlimit(server.process.pid() as i32, libc::RLIMIT_FSIZE, &limit, std::ptr::null_mut())
    };
    assert_eq!(outcome, 0);
}

fn set_too_big() -> Request {
    let mut rng = fastrand::Rng::with_seed(1);
    request![
        "SET",
        "big",
        std::iter::repeat_with(|| rng.alphanumeric()).take(2 * FREE_BYTES as usize).collect::<String>()
    ]
}

#[test]
fn a_failed_save_refuses_writes_and_keeps_the_file_until_there_is_space() {
    Server::ringshard(1).with("save '3600 1'").on_1_and_4_shards(|mut server| {
        let mut connection = server.connect();
        connection.pipeline([request!["SET", "a", 1], request!["SAVE"], set_too_big()]);
        let good = fs::read(server.path("dump.rdb")).unwrap();
        limit_file_size(&server, FREE_BYTES);
        connection.fails("SAVE", "dump.rdb: File too large");
        connection.run("BGSAVE");
        wait_for_field(&server, "rdb_last_bgsave_status", "err");
        connection.fails("SET a 2", "MISCONF");
        connection.check("GET a", "'1'");
        connection.fails("SHUTDOWN", "Errors trying to SHUTDOWN");
        assert!(fs::read(server.path("dump.rdb")).unwrap() == good);
        wait_until("no unfinished file is left", || names_in(&server, "") == ["dump.rdb"]);
        connection.run("CONFIG SET stop-writes-on-bgsave-error no");
        connection.run("SET a 3");
        connection.run("CONFIG SET stop-writes-on-bgsave-error yes");
        connection.fails("SET a 4", "MISCONF");

        limit_file_size(&server, libc::RLIM_INFINITY);
        connection.eventually("SET after 1", "OK");
        server.restart();
        server.connect().check("GET a", "'3'");
    });
}

#[test]
fn a_log_without_space_refuses_writes_and_acknowledges_none_that_it_lacks() {
    for (shards, policy) in [(1, "always"), (4, "always"), (4, "everysec")] {
        let mut server = always_syncing(shards).with(&format!("appendfsync {policy}")).start();
        let (mut connection, mut unlucky) = (server.connect(), server.connect());
        connection.run("SET a 1");
        wait_for_field(&server, "aof_buffer_length", "0");
        let good = fs::read(server.path(FIRST_INCREMENT)).unwrap();
        limit_file_size(&server, FREE_BYTES);
        unlucky.send(set_too_big());
        wait_until("the failure is logged", || server.log().contains("writes are refused"));
        // What asks at the very moment of the failure may be held along with the write.
        wait_until("others are answered", || {
            let mut probe = server.connect();
            probe.client.set_timeout(std::time::Duration::from_millis(200)).unwrap();
            probe.client.call(&request!["GET", "a"]).is_ok()
        });
        wait_for_field(&server, "aof_last_write_status", "err");
        connection.fails("SET a 2", "MISCONF Errors writing to the AOF file: File too large");
        connection.check("GET a", "'1'");
        connection.run("BGREWRITEAOF");
        wait_for_field(&server, "aof_last_bgrewrite_status", "err");
        wait_until("the file is whole", || fs::read(server.path(FIRST_INCREMENT)).unwrap() == good);
        assert_eq!(log_files(&server).len(), 3);
        if policy == "always" {
            unlucky.expect_silence();
        }

        limit_file_size(&server, libc::RLIM_INFINITY);
        unlucky.expect("OK");
        connection.eventually("SET after 1", "OK");
        server.terminate().success();
        server.restart();
        server.connect().check("EXISTS a big after", "3");
    }
}

#[test]
fn a_replica_whose_log_has_no_space_holds_its_masters_writes_back_unless_told_not_to() {
    use crate::replication::{node, replica_of};
    let master = node(1).start();
    let replica = replica_of(&master, node(4).with("appendonly yes"));
    let mut client = master.connect();
    client.pipeline(["SET a 1", "WAITAOF 0 1 0"]);
    limit_file_size(&replica, FREE_BYTES);
    client.run(set_too_big());
    wait_until("the replica refuses writes", || replica.call("SET x 1").to_string().contains("MISCONF"));
    assert_eq!(client.pipeline(["SET a 2", "WAIT 1 200"])[1], Value::Integer(0));
    replica.connect().check("GET a", "'1'");
    replica.run("CONFIG SET replica-ignore-disk-write-errors yes");
    replica.connect().eventually("GET a", "'2'");
}
