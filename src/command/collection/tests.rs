//! The effects that stand for commands which would not come out the same when run again.

use std::sync::Arc;

use crate::command::{Args, Call, Caller, FAMILIES, Handler};
use crate::resp::Reply;
use crate::store::{Db, Events, Keyspace, Limits, Placement, Settings, ShardId};

/// Runs the commands, and requires the words of the effects that they put in place of themselves.
#[track_caller]
fn check(commands: &str, expected: &str) {
    let settings = Settings {
        databases: 1,
        cluster_enabled: false,
        events: Events::empty(),
        limits: Limits::default(),
        recording: Default::default(),
    };
    let mut db = Db::new(Arc::new(Placement::even(1)), settings);
    db.hold(Keyspace::new(ShardId(0), 1));
    db.effects.enabled = true;
    let mut reply = Reply::default();
    for line in commands.split("; ") {
        let words: Vec<_> = line.split(' ').map(str::as_bytes).collect();
        let command = FAMILIES.iter().copied().flatten().find(|command| Args(&words).is(0, command.name));
        let Handler::Data(run) = command.unwrap().run else { panic!("{line} needs a node") };
        reply.clear(0);
        run(&mut Call::new(Args(&words), &mut db, &mut reply, &Caller::default())).unwrap();
    }
    let words = |encoded: &[u8]| {
        let text = str::from_utf8(encoded).unwrap();
        text.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
    };
    let effects: Vec<_> = db.effects.iter().map(|effect| words(effect.command)).collect();
    assert_eq!(effects.join("; "), expected.replace("<reply>", &words(&reply.to_vec())));
}

#[test]
fn a_pop_that_may_wait_or_choose_its_key_becomes_a_plain_one() {
    check(
        "RPUSH l a b c d e f g; BLPOP none l 0; BRPOP l 0; LMPOP 2 none l LEFT; BLMPOP 0 1 l RIGHT COUNT 9",
        "LPOP l; RPOP l; LPOP l 1; RPOP l 4",
    );
    check("RPUSH l a; BLMOVE l m LEFT RIGHT 0; BRPOPLPUSH m l 0", "LMOVE l m LEFT RIGHT; RPOPLPUSH m l");
    check(
        "ZADD z 1 a 2 b 3 c 4 d 5 e; BZPOPMIN none z 0; BZPOPMAX z 0; ZMPOP 1 z MAX; BZMPOP 0 1 z MIN COUNT 9",
        "ZPOPMIN z; ZPOPMAX z; ZPOPMAX z 1; ZPOPMIN z 2",
    );
    check("BLPOP none 0; BLMOVE none l LEFT LEFT 0; BZPOPMIN none 0", "");
}

#[test]
fn a_random_pop_names_what_it_took() {
    check("SADD s a b c d; SPOP s", "SREM s <reply>");
    check("SADD s a b c d; SPOP s 3", "SREM s <reply>");
    check("SADD s a b c d; SPOP s 0; SPOP s 4", "DEL s");
}

#[test]
fn a_float_increment_becomes_its_result() {
    check("HSET h f 0.5; HINCRBYFLOAT h f 1e2", "HSET h f 100.5");
}
