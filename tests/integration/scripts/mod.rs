//! Scripts and functions.

mod cluster;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ringshard::request;

use crate::replication::{node, replica_of, wait_until_caught_up};
use crate::support::*;

const SPIN: &str = "EVAL 'while true do end' 0";
const LIBRARY: &str = r##""#!lua name=shop\nredis.register_function('add', function(keys, args) return redis.call('incrby', keys[1], args[1]) end)""##;

#[test]
fn lua_answers_as_in_valkey() {
    let scripts = include_str!("answers.txt").lines().skip(1);
    let quoted = scripts.map(|script| ringshard::words::quote(script.replace("@n", "\n").as_bytes()));
    check_like_valkey(&quoted.map(|script| format!("EVAL {script} 0\n")).collect::<String>());
}

#[test]
fn commands_answer_as_in_valkey() {
    check_like_valkey(include_str!("commands.txt"));
}

#[test]
fn a_script_is_known_on_every_core_until_flushed() {
    on_1_and_4_shards(|server| {
        let mut clients: Vec<_> = (0..4).map(|_| server.connect()).collect();
        let by_digest = format!(
            "EVALSHA {} 0",
            server.connect().text("EVAL 'return redis.sha1hex(ARGV[1])' 0 'return 7'")
        );
        clients[0].check("EVAL 'return 7' 0", "7");
        clients[0].run(format!("FUNCTION LOAD {LIBRARY}"));
        for (client, total) in clients.iter_mut().zip(1..) {
            client.check(&by_digest, "7");
            client.check("FCALL add 1 total 1", &total.to_string());
        }
        clients[1].run("SCRIPT FLUSH");
        clients[2].run(format!("FUNCTION LOAD REPLACE {}", LIBRARY.replace("incrby", "decrby")));
        for (client, total) in clients.iter_mut().zip((0..4).rev()) {
            client.fails(&by_digest, "NOSCRIPT");
            client.check("FCALL add 1 total 1", &total.to_string());
        }
    });
}

#[test]
fn function_payloads_travel_to_and_from_the_peers() {
    let (ringshard, valkey, redis) =
        (Server::ringshard(4).start(), Server::valkey().start(), Server::redis().start());
    valkey.run(format!("FUNCTION LOAD {LIBRARY}"));
    for (from, to) in
        [(&valkey, &ringshard), (&ringshard, &redis), (&redis, &ringshard), (&ringshard, &valkey)]
    {
        let payload = from.run("FUNCTION DUMP");
        let payload = payload.as_bytes().unwrap();
        let mut client = to.connect();
        client.check(request!["FUNCTION", "RESTORE", payload, "FLUSH"], "OK");
        client.check(request!["FUNCTION", "RESTORE", payload], "-ERR Library shop already exists");
        client.check(request!["FUNCTION", "RESTORE", payload, "REPLACE"], "OK");
        client.run("FCALL add 1 total 1");
    }
}

