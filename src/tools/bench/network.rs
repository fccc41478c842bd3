//! The generator's connections: one from each client to each address that serves slots.

use std::io::{BufRead, BufReader, Read};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use socket2::SockRef;

use super::Error;
use crate::base::slot::Slot;
use crate::client::{self, Client, Options, Stream, Value, connect_tcp, join_address, split_address};
use crate::request;
use crate::runtime::{LoadRing, LoadRingError};
use crate::tls::Session;

/// More addresses than a cluster can have slots are a server's mistake.
const MAX_NODES: usize = Slot::COUNT;
const MAX_GREETING_BYTES: u64 = 4096;

/// A node, or one of its ports, as an index into the addresses.
pub type Node = u16;

pub struct Network {
    pub ring: LoadRing,
    pub clients: usize,
    pub options: Options,
    addresses: Vec<String>,
    owners: Vec<Node>,
}

impl Network {
    /// Connects to the server at `address` or, if that is part of a cluster, to all that serve slots.
    pub fn connect(address: &str, options: &Options, clients: usize) -> Result<Network, Error> {
        let slots = Client::connect(address, options)
            .and_then(|mut client| client.call(&request!["CLUSTER", "SLOTS"]));
        let slots = slots.map_err(|cause| Error::Server { address: address.into(), cause })?;
        let mut network = Network {
            ring: LoadRing::new(clients)?,
            clients,
            options: options.clone(),
            addresses: Vec::new(),
            owners: vec![0; Slot::COUNT],
        };
        for (first, last, owner) in slots.items().iter().filter_map(|range| read_range(range, address)) {
            let node = network.node_at(&owner)?;
            network.owners.get_mut(first.index()..=last.index()).unwrap_or_default().fill(node);
        }
        if network.addresses.is_empty() {
            network.node_at(address)?;
        }
        Ok(network)
    }

    /// Connects every client to the address if it is new.
    pub fn node_at(&mut self, address: &str) -> Result<Node, Error> {
        if let Some(known) = self.addresses.iter().position(|known| known == address) {
            return Ok(known as Node);
        }
        if self.addresses.len() == MAX_NODES {
            return Err(Error::Protocol {
                address: address.into(),
                fault: "is one node more than there are slots",
            });
        }
        self.addresses.push(address.into());
        for _ in 0..self.clients {
            let (socket, tls) = open(address, &self.options)
                .map_err(|cause| Error::Server { address: address.into(), cause })?;
            self.ring.add(socket, tls).map_err(|error| self.explain(error))?;
        }
        Ok((self.addresses.len() - 1) as Node)
    }

    pub fn sockets(&self) -> usize {
        self.addresses.len() * self.clients
    }

    #[inline]
    pub fn socket(&self, client: usize, node: Node) -> usize {
        usize::from(node) * self.clients + client
    }

    pub fn address_of(&self, socket: usize) -> &str {
        &self.addresses[socket / self.clients]
    }

    /// Requests without a key go to each node in turn.
    #[inline]
    pub fn owner(&self, key: &[u8], serial: u64) -> Node {
        match self.addresses.len() {
            1 => 0,
            nodes if key.is_empty() => (serial % nodes as u64) as Node,
            _ => self.owners[Slot::of(key).index()],
        }
    }

    pub fn set_owner(&mut self, slot: Slot, node: Node) {
        self.owners[slot.index()] = node;
    }

    pub fn explain(&self, error: LoadRingError) -> Error {
        match error.socket {
            Some(socket) => {
                Error::Server { address: self.address_of(socket).into(), cause: error.cause.into() }
            }
            None => Error::Ring(error.cause.into()),
        }
    }
}

/// One element of `CLUSTER SLOTS`. A node that does not know its own host means the one that was asked.
fn read_range(range: &Value, asked: &str) -> Option<(Slot, Slot, String)> {
    let [first, last, master, ..] = range.items() else { return None };
    let [host, port, ..] = master.items() else { return None };
    let host = host.as_str().filter(|host| !["", "?"].contains(host));
    let host = host.or(split_address(asked).map(|asked| asked.0)).unwrap_or("localhost");
    let address = join_address(host, port.as_integer()?.try_into().ok()?);
    Some((Slot::new(first.as_integer()?)?, Slot::new(last.as_integer()?)?, address))
}

fn open(address: &str, options: &Options) -> Result<(OwnedFd, Option<Box<Session>>), client::Error> {
    if address.starts_with('/') {
        let socket = UnixStream::connect(address).map_err(client::Error::Connect)?;
        return Ok((greet(socket, options)?.into(), None));
    }
    let socket = connect_tcp(address, options.timeout).map_err(client::Error::Connect)?;
    // Thousands of connections in TIME_WAIT would leave the next run short of ports.
    SockRef::from(&socket).set_linger(Some(std::time::Duration::ZERO))?;
    match &options.tls {
        None => Ok((greet(socket, options)?.into(), None)),
        Some(tls) => {
            let stream = greet(tls.wrap(socket)?, options)?;
            Ok((stream.sock.into(), Some(Session::new(stream.conn))))
        }
    }
}

/// Makes one exchange, so that accepting, the handshake and authentication are over before anything is timed.
fn greet<S: Stream>(mut stream: S, options: &Options) -> Result<S, client::Error> {
    let greeting = match &options.password {
        Some(password) => request!["AUTH"].args(&options.user).arg(password),
        None => request!["PING"],
    };
    let (mut request, mut reply) = (Vec::new(), Vec::new());
    greeting.encode(&mut request);
    stream.set_timeout(options.timeout)?;
    stream.write_all(&request)?;
    stream.flush()?;
    BufReader::new(Read::take(&mut stream, MAX_GREETING_BYTES)).read_until(b'\n', &mut reply)?;
    match &reply[..] {
        [] => Err(client::Error::Closed),
        [b'+', .., b'\n'] => Ok(stream),
        [_, text @ ..] => Err(client::Error::Refused(String::from_utf8_lossy(text).trim_end().into())),
    }
}
