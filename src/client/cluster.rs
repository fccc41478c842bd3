//! A blocking client for a whole cluster, which learns each slot's owner from redirections.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::thread;
use std::time::{Duration, Instant};

use super::{Client, Error, Options, Request, Value, join_address, split_address};
use crate::base::slot::Slot;
use crate::request;

/// Redirections followed at once. More mean that the nodes disagree, and need a moment to settle.
const PROMPT_ATTEMPTS: usize = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// A MOVED or ASK reply.
#[derive(Debug, PartialEq, Eq)]
pub struct Redirect {
    pub kind: RedirectKind,
    pub slot: u16,
    pub address: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RedirectKind {
    Moved,
    Ask,
}

impl Redirect {
    /// Reads a reply from the node at `sender`, whose host stands in for an empty one.
    pub fn parse(reply: &Value, sender: &str) -> Option<Self> {
        let mut words = reply.as_error()?.split(' ');
        let kind = match words.next()? {
            "MOVED" => RedirectKind::Moved,
            "ASK" => RedirectKind::Ask,
            _ => return None,
        };
        let slot = words.next()?.parse().ok()?;
        let (host, port) = split_address(words.next()?)?;
        let host = if host.is_empty() { split_address(sender)?.0 } else { host };
        Some(Self { kind, slot, address: join_address(host, port) })
    }
}

/// Follows MOVED and ASK and retries after TRYAGAIN. It never sends again a request that may have been executed.
/// A client that sends each command to the node that serves its key. It works on a standalone server too.
pub struct ClusterClient {
    options: Options,
    /// Every address known. The first is asked about slots whose owner is unknown.
    addresses: Vec<String>,
    owners: HashMap<Slot, String>,
    connections: HashMap<String, Client>,
    /// How many MOVED replies were followed.
    pub moved: u64,
    /// How many ASK and TRYAGAIN replies were followed.
    pub detours: u64,
}

impl ClusterClient {
    /// A client that first asks the given nodes, of which there must be at least one. It connects on demand.
    pub fn new(addresses: Vec<String>, options: Options) -> Self {
        assert!(!addresses.is_empty(), "a cluster client needs an address");
        Self { options, addresses, owners: HashMap::new(), connections: HashMap::new(), moved: 0, detours: 0 }
    }

    /// Sends a request, guessing that its first argument is its key. A wrong guess costs a redirection.
    pub fn call(&mut self, request: &Request) -> Result<Value, Error> {
        let slot = Slot::of(request.0.get(1).map_or(&[], Vec::as_slice));
        let deadline = Instant::now() + self.options.timeout;
        let mut asking = None;
        let mut attempts = 0;
        loop {
            let owner = self.owners.get(&slot).unwrap_or(&self.addresses[0]);
            let address = asking.as_ref().unwrap_or(owner).clone();
            let result = self.call_node(&address, request, asking.take().is_some());
            attempts += 1;
            let expired = Instant::now() >= deadline;
            match &result {
                Err(error) => {
                    self.avoid(&address);
                    if !matches!(error, Error::Connect(_)) || attempts > self.addresses.len() || expired {
                        return result;
                    }
                }
                Ok(_) if expired => return result,
                Ok(Value::Error(message)) if message.starts_with("TRYAGAIN") => self.detours += 1,
                Ok(reply) => match Redirect::parse(reply, &address) {
                    Some(Redirect { kind: RedirectKind::Moved, address, .. }) => self.learn(slot, address),
                    Some(Redirect { kind: RedirectKind::Ask, address, .. }) => {
                        self.detours += 1;
                        asking = Some(address);
                    }
                    None => {
                        if reply.as_error().is_some_and(|message| message.starts_with("CLUSTERDOWN")) {
                            self.avoid(&address);
                        }
                        return result;
                    }
                },
            }
            if attempts > PROMPT_ATTEMPTS {
                thread::sleep(RETRY_PAUSE);
            }
        }
    }

    fn call_node(&mut self, address: &str, request: &Request, asking: bool) -> Result<Value, Error> {
        let client = match self.connections.entry(address.to_owned()) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => entry.insert(Client::connect(address, &self.options)?),
        };
        if asking {
            client.call(&request!["ASKING"])?;
        }
        client.call(request)
    }

    fn learn(&mut self, slot: Slot, owner: String) {
        self.moved += 1;
        if !self.addresses.contains(&owner) {
            self.addresses.push(owner.clone());
        }
        self.owners.insert(slot, owner);
    }

    /// Forgets what a failing node owned, and makes it the last to be asked.
    fn avoid(&mut self, address: &str) {
        self.connections.remove(address);
        self.owners.retain(|_, owner| owner != address);
        self.addresses.sort_by_key(|known| known == address);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn redirections_name_an_address() {
        let parse = |text: &str| Redirect::parse(&Value::Error(text.into()), "10.0.0.1:7000");
        let redirect = |kind, address: &str| Some(Redirect { kind, slot: 5, address: address.into() });
        assert_eq!(parse("MOVED 5 ::1:7001"), redirect(RedirectKind::Moved, "::1:7001"));
        assert_eq!(parse("ASK 5 :7001"), redirect(RedirectKind::Ask, "10.0.0.1:7001"));
        assert_eq!(parse("ERR 5 a:1"), None);
    }
}
