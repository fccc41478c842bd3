//! What string, key and stream commands tell replicas and subscribers, judged by Redis 7.0 and Valkey.

use std::sync::Arc;

use ringshard::command::{Args, Call, Caller, FAMILIES, Handler, Registry};
use ringshard::resp::Reply;
use ringshard::store::{Db, Events, Keyspace, Limits, Placement, Settings, ShardId};

use crate::streams::{random_script, timeless};
use crate::support::*;

/// The commands without a server around them, at a time that stands still.
struct Engine {
    registry: Registry,
    db: Db,
}

impl Engine {
    fn new(now: i64) -> Engine {
        let limits = Limits { stream_node_max_entries: 4, ..Limits::default() };
        let events = Events::parse(b"EAn").unwrap();
        let settings =
            Settings { databases: 2, cluster_enabled: false, events, limits, recording: Default::default() };
        let mut db = Db::new(Arc::new(Placement::even(1)), settings);
        db.hold(Keyspace::new(ShardId(0), 2));
        (db.now, db.effects.enabled) = (now, true);
        Engine { registry: Registry::new(FAMILIES.iter().copied().flatten()), db }
    }

    /// Returns the encoded effects.
    fn run(&mut self, line: &str) -> Vec<Vec<u8>> {
        let words: Vec<_> = line.split_whitespace().map(str::as_bytes).collect();
        let Handler::Data(run) = self.registry.resolve(Args(&words)).unwrap().run else { panic!("{line}") };
        let (mut reply, caller, changes) = (Reply::default(), Caller::default(), self.db.counters.changes);
        self.db.effects.clear();
        let mut call = Call::new(Args(&words), &mut self.db, &mut reply, &caller);
        if run(&mut call).is_ok() && !call.is_rewritten && self.db.counters.changes > changes {
            self.db.effects.push(Some(0), &words);
        }
        self.db.effects.iter().map(|effect| effect.command.to_vec()).collect()
    }
}

#[test]
fn times_conditions_and_sums_are_propagated_as_their_outcome() {
    let mut engine = Engine::new(5000);
    for (line, expected) in [
        ("SET a 1 NX GET EX 2", "SET a 1 PXAT 7000"),
        ("SET a 2 NX", ""),
        ("PSETEX a 10 1", "SET a 1 PXAT 5010"),
        ("INCRBYFLOAT a 0.25", "SET a 1.25 KEEPTTL"),
        ("EXPIRE a 3 GT", "PEXPIREAT a 8000"),
        ("GETEX a PX 1", "PEXPIREAT a 5001"),
        ("GETEX a PERSIST", "PERSIST a"),
        ("GETEX a PERSIST", ""),
        ("GETSET a 3", "SET a 3"),
        ("SET a 4 PXAT 1", "DEL a"),
        ("SETNX a 5", "SET a 5"),
        ("GETDEL a", "DEL a"),
        ("XADD s MAXLEN ~ 9 * f v", "XADD s 5000-0 f v"),
        ("XADD s MINID 5000-1 * f v", "XADD s MAXLEN = 1 5000-1 f v"),
        ("EXPIRE s 0", "DEL s"),
    ] {
        let mut encoded = Vec::new();
        if !expected.is_empty() {
            ringshard::resp::write_command(&mut encoded, &expected.to_request().0);
        }
        assert_eq!(String::from_utf8(engine.run(line).concat()), String::from_utf8(encoded), "{line}");
    }
}

#[test]
fn the_effects_of_stream_commands_rebuild_the_stream_in_redis() {
    let script = random_script(&mut seeded_rng(), 400);
    let (master, replica) =
        (Server::ringshard(1).with("stream-node-max-entries 4").start(), Server::redis().start());
    master.connect().pipeline(&script);
    let (mut engine, mut link) = (Engine::new(1_500_000_000_000), replica.connect());
    for effect in script.iter().flat_map(|line| engine.run(line)) {
        link.send_bytes(&effect);
        assert_eq!(link.receive().as_error(), None, "{}", effect.escape_ascii());
    }
    let [expected, actual] =
        [master, replica].map(|server| timeless(&server.run("XINFO STREAM s FULL COUNT 0")));
    assert_eq!(actual, expected);
}

#[test]
fn keyspace_events_are_those_of_redis() {
    let script = "SET a 1; SET a 2 EX 900; SETEX b 900 1; GETEX a PERSIST; GETEX a EX 900; PERSIST a; GETSET a 1; \
        INCR a; DECRBY a 2; INCRBYFLOAT a 1; APPEND a 1; SETRANGE a 0 x; MSET c 1 d 1; MSETNX e 1 f 1; GETDEL f; \
        RENAME a c; RENAMENX c g; COPY g d REPLACE; MOVE g 1; EXPIRE d 900; EXPIRE d -1; DEL b none; UNLINK e; \
        SETBIT a 9 1; SETBIT a 9 1; BITFIELD a SET u4 0 3; BITOP NOT b a; BITOP NOT b none; PFADD h x; PFADD h x; \
        PFCOUNT h; PFMERGE i h; XADD s 1 f v; XADD s MAXLEN 1 2 f v; XGROUP CREATE s g 0; XGROUP SETID s g 0; \
        XREADGROUP GROUP g c STREAMS s >; XCLAIM s g d 0 2; XACK s g 2; XGROUP CREATECONSUMER s g e; \
        XGROUP DELCONSUMER s g e; XGROUP DESTROY s g; XDEL s 2; XADD s 3 f v; XTRIM s MAXLEN 0; XSETID s 9";
    let redis = Server::redis().with("notify-keyspace-events EAn").start();
    let (mut engine, mut subscriber) = (Engine::new(5000), redis.connect());
    subscriber.run("PSUBSCRIBE *");
    for line in script.split(';') {
        redis.connect().pipeline([line, "PUBLISH end end"]);
        let messages = std::iter::repeat_with(|| subscriber.receive());
        let messages = messages.map(|message| format!("{} {}", message.items()[2], message.items()[3]));
        let expected: Vec<_> = messages.take_while(|message| message != "'end' 'end'").collect();
        engine.run(line);
        let notices = engine.db.notices.drain(..);
        let actual =
            notices.map(|it| format!("'__keyevent@{}__:{}' '{}'", it.db, it.event, it.key.escape_ascii()));
        assert_eq!(actual.collect::<Vec<_>>(), expected, "{line}");
    }
}
