//! The tool's connections, and waiting for nodes to reach a state.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::thread;
use std::time::{Duration, Instant};

use super::arguments::Access;
use super::error::{Error, Result, failure};
use super::signals;
use super::view::View;
use crate::base::slot::Slot;
use crate::client::{self, Client, Options, Request, Value};
use crate::cluster::SlotSet;
use crate::config::Config;
use crate::request;
use crate::tls::Connector;

/// A node that takes longer than this over a simple question counts as unreachable.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const SHORTEST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

pub struct Network {
    pub options: Options,
    /// How long a step may go without progress.
    pub wait_timeout: Duration,
    connections: HashMap<String, Client>,
}

/// What [`Network::wait`]'s probe found.
pub enum Waiting {
    Done,
    Because(String),
    /// Not done, but further than last time, which restarts the clock.
    Advancing,
}

impl Network {
    pub fn new(access: &Access) -> Result<Self> {
        let mut network = Self::anonymous(access.timeout);
        network.options.user = access.user.clone();
        network.options.password = access.password.clone();
        if access.cacert.is_some() {
            let config = Config {
                tls_ca_cert_file: access.cacert.clone(),
                tls_client_cert_file: access.cert.clone(),
                tls_client_key_file: access.key.clone(),
                ..Config::default()
            };
            network.options.tls = Some(Connector::load(&config).map_err(|error| failure!("{error}"))?);
        }
        Ok(network)
    }

    pub fn anonymous(wait_timeout: Duration) -> Self {
        let options = Options { timeout: wait_timeout.min(ANSWER_TIMEOUT), ..Options::default() };
        Self { options, wait_timeout, connections: HashMap::new() }
    }

    /// Asks something that a node answers at once.
    pub fn ask(&mut self, address: &str, request: &Request) -> Result<Value> {
        self.exchange(address, self.options.timeout, |client| client.run(request))
    }

    /// Runs a command that may take a while.
    pub fn run(&mut self, address: &str, request: &Request) -> Result<Value> {
        self.exchange(address, self.wait_timeout, |client| client.run(request))
    }

    /// Runs a pipeline, and fails with its first error.
    pub fn run_all(&mut self, address: &str, requests: &[Request]) -> Result<Vec<Value>> {
        self.exchange(address, self.wait_timeout, |client| {
            let replies = client.pipeline(requests)?;
            match replies.iter().find_map(Value::as_error) {
                Some(message) => Err(client::Error::Refused(message.to_owned())),
                None => Ok(replies),
            }
        })
    }

    /// As [`Network::run_all`], in one database. Between calls every connection is in database 0.
    pub fn run_in(&mut self, address: &str, db: u32, requests: &[Request]) -> Result<Vec<Value>> {
        if db == 0 {
            return self.run_all(address, requests);
        }
        // Not in the pipeline, which would run in database 0 after a refusal.
        self.run(address, &request!["SELECT", db])?;
        let replies = self.run_all(address, requests);
        if self.connections.contains_key(address) && self.run(address, &request!["SELECT", 0]).is_err() {
            self.connections.remove(address);
        }
        replies
    }

    /// The databases other than 0 in which the node has keys, in ascending order.
    pub fn further_databases(&mut self, address: &str) -> Result<Vec<u32>> {
        let keyspace = self.run(address, &request!["INFO", "keyspace"])?;
        let lines = keyspace.as_str().unwrap_or_default().lines();
        let numbers = lines.filter_map(|line| line.strip_prefix("db")?.split_once(':')?.0.parse().ok());
        Ok(numbers.filter(|&db| db != 0).collect())
    }

    pub fn view(&mut self, address: &str) -> Result<View> {
        let nodes = self.ask(address, &request!["CLUSTER", "NODES"])?;
        nodes
            .as_str()
            .and_then(View::parse)
            .ok_or_else(|| failure!("{address}: cannot read its CLUSTER NODES"))
    }

    /// Runs a pipeline whose replies may be errors.
    pub fn call_all(&mut self, address: &str, requests: &[Request]) -> Result<Vec<Value>> {
        self.exchange(address, self.wait_timeout, |client| client.pipeline(requests))
    }

    pub fn has_command(&mut self, address: &str, name: &str) -> bool {
        let found = self.ask(address, &request!["COMMAND", "INFO", name]);
        found.is_ok_and(|found| found.items().iter().any(|entry| !entry.is_nil()))
    }

    /// Whether the node finds its cluster up.
    pub fn is_serving(&mut self, address: &str) -> Result<bool> {
        Ok(self.ask(address, &request!["CLUSTER", "INFO"])?.info_field("cluster_state") == Some("ok"))
    }

    /// Those of `slots` in which the node holds keys, and how many.
    pub fn count_keys(&mut self, address: &str, slots: &SlotSet) -> Result<Vec<(Slot, i64)>> {
        let count = |slot: Slot| request!["CLUSTER", "COUNTKEYSINSLOT", slot.number()];
        let (requests, mut counts): (Vec<_>, _) = (slots.iter().map(count).collect(), vec![0; slots.len()]);
        for db in [0].into_iter().chain(self.further_databases(address)?) {
            for (count, reply) in counts.iter_mut().zip(self.run_in(address, db, &requests)?) {
                *count = reply.as_integer().unwrap_or(0).saturating_add(*count);
            }
        }
        Ok(slots.iter().zip(counts).filter(|&(_, count)| count > 0).collect())
    }

    /// Polls until `probe` is done. Trouble in reaching a node is waited out: it may be loading or restarting.
    pub fn wait(&mut self, goal: &str, mut probe: impl FnMut(&mut Self) -> Result<Waiting>) -> Result {
        let (mut since, mut pause) = (Instant::now(), SHORTEST_PAUSE);
        loop {
            let obstacle = match probe(self) {
                Ok(Waiting::Done) => return Ok(()),
                Ok(Waiting::Advancing) => None,
                Ok(Waiting::Because(obstacle)) => Some(obstacle),
                Err(error @ Error::Node { .. }) => Some(error.to_string()),
                Err(error) => return Err(error),
            };
            match obstacle {
                None => since = Instant::now(),
                Some(obstacle) if since.elapsed() > self.wait_timeout => {
                    return Err(failure!("timed out waiting for {goal}: {obstacle}"));
                }
                Some(_) => {}
            }
            signals::checkpoint()?;
            thread::sleep(pause);
            pause = (pause + pause / 4).min(LONGEST_PAUSE);
        }
    }

    fn exchange<T>(
        &mut self,
        address: &str,
        timeout: Duration,
        talk: impl FnOnce(&mut Client) -> std::result::Result<T, client::Error>,
    ) -> Result<T> {
        let failed = |source| Error::Node { address: address.to_owned(), source };
        let client = match self.connections.entry(address.to_owned()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Client::connect(address, &self.options).map_err(failed)?),
        };
        let result = client.set_timeout(timeout).and_then(|()| talk(client));
        if !matches!(result, Ok(_) | Err(client::Error::Refused(_))) {
            self.connections.remove(address);
        }
        result.map_err(failed)
    }

    /// Closes every connection, since a node may have dropped one that was idle.
    pub fn hang_up(&mut self) {
        self.connections.clear();
    }
}
