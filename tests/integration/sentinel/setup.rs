//! The configuration file, passwords, host names and scripts.

use std::fs;
use std::process::Command;

use super::*;

#[test]
fn a_bad_file_stops_start_up_with_the_line_and_the_cause() {
    for (line, cause) in [
        ("sentinel monitor m 127.0.0.1 1 2", "monitored twice"),
        ("sentinel monitor n 127.0.0.1 1 0", "quorum must be 1 or greater"),
        ("sentinel monitor n 127.0.0.1 1", "expected 'sentinel monitor MASTER HOST PORT QUORUM'"),
        ("sentinel monitor n localhost 1 2", "resolve-hostnames yes"),
        ("sentinel monitor \"a\\nb\" 127.0.0.1 1 2", "control characters"),
        ("sentinel parallel-syncs n 1", "no 'sentinel monitor' line names the master 'n'"),
        ("sentinel down-after-milliseconds m soon", "found 'soon'"),
        ("sentinel notification-script m missing.sh", "'missing.sh' does not exist or is not executable"),
        ("sentinel myid short", "40 letters"),
        ("sentinel quorom m 1", "unknown sentinel option 'quorom'"),
    ] {
        let file = format!("# A comment.\nsentinel monitor m 127.0.0.1 1 2\n{line}\n");
        let message = Server::ringshard(1).sentinel(&file).spawn().finish().failure(cause);
        assert!(message.contains("server.conf") && message.contains("line 3"), "{message}");
    }
}

