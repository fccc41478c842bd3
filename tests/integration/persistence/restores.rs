//! Files that an operator has edited or restored, and those that only look so after a crash.

use std::path::Path;

use super::faults::{Disk, KILL};
use super::*;
use crate::replication::{follow, node, replica_of, wait_until_caught_up};

const CHANGED: &str = "is not what this node last wrote";
const LOG_RECORD: &str = ".appendonlydir.appendonly.aof.record";

/// Replaces the last occurrence of `from`, as an editor would.
pub fn edit(path: &Path, from: &[u8], to: &[u8]) {
    let bytes = fs::read(path).unwrap();
    let at = bytes.windows(from.len()).rposition(|window| window == from).expect("nothing to edit");
    fs::write(path, [&bytes[..at], to, &bytes[at + from.len()..]].concat()).unwrap();
}

pub fn cut_out_flushall(server: &Server) {
    edit(&server.path(FIRST_INCREMENT), &encoded(&["FLUSHALL"]), b"");
}

/// The contents of the files, or the names of the folders, that were kept when the node gave way.
pub fn displaced(server: &Server) -> Vec<Vec<u8>> {
    let names = names_in(server, "").into_iter().filter(|name| name.contains(".displaced-"));
    names.map(|name| fs::read(server.path(&name)).unwrap_or(name.into_bytes())).collect()
}