#[test]
fn libraries_and_the_effects_of_scripts_survive_a_restart() {
    let ways = [("appendonly no", "SAVE"), ("appendonly yes", "PING"), ("appendonly yes", "BGREWRITEAOF")];
    for (directive, command) in ways {
        let mut server = Server::ringshard(4).with(directive).start();
        server.run(format!("FUNCTION LOAD {LIBRARY}"));
        server.run("FCALL add 1 total 5");
        let random =
            server.run(r#"EVAL "redis.call('set', 'r', math.random()) return redis.call('get', 'r')" 0"#);
        wait_until("no rewrite runs", || server.call(command).as_error().is_none());
        wait_until("the rewrite ends", || {
            server.info("aof_rewrite_in_progress") == "0" && server.info("aof_rewrite_scheduled") == "0"
        });
        server.terminate().success();
        server.restart();
        server.connect().check("FCALL add 1 total 1", "6");
        assert_eq!(server.run("GET r"), random);
    }
}

#[test]
fn libraries_and_effects_reach_replicas_by_sync_and_by_stream() {
    let master = Server::redis().start();
    master.run(format!("FUNCTION LOAD {LIBRARY}"));
    let middle = replica_of(&master, node(4));
    middle.run("REPLICAOF NO ONE");
    let replicas = [node(1), Server::valkey()].map(|spec| replica_of(&middle, spec));
    middle.run(format!("FUNCTION LOAD {}", LIBRARY.replace("shop", "more").replace("add", "raise")));
    middle.run("FCALL add 1 total 5");
    for replica in &replicas {
        wait_until_caught_up(&middle, replica);
        let mut client = replica.connect();
        client.check(r#"EVAL "return redis.call('get', 'total')" 0"#, "'5'");
        client.fails(r#"EVAL "return redis.call('del', 'total')" 0"#, "READONLY You can't write");
        client.fails("FCALL add 1 total 1", "READONLY You can't write");
        client.fails("FCALL raise 1 total 1", "READONLY You can't write");
        client.fails("FUNCTION FLUSH", "READONLY");
    }
}

#[test]
fn a_stale_replica_runs_only_scripts_that_allow_it() {
    on_valkey_and_ringshard(|server| {
        let master = node(1).start();
        let mut client = server.connect();
        client.run("CONFIG SET replica-serve-stale-data no masterauth wrong");
        master.run("CONFIG SET requirepass right");
        client.run(request!["REPLICAOF", "127.0.0.1", master.port]);
        let mut eval = |text: &str| client.call(request!["EVAL", text, 0]).to_string();
        wait_until("it is stale", || {
            eval("return 1").starts_with("-MASTERDOWN Link with MASTER is down and")
        });
        assert!(
            eval("#!lua flags=no-writes\nreturn 1").starts_with("-MASTERDOWN Link with MASTER is down and")
        );
        let allowed =
            |command| format!("#!lua flags=no-writes,allow-stale\nreturn redis.call('{command}', 'k')");
        assert_eq!(eval(&allowed("echo")), "'k'");
        assert!(eval(&allowed("get")).contains("Can not execute the command on a stale replica"));
    });
}

#[test]
fn a_script_can_keep_writes_out_of_the_log() {
    let mut server = Server::ringshard(1).with("appendonly yes").start();
    server.run(
        r#"EVAL "redis.call('set', 'a', 1) redis.set_repl(redis.REPL_NONE) redis.call('set', 'b', 1)" 0"#,
    );
    server.run("SET c 1");
    server.terminate().success();
    server.restart();
    server.connect().check("MGET a b c", "['1', nil, '1']");
}

#[test]
fn random_patterns_match_as_in_valkey() {
    const PIECES: [&str; 30] = [
        "a", "a", "b", ".", "%a", "%d", "%S", "%z", "%", "[", "]", "[^", "[a-b]", "^", "$", "(", ")", "(.)",
        "()", "*", "+", "-", "?", "%1", "%2", "%0", "%b()", "%f", "%f[a]", "\0",
    ];
    const SCRIPT: &str = "local s, p, r, n = unpack(ARGV) n = tonumber(n) \
        local function all() local t = {} for a, b in s:gmatch(p) do t[#t + 1] = {a, b} end return t end \
        return {{pcall(s.find, s, p, n)}, {pcall(s.match, s, p, n)}, {pcall(all)}, {pcall(s.gsub, s, p, r)}, \
        {pcall(s.gsub, s, p, {a = 1, b = true, [1] = 'one'}, n)}, {pcall(s.gsub, s, p, function(_, b) return b end)}}";
    let mut rng = seeded_rng();
    let mut text = |pieces: &[&str], most| -> String {
        (0..rng.usize(..most)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
    };
    let mut servers =
        [Server::valkey(), Server::ringshard(1)].map(|spec| spec.start()).map(|it| (it.connect(), it));
    for round in 0..rounds(1500) as i64 {
        let subject = text(&["a", "a", "b", "1", " ", "(", ")", "]", "^", "-", "\0"], 9);
        let (pattern, replacement) = (text(&PIECES, 6), text(&["x", "%0", "%1", "%2", "%%", "%"], 3));
        let request = request!["EVAL", SCRIPT, 0, subject, pattern, replacement, round % 11 - 4];
        let [expected, actual] = servers.each_mut().map(|(connection, _)| connection.run(&request));
        assert!(actual == expected, "{subject:?} {pattern:?} {replacement:?}\n{actual}\n{expected}");
    }
}

#[test]
fn a_long_script_makes_the_node_busy_until_it_is_killed() {
    Server::ringshard(1).with("busy-reply-threshold 20").on_1_and_4_shards(|server| {
        let (mut runner, mut others) = (server.connect(), [(); 4].map(|()| server.connect()));
        runner.send(SPIN);
        runner.send("PING");
        for other in &mut others {
            wait_until("the node is busy", || other.call("GET k").to_string().starts_with("-BUSY"));
            other.fails("MSET a 1 b 2 c 3", "SCRIPT KILL or SHUTDOWN NOSAVE");
        }
        server.connect().fails("FUNCTION KILL", "BUSY");
        server.connect().check("SCRIPT KILL", "OK");
        runner.expect("-ERR Script killed by user with SCRIPT KILL. script: on @user_script:1.");
        runner.expect("PONG");
        others.iter_mut().for_each(|other| other.check("EXISTS a b c", "0"));

        runner.run(r##"FUNCTION LOAD "#!lua name=l\nredis.register_function('spin', function() while true do redis.call('ping') end end)""##);
        runner.send("FCALL spin 0 x");
        wait_until("the function is listed", || others[0].run("FUNCTION STATS").to_string().contains("['FCALL', 'spin', '0', 'x']"));
        others[1].check("FUNCTION KILL", "OK");
        assert!(runner.receive().to_string().starts_with("-ERR Script killed by user with FUNCTION KILL"));
    });
}

#[test]
fn a_script_that_has_written_ends_only_with_the_node() {
    Server::ringshard(1).with("busy-reply-threshold 20").on_1_and_4_shards(|mut server| {
        let (mut runner, mut other) = (server.connect(), server.connect());
        runner.send(r#"EVAL "redis.call('set', 'k', 1) while true do end" 0"#);
        wait_until("the node is busy", || other.call("GET k").to_string().starts_with("-BUSY"));
        other.fails("SCRIPT KILL", "UNKILLABLE");
        other.fails("SHUTDOWN", "BUSY");
        other.send("SHUTDOWN NOSAVE");
        server.finish().success();
    });
}

#[test]
fn scripts_obey_the_acl_and_a_write_pause() {
    on_1_and_4_shards(|server| {
        let (mut client, mut admin) = (server.connect(), server.connect());
        client.run("ACL SETUSER u on nopass +@all -del ~a*");
        client.run("AUTH u x");
        client.fails(r#"EVAL "return redis.call('get', 'b')" 0"#, "ACL failure in script");
        client.check(
            r#"EVAL "return {redis.acl_check_cmd('get', 'a'), redis.acl_check_cmd('del', 'a')}" 0"#,
            "[1, nil]",
        );
        client.fails(r#"EVAL "return redis.call('multi')" 0"#, "not allowed from script");
        admin.run("CLIENT PAUSE 600000 WRITE");
        client.check(r##"EVAL "#!lua flags=no-writes\nreturn 1" 0"##, "1");
        client.check("EVAL_RO 'return 2' 0", "2");
        client.send("EVAL 'return 3' 0");
        client.expect_silence();
        admin.run("CLIENT UNPAUSE");
        client.expect("3");
    });
}

#[test]
fn deep_recursion_leaves_the_node_running() {
    let server = Server::ringshard(1).start();
    let mut client = server.connect();
    client.fails("EVAL 'local t = {} t[1] = t return t' 0", "stack limit");
    let deepest = "local t = {} t.a = t cjson.encode_max_depth(1e6) \
        local function f(n) if n == 0 then return cjson.encode(t) end return (('a'):gsub('a', function() return f(n - 1) end)) end \
        return f(190)";
    client.fails(request!["EVAL", deepest, 0], "excessive nesting");
}

#[test]
fn transfers_by_script_are_never_seen_half_done() {
    const TRANSFER: &str = "redis.call('decrby', 'account:' .. ARGV[1], ARGV[3]) \
        return redis.call('incrby', 'account:' .. ARGV[2], ARGV[3])";
    const TOTAL: &str =
        "local sum = 0 for i = 0, 7 do sum = sum + (redis.call('get', 'account:' .. i) or 0) end return sum";
    let server = Server::ringshard(4).start();
    let (is_done, mut rng) = (AtomicBool::new(false), seeded_rng());
    let read_all =
        format!("MGET {}", (0..8).map(|account| format!("account:{account} ")).collect::<String>());
    let audit = |request: Request, sum: fn(Value) -> i64| {
        let mut client = server.connect();
        let mut audits = 0;
        while !is_done.load(Relaxed) || audits == 0 {
            assert_eq!(sum(client.run(&request)), 0);
            audits += 1;
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(|| audit(request!["EVAL_RO", TOTAL, 0], |total| total.as_integer().unwrap()));
        scope.spawn(|| {
            audit(read_all.to_request(), |all| all.items().iter().filter_map(Value::as_integer).sum())
        });
        let writers = [(); 3].map(|()| {
            let (mut client, mut rng) = (server.connect(), rng.fork());
            scope.spawn(move || {
                for _ in 0..rounds(150) {
                    let transfers = [(); 4]
                        .map(|()| request!["EVAL", TRANSFER, 0, rng.u16(..8), rng.u16(..8), rng.u16(1..)]);
                    assert!(client.pipeline(transfers).iter().all(|reply| reply.as_integer().is_some()));
                }
            })
        });
        let results = writers.map(|writer| writer.join());
        is_done.store(true, Relaxed);
        assert!(results.iter().all(Result::is_ok));
    });
    assert!(
        server.run(&read_all).items().iter().any(|balance| balance.as_integer().is_some_and(|it| it != 0))
    );
}
