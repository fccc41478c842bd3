//! Connections to the nodes that data moves to, and the cache that spares `MIGRATE` a handshake each time.

use std::io;
use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use crate::client::{self, Client, Options};
use crate::engine::context::Node;
use crate::replication::dialect::Dialect;
use crate::runtime;

const MAX_CACHED: usize = 64;
const IDLE_LIMIT: Duration = Duration::from_secs(10);
const SWEEP_PERIOD: Duration = Duration::from_secs(1);

/// A connection is used again only with the credentials that it was opened with.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Destination {
    pub host: String,
    pub port: u16,
    /// The arguments of `AUTH`, if it is to be sent.
    pub credentials: Vec<Vec<u8>>,
}

pub(crate) struct Connection {
    pub client: Client,
    /// The database that it last selected.
    pub selected: i64,
    /// Asked for once a key needs more than Redis 7.0 knows.
    pub dialect: Option<Dialect>,
}

/// The connections that `MIGRATE` keeps open for its next use.
pub(crate) static CACHE: Cache = Cache { idle: Mutex::new(Vec::new()), is_swept: AtomicBool::new(false) };

pub(crate) struct Cache {
    /// The longest idle first.
    idle: Mutex<Vec<(Destination, Connection, Instant)>>,
    is_swept: AtomicBool,
}

impl Cache {
    pub fn len(&self) -> usize {
        self.idle.lock().len()
    }

    pub fn take(&self, destination: &Destination) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let index = idle.iter().rposition(|(cached, ..)| cached == destination)?;
        Some(idle.remove(index).1)
    }

    pub fn put(&'static self, node: &Node, destination: Destination, connection: Connection) {
        let mut idle = self.idle.lock();
        if idle.len() == MAX_CACHED {
            idle.remove(0);
        }
        idle.push((destination, connection, Instant::now()));
        if !self.is_swept.swap(true, SeqCst) {
            node.post_to_control(|| runtime::spawn(self.sweep()));
        }
    }

    async fn sweep(&self) {
        loop {
            runtime::sleep(SWEEP_PERIOD).await;
            let mut idle = self.idle.lock();
            idle.retain(|(.., since)| since.elapsed() < IDLE_LIMIT);
            if idle.is_empty() {
                return self.is_swept.store(false, SeqCst);
            }
        }
    }
}

/// Connects from `bind-source-addr`, if that is set.
pub(super) fn connect(node: &Node, host: &str, port: u16, timeout: Duration) -> io::Result<TcpStream> {
    let source = node.config().bind_source_addr.as_ref().and_then(|ip| ip.parse().ok());
    let open = |address: SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        runtime::descriptors::check_spare(&socket, runtime::descriptors::KEPT_FOR_FILES)?;
        if let Some(source) = source {
            socket.bind(&SocketAddr::new(source, 0).into())?;
        }
        socket.connect_timeout(&address.into(), timeout)?;
        socket.set_tcp_nodelay(true)?;
        Ok(socket.into())
    };
    let unresolved = Err(io::Error::other("its name has no address"));
    (host, port).to_socket_addrs()?.fold(unresolved, |opened, address| opened.or_else(|_| open(address)))
}

/// Makes a client of a connected socket, with TLS if the cluster bus has it.
pub(super) fn client_over(
    node: &Node,
    socket: TcpStream,
    timeout: Duration,
) -> Result<Client, client::Error> {
    let options = Options { timeout, ..Options::default() };
    match &node.published.tls.get().cluster {
        Some((_, connector)) => Client::over(connector.wrap(socket)?, &options),
        None => Client::over(socket, &options),
    }
}
