//! The check itself: it must find each kind of damage, and excuse no more than it should.

use std::time::Instant;

use super::check::Violation::{self, *};
use super::deployment::contents_of;
use super::history::{Effect, History, Id, Key, LossWindow, Outcome, Shape, Write};
use super::workload::{Clients, adding};
use crate::support::*;

const fn key(shape: Shape) -> Key {
    Key { tag: 0, shape }
}

const LIST: Key = key(Shape::List);
const TEXT: Key = key(Shape::Text);
const JOBS: Key = key(Shape::Jobs);
const INBOX: Key = key(Shape::Inbox);

fn acknowledged() -> Outcome {
    Outcome::Acknowledged(Instant::now())
}

fn record(history: &mut History, node: usize, effect: Effect, outcome: fn() -> Outcome) {
    let id = history.begin(node, |_| effect);
    history.writes[id].outcome = outcome();
}

/// What the check finds on a server that holds exactly these ids.
fn violations(server: &Server, writes: &[Write], held: &[(Key, Id)]) -> Vec<Violation> {
    let mut connection = server.connect();
    connection.run("FLUSHALL");
    connection.pipeline(held.iter().map(|&(key, id)| adding(key, id)));
    contents_of(server, writes).violations(writes)
}

#[test]
fn damage_to_the_real_workloads_data_is_found_in_every_type() {
    let server = Server::ringshard(4).start();
    let clients = Clients::start(vec![server.address()], vec![0, 1], true, &mut seeded_rng());
    clients.wait_for_more(300);
    let writes = clients.stop().promised();
    let mut contents = contents_of(&server, &writes);
    contents.assert_matches(&writes, "the undamaged server");

    contents.0.retain(|key, ids| !ids.is_empty() && !matches!(key.shape, Shape::Inbox | Shape::Outbox));
    let single = |is_wanted: fn(Shape) -> bool| contents.0.iter().find(|(key, _)| is_wanted(key.shape));
    let shared =
        contents.0.iter().filter(|(key, _)| !matches!(key.shape, Shape::Counter(_) | Shape::Value(_)));
    let counter = single(|shape| matches!(shape, Shape::Counter(_))).unwrap();
    let value = single(|shape| matches!(shape, Shape::Value(_))).unwrap();
    let (mut doubled, mut lost) = (Vec::new(), Vec::new());
    for (&key, ids) in shared.chain([counter, value]) {
        server.run(adding(key, ids[0]));
        if !matches!(key.shape, Shape::Set | Shape::Value(_)) {
            doubled.push(Doubled(ids[0], key));
        }
        lost.extend(ids.iter().map(|&id| (id, key)));
    }
    let found = || sorted_violations(contents_of(&server, &writes).violations(&writes));
    assert_eq!(found(), sorted_violations(doubled));
    server.run(request!["DEL"].args(lost.iter().map(|(_, key)| key.name())));
    assert_eq!(found(), sorted_violations(lost.into_iter().map(|(id, key)| Lost(id, key)).collect()));
}

fn sorted_violations(mut violations: Vec<Violation>) -> Vec<Violation> {
    violations.sort();
    violations
}

#[test]
fn an_unanswered_write_is_whole_or_absent_and_a_refused_one_is_absent() {
    let (server, mut history) = (Server::ringshard(1).start(), History::default());
    record(&mut history, 0, Effect::Add(vec![LIST, TEXT]), || Outcome::Uncertain);
    record(&mut history, 0, Effect::Add(vec![LIST]), || Outcome::Refused);
    let check = |held: &[_]| violations(&server, &history.promised(), held);
    assert_eq!(check(&[]), []);
    assert_eq!(check(&[(LIST, 0), (TEXT, 0)]), []);
    assert_eq!(check(&[(LIST, 0)]), [Torn(0)]);
    assert_eq!(check(&[(LIST, 0), (TEXT, 0), (TEXT, 0)]), [Doubled(0, TEXT)]);
    assert_eq!(check(&[(LIST, 1), (LIST, 7)]), [Unexpected(1, LIST), Unexpected(7, LIST)]);
}

#[test]
fn a_pop_accounts_for_exactly_one_element() {
    let (server, mut history) = (Server::ringshard(1).start(), History::default());
    for key in [JOBS, JOBS, JOBS, INBOX] {
        record(&mut history, 0, Effect::Add(vec![key]), acknowledged);
    }
    record(&mut history, 0, Effect::Pop { from: JOBS, id: Some(0) }, acknowledged);
    record(&mut history, 0, Effect::Pop { from: JOBS, id: None }, || Outcome::Uncertain);
    record(&mut history, 0, Effect::Pop { from: INBOX, id: Some(3) }, acknowledged);
    let (check, outbox) = (|held: &[_]| violations(&server, &history.promised(), held), INBOX.outbox());
    assert_eq!(check(&[(JOBS, 1), (JOBS, 2), (outbox, 3)]), []);
    assert_eq!(check(&[(JOBS, 2), (outbox, 3)]), []);
    assert_eq!(check(&[(outbox, 3)]), [Lost(2, JOBS)]);
    assert_eq!(check(&[(JOBS, 0), (JOBS, 2), (outbox, 3)]), [Doubled(0, JOBS)]);
    assert_eq!(check(&[(JOBS, 2), (INBOX, 3)]), [Lost(3, outbox)]);
    assert_eq!(check(&[(JOBS, 2), (INBOX, 3), (outbox, 3)]), [Doubled(3, INBOX)]);
}

#[test]
fn only_a_dying_masters_last_writes_are_excused() {
    let (server, mut history) = (Server::ringshard(1).start(), History::default());
    let write = |history: &mut History, node| record(history, node, Effect::Add(vec![LIST]), acknowledged);
    // Two readings of the clock may be equal.
    let later = || {
        let start = Instant::now();
        wait_for("the clock has moved", || Some(Instant::now()).filter(|&now| now > start))
    };
    write(&mut history, 0);
    let from = later();
    write(&mut history, 0);
    write(&mut history, 1);
    history.loss_windows.push(LossWindow { node: 0, from, until: later() });
    write(&mut history, 0);
    let lost = |ids: &[Id]| ids.iter().map(|&id| Lost(id, LIST)).collect::<Vec<_>>();
    assert_eq!(violations(&server, &history.promised(), &[]), lost(&[0, 2, 3]));
    assert_eq!(violations(&server, &history.promised_before(from), &[]), lost(&[0]));
    assert_eq!(violations(&server, &history.promised_by(1), &[]), lost(&[0, 2]));
}
