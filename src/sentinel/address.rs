//! Addresses of servers and sentinels, and the cache of host names behind them.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use super::ids::{self, Millis};

const MAX_HOST_BYTES: usize = 255;
const MAX_CACHED_NAMES: usize = 4096;
/// The least time between two look-ups of one name.
const LOOKUP_PERIOD: Millis = 1000;
/// How long a name that no instance uses stays cached.
const UNUSED_NAME_LIFETIME: Millis = 60_000;

/// An IP address or host name as it was given, and a port.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn parse(host: &[u8], port: &[u8]) -> Option<Self> {
        Some(Self { host: parse_host(host)?, port: ids::parse(port)? })
    }

    /// The host, unless it is an IP address.
    pub fn hostname(&self) -> Option<&str> {
        self.host.parse::<IpAddr>().is_err().then_some(&self.host)
    }
}

pub(super) fn parse_host(host: &[u8]) -> Option<String> {
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b".-_:".contains(byte);
    ((1..=MAX_HOST_BYTES).contains(&host.len()) && host.iter().all(is_allowed))
        .then(|| String::from_utf8_lossy(host).into_owned())
}

/// What each host name last resolved to. A failed look-up leaves the last good answer in place.
#[derive(Default)]
pub(super) struct Names(BTreeMap<String, Name>);

struct Name {
    ip: Option<IpAddr>,
    asked_at: Millis,
    in_flight: bool,
}

impl Names {
    pub fn ip(&self, address: &Address) -> Option<IpAddr> {
        address.host.parse().ok().or_else(|| self.0.get(&address.host)?.ip)
    }

    pub fn socket_address(&self, address: &Address) -> Option<SocketAddr> {
        Some(SocketAddr::new(self.ip(address)?, address.port))
    }

    /// Whether two addresses lead to the same place, however they are spelt.
    pub fn same(&self, a: &Address, b: &Address) -> bool {
        a.port == b.port
            && (a.host.eq_ignore_ascii_case(&b.host) || self.ip(a).is_some_and(|ip| Some(ip) == self.ip(b)))
    }

    /// The IP address as text, or the name while there is none.
    pub fn numeric_host(&self, address: &Address) -> String {
        self.ip(address).map_or_else(|| address.host.clone(), |ip| ip.to_string())
    }

    pub fn is_in_flight(&self, host: &str) -> bool {
        self.0.get(host).is_some_and(|name| name.in_flight)
    }

    /// Notes a look-up of `host` and returns true, unless one is running or has just run.
    pub fn begin_lookup(&mut self, host: &str, now: Millis) -> bool {
        let ip = match self.0.get(host) {
            Some(name) if name.in_flight || now < name.asked_at + LOOKUP_PERIOD => return false,
            Some(name) => name.ip,
            None if self.0.len() >= MAX_CACHED_NAMES => return false,
            None => None,
        };
        self.0.insert(host.to_owned(), Name { ip, asked_at: now, in_flight: true });
        true
    }

    /// Records a look-up's outcome and returns whether the name's address changed.
    pub fn finish_lookup(&mut self, host: &str, ip: Option<IpAddr>) -> bool {
        let Some(name) = self.0.get_mut(host) else { return false };
        let before = name.ip;
        name.in_flight = false;
        name.ip = ip.or(before);
        name.ip != before
    }

    pub fn forget_unused(&mut self, now: Millis, is_used: impl Fn(&str) -> bool) {
        self.0.retain(|host, name| {
            name.in_flight || now < name.asked_at + UNUSED_NAME_LIFETIME || is_used(host)
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(host: &str) -> Address {
        Address { host: host.into(), port: 6379 }
    }

    #[test]
    fn a_failed_lookup_keeps_the_last_good_address() {
        let mut names = Names::default();
        assert!(names.begin_lookup("db", 0));
        assert!(!names.begin_lookup("db", 5000), "one look-up at a time");
        assert!(names.finish_lookup("db", "10.0.0.1".parse().ok()));
        assert!(names.begin_lookup("db", 5000));
        assert!(!names.finish_lookup("db", None));
        assert!(names.same(&address("db"), &address("10.0.0.1")));
    }

    #[test]
    fn unresolved_names_are_equal_only_to_themselves() {
        let names = Names::default();
        assert!(names.same(&address("db"), &address("DB")));
        assert!(!names.same(&address("db"), &address("cache")));
        assert!(names.same(&address("::1"), &address("0:0::1")));
    }

    #[test]
    fn hosts_hold_no_separators() {
        for host in ["", "a b", "a,b", "a\r\nb", "a\"b"] {
            assert_eq!(parse_host(host.as_bytes()), None, "{host:?}");
        }
    }
}
