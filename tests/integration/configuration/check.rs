//! `ringshard check`, and the same mistakes at start-up.

use super::*;

const MISTAKES: &str =
    "appendonyl yes\nport 1\nuser a on >hunter2 allkyes\ncolour blue\nrename-command nope x\ntimeout x\n";

/// The exit status and the output.
fn check(server: &Server, files: &str) -> (i32, String) {
    let finished = run(ringshard().current_dir(server.path("")).arg("check").args(files.split(' ')));
    (finished.status.code().unwrap(), finished.stdout)
}

#[test]
fn all_bad_lines_are_reported_at_once() {
    let expected = [
        "line 1: unknown directive appendonyl; the nearest name is appendonly",
        "line 3: Syntax error in the rule \"allkyes\"",
        "line 4: unknown directive colour",
        "line 5: rename-command: no such command",
        "line 6: timeout: argument couldn't be parsed into an integer",
    ];
    let mut server = Server::ringshard(1).config(MISTAKES).spawn();
    let at_start = server.finish().stderr;
    let reasons: Vec<_> = at_start.lines().map(|line| line.split_once("server.conf, ").unwrap().1).collect();
    assert_eq!(reasons, expected);
    let listed: String = expected.iter().map(|reason| format!("  server.conf, {reason}\n")).collect();
    assert_eq!(
        check(&server, "server.conf"),
        (1, format!("server.conf: invalid configuration, 5 problems\n{listed}"))
    );
}

#[test]
fn text_files_are_told_apart_and_left_alone() {
    let sentinel = "sentinel monitor m 127.0.0.1 1 2\n";
    let server = (Server::ringshard(1).file("node.conf", "aclfile users\nhz 5\nsave\n"))
        .file("users", "user a on db=1 +get\n")
        .file("bad.acl", "user a +gte\nport 1\nuser b\n")
        .file("s.conf", sentinel)
        .file("bad.conf", format!("{sentinel}sentinel parallel-syncs m x\nsentinel nope\n"))
        .start();
    let valid = "node.conf: valid configuration, 2 users; without effect: hz\nusers: valid ACL file, 2 users\n\
                 s.conf: valid sentinel configuration, 1 user\n";
    assert_eq!(check(&server, "node.conf users s.conf"), (0, valid.into()));
    assert_eq!(fs::read_to_string(server.path("s.conf")).unwrap(), sentinel);
    let (status, output) = check(&server, "bad.acl bad.conf users");
    assert!(status == 1 && output.matches("2 problems").count() == 2, "{output}");
    assert_eq!(check(&server, "missing users").0, 2);
}

#[test]
fn sound_data_files_pass_and_damage_is_located() {
    for kind in [Kind::Ringshard(4), Kind::Redis, Kind::Redis86, Kind::Valkey] {
        let server = Spec::from(kind).with("appendonly yes").with("appendfsync always").start();
        server.connect().pipeline([
            "SET a 1",
            "SELECT 3",
            "MULTI",
            "RPUSH list x y",
            "INCR n",
            "EXEC",
            "SAVE",
        ]);
        let (status, output) = check(&server, "dump.rdb appendonlydir appendonlydir/appendonly.aof.manifest");
        assert_eq!(status, 0, "{output}");
        assert!(output.starts_with("dump.rdb: valid RDB file, 3 keys, databases up to 3\n"), "{output}");
        assert_eq!(output.matches("valid AOF, 2 files").count(), 2, "{output}");

        let mut snapshot = fs::read(server.path("dump.rdb")).unwrap();
        *snapshot.last_mut().unwrap() ^= 1;
        for (name, content, cause) in [
            ("flipped", &snapshot[..], "the checksum does not match"),
            ("empty.rdb", b"", "ends too early"),
            ("torn", b"*1\r\n$4\r\nPING\r\n*2\r\n$3\r\nDE", "at offset 14: the file ends within a command"),
            ("foreign", b"*1\r\n$4\r\nVADD\r\n", "unknown command \"VADD\""),
            ("lost.manifest", b"file gone.aof seq 1 type i\n", "gone.aof"),
        ] {
            fs::write(server.path(name), content).unwrap();
            let (status, output) = check(&server, name);
            assert!(status == 1 && output.contains(cause), "{output}");
            assert_eq!(fs::read(server.path(name)).unwrap(), content);
        }
    }
}
