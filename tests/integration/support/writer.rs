//! A background writer that records what was acknowledged, to find lost and doubled writes afterwards.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use ringshard::client::{ClusterClient, Error, Options};

use super::{Request, Value, WAIT_TIMEOUT, request, wait_for, wait_until};

/// Enough keys to have some in any few hundred slots.
const KEYS: u64 = 256;
const PAUSE: Duration = Duration::from_millis(2);
const TIMEOUT: Duration = Duration::from_secs(5);

/// Appends the numbers 0, 1, 2... to keys named `written:N`, one write at a time, never sending one twice.
pub struct Writer {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Record>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    begun: AtomicU64,
    acknowledged: AtomicU64,
}

#[derive(Default)]
pub struct Record {
    /// Each acknowledged write, and when its reply came.
    pub acknowledged: BTreeMap<u64, Instant>,
    /// Writes that got an error reply or found no server, and why.
    pub refused: BTreeMap<u64, String>,
    /// Writes that were sent but not answered.
    pub uncertain: Vec<u64>,
    /// How many ASK and TRYAGAIN replies were followed.
    pub detours: u64,
}

impl Writer {
    /// Writes to a cluster, or to a standalone server, and returns once some writes are acknowledged.
    #[track_caller]
    pub fn start(addresses: Vec<String>) -> Self {
        let shared = Arc::<Shared>::default();
        let client = ClusterClient::new(addresses, Options { timeout: TIMEOUT, ..Options::default() });
        let for_thread = shared.clone();
        let writer = Self { shared, thread: Some(thread::spawn(move || write(client, &for_thread))) };
        writer.wait_for_more(10);
        writer
    }

    /// Waits until `count` further writes are acknowledged.
    #[track_caller]
    pub fn wait_for_more(&self, count: u64) {
        let goal = self.shared.acknowledged.load(Relaxed) + count;
        wait_until("more writes are acknowledged", || self.shared.acknowledged.load(Relaxed) >= goal);
    }

    /// The writes from this number on have not been sent yet.
    pub fn begun(&self) -> u64 {
        self.shared.begun.load(Relaxed)
    }

    pub fn stop(mut self) -> Record {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().unwrap().join().unwrap()
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
    }
}

fn write(mut client: ClusterClient, shared: &Shared) -> Record {
    let mut record = Record::default();
    for number in (0..).take_while(|_| !shared.stop.load(Relaxed)) {
        shared.begun.store(number + 1, Relaxed);
        match client.call(&request!["APPEND", key(number), format!("{number} ")]) {
            Ok(Value::Integer(_)) => {
                record.acknowledged.insert(number, Instant::now());
                shared.acknowledged.fetch_add(1, Relaxed);
            }
            Ok(refusal) => drop(record.refused.insert(number, refusal.to_string())),
            Err(error @ Error::Connect(_)) => drop(record.refused.insert(number, error.to_string())),
            Err(_) => record.uncertain.push(number),
        }
        thread::sleep(PAUSE);
    }
    Record { detours: client.detours, ..record }
}

fn key(number: u64) -> String {
    format!("written:{}", number % KEYS)
}

impl Record {
    /// Requires that the servers hold every acknowledged write, and none twice.
    #[track_caller]
    pub fn assert_intact(&self, addresses: Vec<String>) {
        let lost = self.lost(addresses);
        assert!(
            lost.is_empty(),
            "lost {} of {} acknowledged writes: {lost:?}",
            lost.len(),
            self.acknowledged.len()
        );
    }

    /// The acknowledged writes that the servers do not hold. A write held twice fails the test.
    #[track_caller]
    pub fn lost(&self, addresses: Vec<String>) -> Vec<u64> {
        let mut client =
            ClusterClient::new(addresses, Options { timeout: WAIT_TIMEOUT, ..Options::default() });
        let mut held = Vec::<u64>::new();
        for number in 0..KEYS {
            let value = read(&mut client, &request!["GET", key(number)]);
            let numbers = value.as_str().unwrap_or_default().split_whitespace();
            held.extend(numbers.map(|number| number.parse::<u64>().unwrap()));
        }
        held.sort_unstable();
        let doubled: Vec<_> = held.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect();
        assert!(doubled.is_empty(), "writes were applied twice: {doubled:?}");
        self.acknowledged.keys().copied().filter(|number| held.binary_search(number).is_err()).collect()
    }
}

#[track_caller]
fn read(client: &mut ClusterClient, request: &Request) -> Value {
    wait_for(&format!("{request} succeeds"), || {
        client.call(request).ok().filter(|reply| reply.as_error().is_none())
    })
}
