//! Streams and consumer groups.

mod blocking;

use crate::support::*;

#[test]
fn adding_trimming_and_reading() {
    check_like_valkey(
        r#"
        XADD s 0-0 a b
        XADD s NOMKSTREAM * a b
        XADD s 0-* a b
        XADD s 0-1 a b
        XADD s - a b
        XADD s 5 a b c
        XADD s MAXLEN ~ 1
        XADD s MAXLEN -1 * a b
        XADD s MAXLEN 1 MINID 1 * a b
        XADD s LIMIT 1 * a b
        XADD s MAXLEN 1 LIMIT 1 * a b
        XADD s 5 a 007 c -12 a ""
        XADD s 5-* a b
        XADD s 9000000000000-18446744073709551615 a b
        XADD s 9000000000000-* a b
        XADD s * a b
        XADD full 18446744073709551615-18446744073709551615 a b
        XADD full * a b
        XRANGE s - +
        XRANGE s (5-0 5
        XREVRANGE s + (0-1 COUNT 2
        XRANGE s - + COUNT 0
        XRANGE none - + COUNT 0
        XRANGE s - (0-0
        XRANGE s (- +
        XREAD COUNT 1 STREAMS s none full 0 0 0
        XREAD STREAMS s full $ 18446744073709551615-18446744073709551615
        XREAD STREAMS s +
        XREAD STREAMS s >
        XREAD STREAMS s full 0
        XREAD NOACK STREAMS s 0
        XREAD BLOCK -1 STREAMS s 0
        XREAD BLOCK 1 STREAMS s $
        XTRIM s LIMIT 0
        XTRIM s MAXLEN ~ 1 x
        XTRIM s MINID 5-1
        XDEL s 5-1 5-1 7
        XDEL s x
        XSETID none 1
        XSETID s 1
        XSETID s 6
        XSETID s 9900000000000 ENTRIESADDED 1
        XSETID s 9 MAXDELETEDID 10
        XSETID s 9900000000000 ENTRIESADDED 50 MAXDELETEDID 7
        XINFO STREAM s
        XINFO STREAM s FULL COUNT 1
        XINFO STREAM s FULL COUNT
        COPY s copy
        XTRIM s MAXLEN 0
        XLEN copy
        TYPE s
        SET text x
        XADD text * a b
        XREAD STREAMS s text 0 0
        "#,
    );
}

#[test]
fn groups_and_their_errors() {
    check_like_valkey(
        r#"
        XGROUP CREATE s g $
        XGROUP CREATE s g x MKSTREAM
        EXISTS s
        XGROUP CREATE s g $ MKSTREAM
        XGROUP CREATE s g $
        XGROUP CREATE s h 0 ENTRIESREAD -2
        XGROUP CREATE s h 0 SOON
        XGROUP CREATE s streams 0
        XGROUP SETID s none 0
        XGROUP CREATECONSUMER s g c
        XGROUP CREATECONSUMER s g c
        XADD s 1 a b
        XADD s 2 a b
        XREADGROUP COUNT 1 GROUP streams streams STREAMS s >
        XREADGROUP GROUP g c STREAMS s none > >
        XREADGROUP GROUP g c STREAMS s $
        XREADGROUP COUNT 1 COUNT 1 STREAMS s >
        XREADGROUP GROUP g c STREAMS s >
        XPENDING s g
        XPENDING "s\x00t" "no\x00ne"
        XPENDING s g IDLE 1 - +
        XPENDING s g IDLE 9000000 - + 10
        XCLAIM s g d 9000000 1
        XCLAIM s g d x 1
        XCLAIM s g d 0 1 SOON
        XCLAIM s g d 0 1 IDLE 9500000
        XAUTOCLAIM s g e 9000000 -
        XAUTOCLAIM s g e 0 - COUNT 0
        XDEL s 1
        XREADGROUP GROUP g e STREAMS s 0
        XAUTOCLAIM s g d 0 - JUSTID
        XACK s g x
        XACK s none x
        XGROUP DELCONSUMER s g d
        XINFO GROUPS s
        XINFO CONSUMERS s none
        XGROUP DESTROY s g
        XGROUP DESTROY s g
        "#,
    );
}

#[test]
fn random_use_of_small_nodes_and_groups() {
    let mut rng = seeded_rng();
    let oracle = Oracle::start(&["stream-node-max-entries 4"]);
    for _ in 0..rounds(3) {
        oracle.check(&random_script(&mut rng, 300).join("\n"));
    }
}

/// Commands on the stream `s` whose replies do not depend on the time.
pub fn random_script(rng: &mut fastrand::Rng, len: usize) -> Vec<String> {
    let mut last = 0;
    let mut script = vec!["XGROUP CREATE s g 0 MKSTREAM".to_owned()];
    for _ in 0..len {
        let [id, other] = [(); 2].map(|()| rng.u32(last.max(12) - 12..last + 2));
        let (group, consumer, count) = (rng.char('g'..='h'), rng.char('a'..='c'), rng.u8(1..5));
        let mut pick = |options: &[&'static str]| *rng.choice(options).unwrap();
        let (exactness, start) = (pick(&["=", "~"]), pick(&["$", "0"]));
        let (fields, no_ack) = (pick(&["a 1", "a 2", "b 1 c x"]), pick(&["", "", "NOACK"]));
        let claiming = pick(&["", "FORCE", "JUSTID", "RETRYCOUNT 7", "LASTID 30"]);
        script.push(match rng.u8(..26) {
            0..8 => {
                last += 1;
                format!("XADD s MAXLEN {exactness} 14 {last} {fields}")
            }
            8 | 9 => format!("XDEL s {id}"),
            10 => format!("XTRIM s MINID {exactness} {id}"),
            11 => format!("XTRIM s MAXLEN ~ {count} LIMIT 5"),
            12 => format!("XREVRANGE s {id} {other}"),
            13 => format!("XGROUP CREATE s {group} {start}"),
            14 => format!("XGROUP SETID s {group} {id}"),
            15..19 => format!("XREADGROUP GROUP {group} {consumer} COUNT {count} {no_ack} STREAMS s >"),
            19 => format!("XREADGROUP GROUP {group} {consumer} COUNT {count} STREAMS s {id}"),
            20 => format!("XACK s {group} {id} {other}"),
            21 => format!("XCLAIM s {group} {consumer} 0 {id} {other} {claiming}"),
            22 => format!("XAUTOCLAIM s {group} {consumer} 0 0 COUNT {count}"),
            23 => format!("XGROUP DELCONSUMER s {group} {consumer}"),
            24 => format!("XPENDING s {group}"),
            _ => "XINFO GROUPS s".to_owned(),
        });
    }
    script
}

/// `XINFO STREAM FULL` without what depends on the clock, on the layout or on the version of Redis.
pub fn timeless(info: &Value) -> String {
    const VARYING: [&str; 5] = ["radix-tree-keys", "radix-tree-nodes", "seen-time", "active-time", "lag"];
    match info {
        Value::Integer(1_000_000_000_000..) => "time".into(),
        Value::Array(items) => {
            let varies = |item: &Value| item.as_str().is_some_and(|name| VARYING.contains(&name));
            let kept =
                items.iter().enumerate().filter(|&(at, _)| !items[at.max(1) - 1..=at].iter().any(varies));
            format!("[{}]", kept.map(|(_, item)| timeless(item)).collect::<Vec<_>>().join(", "))
        }
        other => other.to_string(),
    }
}

#[test]
fn the_full_description_lists_deliveries() {
    let script = random_script(&mut seeded_rng(), 300);
    let describe = |server: &Server| {
        server.connect().pipeline(&script);
        timeless(&server.run("XINFO STREAM s FULL COUNT 0"))
    };
    let expected = describe(&Server::valkey().start());
    on_1_and_4_shards(|server| assert_eq!(describe(&server), expected));
}
