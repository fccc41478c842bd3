//! The whole admission rule as a table: a state of the node, a client and a command, and what comes of them.

use super::rule::{self, Facts, Refusal, Sender};
use crate::acl::Users;
use crate::command::{Caller, CallerFlags, Checks, Error, Flags, Registry, Result};
use crate::config::Config;
use crate::engine::features::security::rulebook;
use crate::engine::state::eviction::Pressure;
use crate::engine::state::published::PublishedState;
use crate::engine::state::status::{Pause, PauseReason, Status, WriteRefusal};
use crate::engine::state::view::View;
use crate::flags;
use crate::store::ShardSet;
use crate::tls::Tls;

/// The node's state, the client, the command and the outcome: `run`, `wait`, or the start of the error.
const CASES: &[(&str, &str, &str, &str)] = &[
    ("", "", "set", "run"),
    ("loading", "unauthenticated restricted", "get", "NOAUTH"),
    ("", "unauthenticated", "auth", "run"),
    ("", "", "debug", "ERR DEBUG command not allowed"),
    ("", "master", "debug", "run"),
    ("", "restricted subscribed", "get", "NOPERM"),
    ("", "restricted master", "set", "run"),
    ("", "subscribed", "get", "ERR Can't execute 'get'"),
    ("", "subscribed", "ping", "run"),
    ("", "monitoring", "get", "ERR Replica can't"),
    ("", "monitoring", "ping", "run"),
    ("", "multi", "save", "ERR Command 'save' not allowed"),
    ("", "multi", "set", "run"),
    ("congested", "", "publish", "wait"),
    ("congested", "", "get", "run"),
    ("congested aof-failed", "", "set", "MISCONF"),
    ("congested busy", "", "set", "BUSY"),
    ("congested busy", "master", "set", "wait"),
    ("replica aof-failed", "master", "set", "wait"),
    ("replica aof-failed", "master", "ping", "run"),
    ("replica aof-failed ignores-disk", "master", "set", "run"),
    ("replica busy", "master", "ping", "wait"),
    ("replica paused-all stale loading", "master", "set", "run"),
    ("held", "", "get", "wait"),
    ("replica handing-over", "", "set", "wait"),
    ("replica handing-over", "", "get", "run"),
    ("replica", "redirectable", "get", "REDIRECT master:1"),
    ("replica", "redirectable", "ping", "run"),
    ("replica", "redirectable readonly", "get", "run"),
    ("replica writable", "redirectable readonly", "set", "REDIRECT"),
    ("replica handing-over", "redirectable", "get", "wait"),
    ("", "redirectable", "set", "run"),
    ("aof-failed other-slot", "", "set", "MOVED"),
    ("replica own-slot", "", "set", "wait"),
    ("aof-failed lacks-replicas", "", "set", "MISCONF"),
    ("aof-failed", "", "ping", "MISCONF"),
    ("aof-failed", "", "get", "run"),
    ("lacks-replicas", "", "set", "NOREPLICAS"),
    ("lacks-replicas replica", "", "set", "READONLY"),
    ("replica writable", "", "set", "run"),
    ("replica", "", "get", "run"),
    ("lost-data", "", "get", "DATALOST"),
    ("lost-data", "", "auth", "run"),
    ("replica stale loading", "", "get", "MASTERDOWN"),
    ("loading busy", "", "get", "LOADING"),
    ("loading busy", "", "auth", "run"),
    ("busy paused-all", "", "get", "BUSY"),
    ("busy paused-all loading", "replica", "ping", "run"),
    ("relocating", "", "get", "wait"),
    ("relocating", "", "ping", "run"),
    ("paused", "", "publish", "wait"),
    ("paused", "replica", "set", "wait"),
    ("paused", "", "get", "run"),
    ("paused-all", "", "get", "wait"),
    ("full", "", "set", "OOM"),
    ("full other-slot", "", "set", "MOVED"),
    ("full", "", "get", "run"),
    ("full", "", "eval", "run"),
    ("full", "master", "set", "run"),
    ("evicting", "", "set", "wait"),
    ("evicting", "", "eval", "wait"),
    ("evicting", "forwarded", "set", "run"),
    ("evicting far-over", "forwarded", "set", "OOM"),
];

fn flags_of(command: &str) -> Flags {
    match command {
        "get" => Flags::READONLY,
        "set" => flags!(Flags: WRITE | DENYOOM),
        "publish" | "eval" => flags!(Flags: MAY_REPLICATE | STALE),
        "ping" => Flags::WHILE_SUBSCRIBED,
        "auth" => flags!(Flags: NO_AUTH | LOADING | STALE | ALLOW_BUSY),
        "debug" => Flags::PROTECTED,
        "save" => Flags::NO_MULTI,
        _ => panic!("no command {command}"),
    }
}

struct Case {
    words: Vec<&'static str>,
    command: &'static str,
    view: View,
    caller: Caller,
}

