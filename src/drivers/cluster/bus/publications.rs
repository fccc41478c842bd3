//! Carries `PUBLISH` and `SPUBLISH` from the shards to the bus.

use crate::cluster::message::Publication;
use crate::engine::context::Node;

/// Has the control core send a client's publication to the other nodes.
pub(crate) fn publish_to_cluster(node: &'static Node, publication: Publication) {
    // Counting each one's header keeps a batch, and so the wait of a heartbeat, short.
    const HEADER_BYTES: usize = 2256;
    let bytes = HEADER_BYTES + publication.channel.len() + publication.payload.len();
    if !node.pubsub.publications.put(publication, bytes, &node.pubsub.congestion) {
        return;
    }
    node.post_to_control(move || {
        let batch = node.pubsub.publications.take(&node.pubsub.congestion);
        if batch.was_congested() {
            node.wake_all();
        }
        super::with(|bus| {
            bus.dropped_publications += batch.dropped;
            batch.items.into_iter().for_each(|publication| bus.publish(publication));
        });
    });
}
