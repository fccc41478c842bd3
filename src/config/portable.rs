//! How a rewritten file gives a setting, so that Redis and Valkey can start from that file too.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::{Directive, LogLevel, LogStyle, NodeConfig};
use crate::base::words;

/// Begins a line that Ringshard reads as a setting, and Redis and Valkey as a comment.
pub(super) const OWN_LINE_PREFIX: &str = "#!ringshard ";

/// The directives that only Ringshard has, besides `ring-*`.
const OWN_DIRECTIVES: [&str; 9] = [
    "shards",
    "cpus",
    "spin-before-sleep",
    "balance-cores",
    "move-connections",
    "port-per-core",
    "first-core-port",
    "metrics-port",
    "cluster-watchdog-timeout",
];

const TITLE_VARIABLES: [&str; 7] =
    ["{title}", "{listen-addr}", "{server-mode}", "{port}", "{tls-port}", "{unixsocket}", "{config-file}"];

impl Directive {
    /// Whether only Ringshard has this directive, or gives it this meaning.
    pub(super) fn is_own(&self, config: &NodeConfig) -> bool {
        match self.name() {
            "log-format" => matches!(config.log_style, LogStyle::Text | LogStyle::Json),
            name => name.starts_with("ring-") || OWN_DIRECTIVES.contains(&name),
        }
    }

    /// As [`Directive::plain_lines`], in a form that Redis and Valkey either accept or skip.
    pub(super) fn portable_lines(&self, config: &NodeConfig) -> Vec<String> {
        let (name, value) = (self.name(), words::quote_if_needed(&self.value(config)));
        match name {
            _ if self.is_own(config) || self.has_own_value(config) => {
                self.plain_lines(config).iter().map(|line| format!("{OWN_LINE_PREFIX}{line}")).collect()
            }
            "replicaof" if config.replicaof.is_none() => vec![format!("{name} no one")],
            // They take these lists as one word.
            "tls-protocols" | "ignore-warnings" => vec![format!("{name} {value}")],
            // Redis 7.0 has only this spelling.
            _ if name.ends_with("-cpulist") => vec![format!("{} {value}", name.replace('-', "_"))],
            _ => self.plain_lines(config),
        }
    }

    /// Whether it has a value that Redis or Valkey would refuse.
    fn has_own_value(&self, config: &NodeConfig) -> bool {
        let value = String::from_utf8_lossy(&self.value(config)).into_owned();
        match self.name() {
            // Whether they take these depends on how they were built, or on the host's locales.
            "activedefrag" => config.activedefrag,
            "locale-collate" => true,
            "loglevel" => config.loglevel == LogLevel::Nothing,
            "active-defrag-ignore-bytes" | "active-defrag-max-scan-fields" => value == "0",
            "shutdown-on-sigint" | "shutdown-on-sigterm" => value.is_empty(),
            "loading-process-events-interval-bytes" => !value.parse().is_ok_and(|bytes: i32| bytes >= 1024),
            "proc-title-template" => {
                let text = TITLE_VARIABLES.iter().fold(value, |text, variable| text.replace(variable, "x"));
                text.trim().is_empty() || text.contains('{')
            }
            "notify-keyspace-events" => value.contains(['o', 'c']),
            "cluster-announce-ip" => value.contains('%'),
            "cluster-announce-human-nodename" => value.contains('@'),
            "cluster-announce-client-ipv4" => !value.is_empty() && value.parse::<Ipv4Addr>().is_err(),
            "cluster-announce-client-ipv6" => !value.is_empty() && value.parse::<Ipv6Addr>().is_err(),
            _ => false,
        }
    }
}