impl Case {
    fn new(node: &'static str, client: &'static str, command: &'static str) -> Case {
        let words: Vec<_> = node.split(' ').chain(client.split(' ')).collect();
        let has = |word| words.contains(&word);
        let config = Config {
            replica_serve_stale_data: false,
            replica_read_only: !has("writable"),
            replica_ignore_disk_write_errors: has("ignores-disk"),
            min_replicas_to_write: has("lacks-replicas").into(),
            maxmemory: (has("full") || has("evicting")).into(),
            replicaof: has("replica").then(|| ("master".into(), 1)),
            ..Config::default()
        };
        let pause = |word, reason, includes_reads| {
            has(word).then_some((reason, Pause { includes_reads, until: None }))
        };
        let pauses = [
            pause("paused", PauseReason::Client, false),
            pause("paused-all", PauseReason::Client, true),
            pause("handing-over", PauseReason::Failover, false),
        ];
        let refusal = has("aof-failed").then(|| (WriteRefusal::AppendFailed, Error::coded("MISCONF")));
        let status = Status {
            is_loading: has("loading"),
            is_replica: node.split(' ').any(|word| word == "replica"),
            is_stale: has("stale"),
            is_relocating: has("relocating"),
            lost_data: has("lost-data").then(|| Error::coded("DATALOST")),
            write_refusals: refusal.into_iter().collect(),
            pauses: pauses.into_iter().flatten().collect(),
            busy: if has("busy") { ShardSet::first(1) } else { ShardSet::EMPTY },
            busy_error: has("busy").then(|| Error::coded("BUSY")),
            ..Status::default()
        };
        let users = Users::from_lines(&[], rulebook(&config, &Registry::new([]))).unwrap();
        let tls = Tls::load(&config).unwrap();
        let mut view = View::of(&PublishedState::new(config.into(), status, users, tls, 1));
        // These would need a cluster's topology, or a user with rules.
        view.checks.set(Checks::WRITE_SLOT, has("own-slot") || has("other-slot") && has("aof-failed"));
        view.checks.set(Checks::HOLD, has("held"));
        view.is_default_user_unrestricted = !has("restricted");
        let mut caller = Caller::default();
        caller.flags.set(CallerFlags::REPLAYED, has("master"));
        caller.flags.set(CallerFlags::REPLICA, client == "replica");
        caller.flags.set(CallerFlags::FOLLOWS_REDIRECTS, has("redirectable"));
        caller.flags.set(CallerFlags::READ_ONLY, has("readonly"));
        caller.flags.set(CallerFlags::SUBSCRIBED, has("subscribed"));
        caller.flags.set(CallerFlags::MONITORING, has("monitoring"));
        Case { words, command, view, caller }
    }

    fn has(&self, word: &str) -> bool {
        self.words.contains(&word)
    }

    fn due(&self) -> Checks {
        let sender = Sender {
            caller: self.caller,
            needs_auth: self.has("unauthenticated"),
            is_local: false,
            is_in_transaction: self.has("multi"),
        };
        let of_command = Checks::concerning(self.command, self.flags(), self.command == "eval");
        rule::due(rule::checks_for(&self.view, self.has("congested"), sender), of_command, &self.caller)
    }
}

impl Facts for Case {
    fn view(&self) -> &View {
        &self.view
    }

    fn name(&self) -> &str {
        self.command
    }

    fn flags(&self) -> Flags {
        flags_of(self.command)
    }

    fn caller(&self) -> &Caller {
        &self.caller
    }

    fn can_wait(&self) -> bool {
        !self.has("forwarded")
    }

    fn needs_keyspace(&self) -> bool {
        ["get", "set", "eval"].contains(&self.command)
    }

    fn is_core_busy(&self) -> bool {
        self.has("busy")
    }

    fn needs_busy_shard(&self) -> bool {
        self.has("busy")
    }

    fn is_held(&self) -> bool {
        self.has("held")
    }

    fn authorize(&self) -> Result {
        Err(Error::coded("NOPERM"))
    }

    fn check_slot(&mut self) -> Result<bool> {
        if self.has("other-slot") { Err(Error::coded("MOVED")) } else { Ok(self.has("own-slot")) }
    }

    fn memory_pressure(&mut self) -> Pressure {
        if self.has("full") {
            Pressure::Full
        } else {
            Pressure::Behind(if self.has("far-over") { 1 << 30 } else { 1 })
        }
    }

    fn note_write_on_replica(&self) {}
}

#[test]
fn each_request_runs_waits_or_fails_as_the_table_says() {
    for &(node, client, command, expected) in CASES {
        let mut case = Case::new(node, client, command);
        let outcome = match rule::run_checks(case.due(), &mut case) {
            Ok(()) => "run".into(),
            Err(Refusal::Wait | Refusal::WaitForMemory) => "wait".into(),
            Err(Refusal::Error(error)) => String::from_utf8_lossy(&error.text(command)).into_owned(),
        };
        assert!(
            outcome.starts_with(expected),
            "{command} from a {client:?} client on a {node:?} node: {outcome}"
        );
    }
}

#[test]
fn the_table_has_a_case_for_every_check() {
    let covered: Checks =
        CASES.iter().map(|&(node, client, command, _)| Case::new(node, client, command).due()).collect();
    assert_eq!(covered, Checks::all());
}

#[test]
fn nothing_is_due_for_a_read_while_only_writes_are_restricted() {
    assert_eq!(Case::new("", "", "set").due(), Checks::empty());
    assert_eq!(Case::new("replica congested paused aof-failed", "", "get").due(), Checks::empty());
}
