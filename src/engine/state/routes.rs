//! The cluster's topology as the shards route by it.

use std::sync::Arc;

use super::lease::Lease;
use crate::cluster::Topology;
use crate::runtime::Published;

/// What the control core publishes for the shards to route by.
#[derive(Default)]
pub struct Routes {
    topology: Published<Option<Arc<Topology>>>,
    lease: Lease,
}

impl Routes {
    /// The current topology, or `None` outside cluster mode. On a shard, `shard.view.topology` is the same without a
    /// lock.
    pub fn topology(&self) -> Option<Arc<Topology>> {
        Option::clone(&self.topology.get())
    }

    pub(crate) fn publish(&self, topology: Topology) {
        self.topology.set(Some(Arc::new(topology)));
    }

    #[inline]
    pub(crate) fn lease(&self) -> &Lease {
        &self.lease
    }
}
