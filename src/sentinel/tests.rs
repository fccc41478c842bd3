//! One sentinel fed by hand: the rules that the simulator's model does not reach, and hostile input.

use super::*;
use crate::base::words;

/// A sentinel whose connections and saves succeed at once, and whose requests are answered by `info`.
struct Rig {
    sentinel: Sentinel,
    now: Millis,
    links: BTreeMap<LinkId, SocketAddr>,
    /// The `INFO` text of the server on each port. Other ports refuse connections.
    info: BTreeMap<u16, Option<String>>,
    /// The actions that the rig does not carry out itself.
    seen: Vec<Action>,
}

fn load(lines: &[Words]) -> Result<Sentinel, BadLine> {
    let rng = fastrand::Rng::with_seed(7);
    let setup =
        Setup { port: 9, own_password: None, log_level: "notice".into(), is_executable: |_| true, rng };
    Sentinel::new(lines, setup, 0)
}

fn split(line: &str) -> Words {
    words::split(line.as_bytes()).unwrap()
}

impl Rig {
    fn new(file: &str) -> Self {
        let sentinel = load(&file.lines().map(split).collect::<Vec<_>>()).unwrap();
        Self { sentinel, now: 0, links: BTreeMap::new(), info: BTreeMap::new(), seen: Vec::new() }
    }

    fn feed(&mut self, event: Event) {
        let mut events = std::collections::VecDeque::from([event]);
        while let Some(event) = events.pop_front() {
            for action in self.sentinel.handle(event, self.now) {
                events.extend(self.perform(action));
            }
        }
    }

    fn perform(&mut self, action: Action) -> Option<Event> {
        let event = match &action {
            Action::Save(_) => return Some(Event::Saved(Ok(()))),
            Action::Connect { link, to } if self.info.contains_key(&to.port()) => {
                self.links.insert(*link, *to);
                Some(Event::Connected { link: *link, local_ip: [127, 0, 0, 1].into() })
            }
            Action::Connect { link, .. } => Some(Event::Closed(*link)),
            Action::Send { link, command } => {
                let value = match (command[0].as_slice(), self.info.get(&self.links[link].port())) {
                    (_, None) => return Some(Event::Closed(*link)),
                    (b"INFO", Some(Some(text))) => Value::bulk(text),
                    _ => Value::Status("PONG".into()),
                };
                Some(Event::Received { link: *link, value })
            }
            _ => None,
        };
        self.seen.push(action);
        event
    }

    fn run_for(&mut self, time: Millis) {
        for _ in 0..time / TICK {
            self.now += TICK;
            self.feed(Event::Tick);
        }
    }

    fn call(&mut self, line: &str) -> Value {
        self.feed(Event::Command { ticket: Ticket(1), args: split(line) });
        let mut replies = self.seen.extract_if(.., |action| matches!(action, Action::Reply { .. }));
        let Some(Action::Reply { value, .. }) = replies.next() else { panic!("no reply to {line}") };
        value
    }

    fn events(&self, wanted: &str) -> Vec<&str> {
        let messages = self.seen.iter().filter_map(|action| match action {
            Action::Announce { channel, message, .. } if *channel == wanted => Some(message.as_str()),
            _ => None,
        });
        messages.collect()
    }

    fn has_sent(&self, line: &str) -> bool {
        self.seen
            .iter()
            .any(|action| matches!(action, Action::Send { command, .. } if *command == split(line)))
    }

    fn hello(&mut self, port: u16, id: char, rest: &str) {
        self.feed(Event::Hello(format!("127.0.0.1,{port},{},{rest}", id.to_string().repeat(40)).into()));
    }
}

const ONE_MASTER: &str = "monitor m 127.0.0.1 1 1\ndown-after-milliseconds m 1000";

/// A dead master on port 1, and equal replicas on ports 2 and 3 with the run ids `bbb...` and `aaa...`.
fn orphans(extra: &str) -> Rig {
    let mut rig =
        Rig::new(&format!("{ONE_MASTER}\nknown-replica m 127.0.0.1 2\nknown-replica m 127.0.0.1 3\n{extra}"));
    for (port, id) in [(2, "b"), (3, "a")] {
        let info = format!("run_id:{}\nrole:slave\nmaster_host:127.0.0.1\nmaster_port:1\n", id.repeat(40));
        rig.info.insert(port, Some(info));
    }
    rig
}

