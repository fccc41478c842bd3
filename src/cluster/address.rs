//! Where a node is reached, by other nodes and by clients.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use crate::base::slot::Slot;

/// The distance from a client port to its bus port, unless `cluster-port` says otherwise.
pub const BUS_PORT_OFFSET: u16 = 10_000;

/// A node's address. A port it does not have is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Address {
    /// Unknown for this node itself until it is announced or another node connects.
    pub ip: Option<IpAddr>,
    pub port: u16,
    pub tls_port: u16,
    pub bus_port: u16,
}

impl Address {
    pub fn bus(&self) -> Option<SocketAddr> {
        self.ip.map(|ip| SocketAddr::new(ip, self.bus_port))
    }

    pub fn client_port(&self, tls: bool) -> u16 {
        if tls { self.tls_port } else { self.port }
    }

    /// The IP as text, empty while unknown.
    pub fn ip_text(&self) -> String {
        self.ip.map(|ip| ip.to_string()).unwrap_or_default()
    }
}

/// What a node announces about itself beside its address.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Names {
    pub hostname: Option<Box<str>>,
    pub human_name: Option<Box<str>>,
    /// Where clients, unlike other nodes, reach it: for NAT.
    pub client_ipv4: Option<Ipv4Addr>,
    pub client_ipv6: Option<Ipv6Addr>,
    pub client_port: Option<u16>,
    pub client_tls_port: Option<u16>,
    /// With `port-per-core`. They are not saved, since they may differ after a restart.
    pub core_ports: Option<CorePorts>,
}

/// The ports on which a node's cores listen, in their order. There is at least one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CorePorts {
    ports: Arc<[u16]>,
    tls: bool,
}

impl CorePorts {
    pub fn new(ports: &[u16], tls: bool) -> Option<CorePorts> {
        let is_valid = (1..=usize::from(u8::MAX)).contains(&ports.len()) && !ports.contains(&0);
        is_valid.then(|| CorePorts { ports: ports.into(), tls })
    }

    pub fn ports(&self) -> &[u16] {
        &self.ports
    }

    pub fn is_tls(&self) -> bool {
        self.tls
    }
}

impl Names {
    pub(super) fn has_client_address(&self) -> bool {
        self.client_ipv4.is_some()
            || self.client_ipv6.is_some()
            || self.client_port.or(self.client_tls_port).is_some()
    }

    pub(super) fn without_client_address(self) -> Names {
        Names { client_ipv4: None, client_ipv6: None, client_port: None, client_tls_port: None, ..self }
    }

    pub fn parse_hostname(text: &[u8]) -> Option<Box<str>> {
        Self::parse_name(text, |byte| byte.is_ascii_alphanumeric() || b"-.".contains(&byte))
    }

    /// Leaves out what would break a line of nodes.conf. Valkey does not start from a file with `@` in a name.
    pub fn parse_human_name(text: &[u8]) -> Option<Box<str>> {
        let name = Self::parse_name(text, |byte| byte.is_ascii_graphic() && !b",=\"'\\".contains(&byte))?;
        Some(name.replace('@', "_").into())
    }

    fn parse_name(text: &[u8], allowed: impl Fn(u8) -> bool) -> Option<Box<str>> {
        let valid = (1..256).contains(&text.len()) && text.iter().copied().all(allowed);
        valid.then(|| String::from_utf8_lossy(text).into())
    }
}

/// How replies name a node: `cluster-preferred-endpoint-type`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum EndpointKind {
    #[default]
    Ip,
    Hostname,
    Unknown,
}

/// How the client that is to be told an address reached this node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Viewer {
    pub tls: bool,
    pub ipv6: bool,
    /// This node's end of the connection.
    pub reached_at: Option<IpAddr>,
}

impl Viewer {
    /// The IP at which this client reaches a node, empty while unknown.
    pub fn ip(self, address: &Address, names: &Names) -> String {
        let announced =
            if self.ipv6 { names.client_ipv6.map(IpAddr::V6) } else { names.client_ipv4.map(IpAddr::V4) };
        announced.map_or_else(|| address.ip_text(), |ip| ip.to_string())
    }

    pub fn port(self, address: &Address, names: &Names) -> u16 {
        let announced = if self.tls { names.client_tls_port } else { names.client_port };
        announced.unwrap_or(address.client_port(self.tls))
    }

    /// The port of the core that has the slot, or else the node's.
    pub fn port_for(self, slot: Slot, address: &Address, names: &Names) -> u16 {
        match &names.core_ports {
            Some(CorePorts { ports, tls }) if *tls == self.tls => ports[slot.home_among(ports.len())],
            _ => self.port(address, names),
        }
    }

    pub fn endpoint(self, kind: EndpointKind, address: &Address, names: &Names) -> String {
        match kind {
            EndpointKind::Ip => self.ip(address, names),
            EndpointKind::Hostname => names.hostname.as_deref().unwrap_or("?").to_owned(),
            EndpointKind::Unknown => String::new(),
        }
    }
}
