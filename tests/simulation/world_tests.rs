//! The simulated world keeps the promises that the models rely on.

use crate::seeds;
use crate::world::{Event, Millis, Pid, Socket, World};

fn run(world: &mut World<u32>, duration: Millis) -> Vec<(Pid, Event<u32>)> {
    let until = world.time() + duration;
    std::iter::from_fn(|| world.next(until)).collect()
}

fn connected_pair(seed: u64) -> (World<u32>, Socket) {
    let mut world = World::new(seed, 2);
    run(&mut world, 1);
    let socket = world.connect(0, 1);
    assert_eq!(run(&mut world, 10).pop(), Some((0, Event::Connected(socket))));
    (world, socket)
}

#[test]
fn faults_delay_or_end_a_stream_but_never_reorder_it() {
    seeds::check(50, |seed| {
        let (mut world, socket) = connected_pair(seed);
        let mut events = Vec::new();
        for number in 0..30 {
            world.send(socket, number);
            if number % 5 == 4 {
                world.random_fault(100);
            }
            events.extend(run(&mut world, 1));
        }
        world.heal();
        events.extend(run(&mut world, 10_000));
        let numbers = events.iter().filter_map(|(_, event)| match event {
            Event::Received(_, number) => Some(*number),
            _ => None,
        });
        let in_order = numbers.zip(0..).all(|(number, expected)| number == expected);
        in_order.then_some(()).ok_or(format!("{events:?}"))
    });
}

#[test]
fn a_cut_holds_messages_until_it_is_mended() {
    let (mut world, socket) = connected_pair(1);
    world.cut(0, 1);
    world.send(socket, 7);
    assert_eq!(run(&mut world, 100), []);
    world.mend_cuts();
    assert!(matches!(run(&mut world, 10)[..], [(1, Event::Received(_, 7))]));
}

#[test]
fn a_crash_forgets_what_was_not_synced() {
    let (mut world, _) = connected_pair(1);
    world.save(0, b"old".to_vec());
    assert_eq!(run(&mut world, 10), [(0, Event::Saved)]);
    world.save(0, b"new".to_vec());
    world.crash(0, true);
    assert_eq!(run(&mut world, 10), []);
    assert_eq!(world.disk(0), Some(&b"old"[..]));
    assert!(!world.is_running(0));
}

#[test]
fn an_alarm_waits_for_a_paused_process_whose_clocks_run_on() {
    let (mut world, _) = connected_pair(1);
    let wall = world.wall_clock(0);
    world.wake_at(0, world.clock(0) + 5);
    world.pause(0);
    assert_eq!(run(&mut world, 100), []);
    assert_eq!(world.wall_clock(0), wall + 100);
    world.resume(0);
    assert_eq!(run(&mut world, 10), [(0, Event::Wake)]);
}
