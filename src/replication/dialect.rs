//! What another server knows of the newer commands and formats, and which key keeps data from going there.

use std::fmt;

use crate::client::{self, Client};
use crate::persistence::rdb::{NewerKeys, VALKEY_VERSION};
use crate::request;

/// What a Ringshard replica adds to `REPLCONF capa`. Version 0.1 does not, and counts as Redis 7.0 or Valkey 8.
pub(crate) const RINGSHARD_CAPABILITY: &str = "ringshard-0.2";
/// What a Ringshard replica tells Valkey with `REPLCONF version`, which sends older replicas older formats.
pub(crate) const VALKEY_RELEASE: &str = "9.1.0";

const SHOWN_KEY_BYTES: usize = 128;

/// A major and a minor version.
pub(crate) type Release = (u8, u8);

/// A server's product, and the oldest release that it can be.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    /// No server, but a program such as `redis-cli --rdb`, which takes the data as it is.
    #[default]
    Tool,
    Redis(Release),
    Valkey(Release),
    Ringshard,
}

/// The first releases that know a command or a format, where any does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Feature {
    pub name: &'static str,
    pub redis: Option<Release>,
    pub valkey: Option<Release>,
}

impl Feature {
    pub const FIELD_TTLS: Feature =
        Feature { name: "TTLs on hash fields", redis: Some((7, 4)), valkey: Some((9, 0)) };
    pub const IDEMPOTENCY: Feature =
        Feature { name: "idempotent stream writes (IDMP)", redis: Some((8, 6)), valkey: None };
}

/// Why data cannot be sent to some server.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Obstacle {
    pub feature: Feature,
    /// `None` for a command without a key.
    pub key: Option<Box<[u8]>>,
}

impl Dialect {
    pub(crate) const OLDEST: Dialect = Dialect::Redis((7, 0));

    /// Takes in an option of a replica's `REPLCONF`, in lower case.
    pub(crate) fn learn(&mut self, option: &[u8], value: &[u8]) {
        *self = match (*self, option) {
            (Dialect::Ringshard, _) => return,
            (_, b"capa") if value == RINGSHARD_CAPABILITY.as_bytes() => Dialect::Ringshard,
            (_, b"capa") if value == b"rdb-channel-repl" => Dialect::Redis((8, 0)),
            (_, b"version") => Dialect::Valkey(parse_release(value).unwrap_or((8, 0))),
            (Dialect::Tool, b"listening-port") => Dialect::OLDEST,
            _ => return,
        };
    }

    /// Whether the server may be newer than it has said. A Redis replica does not name its version.
    pub(crate) fn is_uncertain(self) -> bool {
        matches!(self, Dialect::Redis(_))
    }

    /// Asks a server by sending it commands without their arguments. That needs no permission, and of Redis no
    /// password either, since it checks a command's name and arity first.
    pub(crate) fn probe(client: &mut Client) -> Result<Dialect, client::Error> {
        const REDIS_RELEASES: [(&str, Release); 5] = [
            ("XCFGSET", (8, 6)),
            ("DELEX", (8, 4)),
            ("XDELEX", (8, 2)),
            ("HSETEX", (8, 0)),
            ("HPEXPIREAT", (7, 4)),
        ];
        let mut knows = |name: &str| {
            let reply = client.call(&request![name])?;
            Ok::<_, client::Error>(reply.as_error().is_some_and(|it| it.starts_with("ERR wrong number")))
        };
        if knows("DELIFEQ")? {
            return Ok(if knows("XCFGSET")? { Dialect::Ringshard } else { Dialect::Valkey((9, 0)) });
        }
        for (name, release) in REDIS_RELEASES {
            if knows(name)? {
                return Ok(Dialect::Redis(release));
            }
        }
        Ok(Dialect::OLDEST)
    }

    pub(crate) fn knows_everything(self) -> bool {
        matches!(self, Dialect::Tool | Dialect::Ringshard)
    }

    pub(crate) fn knows(self, feature: Feature) -> bool {
        match self {
            Dialect::Redis(release) => feature.redis.is_some_and(|first| first <= release),
            Dialect::Valkey(release) => feature.valkey.is_some_and(|first| first <= release),
            Dialect::Tool | Dialect::Ringshard => true,
        }
    }

    /// The oldest RDB version that holds these keys and that the server reads.
    pub(crate) fn rdb_version(self, keys: &NewerKeys) -> Result<u16, Obstacle> {
        let needs =
            [(Feature::IDEMPOTENCY, &keys.idempotent_stream), (Feature::FIELD_TTLS, &keys.with_field_ttls)];
        match needs.into_iter().find(|(feature, key)| key.is_some() && !self.knows(*feature)) {
            Some((feature, key)) => Err(Obstacle { feature, key: key.clone() }),
            None if matches!(self, Dialect::Valkey(_)) && keys.with_field_ttls.is_some() => {
                Ok(VALKEY_VERSION)
            }
            None => Ok(keys.oldest_version()),
        }
    }
}

fn parse_release(text: &[u8]) -> Option<Release> {
    let mut numbers = str::from_utf8(text).ok()?.split('.').map(|number| number.parse().ok());
    Some((numbers.next()??, numbers.next()??))
}

/// For example: `the key "h" needs TTLs on hash fields, which came with Redis 7.4, Valkey 9.0 and Ringshard 0.2`.
impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.key {
            Some(key) => write!(f, "the key \"{}\"", key[..key.len().min(SHOWN_KEY_BYTES)].escape_ascii())?,
            None => f.write_str("a write")?,
        }
        let products = [("Redis", self.feature.redis), ("Valkey", self.feature.valkey)].into_iter();
        let releases = products
            .filter_map(|(name, first)| first.map(|(major, minor)| format!("{name} {major}.{minor}")));
        let releases = releases.collect::<Vec<_>>().join(", ");
        write!(f, " needs {}, which came with {releases} and Ringshard 0.2", self.feature.name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_replica_gets_the_oldest_version_that_it_reads_or_the_name_of_a_key() {
        let key = || Some(Box::from(&b"k\n"[..]));
        let data = [
            NewerKeys::default(),
            NewerKeys { with_field_ttls: key(), idempotent_stream: None },
            NewerKeys { with_field_ttls: key(), idempotent_stream: key() },
        ];
        for (options, versions) in [
            ("capa eof", [Some(10), Some(12), Some(13)]),
            ("listening-port 1 capa psync2", [Some(10), None, None]),
            ("listening-port 1 capa rdb-channel-repl", [Some(10), Some(12), None]),
            ("listening-port 1 version 8.0.0", [Some(10), None, None]),
            ("listening-port 1 version 9.1.2", [Some(10), Some(80), None]),
            ("listening-port 1 capa ringshard-0.2 version 9.1.0", [Some(10), Some(12), Some(13)]),
        ] {
            let (mut dialect, words) = (Dialect::default(), options.split(' ').collect::<Vec<_>>());
            words.chunks(2).for_each(|pair| dialect.learn(pair[0].as_bytes(), pair[1].as_bytes()));
            assert_eq!(data.each_ref().map(|keys| dialect.rdb_version(keys).ok()), versions, "{options}");
        }
        assert_eq!(
            Dialect::OLDEST.rdb_version(&data[1]).unwrap_err().to_string(),
            "the key \"k\\n\" needs TTLs on hash fields, which came with Redis 7.4, Valkey 9.0 and Ringshard 0.2"
        );
    }
}
