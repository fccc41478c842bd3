//! Finds out whether sentinels watch this node, which decides how it guards its data after a restart.

use crate::engine::context::Node;
use crate::engine::state::channels::Kind;
use crate::sentinel::HELLO_CHANNEL;

/// Whether a sentinel is connected to this node.
pub(super) fn is_watched(node: &Node) -> bool {
    node.pubsub.channels.subscriber_count(Kind::Channel, HELLO_CHANNEL.as_bytes()) > 0
}