#[test]
fn what_it_learned_and_its_vote_survive_a_kill_and_redis_can_read_them() {
    let mut deployment = Deployment::unwatched([Server::redis(), Server::redis()]);
    deployment.watch(&[RINGSHARD; 2], "# My own note.\n");
    let port = deployment.servers[0].port;
    let ask = |candidate: &str| {
        format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {port} 9 {}", candidate.repeat(40))
    };
    deployment.sentinels.truncate(1);
    deployment.servers.iter_mut().for_each(Server::kill);
    let sentinel = &mut deployment.sentinels[0];
    let id = sentinel.connect().text("SENTINEL MYID");
    sentinel.run(r#"SENTINEL SET m auth-pass "two\nlines \"quoted\"" parallel-syncs 3"#);
    sentinel.connect().check(ask("a"), &format!("[0, '{}', 9]", "a".repeat(40)));

    sentinel.restart();
    let file = file_text(sentinel, "server.conf");
    assert!(file.contains("# My own note.\n") && file.contains(r#"m "two\nlines \"quoted\"""#), "{file}");
    assert!(!sentinel.log().contains("quoted"));
    let successor = Server::redis().sentinel(&file).start();
    for sentinel in [&*sentinel, &successor] {
        sentinel.connect().check("SENTINEL MYID", &format!("'{id}'"));
        sentinel.connect().check(ask("b"), "[0, '*', 9]");
        let fields =
            ["num-slaves", "num-other-sentinels", "parallel-syncs"].map(|name| master_field(sentinel, name));
        assert_eq!(fields, ["1", "1", "3"]);
    }
}

#[test]
fn a_master_named_in_an_included_file_survives_a_rewrite() {
    let master = Server::redis().start();
    let spec = Server::ringshard(1).file("masters.conf", monitor_lines(master.port, 1));
    let mut sentinel = spec.sentinel("include masters.conf\n").start();
    sentinel.run("SENTINEL SET m quorum 2");
    sentinel.restart();
    assert_eq!(master_field(&sentinel, "quorum"), "2");
}

#[test]
fn a_servers_data_files_in_its_folder_are_left_alone() {
    let spec = Server::ringshard(1).file("dump.rdb", "not a snapshot");
    let mut sentinel = spec.sentinel("save 1 1\nappendonly yes\n").start();
    sentinel.terminate().success();
    assert_eq!(file_text(&sentinel, "dump.rdb"), "not a snapshot");
    assert!(!sentinel.path("appendonlydir").exists());
}

#[test]
fn no_vote_is_given_while_the_file_cannot_be_written() {
    let master = Server::redis().start();
    let sentinel = Server::ringshard(1).sentinel(&monitor_lines(master.port, 1)).start();
    let ask = format!("SENTINEL IS-MASTER-DOWN-BY-ADDR 127.0.0.1 {} 1 {}", master.port, "a".repeat(40));
    let (mut connection, file) = (sentinel.connect(), sentinel.path("server.conf"));
    connection.run("SENTINEL FLUSHCONFIG");
    fs::remove_file(&file).unwrap();
    fs::create_dir(&file).unwrap();
    for _ in 0..2 {
        connection.fails(&ask, "Failed to save config file");
    }
    fs::remove_dir(&file).unwrap();
    connection.check(&ask, &format!("[0, '{}', 1]", "a".repeat(40)));
    assert!(file_text(&sentinel, "server.conf").contains("sentinel leader-epoch m 1\n"));
}

#[test]
fn logs_in_to_servers_as_a_user_and_to_other_sentinels_with_its_password() {
    let rights = "+multi +exec +slaveof +failover +ping +info +subscribe +publish +config|rewrite \
                  +client|setname +client|kill +script|kill &__sentinel__:hello";
    let server_file = format!("requirepass root\nmasterauth root\nuser watcher on >seen {rights}\n");
    let master = Server::redis().config(&server_file).start();
    let replica =
        Server::redis().config(format!("{server_file}replicaof 127.0.0.1 {}\n", master.port)).start();
    let [mut to_master, mut to_replica] = [&master, &replica].map(Server::connect);
    [&mut to_master, &mut to_replica].into_iter().for_each(|server| server.check("AUTH root", "OK"));
    await_online(&mut to_master, &mut to_replica, replica.port);
    let file = monitor_lines(master.port, 2)
        + "requirepass peer\nsentinel auth-user m watcher\nsentinel auth-pass m seen\n";
    let sentinels = [RINGSHARD, RINGSHARD].map(|kind| Spec::from(kind).sentinel(&file).start());
    let mut connections = sentinels.each_ref().map(Server::connect);
    for connection in &mut connections {
        connection.fails("SENTINEL MASTERS", "NOAUTH");
        connection.run("AUTH peer");
        connection.run("SENTINEL DEBUG tilt-trigger 80000");
        await_connected(connection, "SENTINELS", 1);
        await_connected(connection, "REPLICAS", 1);
    }
    connections[0].run("SENTINEL FAILOVER m");
    connections[1]
        .eventually("SENTINEL GET-MASTER-ADDR-BY-NAME m", &format!("['127.0.0.1', '{}']", replica.port));
}

#[test]
fn host_names_are_resolved_kept_in_the_file_and_announced_on_request() {
    let master = Server::redis().start();
    let replica = Server::redis().with("replica-announce-ip localhost");
    let replica = replica.with(&format!("replicaof localhost {}", master.port)).start();
    await_online(&mut master.connect(), &mut replica.connect(), replica.port);
    let sentinel = Server::ringshard(1).sentinel("sentinel resolve-hostnames yes\n").start();
    let mut connection = sentinel.connect();
    connection.run("SENTINEL DEBUG tilt-trigger 80000");
    connection.check(format!("SENTINEL MONITOR m localhost {} 1", master.port), "OK");
    connection.check("SENTINEL GET-MASTER-ADDR-BY-NAME m", &format!("['127.0.0.1', '{}']", master.port));
    await_connected(&mut connection, "REPLICAS", 1);

    connection.run("SENTINEL CONFIG SET announce-hostnames yes");
    connection.run("SENTINEL FAILOVER m");
    connection
        .eventually("SENTINEL GET-MASTER-ADDR-BY-NAME m", &format!("['localhost', '{}']", replica.port));
    connection.run("SENTINEL FLUSHCONFIG");
    assert!(file_text(&sentinel, "server.conf").contains(&format!("monitor m localhost {} 1", replica.port)));
}

/// Another program makes the file: if a child forked by any test had it open for writing, it could not be run.
fn write_script(server: &Server, name: &str, body: &str) -> String {
    let (draft, path) = (server.path("draft"), server.path(name));
    fs::write(&draft, format!("#!/bin/sh\n{body}\n")).unwrap();
    run(Command::new("install").args([&draft, &path])).success();
    path.to_str().unwrap().to_owned()
}

#[test]
fn scripts_get_their_arguments_directly() {
    let mut deployment = Deployment::unwatched([Server::redis(), Server::redis()]);
    let record = write_script(&deployment.servers[0], "record; me", r#"(IFS='|'; echo "$#|$*") >> calls"#);
    let lines =
        format!("sentinel notification-script m '{record}'\nsentinel client-reconfig-script m '{record}'\n");
    deployment.watch(&[RINGSHARD; 2], &lines);
    deployment.sentinels[0].run("SENTINEL SET m auth-user '$(touch${IFS}run)'");
    deployment.await_acquaintance();
    deployment.sentinels[0].run("SENTINEL FAILOVER m");

    let [old, new] = [0, 1].map(|index| deployment.servers[index].port);
    let await_call = |index: usize, call: String| {
        wait_until(&call, || {
            file_text(&deployment.sentinels[index], "calls").lines().any(|line| line == call)
        });
    };
    await_call(0, format!("2|+set|master m 127.0.0.1 {old} auth-user $(touch${{IFS}}run)"));
    for (index, role) in ["leader", "observer"].into_iter().enumerate() {
        await_call(index, format!("2|+switch-master|m 127.0.0.1 {old} 127.0.0.1 {new}"));
        await_call(index, format!("7|m|{role}|start|127.0.0.1|{old}|127.0.0.1|{new}"));
    }
}

#[test]
fn scripts_are_retried_and_killed_when_they_hang() {
    let mut deployment = Deployment::unwatched([Server::redis()]);
    deployment.watch(&[RINGSHARD], "sentinel deny-scripts-reconfig no\n");
    let sentinel = &deployment.sentinels[0];
    let (mut connection, mut events) = (sentinel.connect(), Events::of(sentinel));
    connection.fails("SENTINEL SET m notification-script missing", "non existing or non executable");

    // The first run hangs, the second asks for a third, and the third fails for good.
    let body = r#"echo >> runs; case $(wc -l < runs) in 1) exec sleep 80;; 2) exit 1;; *) exit 7;; esac"#;
    let script = write_script(sentinel, "flaky", body);
    connection.run(request!["SENTINEL", "SET", "m", "notification-script", &script]);
    wait_until("the script runs", || !file_text(sentinel, "runs").is_empty());
    assert_eq!(field(&connection.run("SENTINEL PENDING-SCRIPTS").items()[0], "flags"), "running");
    connection.run("SENTINEL DEBUG script-max-runtime 1000 script-retry-delay 10");
    assert!(events.next("-script-timeout").starts_with(&script));
    assert_eq!(events.next("-script-error"), format!("{script} 0 7"));
    connection.check("SENTINEL PENDING-SCRIPTS", "[]");
}

#[test]
fn a_frozen_sentinel_enters_tilt_and_leaves_it() {
    let sentinel = Server::ringshard(1).sentinel("").start();
    let mut events = Events::of(&sentinel);
    sentinel.run("SENTINEL DEBUG tilt-trigger 300");
    sentinel.signal(Signal::Stop);
    std::thread::sleep(std::time::Duration::from_millis(600));
    sentinel.signal(Signal::Continue);
    events.next("+tilt");
    assert_eq!(sentinel.info("sentinel_tilt"), "1");
    sentinel.run("SENTINEL DEBUG tilt-trigger 80000 tilt-period 1");
    events.next("-tilt");
}

#[test]
fn valkeys_name_for_the_reboot_period_is_read() {
    let file = format!(
        "{}sentinel primary-reboot-down-after-period m 500\n",
        monitor_lines(Ports::reserve(1).first(), 1)
    );
    let sentinel = Spec::from(RINGSHARD).sentinel(&file).start();
    assert_eq!(master_field(&sentinel, "name"), "m");
}
