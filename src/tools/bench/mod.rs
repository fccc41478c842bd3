//! `ringshard bench`: a load generator for any RESP server or cluster, which costs less per request than they do.
//!
//! A [`Generator`] holds the connections and runs a [`Load`] over them, which gives a [`Report`].

mod arguments;
pub mod chart;
mod command;
mod generator;
mod keys;
mod network;
mod replies;
mod report;
mod requests;
mod scanner;
mod tool;

use std::time::Duration;

pub use arguments::Arguments;
pub use command::Command;
pub use generator::{Generator, Watch};
pub use keys::Distribution;
pub use report::Report;
pub use tool::run;

use crate::client;
use crate::runtime::Unsupported;

/// Filling keeps about this much on its way on each connection.
const FILL_WINDOW_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug)]
pub struct Load {
    /// At least one.
    pub commands: Vec<Command>,
    /// At least one.
    pub keys: u64,
    pub distribution: Distribution,
    pub value_bytes: usize,
    /// The most requests that a client leaves unanswered. In a closed loop it sends that many at once.
    pub depth: usize,
    /// Requests a second, or a closed loop: each client sends again when it has all its replies.
    pub rate: Option<f64>,
    pub length: Length,
    pub seed: u64,
    /// How long to spin for a reply before sleeping. A server need not wake a generator that spins.
    pub spin: Duration,
}

#[derive(Clone, Copy, Debug)]
pub enum Length {
    Time(Duration),
    Requests(u64),
}

impl Default for Load {
    fn default() -> Load {
        Load {
            commands: vec![named("get")],
            keys: 100_000,
            distribution: Distribution::Uniform,
            value_bytes: 32,
            depth: 1,
            rate: None,
            length: Length::Time(Duration::from_secs(1)),
            seed: 1,
            spin: Duration::from_millis(1),
        }
    }
}

impl Load {
    /// The load that sets each of this one's keys once.
    pub fn filling(&self) -> Load {
        Load {
            commands: vec![named("set")],
            distribution: Distribution::Sequential,
            depth: (FILL_WINDOW_BYTES / self.value_bytes.max(1)).clamp(1, 64),
            rate: None,
            length: Length::Requests(self.keys),
            ..self.clone()
        }
    }
}

fn named(name: &str) -> Command {
    name.parse().expect("the named commands are valid")
}

/// Why a run could not be finished.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{address}: {cause}")]
    Server { address: String, cause: client::Error },
    #[error("{address} {fault}")]
    Protocol { address: String, fault: &'static str },
    #[error(transparent)]
    Ring(#[from] Unsupported),
}
