//! The command line of `ringshard bench`. The comments here are its `--help`.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};

use super::command::NAMED;
use super::keys::MAX_KEYS;
use super::{Command, Distribution, Length, Load};
use crate::client::Options;
use crate::config::Config;
use crate::tls::Connector;
use crate::tools::text::seconds;

/// At a fixed rate a connection may fall this far behind before requests wait in the generator instead.
const FIXED_RATE_DEPTH: u32 = 128;

#[derive(Args)]
#[command(after_help = commands_help())]
pub struct Arguments {
    /// The servers, measured one after another: HOST:PORT or a socket's path, after NAME= to label it
    #[arg(value_name = "[NAME=]ADDRESS", required = true)]
    pub(super) servers: Vec<String>,
    /// A command of the mix, by name or written out (see below); repeat it for more
    #[arg(short = 'x', long = "command", value_name = "[WEIGHT:]COMMAND", default_values = ["get", "set"])]
    commands: Vec<Command>,
    /// Connections to each node
    #[arg(short, long, value_name = "N", default_value_t = 50, value_parser = value_parser!(u32).range(1..=100_000))]
    pub(super) connections: u32,
    /// Requests in a pipeline [default: 1]; with --rate, the most that a connection leaves unanswered [default: 128]
    #[arg(short = 'P', long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000))]
    depth: Option<u32>,
    /// Send this many requests a second, whether or not replies keep up, and time each from when it was due
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// How long to run
    #[arg(short, long, default_value = "10", value_parser = seconds)]
    seconds: Duration,
    /// Stop after this many requests instead
    #[arg(short = 'n', long, value_name = "N", conflicts_with = "seconds")]
    #[arg(value_parser = value_parser!(u64).range(1..=1 << 53))]
    requests: Option<u64>,
    /// Run the load for this long before measuring
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub(super) warmup: Option<Duration>,
    /// How many different keys
    #[arg(short, long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=MAX_KEYS))]
    keys: u64,
    /// How keys are chosen: uniform, sequential, zipf (with an exponent of 0.99) or zipf:EXPONENT
    #[arg(long, default_value = "uniform")]
    distribution: Distribution,
    /// The size of a value
    #[arg(short = 'd', long, value_name = "N", default_value_t = 32, value_parser = value_parser!(u32).range(..=512 << 20))]
    value_bytes: u32,
    /// First set every key that `get` reads
    #[arg(long)]
    pub(super) fill: bool,
    /// Accept any reply but an error, for data that another program wrote
    #[arg(long)]
    no_check: bool,
    /// The same seed makes the same requests
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Share the connections among this many threads
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=256))]
    pub(super) threads: u32,
    /// Spin this long for a reply before sleeping; use 0 when sharing a CPU with the server
    #[arg(long, value_name = "MICROSECONDS", default_value_t = 1000)]
    spin: u32,
    /// Print the results as one JSON object
    #[arg(long)]
    pub(super) json: bool,
    /// Draw latency by percentile, with a line for each server
    #[arg(long, value_name = "FILE")]
    pub(super) svg: Option<PathBuf>,
    /// The ACL user to authenticate as
    #[arg(long, requires = "password")]
    user: Option<String>,
    /// The servers' password; the variable keeps it out of the process list
    #[arg(long, env = "RINGSHARD_PASSWORD", hide_env_values = true)]
    password: Option<String>,
    /// Connect with TLS, trusting the authorities in this file
    #[arg(long, value_name = "FILE")]
    cacert: Option<PathBuf>,
    /// The client certificate to show
    #[arg(long, value_name = "FILE", requires_all = ["cacert", "key"])]
    cert: Option<PathBuf>,
    /// The client certificate's private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// Give up on a server that is silent for this long
    #[arg(long, value_name = "SECONDS", default_value = "30", value_parser = seconds)]
    timeout: Duration,
}

impl Arguments {
    pub(super) fn load(&self) -> Load {
        let commands = self.commands.iter().cloned();
        Load {
            commands: commands
                .map(|command| if self.no_check { command.unchecked() } else { command })
                .collect(),
            keys: self.keys,
            distribution: self.distribution,
            value_bytes: self.value_bytes as usize,
            depth: self.depth.unwrap_or(if self.rate.is_some() { FIXED_RATE_DEPTH } else { 1 }) as usize,
            rate: self.rate.map(f64::from),
            length: self.requests.map_or(Length::Time(self.seconds), Length::Requests),
            seed: self.seed,
            spin: Duration::from_micros(self.spin.into()),
        }
    }

    pub(super) fn options(&self) -> std::io::Result<Options> {
        let config = Config {
            tls_ca_cert_file: self.cacert.clone(),
            tls_client_cert_file: self.cert.clone(),
            tls_client_key_file: self.key.clone(),
            ..Config::default()
        };
        let tls = self.cacert.is_some().then(|| Connector::load(&config)).transpose()?;
        Ok(Options { timeout: self.timeout, user: self.user.clone(), password: self.password.clone(), tls })
    }
}

fn commands_help() -> String {
    let named: String = NAMED.iter().map(|(name, command)| format!("\n  {name:11}{command}")).collect();
    format!(
        "A command is written as its words, with placeholders, and may end with the reply to expect: \
         ok, status, integer, value, string, array or any. These have names:{named}\n\n\
         The load overwrites keys. For example:\n  \
         ringshard bench 127.0.0.1:6379 --fill -x 9:get -x 1:set --depth 16\n  \
         ringshard bench old=127.0.0.1:6379 new=127.0.0.1:6380 --rate 40000 --svg latency.svg"
    )
}
