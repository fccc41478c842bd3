//! Loopback ports that no other test, in this process or another, will be given.

use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{self, UnixDatagram};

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
            let first = fastrand::u16(CLIENT_PORTS.start..CLIENT_PORTS.end - count);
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
        self.all().all(|port| can_bind(port) && can_bind(port + BUS_OFFSET))
    }
}

fn lock(port: u16) -> Option<UnixDatagram> {
    let name = net::SocketAddr::from_abstract_name(format!("ringshard-test-port-{port}")).unwrap();
    UnixDatagram::bind_addr(&name).ok()
}

/// The probe never listens: a copy of it in a child forked meanwhile must not keep a server from binding.
fn can_bind(port: u16) -> bool {
    let probe = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    probe.set_reuse_address(true).unwrap();
    probe.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).is_ok()
}
