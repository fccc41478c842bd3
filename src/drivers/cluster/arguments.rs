//! The checks and errors that the subcommands of `CLUSTER` share.

use std::sync::Arc;

use crate::cluster::{NodeId, Refusal, Topology};
use crate::command::{Args, Call, Error, Result};
use crate::engine::context::Shard;

pub(crate) fn disabled() -> Error {
    Error::plain("This instance has cluster support disabled")
}

pub(crate) fn require_cluster(call: &Call) -> Result {
    call.db.settings.cluster_enabled.then_some(()).ok_or_else(disabled)
}

pub(crate) fn topology(shard: &Shard) -> Result<Arc<Topology>> {
    shard.view.topology.clone().ok_or_else(disabled)
}

pub(crate) fn too_many_arguments(args: Args) -> Error {
    Error::quoting(
        "ERR unknown subcommand or wrong number of arguments for '",
        args.get(1),
        "'. Try CLUSTER HELP.",
    )
}

pub(crate) fn node_id(text: &[u8]) -> Result<NodeId> {
    NodeId::parse(text).ok_or_else(|| Error::quoting("ERR Unknown node ", text, ""))
}

pub(crate) fn not_saved(reason: &str) -> Error {
    Error::plain(format!("error saving the cluster node config: {reason}"))
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Error {
        Error::plain(refusal.to_string())
    }
}
