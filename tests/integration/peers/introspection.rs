//! What tools ask a node about itself and its data.

use ringshard::request;

use crate::support::*;

#[test]
fn digests_are_those_of_redis() {
    let script = [
        "SET s text",
        "SET n 12 EX 1000",
        "RPUSH l a 1 a",
        "SADD set a b 3",
        "SADD ints 1 2",
        "ZADD z 1.5 a -inf b 3 c 1e30 d",
        "HSET h a 1 b x",
        "XADD x 1-2 f v g 7",
        "XADD x 3-0 f w",
        "XDEL x 1-2",
        "PFADD p a",
        "DEBUG POPULATE 100",
        "SELECT 9",
        "SET s other",
        "SELECT 0",
    ];
    let digests = |spec: Spec| {
        let server = spec.with("enable-debug-command yes").start();
        let mut client = server.connect();
        let mut digests = vec![client.run("DEBUG DIGEST")];
        for command in script {
            client.run(command);
            digests.push(client.run("DEBUG DIGEST"));
        }
        digests.push(client.run("DEBUG DIGEST-VALUE s n l set ints z h x none"));
        digests
    };
    let expected = digests(Server::redis_8_6());
    for shards in [1, 4] {
        assert_eq!(digests(Server::ringshard(shards)), expected);
    }
}

#[test]
fn a_script_is_shown_by_its_sum() {
    on_valkey_and_ringshard(|server| {
        let mut client = server.connect();
        let sum = client.text(request!["SCRIPT", "LOAD", "return 1"]);
        client.check(request!["SCRIPT", "SHOW", sum.to_uppercase()], "'return 1'");
        client.fails("SCRIPT SHOW x", "NOSCRIPT");
        client.run("SCRIPT FLUSH");
        client.fails(request!["SCRIPT", "SHOW", sum], "NOSCRIPT");
    });
}

#[test]
fn there_are_no_modules_and_scripts_see_the_version() {
    let server = Server::ringshard(1).start();
    let mut client = server.connect();
    client.check("MODULE LIST", "[]");
    client.fails("MODULE LOAD search.so", "does not support modules");
    client.check("EVAL 'return {redis.REDIS_VERSION, redis.REDIS_VERSION_NUM}' 0", "['7.4.0', 459776]");
}
