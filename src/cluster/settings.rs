//! The directives that steer the state machine.

use super::{Address, Millis, Names};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub node_timeout: Millis,
    /// The ports to announce, and the IP if `cluster-announce-ip` fixes it.
    pub address: Address,
    pub names: Names,
    /// `tls-cluster`: a message's first port is then the TLS one.
    pub tls: bool,
    pub tls_replication: bool,
    pub require_full_coverage: bool,
    /// A replica whose link has been down for this many node timeouts does not stand; 0 lifts the limit.
    pub replica_validity_factor: u64,
    pub replica_ping_period: Millis,
    pub replica_no_failover: bool,
    /// How many working replicas must stay with a master for another one to leave it.
    pub migration_barrier: usize,
    pub allow_replica_migration: bool,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            node_timeout: 15_000,
            address: Address::default(),
            names: Names::default(),
            tls: false,
            tls_replication: false,
            require_full_coverage: true,
            replica_validity_factor: 10,
            replica_ping_period: 10_000,
            replica_no_failover: false,
            migration_barrier: 1,
            allow_replica_migration: true,
        }
    }
}