#[test]
fn of_equal_replicas_the_smallest_run_id_is_promoted_by_the_renamed_command() {
    let mut rig = orphans("rename-command m slaveof obey");
    rig.run_for(2000);
    assert_eq!(rig.events("+selected-slave"), ["slave 127.0.0.1:3 127.0.0.1 3 @ m 127.0.0.1 1"]);
    assert!(rig.has_sent("obey NO ONE"));
}

#[test]
fn a_replica_that_answers_ping_but_not_info_is_passed_over() {
    let mut rig = orphans("down-after-milliseconds m 6000");
    rig.run_for(200);
    rig.info.insert(3, None);
    rig.run_for(9000);
    assert_eq!(rig.events("+selected-slave"), ["slave 127.0.0.1:2 127.0.0.1 2 @ m 127.0.0.1 1"]);
}

/// Whether a replica is promoted that was linked to history `a` at offset 100, and says `later` once the master is dead.
fn is_promoted(later: &str) -> bool {
    let replica = |rest: &str| {
        let rest = rest.replace('A', &"a".repeat(40)).replace('B', &"b".repeat(40)).replace(' ', "\n");
        Some(format!("role:slave\nmaster_host:127.0.0.1\nmaster_port:1\n{rest}\n"))
    };
    let mut rig = Rig::new(&format!("{ONE_MASTER}\nknown-replica m 127.0.0.1 2"));
    rig.info.insert(1, Some(format!("role:master\nmaster_replid:{}\n", "a".repeat(40))));
    rig.info.insert(2, replica("master_link_status:up master_replid:A slave_repl_offset:100"));
    rig.run_for(500);
    rig.info.remove(&1);
    rig.info.insert(2, replica(later));
    rig.run_for(5000);
    assert_eq!(rig.events("+elected-leader").len(), 1);
    rig.has_sent("SLAVEOF NO ONE")
}

#[test]
fn only_a_replica_with_the_masters_data_is_promoted() {
    for (seconds_down, report, expected) in [
        (1, "master_replid:A slave_repl_offset:100", true),
        (1, "master_replid:B slave_repl_offset:900", false),
        (-1, "master_replid:B slave_repl_offset:1", false),
        (-1, "master_replid:A slave_repl_offset:100", true),
        (-1, "master_replid:A slave_repl_offset:99", false),
        (-1, "master_replid:B slave_repl_offset:1 aof_enabled:1 db0:keys=5", true),
        (-1, "master_replid:B slave_repl_offset:1 aof_enabled:1", false),
    ] {
        let report = format!("master_link_down_since_seconds:{seconds_down} {report}");
        assert_eq!(is_promoted(&report), expected, "{report}");
    }
}

#[test]
fn force_falls_back_on_a_replica_that_never_synced() {
    let mut rig = orphans("");
    for info in rig.info.values_mut().flatten() {
        info.push_str("master_link_down_since_seconds:-1\nslave_priority:0\nslave_configured_priority:100\n");
    }
    rig.run_for(3000);
    assert!(rig.call("failover m").as_error().is_some_and(|error| error.starts_with("NOGOODSLAVE")));
    assert!(!rig.has_sent("SLAVEOF NO ONE"));
    rig.call("failover m force");
    rig.run_for(500);
    assert!(rig.has_sent("SLAVEOF NO ONE"));
}

#[test]
fn a_sentinel_that_moves_or_is_replaced_still_counts_once() {
    let mut rig = Rig::new(ONE_MASTER);
    for (port, id) in [(5, 'a'), (6, 'a'), (6, 'b')] {
        rig.hello(port, id, "0,m,127.0.0.1,1,0");
        let peers = rig.call("sentinels m");
        let [peer] = peers.items() else { panic!("{peers}") };
        assert_eq!(peer.get("port"), Some(&Value::bulk(port.to_string())));
    }
}

#[test]
fn only_a_later_configuration_moves_the_master() {
    let mut rig = Rig::new(ONE_MASTER);
    for (port, config_epoch) in [(2, 5), (3, 5), (4, 4)] {
        rig.hello(7, 'a', &format!("5,m,127.0.0.1,{port},{config_epoch}"));
    }
    assert_eq!(rig.events("+switch-master"), ["m 127.0.0.1 1 127.0.0.1 2"]);
}

