//! Random picks and scans, whose replies follow rules but cannot be compared with a peer's.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::support::*;

/// Adds these numbers to the hash `h`, the set `s` and the sorted set `z`, each as its own value or score.
fn fill(connection: &mut Connection, numbers: Range<u32>) {
    let once: String = numbers.clone().map(|number| format!(" {number}")).collect();
    let twice: String = numbers.map(|number| format!(" {number} {number}")).collect();
    for request in [format!("HSET h{twice}"), format!("SADD s{once}"), format!("ZADD z{twice}")] {
        connection.run(request.as_str());
    }
}

fn numbers(reply: &Value) -> Vec<u32> {
    reply.items().iter().map(|item| item.as_str().unwrap().parse().unwrap()).collect()
}

#[test]
fn random_picks_are_members_distinct_when_asked_and_reach_them_all() {
    on_1_and_4_shards(|server| {
        let mut connection = server.connect();
        for len in [12, 600] {
            fill(&mut connection, 0..len);
            for command in ["HRANDFIELD h", "SRANDMEMBER s", "ZRANDMEMBER z"] {
                let mut pick = |count: i64| numbers(&connection.run(format!("{command} {count}").as_str()));
                for count in [len / 4, len - 1] {
                    let picked = BTreeSet::from_iter(pick(count.into()));
                    assert!(
                        picked.len() == count as usize && picked.last() < Some(&len),
                        "{command} {count}"
                    );
                }
                // The chance that a fair pick misses a member in either is below one in a billion.
                let repeated = pick(-30 * i64::from(len));
                assert_eq!(repeated.len(), 30 * len as usize);
                assert!(BTreeSet::from_iter(repeated).into_iter().eq(0..len), "{command}");
                let rounds = (0..40).flat_map(|_| pick(i64::from(len) / 2));
                assert!(BTreeSet::from_iter(rounds).into_iter().eq(0..len), "{command}");
            }
            for request in ["HRANDFIELD h -5 WITHVALUES", "ZRANDMEMBER z 5 WITHSCORES"] {
                let pairs = numbers(&connection.run(request));
                assert!(pairs.len() == 10 && pairs.chunks(2).all(|pair| pair[0] == pair[1]), "{request}");
            }
            let mut members = numbers(&connection.run("SPOP s 7"));
            members.extend(numbers(&connection.run("SMEMBERS s")));
            members.sort_unstable();
            assert!(members.into_iter().eq(0..len));
        }
    });
}

#[test]
fn a_huge_count_is_answered_or_refused_at_once() {
    on_1_and_4_shards(|server| {
        let mut connection = server.connect();
        fill(&mut connection, 7..8);
        for command in ["HRANDFIELD h", "SRANDMEMBER s", "ZRANDMEMBER z"] {
            connection.check(format!("{command} {}", i64::MAX).as_str(), "['7']");
            connection.fails(format!("{command} {}", -i64::MAX).as_str(), "out of range");
        }
    });
}

#[test]
fn a_scan_returns_what_was_there_throughout_while_the_table_grows() {
    on_1_and_4_shards(|server| {
        let mut connection = server.connect();
        fill(&mut connection, 0..1_000);
        let mut scans =
            ["HSCAN h", "SSCAN s", "ZSCAN z"].map(|command| (command, Some("0".to_owned()), BTreeSet::new()));
        for step in 1.. {
            for (command, cursor, seen) in &mut scans {
                let Some(from) = cursor else { continue };
                let reply = connection.run(format!("{command} {from} COUNT 200").as_str());
                seen.extend(numbers(&reply.items()[1]));
                *cursor = reply.items()[0].as_str().filter(|&next| next != "0").map(str::to_owned);
            }
            if scans.iter().all(|(_, cursor, _)| cursor.is_none()) {
                assert!(step > 5, "the scans ended before the tables grew");
                break;
            } else if step < 5 {
                fill(&mut connection, step * 1_000..(step + 1) * 1_000);
            }
        }
        for (command, _, seen) in scans {
            assert!(seen.into_iter().take(1_000).eq(0..1_000), "{command}");
        }
    });
}

#[test]
fn in_a_cluster_sort_patterns_must_stay_in_the_slot() {
    let cluster = Cluster::of([Kind::Ringshard(4)]);
    let mut connection = cluster[0].connect();
    connection.run("RPUSH {t}l 1 2");
    connection.run("MSET {t}w1 9 {t}w2 8");
    connection.check("SORT {t}l BY {t}w* GET # GET {t}w*", "['2', '8', '1', '9']");
    for option in ["BY w*", "BY {u}w*", "GET *{t}", "GET {t*}", "GET {}{t}*"] {
        connection.fails(format!("SORT {{t}}l {option}").as_str(), "denied in Cluster mode");
    }
}
