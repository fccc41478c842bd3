//! Saving, loading and a full sync beside Valkey, and the memory a snapshot adds while every value is overwritten.
//!
//! `benches/run persistence [KEYS]`.

mod common;

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use common::*;
use ringshard::resp::write_command;

const DEFAULT_KEYS: usize = 2_000_000;
const ROUNDS: u64 = 3;
const VALUE_BYTES: usize = 200;
const PIPELINE: usize = 800;
const POLL: Duration = Duration::from_millis(50);
/// A prime above any count of keys, so that stepping by it visits each once, in scattered order.
const STRIDE: usize = 2_147_483_647;

const ROWS: [&str; 5] =
    ["save, s", "load, s", "full sync, s", "memory at rest, MB", "added by a snapshot, %"];

fn main() {
    let keys = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(DEFAULT_KEYS);
    let valkey = Server::valkey().adjust(|command| _ = command.env("LD_PRELOAD", JEMALLOC));
    let specs = [Server::ringshard(1), valkey].map(|spec| spec.with("repl-diskless-sync-delay 0"));
    let sides = interleave(ROUNDS, specs.len(), |side, _| measure(&specs[side], keys));
    println!("{keys} keys with values of {VALUE_BYTES} bytes\n{:24}{:>12}{:>12}", "", "Ringshard", "Valkey");
    for (index, row) in ROWS.iter().enumerate() {
        let [ours, theirs] = [0, 1].map(|side| median(sides[side].iter().map(|round| round[index])));
        println!("{row:24}{ours:12.2}{theirs:12.2}");
    }
}

fn measure(spec: &Spec, keys: usize) -> [f64; ROWS.len()] {
    let mut server = spec.start();
    write_all(&server, keys, 1);
    let at_rest = memory(server.process.pid());
    let peak = peak_while_overwriting(&server, keys);

    let started = Instant::now();
    server.run("BGSAVE");
    wait_for_field(&server, "rdb_bgsave_in_progress", "0");
    let save = started.elapsed();
    assert_eq!(server.info("rdb_last_bgsave_status"), "ok");

    server.respawn();
    let started = Instant::now();
    wait_for_field(&server, "loading", "0");
    let load = started.elapsed();

    let replica = spec.start();
    let started = Instant::now();
    replica.run(request!["REPLICAOF", "127.0.0.1", server.port]);
    wait_for_field(&replica, "master_link_status", "up");
    let sync = started.elapsed();
    assert_eq!(replica.connect().integer("DBSIZE"), keys as i64);

    let added = peak.saturating_sub(at_rest) as f64 / at_rest as f64;
    [save.as_secs_f64(), load.as_secs_f64(), sync.as_secs_f64(), at_rest as f64 / 1e6, 100.0 * added]
}

/// Sets every key once, to random letters and digits.
fn write_all(server: &Server, keys: usize, seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let letters: Vec<u8> = std::iter::repeat_with(|| rng.alphanumeric() as u8).take(1 << 20).collect();
    let mut socket = TcpStream::connect(server.address()).unwrap();
    let (mut requests, mut replies) = (Vec::new(), Vec::new());
    for first in (0..keys).step_by(PIPELINE) {
        let numbers = first..keys.min(first + PIPELINE);
        requests.clear();
        for number in numbers.clone() {
            let value = &letters[rng.usize(..letters.len() - VALUE_BYTES)..][..VALUE_BYTES];
            write_command(
                &mut requests,
                &[b"SET", format!("key:{:012}", number * STRIDE % keys).as_bytes(), value],
            );
        }
        socket.write_all(&requests).unwrap();
        replies.resize(numbers.len() * b"+OK\r\n".len(), 0);
        socket.read_exact(&mut replies).unwrap();
        assert!(!replies.contains(&b'-'), "{}", replies.escape_ascii());
    }
}

fn peak_while_overwriting(server: &Server, keys: usize) -> u64 {
    let is_saved = AtomicBool::new(false);
    server.run("BGSAVE");
    thread::scope(|scope| {
        scope.spawn(|| {
            (2..).take_while(|_| !is_saved.load(Relaxed)).for_each(|seed| write_all(server, keys, seed))
        });
        let mut peak = 0;
        while !is_saved.load(Relaxed) {
            peak = peak.max(memory(server.process.pid()));
            is_saved.store(server.info("rdb_bgsave_in_progress") == "0", Relaxed);
            thread::sleep(POLL);
        }
        peak
    })
}

/// Resident bytes of a process and its children, with shared pages counted once.
fn memory(process: u32) -> u64 {
    let read = |name: &str| fs::read_to_string(format!("/proc/{process}/{name}")).unwrap_or_default();
    let rollup = read("smaps_rollup");
    let own =
        rollup.lines().find_map(|line| line.strip_prefix("Pss:")?.trim().strip_suffix(" kB")?.parse().ok());
    let children = read(&format!("task/{process}/children"));
    let children: u64 = children.split_whitespace().map(|child| memory(child.parse().unwrap())).sum();
    1024 * own.unwrap_or(0u64) + children
}