#[test]
fn the_greatest_epoch_overflows_nothing() {
    let mut rig = orphans("");
    rig.run_for(200);
    rig.call(&format!("is-master-down-by-addr 127.0.0.1 1 {} {}", i64::MAX, "a".repeat(40)));
    assert_eq!(rig.call("failover m force").as_error(), Some("ERR The epoch cannot be raised any further"));
}

#[test]
fn removing_a_master_and_adding_it_again_gives_no_second_vote() {
    let mut rig = Rig::new(ONE_MASTER);
    let ask = |id: &str| format!("is-master-down-by-addr 127.0.0.1 1 3 {}", id.repeat(40));
    assert_eq!(rig.call(&ask("a")).items()[1], Value::bulk("a".repeat(40)));
    rig.call("remove m");
    rig.call("monitor m 127.0.0.1 1 1");
    assert_eq!(rig.call(&ask("b")).to_string(), "[0, '*', 3]");
}

#[test]
fn a_host_name_is_followed_when_it_moves_and_kept_when_the_lookup_fails() {
    let mut rig = Rig::new("resolve-hostnames yes\nmonitor m db 1 1");
    for (answer, expected) in
        [("10.0.0.1", "10.0.0.1:1"), ("failed", "10.0.0.1:1"), ("10.0.0.2", "10.0.0.2:1")]
    {
        rig.run_for(1500);
        assert!(rig.seen.contains(&Action::Resolve("db".into())));
        rig.seen.clear();
        rig.feed(Event::Resolved { host: "db".into(), ip: answer.parse().ok() });
        rig.run_for(500);
        let expected: SocketAddr = expected.parse().unwrap();
        assert!(
            rig.seen.iter().any(|action| matches!(action, Action::Connect { to, .. } if *to == expected))
        );
    }
}

#[test]
fn scripts_are_bounded_in_number() {
    let mut rig = Rig::new(&format!("{ONE_MASTER}\nnotification-script m /notify"));
    for _ in 0..300 {
        rig.call("set m quorum 2");
    }
    assert_eq!(rig.seen.iter().filter(|action| matches!(action, Action::RunScript { .. })).count(), 16);
    assert_eq!(rig.call("pending-scripts").items().len(), 256);
}

#[test]
fn whatever_clients_send_is_answered_and_leaves_a_file_that_loads_to_the_same_state() {
    const OPENINGS: &str = "monitor n|monitor n 127.0.0.1|set m|set m rename-command|config set|config get|debug|\
        remove|reset|failover|is-master-down-by-addr 127.0.0.1 1|info-cache|simulate-failure|master|";
    const WORDS: &str = r#"m n * "" 0 1 2 -1 65536 1099511627776 9223372036854775807 18446744073709551616 yes no
        127.0.0.1 ::1 db "a b" "a,b" "\r\n" "\xff" quorum auth-pass auth-user failover-timeout announce-ip force
        down-after-milliseconds announce-port sentinel-pass resolve-hostnames announce-hostnames ping-period
        script-retry-delay aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa"#;
    let (openings, words): (Vec<_>, _) = (OPENINGS.split('|').collect(), split(WORDS));
    for seed in 0..8 {
        println!("seed {seed}");
        let (mut rng, mut rig) = (fastrand::Rng::with_seed(seed), orphans(""));
        for _ in 0..300 {
            let mut line = openings[rng.usize(..openings.len())].to_owned();
            for _ in 0..rng.usize(..4) {
                line = format!("{line} {}", words::quote(&words[rng.usize(..words.len())]));
            }
            rig.feed(Event::Command { ticket: Ticket(0), args: split(&line) });
            rig.feed(Event::Resolved { host: "db".into(), ip: None });
            rig.run_for(TICK);
            let lines = rig.sentinel.config_lines();
            assert_eq!(load(&lines).map(|loaded| loaded.config_lines()), Ok(lines), "after {line}");
        }
        let replies = rig.seen.iter().filter(|action| matches!(action, Action::Reply { .. })).count();
        assert_eq!(replies + rig.sentinel.awaiting_lookup.len(), 300);
        for action in &rig.seen {
            assert!(
                !matches!(action, Action::Announce { message, .. } if message.contains(char::is_control))
            );
        }
    }
}
