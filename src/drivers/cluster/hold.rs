//! Makes the commands wait that concern data on its way to another node.
//!
//! They wait at admission, on their connection's core, so whatever the connection sends next waits behind them.

use std::sync::{Arc, mpsc};

use crate::engine::context::Node;
use crate::engine::state::hold::Hold;
use crate::engine::work::send;

/// Keeps a hold in force until it is dropped.
pub(super) struct Holding {
    node: &'static Node,
    hold: Arc<Hold>,
}

impl Holding {
    /// Requests that were admitted before may still run: see [`Holding::let_earlier_requests_pass`].
    pub fn begin(node: &'static Node, hold: Hold) -> Holding {
        let hold = Arc::new(hold);
        node.update_status(|status| status.holds.push(hold.clone()));
        Holding { node, hold }
    }

    /// Blocks until every request admitted before the hold is in line at its shard, ahead of any job sent later.
    pub fn let_earlier_requests_pass(&self) {
        if self.node.shards.len() == 1 {
            return;
        }
        let (under_way, all_done) = mpsc::channel::<()>();
        for shard in self.node.all_shards().iter() {
            let under_way = under_way.clone();
            self.node.post(shard, move |shard, _| {
                send::send_outbox(shard);
                drop(under_way);
            });
        }
        drop(under_way);
        let _ = all_done.recv();
    }
}

impl Drop for Holding {
    fn drop(&mut self) {
        self.node.update_status(|status| status.holds.retain(|hold| !Arc::ptr_eq(hold, &self.hold)));
    }
}
