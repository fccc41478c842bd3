//! The command line of `ringshard cluster`. The comments here are its `--help`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::{ArgGroup, Args, Subcommand, value_parser};

use super::view::parse_slots;
use crate::cluster::SlotSet;
use crate::tools::text::seconds;

const EXAMPLES: &str = "\
A NODE is a member's HOST:PORT, or the start of its id. A command that changes the cluster shows its plan and asks first.

Examples:
  ringshard cluster create 10.0.0.1:7000 10.0.0.2:7000 10.0.0.3:7000
  ringshard cluster add-node 10.0.0.4:7000 10.0.0.1:7000
  ringshard cluster reshard 10.0.0.1:7000 --to 10.0.0.4:7000 --slots 1000
  ringshard cluster status 10.0.0.1:7000 --watch";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(subcommand)]
    pub(super) command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster on this machine until Ctrl-C; run again, it resumes
    Up(Up),
    /// Show masters, replicas, slots, keys, memory and replication lag
    Status {
        /// Refresh until Ctrl-C, every second or as given
        #[arg(long, value_name = "SECONDS", num_args = 0..=1, require_equals = true)]
        #[arg(default_missing_value = "1", value_parser = seconds)]
        watch: Option<Duration>,
        #[command(flatten)]
        target: Target,
    },
    /// Look for faults, and exit with 1 if there are any
    Check {
        #[command(flatten)]
        target: Target,
    },
    #[command(flatten)]
    Change(Change),
}

/// The subcommands that show a plan and ask before they act.
#[derive(Subcommand)]
pub enum Change {
    /// Join empty nodes into a new cluster
    Create(Create),
    /// Add an empty node, as a master without slots or as a replica
    AddNode(AddNode),
    /// Remove a node, after moving its slots and replicas to other masters
    DelNode(DelNode),
    /// Move slots, with their keys, to one master
    Reshard(Reshard),
    /// Share the slots among all masters, evenly or by weight
    Rebalance(Rebalance),
    /// Make a replica the master of its shard
    Failover(Failover),
    /// Swap a Redis, Valkey or Ringshard node for a new one, by replicating and failing over
    Replace(Replace),
    /// Finish interrupted moves, and find an owner for every slot and key
    Fix(Fix),
}

impl Change {
    pub fn consent(&self) -> &Consent {
        match self {
            Self::Create(Create { consent, .. })
            | Self::AddNode(AddNode { consent, .. })
            | Self::DelNode(DelNode { consent, .. })
            | Self::Reshard(Reshard { consent, .. })
            | Self::Rebalance(Rebalance { consent, .. })
            | Self::Failover(Failover { consent, .. })
            | Self::Replace(Replace { consent, .. })
            | Self::Fix(Fix { consent, .. }) => consent,
        }
    }
}

#[derive(Args)]
pub struct Up {
    /// How many masters [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=100))]
    pub masters: Option<u16>,
    /// How many replicas each master has [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(0..=9))]
    pub replicas: Option<u16>,
    /// The first node's port; the others follow it [default: 7000]
    #[arg(long, value_parser = value_parser!(u16).range(1..))]
    pub port: Option<u16>,
    /// How many shards each node runs
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub shards: u16,
    /// The folder for the nodes' data and logs
    #[arg(long, default_value = "ringshard-cluster")]
    pub dir: PathBuf,
    /// Directives for every node, as in `-- --appendonly yes`
    #[arg(last = true)]
    pub directives: Vec<OsString>,
}