fn copy_folder(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    fs::create_dir(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

fn assert_both_have(master: &Server, replica: &Server, expected: &str) {
    master.connect().check("MGET a b", expected);
    wait_until_caught_up(master, replica);
    replica.connect().check("MGET a b", expected);
}

#[test]
fn no_edit_of_a_log_lets_a_replica_resume() {
    type Edit = fn(&Server);
    let edits: [(&str, Edit, &str); 6] = [
        ("a command cut out", cut_out_flushall, "['first', 'later']"),
        ("the same length", |it| edit(&it.path(FIRST_INCREMENT), b"later", b"LATER"), "[nil, 'LATER']"),
        (
            "a command at the very end",
            |it| {
                let path = it.path(FIRST_INCREMENT);
                fs::write(&path, [fs::read(&path).unwrap(), encoded(&["SET a added"])].concat()).unwrap();
            },
            "['added', 'later']",
        ),
        (
            "the base",
            |it| {
                fs::write(it.path("appendonlydir/appendonly.aof.1.base.aof"), encoded(&["SET c 1"])).unwrap()
            },
            "[nil, 'later']",
        ),
        (
            "the manifest",
            |it| edit(&it.path(MANIFEST), b"file appendonly.aof.1.incr.aof seq 1 type i\n", b""),
            "[nil, nil]",
        ),
        (
            "without the record",
            |it| {
                fs::remove_file(it.path(LOG_RECORD)).unwrap();
                cut_out_flushall(it);
            },
            "['first', 'later']",
        ),
    ];
    for ((what, change, expected), shards) in edits.into_iter().zip([1, 4].into_iter().cycle()) {
        println!("{what}");
        let mut master = node(shards).with("appendonly yes").with("aof-use-rdb-preamble no").start();
        let replica = replica_of(&master, node(1));
        master.connect().pipeline(["SET a first", "FLUSHALL", "SET b later"]);
        master.terminate().success();
        change(&master);
        master.restart();
        assert!(master.log().contains(CHANGED));
        assert_both_have(&master, &replica, expected);
        assert_eq!(master.info("sync_partial_ok"), "0");
    }
}

#[test]
fn a_log_restored_from_an_earlier_stop_replaces_the_replicas_data() {
    let mut master = node(4).with("appendonly yes").start();
    let replica = replica_of(&master, node(1));
    master.run("SET a 1");
    master.terminate().success();
    copy_folder(&master.path("appendonlydir"), &master.path("backup"));
    master.restart();
    master.run("SET b 2");
    assert_both_have(&master, &replica, "['1', '2']");
    assert!(!master.log().contains(CHANGED));
    rewrite(&master);
    master.kill();
    copy_folder(&master.path("backup"), &master.path("appendonlydir"));
    master.restart();
    assert!(master.log().contains(CHANGED));
    assert_both_have(&master, &replica, "['1', nil]");

    // The edited files are the node's own now.
    master.terminate().success();
    master.restart();
    assert_both_have(&master, &replica, "['1', nil]");
    assert!(!master.log().contains("replaces that of the replicas") && master.info("sync_full") == "0");
}

#[test]
fn a_replica_whose_files_were_edited_takes_a_full_sync_and_keeps_them() {
    for (shards, persistence, file) in [(1, "appendonly yes", None), (4, "save 3600 1", Some("dump.rdb"))] {
        let master = node(1).start();
        let mut replica = replica_of(&master, node(shards).with(persistence).with("rdbchecksum no"));
        if file.is_none() {
            wait_until("the synced data has a log", || replica.log().contains("rewrite finished"));
        }
        master.connect().pipeline(["SET a first", "WAIT 1 0"]);
        replica.terminate().success();
        let increment = log_files(&replica).into_iter().find(|name| name.contains("incr"));
        let path = replica.path(&increment.map_or("dump.rdb".into(), |name| format!("appendonlydir/{name}")));
        edit(&path, b"first", b"FIRST");
        let edited = fs::read(&path).unwrap();
        replica.restart();
        assert!(replica.log().contains(CHANGED));
        assert_both_have(&master, &replica, "['first', nil]");
        wait_until("the files are kept", || replica.log().contains("it is kept as"));
        if file.is_some() {
            assert!(displaced(&replica) == [edited]);
        } else {
            let kept = String::from_utf8(displaced(&replica).remove(0)).unwrap();
            let reader = Server::redis().with("appendonly yes").with(&format!("appenddirname {kept}"));
            reader
                .with(&format!("dir {}", replica.path("").display()))
                .start()
                .connect()
                .check("GET a", "'FIRST'");
        }
    }
}

/// Kills the server at each sync and rename that the commands lead to, in turn.
fn crash_at_every_step(spec: Spec, commands: &[&str], is_done: fn(&str) -> bool) {
    let disk = Disk::new();
    let mut master = disk.under(spec).start();
    let _replica = replica_of(&master, node(1));
    master.connect().pipeline(["INCR n", "SAVE"]);
    for step in 0.. {
        disk.fail_once("*", "*", KILL, step);
        let mut client = master.connect();
        let _ = client.client.send_bytes(&encoded(commands));
        wait_until("it has crashed or finished", || !master.process.is_running() || is_done(&master.log()));
        master.kill();
        let has_crashed = disk.calls() > step;
        disk.heal();
        master.restart();
        assert!(!master.log().contains(CHANGED), "killed at step {step}");
        if !has_crashed {
            return assert!(step > 5, "only {step} steps");
        }
    }
}

#[test]
fn a_crash_at_any_step_of_a_save_is_no_restore() {
    crash_at_every_step(node(1), &["INCR n", "SHUTDOWN SAVE NOW"], |_| false);
}

#[test]
fn a_crash_at_any_step_of_a_rewrite_is_no_restore() {
    crash_at_every_step(always_syncing(4), &["INCR n", "BGREWRITEAOF"], |log| {
        log.contains("rewrite finished")
    });
}

#[test]
fn a_torn_log_is_no_restore_but_one_edited_after_a_crash_is() {
    let mut master = always_syncing(4).start();
    let replica = replica_of(&master, node(1));
    master.connect().pipeline(["SET a first", "FLUSHALL", "SET b later"]);
    master.kill();
    edit(&master.path(FIRST_INCREMENT), b"ter\r\n", b"");
    // This start fails once it has cut the tail off.
    let disk = Disk::new();
    disk.fail("sync", "*.incr.aof", KILL);
    master.spec = disk.under(master.spec.clone());
    master.respawn();
    master.finish();
    disk.heal();
    master.restart();
    assert!(!master.log().contains(CHANGED));

    wait_until_caught_up(&master, &replica);
    wait_until("there is a record again", || master.path(LOG_RECORD).exists());
    master.kill();
    cut_out_flushall(&master);
    master.restart();
    assert!(master.log().contains(CHANGED));
}

#[test]
fn each_name_of_the_snapshot_has_its_own_record() {
    let mut master = node(1).with("enable-protected-configs yes").start();
    let _replica = replica_of(&master, node(1));
    master.connect().pipeline(["SET a 1", "SAVE", "CONFIG SET dbfilename other.rdb", "SET a 2", "SAVE"]);
    for name in ["dump.rdb", "other.rdb"] {
        master.spec = master.spec.clone().with(&format!("dbfilename {name}"));
        master.restart();
        assert!(!master.log().contains(CHANGED));
    }
    fs::copy(master.path("dump.rdb"), master.path("other.rdb")).unwrap();
    master.restart();
    assert!(master.log().contains(CHANGED));
}

#[test]
fn only_the_newest_displaced_files_are_kept() {
    let (master, mut server) = (node(1).start(), node(1).start());
    let mut saved = Vec::new();
    for round in 0..4 {
        server.connect().pipeline(["REPLICAOF NO ONE", "DBSIZE"]);
        server.connect().eventually(request!["SET", "a", round], "OK");
        server.run("SAVE");
        saved.push(fs::read(server.path("dump.rdb")).unwrap());
        server.restart();
        follow(&server, master.port);
        server.run("SAVE");
    }
    assert!(displaced(&server) == saved[1..]);
}

#[test]
fn stored_records_vouch_for_their_files_which_redis_and_valkey_read_too() {
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/integration/stored_formats/0.2/recorded");
    let base = "appendonlydir/appendonly.aof.1.base.rdb";
    let with_files = |spec: Spec| {
        let names = ["dump.rdb", ".dump.rdb.record", LOG_RECORD, MANIFEST, base, FIRST_INCREMENT];
        names.into_iter().fold(spec, |spec, name| spec.file(name, fs::read(stored.join(name)).unwrap()))
    };
    for (appendonly, replaced) in [("appendonly no", "dump.rdb"), ("appendonly yes", FIRST_INCREMENT)] {
        for spec in [node(4), Server::redis(), Server::valkey()] {
            let server = with_files(spec.with(appendonly)).start();
            server.connect().check("GET a", "'first'");
            assert!(!server.log().contains(CHANGED));
        }
        let other = if replaced == "dump.rdb" { fs::read(stored.join(base)).unwrap() } else { Vec::new() };
        assert!(with_files(node(1).with(appendonly)).file(replaced, other).start().log().contains(CHANGED));
    }
    let copy = with_files(node(1)).start();
    run(tool("redis-check-aof").arg(copy.path(MANIFEST))).success();
}
