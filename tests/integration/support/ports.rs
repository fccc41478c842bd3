//! Loopback ports that no other test, in this process or another, will be given.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use socket2::{Domain, Socket, Type};

/// These and their bus ports do not overlap, and lie below the ephemeral range.
const CLIENT_PORTS: Range<u16> = 12_000..22_000;
const BUS_OFFSET: u16 = 10_000;

/// Consecutive client ports and their bus ports, reserved until dropped.
pub struct Ports {
    first: u16,
    /// An abstract socket's name is a machine-wide lock that ends with its process.
    locks: Vec<UnixDatagram>,
}

impl Ports {
    pub fn reserve(count: u16) -> Self {
        let attempt = |_| {
            let first = next_in_turn(count);
            let locks = (first..first + count).map(lock).collect::<Option<_>>()?;
            Some(Self { first, locks }).filter(Self::are_free)
        };
        (0..1000).find_map(attempt).expect("no free ports")
    }

    pub fn first(&self) -> u16 {
        self.first
    }

    pub fn all(&self) -> Range<u16> {
        self.first..self.first + self.locks.len() as u16
    }

    /// Whether nothing listens on any of the ports.
    pub fn are_free(&self) -> bool {
        let hosts: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let mut ports = self.all().flat_map(|port| [port, port + BUS_OFFSET]);
        !ports.any(|port| hosts.into_iter().any(|host| is_in_use((host, port).into())))
    }
}

/// A port is given out again as late as possible, since the peers of its last owner may still be dialling it.
fn next_in_turn(count: u16) -> u16 {
    static TURN: LazyLock<AtomicUsize> = LazyLock::new(|| fastrand::usize(..CLIENT_PORTS.len()).into());
    let offset = TURN.fetch_add(count.into(), Relaxed) % CLIENT_PORTS.len();
    (CLIENT_PORTS.start + offset as u16).min(CLIENT_PORTS.end - count)
}

fn lock(port: u16) -> Option<UnixDatagram> {
    let name = net::SocketAddr::from_abstract_name(format!("ringshard-test-port-{port}")).unwrap();
    UnixDatagram::bind_addr(&name).ok()
}

/// The probe never listens: a copy of it in a child forked meanwhile must not keep a server from binding.
fn is_in_use(address: SocketAddr) -> bool {
    let bound = Socket::new(Domain::for_address(address), Type::STREAM, None).and_then(|probe| {
        probe.set_reuse_address(true)?;
        probe.bind(&address.into())
    });
    // Any other error means that the host has no IPv6.
    bound.is_err_and(|error| error.kind() == ErrorKind::AddrInUse)
}
