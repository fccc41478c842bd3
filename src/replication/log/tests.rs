use super::*;
use crate::store::{ShardId, ShardSet};

fn effects(commands: &[(u32, DbIndex, &str)]) -> Effects {
    let mut effects = Effects::default();
    effects.enabled = true;
    for &(step, db, command) in commands {
        effects.step = step;
        effects.push(Some(db), &[command]);
    }
    effects
}

fn read_words(reader: &mut LogReader) -> String {
    let mut bytes = Vec::new();
    reader.read(usize::MAX, |piece| bytes.extend(piece)).unwrap();
    let text = String::from_utf8(bytes).unwrap();
    text.lines().filter(|line| !line.starts_with(['*', '$'])).collect::<Vec<_>>().join(" ")
}

#[test]
fn effects_come_out_in_ticket_and_step_order_however_they_are_delivered() {
    let log = Arc::new(Log::default());
    let mut reader = log.reader(0, false, || {}).unwrap();
    let (first, second) = (log.issue(2), log.issue(1));
    log.deliver(second, &mut effects(&[(0, 3, "e")]));
    log.deliver(first, &mut effects(&[(1, 0, "b"), (2, 0, "c")]));
    assert_eq!(read_words(&mut reader), "");
    log.deliver(first, &mut effects(&[(0, 0, "a"), (2, 0, "d")]));
    assert_eq!(read_words(&mut reader), "SELECT 0 a b MULTI c d EXEC SELECT 3 e");
}

#[test]
fn a_closed_gate_releases_tickets_only_once_their_bytes_are_durable() {
    let log = Log::default();
    log.close_gate(|| {});
    log.deliver(log.issue(1), &mut effects(&[]));
    assert_eq!(log.released(), 1);
    log.deliver(log.issue(1), &mut effects(&[(0, 0, "write")]));
    log.deliver(log.issue(1), &mut effects(&[]));
    log.mark_durable(log.end() - 1);
    assert_eq!(log.released(), 1);
    log.mark_durable(log.end());
    assert_eq!(log.released(), 3);
}

#[test]
fn only_the_backlog_and_what_readers_need_are_kept() {
    let log = Arc::new(Log::default());
    log.set_backlog(100_000);
    let reader = log.reader(0, false, || {}).unwrap();
    log.deliver(log.issue(1), &mut effects(&[(0, 0, &"x".repeat(1_000_000))]));
    assert_eq!(log.start(), 0);
    drop(reader);
    assert!((100_000..200_000).contains(&(log.end() - log.start())));
    assert!(log.reader(0, false, || {}).is_none());
}

#[test]
fn a_late_ticket_leaves_little_memory_behind() {
    let (log, value) = (Log::default(), "v".repeat(100_000));
    let late = LogTicket::new(1);
    for _ in 0..100 {
        let ticket = LogTicket::new(1);
        ticket.follow(&late);
        log.deliver_part(&ticket, ShardSet::EMPTY, &mut effects(&[(0, 0, &value)]));
    }
    log.deliver_part(&late, ShardSet::EMPTY, &mut Effects::default());
    let kept: usize = log.state.lock().spare.iter().map(Effects::capacity_bytes).sum();
    assert!((1..=SPARE_BYTES).contains(&kept), "{kept}");
}

#[test]
fn an_unfinished_ticket_holds_back_its_followers_and_no_others() {
    let log = Arc::new(Log::default());
    let mut reader = log.reader(0, false, || {}).unwrap();
    let [stuck, follower, next, unrelated] = [2, 1, 1, 1].map(LogTicket::new);
    let shard = |id| ShardSet::of(ShardId(id));
    follower.follow(&stuck);
    next.follow(&follower);
    let (report, written) = std::sync::mpsc::channel();
    next.once_written(move || report.send(()).unwrap());
    log.deliver_part(&stuck, shard(0), &mut effects(&[(1, 0, "b")]));
    log.deliver_part(&next, shard(1), &mut effects(&[]));
    log.deliver_part(&follower, shard(2), &mut effects(&[(0, 0, "c")]));
    log.deliver_part(&unrelated, shard(3), &mut effects(&[(0, 0, "unrelated")]));
    assert_eq!(read_words(&mut reader), "SELECT 0 unrelated");
    assert_eq!(stuck.shards_held_up(), shard(0).union(shard(2)));
    assert!(written.try_recv().is_err());
    log.deliver_part(&stuck, shard(4), &mut effects(&[(0, 0, "a")]));
    assert_eq!(read_words(&mut reader), "a b c");
    assert!(written.try_recv().is_ok());
}

#[test]
fn a_pooled_ticket_is_not_used_again_while_anything_refers_to_it() {
    let (log, mut pool) = (Log::default(), TicketPool::default());
    let kept = pool.issue(1);
    log.deliver_part(&kept, ShardSet::EMPTY, &mut effects(&[]));
    for _ in 0..1000 {
        let ticket = pool.issue(1);
        assert!(kept.is_written() && !ticket.is_written());
        log.deliver_part(&ticket, ShardSet::EMPTY, &mut effects(&[]));
    }
}
