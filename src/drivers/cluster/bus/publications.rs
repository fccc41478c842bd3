//! Carries `PUBLISH` and `SPUBLISH` between the nodes.

use bytes::Bytes;

use super::Bus;
use crate::cluster::message::Publication;
use crate::cluster::wire;
use crate::engine::context::Node;
use crate::engine::features::pubsub;
use crate::memory::Buffer;

impl Bus {
    /// Sends a publication to every node, or a sharded one to this node's shard. A node whose link is too far
    /// behind misses it.
    pub fn publish(&mut self, publication: Publication) {
        let (message, links) = self.cluster.publish(publication);
        if links.is_empty() {
            return;
        }
        let frame = Bytes::from_owner(Buffer::from(wire::encode(&message)));
        for link in links.iter().filter_map(|link| self.links.get(link)) {
            let is_queued =
                link.queue.push_publication(frame.clone(), self.config.cluster_link_sendbuf_limit);
            self.dropped_publications += u64::from(!is_queued);
        }
    }
}

/// Takes a publication that another node has sent.
pub(crate) fn deliver(node: &'static Node, publication: Publication) {
    let publish = if publication.sharded { pubsub::publish_sharded } else { pubsub::publish };
    publish(node, &publication.channel, &publication.payload);
}

/// Has the control core send a client's publication to the other nodes.
pub(crate) fn publish_to_cluster(node: &'static Node, publication: Publication) {
    // Counting each one's header keeps a batch, and so the wait of a heartbeat, short.
    const HEADER_BYTES: usize = 2256;
    let bytes = HEADER_BYTES + publication.channel.len() + publication.payload.len();
    if !node.pubsub.publications.put(publication, bytes, &node.pubsub.congestion) {
        return;
    }
    node.on_control(move |control| {
        let batch = node.pubsub.publications.take(&node.pubsub.congestion);
        if batch.was_congested() {
            node.wake_all();
        }
        control.with_bus(|bus| {
            bus.dropped_publications += batch.dropped;
            batch.items.into_iter().for_each(|publication| bus.publish(publication));
        });
    });
}
