//! Turns the directives into the state machine's settings.

use crate::cluster::{Address, BUS_PORT_OFFSET, CorePorts, Names, Settings};
use crate::config::Config;

pub(super) fn bus_port(config: &Config) -> Result<u16, String> {
    let client_port = if config.tls_cluster { config.tls_port } else { config.port };
    match (config.cluster_port, client_port) {
        (0, 0) => Err("the cluster bus has no port; set port or cluster-port".into()),
        (0, port) => port.checked_add(BUS_PORT_OFFSET).ok_or_else(|| {
            format!(
                "port {port} leaves no room for the cluster bus, which is {BUS_PORT_OFFSET} above it; \
                 choose a lower port, or set cluster-port"
            )
        }),
        (port, _) => Ok(port),
    }
}

pub(super) fn of(config: &Config, core_ports: &[u16]) -> Settings {
    let set = |port: u16| (port != 0).then_some(port);
    let announced_ip = config.cluster_announce_ip.as_deref();
    let ip = announced_ip.and_then(|ip| ip.parse().ok());
    // Redis lets a hostname stand in for the announced IP.
    let hostname = config.cluster_announce_hostname.as_deref().or(announced_ip.filter(|_| ip.is_none()));
    let human_name = config.cluster_announce_human_nodename.as_deref();
    Settings {
        node_timeout: u64::try_from(config.cluster_node_timeout.as_millis()).unwrap_or(u64::MAX),
        address: Address {
            ip,
            port: set(config.cluster_announce_port).unwrap_or(config.port),
            tls_port: set(config.cluster_announce_tls_port).unwrap_or(config.tls_port),
            bus_port: set(config.cluster_announce_bus_port).or(bus_port(config).ok()).unwrap_or(0),
        },
        names: Names {
            hostname: hostname.and_then(|name| Names::parse_hostname(name.as_bytes())),
            human_name: human_name.and_then(|name| Names::parse_human_name(name.as_bytes())),
            client_ipv4: config.cluster_announce_client_ipv4.as_ref().and_then(|ip| ip.parse().ok()),
            client_ipv6: config.cluster_announce_client_ipv6.as_ref().and_then(|ip| ip.parse().ok()),
            client_port: set(config.cluster_announce_client_port),
            client_tls_port: set(config.cluster_announce_client_tls_port),
            core_ports: CorePorts::new(core_ports, config.tls_cluster),
        },
        tls: config.tls_cluster,
        tls_replication: config.tls_replication,
        require_full_coverage: config.cluster_require_full_coverage,
        replica_validity_factor: config.cluster_replica_validity_factor.into(),
        replica_ping_period: config.repl_ping_replica_period.as_millis() as u64,
        replica_no_failover: config.cluster_replica_no_failover,
        migration_barrier: config.cluster_migration_barrier,
        allow_replica_migration: config.cluster_allow_replica_migration,
    }
}
