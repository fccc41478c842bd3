//! Reads what a sentinel needs out of a server's `INFO` reply.

use super::address::Address;
use super::ids::{self, Millis, RunId};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Master,
    Replica,
}

impl Role {
    pub fn name(self) -> &'static str {
        match self {
            Role::Master => "master",
            Role::Replica => "slave",
        }
    }
}

/// The fields of one reply. Those that are missing or garbled stay at their defaults.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Info {
    pub run_id: Option<RunId>,
    pub role: Option<Role>,
    pub replicas: Vec<ListedReplica>,
    pub following: Option<Address>,
    pub link_is_up: bool,
    /// Negative for a replica that has never been connected.
    pub link_down_seconds: i32,
    pub priority: Option<u32>,
    pub offset: Option<u64>,
    pub hidden: bool,
    pub data: DataReport,
}

/// What a server says about the data it has.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
pub(super) struct DataReport {
    /// Its replication id, and the one it had before.
    pub history: Option<RunId>,
    pub former_history: Option<RunId>,
    pub has_keys: bool,
    pub has_aof: bool,
    /// It has had no link to a master since it started, or since it was a master itself.
    pub never_linked: bool,
    /// It is a replica that has refused a sync from its master, which restarted without the data.
    pub refuses_master: bool,
}

#[derive(Debug, PartialEq)]
pub(super) struct ListedReplica {
    pub address: Address,
    /// It has finished its sync.
    pub is_online: bool,
}

impl Info {
    pub fn parse(text: &[u8]) -> Self {
        let mut info = Self::default();
        let (mut master_host, mut master_port) = ("", "");
        let text = String::from_utf8_lossy(text);
        for (name, value) in text.lines().filter_map(|line| line.split_once(':')) {
            match name {
                "run_id" => info.run_id = RunId::parse(value.as_bytes()),
                "role" if value == "master" => info.role = Some(Role::Master),
                "role" if value == "slave" => info.role = Some(Role::Replica),
                "master_host" => master_host = value,
                "master_port" => master_port = value,
                "master_link_status" => info.link_is_up = value == "up",
                "master_link_down_since_seconds" => info.link_down_seconds = value.parse().unwrap_or(0),
                "slave_priority" => info.priority = info.priority.or(value.parse().ok()),
                // Ringshard gives other sentinels a priority of 0 while it has no data to promote.
                "slave_configured_priority" => info.priority = value.parse().ok(),
                "master_replid" => info.data.history = RunId::parse(value.as_bytes()),
                "master_replid2" if value.bytes().any(|digit| digit != b'0') => {
                    info.data.former_history = RunId::parse(value.as_bytes());
                }
                "master_lost_data" => info.data.refuses_master = value == "1",
                "aof_enabled" => info.data.has_aof = value == "1",
                _ if name.starts_with("db") && value.starts_with("keys=") => info.data.has_keys = true,
                "slave_repl_offset" => info.offset = value.parse().ok(),
                "replica_announced" => info.hidden = value == "0",
                _ if is_replica_line(name) => info.replicas.extend(listed_replica(value)),
                _ => {}
            }
        }
        info.data.never_linked = info.link_down_seconds < 0;
        info.following = Address::parse(master_host.as_bytes(), master_port.as_bytes());
        info
    }

    pub fn link_down_time(&self) -> Millis {
        Millis::try_from(self.link_down_seconds).unwrap_or(0) * 1000
    }
}

fn is_replica_line(name: &str) -> bool {
    name.strip_prefix("slave").is_some_and(|index| ids::parse::<u32>(index.as_bytes()).is_some())
}

/// Port 0 marks a tool that only fetches a snapshot.
fn listed_replica(fields: &str) -> Option<ListedReplica> {
    let field = |prefix| fields.split(',').find_map(|field| field.strip_prefix(prefix)).map(str::as_bytes);
    let address = Address::parse(field("ip=")?, field("port=")?).filter(|address| address.port != 0)?;
    Some(ListedReplica { address, is_online: field("state=") == Some(b"online") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists_a_masters_replicas() {
        let info = Info::parse(
            b"role:master\r\nslave0:ip=::1,port=7,state=online\r\nslave1:ip=a,port=0\r\nslave2:port=9\r\n\
              slave_expires_tracked_keys:0\r\n",
        );
        assert_eq!(info.role, Some(Role::Master));
        let address = Address { host: "::1".into(), port: 7 };
        assert_eq!(info.replicas, [ListedReplica { address, is_online: true }]);
    }

    #[test]
    fn reads_a_replicas_link() {
        let info = Info::parse(
            b"role:slave\r\nmaster_host:db\r\nmaster_port:1\r\nmaster_link_status:down\r\n\
              master_link_down_since_seconds:3\r\nslave_priority:0\r\nslave_repl_offset:99\r\n",
        );
        assert_eq!(info.following, Some(Address { host: "db".into(), port: 1 }));
        assert_eq!((info.link_is_up, info.link_down_time()), (false, 3000));
        assert_eq!((info.priority, info.offset), (Some(0), Some(99)));
    }
}
