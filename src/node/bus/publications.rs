//! Carries `PUBLISH` and `SPUBLISH` between the nodes.

use bytes::Bytes;

use super::Bus;
use crate::cluster::message::Publication;
use crate::cluster::wire;
use crate::node::Node;

impl Bus {
    /// Sends a publication to every node, or a sharded one to this node's shard. A node whose link is too far
    /// behind misses it.
    pub fn publish(&mut self, publication: Publication) {
        let (message, links) = self.cluster.publish(publication);
        if links.is_empty() {
            return;
        }
        let frame = Bytes::from(wire::encode(&message));
        for link in links.iter().filter_map(|link| self.links.get(link)) {
            let is_queued =
                link.queue.push_publication(frame.clone(), self.config.cluster_link_sendbuf_limit);
            self.dropped_publications += u64::from(!is_queued);
        }
    }
}

/// Takes a publication that another node has sent.
pub(super) fn deliver(_node: &'static Node, publication: Publication) {
    tracing::trace!("a publication of {} bytes has no subscriber here", publication.payload.len());
}
