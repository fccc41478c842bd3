//! Keyspace events, in Valkey's order.

use crate::support::*;

const COMMANDS: &str = "LPUSH l a b c d; RPUSH l e f; LPUSHX none a; LSET l 0 x; LINSERT l AFTER x y; LINSERT l AFTER nope y
    LREM l 0 y; LREM l 0 nope; LTRIM l 0 -1; LPOP l 0; RPOP l; BLPOP l 0; LMOVE l m LEFT RIGHT; RPOPLPUSH m m
    BLMOVE m l LEFT LEFT 0; SORT l ALPHA STORE m; SORT none STORE m; LMPOP 1 l RIGHT COUNT 9
    HSET h a 1; HMSET h a 1; HSETNX h a 1; HSETNX h b 1; HINCRBY h a 1; HINCRBYFLOAT h a 1; HDEL h nope; HDEL h a b
    SADD s a b c; SADD s a; SREM s nope; SUNIONSTORE t s; SINTERSTORE t s t; SMOVE s t a; SDIFFSTORE t s t; SPOP s 0
    SMOVE s t b; SPOP s; SPOP t 5
    ZADD z 1 a 2 b 3 c 4 d 5 e 6 f 7 g; ZADD z 1 a; ZINCRBY z 0 a; ZADD z INCR 1 g; ZRANGESTORE y z 0 1; ZUNIONSTORE y 1 z
    ZINTERSTORE y 1 z; ZDIFFSTORE y 2 z y; ZREM z a; ZREMRANGEBYRANK z 0 0; ZREMRANGEBYSCORE z 9 9; ZREMRANGEBYSCORE z 3 3
    ZPOPMIN z; BZPOPMAX z 0; ZMPOP 1 z MAX; ZREMRANGEBYLEX z - +
    GEOADD g 1 1 a; GEORADIUS g 1 1 1 km STORE y; GEOSEARCHSTORE y g FROMMEMBER a BYRADIUS 1 m; GEORADIUS g 9 9 1 m STORE y";

fn events(server: &Server) -> Vec<String> {
    let (mut subscriber, mut connection) = (server.connect(), server.connect());
    subscriber.run("PSUBSCRIBE *");
    for command in COMMANDS.split([';', '\n']).chain(["SET last 1"]) {
        connection.run(command.trim());
    }
    let messages = std::iter::repeat_with(|| subscriber.receive().to_string());
    messages.take_while(|message| !message.contains("last")).collect()
}

#[test]
fn every_change_has_its_event_and_nothing_else_has() {
    let oracle = Oracle::start(&["notify-keyspace-events EAn"]);
    let expected = events(&oracle.valkey);
    assert!(expected.len() > 60);
    for server in &oracle.ringshards {
        assert_eq!(events(server), expected);
    }
}
