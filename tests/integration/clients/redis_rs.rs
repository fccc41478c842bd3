//! redis-rs in cluster mode, doing what `driver.rs` describes.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use redis::cluster::{ClusterClient, ClusterConnection};
use redis::{RedisResult, TypedCommands};

use super::driver::{Library, Outcome};
use crate::support::wait_for;

const PAUSE: Duration = Duration::from_millis(10);

pub struct Writing {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    outcomes: Mutex<Vec<Outcome>>,
}

impl Writing {
    pub fn start(address: &str) -> Self {
        let (mut cluster, shared) = (connect(address), Arc::<Shared>::default());
        let (address, for_thread) = (address.to_owned(), shared.clone());
        let thread = thread::spawn(move || {
            for number in (0..).take_while(|_| !for_thread.stop.load(Relaxed)) {
                let outcome = write(&mut cluster, number);
                let outcome = outcome.unwrap_or_else(|error| {
                    // A blocking connection reloads the slots on MOVED, which a dead master never sends. So it
                    // is replaced after an error, as a pool would replace it.
                    cluster = connect(&address);
                    Outcome::Failed(error.to_string())
                });
                for_thread.outcomes.lock().unwrap().push(outcome);
                thread::sleep(PAUSE);
            }
        });
        Self { shared, thread: Some(thread) }
    }

    pub fn outcomes(&self) -> Vec<Outcome> {
        self.shared.outcomes.lock().unwrap().clone()
    }
}

impl Drop for Writing {
    fn drop(&mut self) {
        self.shared.stop.store(true, Relaxed);
        // After a failure the library may go on retrying for minutes.
        if !thread::panicking() {
            self.thread.take().unwrap().join().unwrap();
        }
    }
}

/// The library has no `SCAN` over a cluster, so `KEYS` finds the keys.
pub fn census(address: &str) -> RedisResult<String> {
    let mut cluster = connect(address);
    let size: usize = redis::cmd("DBSIZE").query(&mut cluster)?;
    let keys = cluster.keys("*")?;
    let mut output = format!("{size}\n{}\n", keys.len());
    for key in keys {
        output += &format!("{key} {}\n", Vec::from_iter(cluster.smembers(&key)?).join(" "));
    }
    Ok(output)
}

/// The library gives a first connection one second, and one try.
fn connect(address: &str) -> ClusterConnection {
    let client = ClusterClient::new([format!("redis://{address}")]).unwrap();
    wait_for("redis-rs connects", || client.get_connection().inspect_err(|error| println!("{error}")).ok())
}

fn write(cluster: &mut ClusterConnection, number: usize) -> RedisResult<Outcome> {
    let key = Library::RedisRs.key(number);
    cluster.sadd(&key, number)?;
    Ok(if cluster.sismember(&key, number)? { Outcome::Ok } else { Outcome::Missing })
}