#[derive(Args)]
pub struct Create {
    /// The nodes, each running with `cluster-enabled yes`
    #[arg(value_name = "HOST:PORT", required = true)]
    pub nodes: Vec<String>,
    /// How many replicas each master gets, on other hosts where possible
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub replicas: u16,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct AddNode {
    /// HOST:PORT of the node to add
    pub new: String,
    /// HOST:PORT of any member
    pub cluster: String,
    /// Make it a replica of the master that has the fewest
    #[arg(long)]
    pub replica: bool,
    /// Make it a replica of this master
    #[arg(long, value_name = "NODE", conflicts_with = "replica")]
    pub replica_of: Option<String>,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct DelNode {
    /// HOST:PORT of any member
    pub cluster: String,
    /// The node to remove, by address or id prefix; it is left running and empty
    pub node: String,
    #[command(flatten)]
    pub moving: Moving,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
#[command(group = ArgGroup::new("which").required(true))]
pub struct Reshard {
    /// HOST:PORT of any member
    pub cluster: String,
    /// The master that receives the slots, by address or id prefix
    #[arg(long, value_name = "NODE")]
    pub to: String,
    /// The masters that give slots, in proportion to what they have
    #[arg(long, value_name = "NODE,...", value_delimiter = ',', default_value = "all")]
    pub from: Vec<String>,
    /// How many slots to move
    #[arg(long, value_name = "N", group = "which", value_parser = value_parser!(u16).range(1..=16_384))]
    pub slots: Option<u16>,
    /// Exactly which slots to move, as in 0-999,5000
    #[arg(long, value_name = "SLOTS", group = "which", conflicts_with = "from", value_parser = slot_ranges)]
    pub range: Option<SlotSet>,
    #[command(flatten)]
    pub moving: Moving,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct Rebalance {
    /// HOST:PORT of any member
    pub cluster: String,
    /// A master's share, relative to the default of 1; 0 empties it
    #[arg(long, value_name = "NODE=WEIGHT", value_delimiter = ',', value_parser = weight)]
    pub weight: Vec<(String, f64)>,
    /// Do nothing if every master is within this much of its share
    #[arg(long, value_name = "PERCENT", default_value_t = 2, value_parser = value_parser!(u8).range(..=100))]
    pub threshold: u8,
    #[command(flatten)]
    pub moving: Moving,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct Failover {
    /// The replica to promote, or a master to promote the best replica of
    pub node: String,
    /// Any member; needed if NODE is an id prefix or is down
    #[arg(long, value_name = "HOST:PORT")]
    pub cluster: Option<String>,
    /// Do not wait for the master, whose latest writes may be lost
    #[arg(long)]
    pub force: bool,
    /// Like --force, and without an election: for when most masters are gone
    #[arg(long, conflicts_with = "force")]
    pub takeover: bool,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct Replace {
    /// The member to remove, by address or id prefix; it is left running and empty
    pub old: String,
    /// HOST:PORT of the empty node that takes its place
    pub new: String,
    /// Any member; needed if OLD is an id prefix or is down
    #[arg(long, value_name = "HOST:PORT")]
    pub cluster: Option<String>,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct Fix {
    /// HOST:PORT of any member
    pub cluster: String,
    /// Give the slots of unreachable masters to others, losing the keys they hold
    #[arg(long)]
    pub abandon_unreachable: bool,
    /// Delete a misplaced key if its slot's owner has one of the same name
    #[arg(long)]
    pub discard_duplicates: bool,
    #[command(flatten)]
    pub consent: Consent,
}

#[derive(Args)]
pub struct Moving {
    /// Move key by key even between nodes that can move whole slots atomically
    #[arg(long)]
    pub key_by_key: bool,
}

#[derive(Args)]
pub struct Target {
    /// HOST:PORT of any member
    pub cluster: String,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct Consent {
    /// Carry out the plan without asking
    #[arg(long, short)]
    pub yes: bool,
    /// Show the plan and change nothing
    #[arg(long)]
    pub dry_run: bool,
    #[command(flatten)]
    pub access: Access,
}

#[derive(Args)]
#[command(next_help_heading = "Common options")]
pub struct Access {
    /// Print the result as one JSON object
    #[arg(long)]
    pub json: bool,
    /// The ACL user to authenticate as
    #[arg(long, requires = "password")]
    pub user: Option<String>,
    /// The nodes' password; the variable keeps it out of the process list
    #[arg(long, env = "RINGSHARD_PASSWORD", hide_env_values = true)]
    pub password: Option<String>,
    /// Connect with TLS, trusting the authorities in this file
    #[arg(long, value_name = "FILE")]
    pub cacert: Option<PathBuf>,
    /// The client certificate to show
    #[arg(long, value_name = "FILE", requires_all = ["cacert", "key"])]
    pub cert: Option<PathBuf>,
    /// The client certificate's private key
    #[arg(long, value_name = "FILE", requires = "cert")]
    pub key: Option<PathBuf>,
    /// Give up on a step that makes no progress for this long
    #[arg(long, value_name = "SECONDS", default_value = "60", value_parser = seconds)]
    pub timeout: Duration,
}

fn slot_ranges(text: &str) -> Result<SlotSet, &'static str> {
    parse_slots(text.split(',')).ok_or("expected slots from 0 to 16383, as in 0-999,5000")
}

fn weight(text: &str) -> Result<(String, f64), &'static str> {
    let (node, weight) = text.split_once('=').ok_or("expected NODE=WEIGHT")?;
    let weight = weight.parse().ok().filter(|weight| (0.0..=1e6).contains(weight));
    Ok((node.to_owned(), weight.ok_or("a weight is a number from 0 to 1000000")?))
}
