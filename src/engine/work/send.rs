//! Sends a turn's forwarded requests and requests for loans, so that all shards see them in one order.

use crate::engine::context::Shard;
use crate::engine::mesh::message::{Message, Ordered};
use crate::runtime::Inbox;

/// Sends this turn's batches and requests for loans. Says whether any went to this shard itself.
pub(crate) fn send_outbox(shard: &mut Shard) -> bool {
    let (node, home, is_blocked) = (shard.node, shard.id, shard.is_loan_blocked());
    let mesh = &mut shard.mesh;
    mesh.outbox.issue_tickets(&mut shard.clients.sockets, &mut mesh.tickets, &node.log);
    let mut includes_home = mesh.outbox.addressed().contains(home);
    if !mesh.outbox.addressed().is_empty() {
        let messages = mesh.outbox.take_batches(home).map(|(owner, batch)| {
            (&node.shards[owner.index()].inbox, Message::Ordered(Ordered::Batch(batch)))
        });
        Inbox::send_together(messages, |_| {});
    }
    mesh.loans.request(is_blocked, |loan, shards| {
        let lend = || Message::Ordered(Ordered::Lend { borrower: home, loan });
        Inbox::send_together(shards.iter().map(|owner| (&node.shards[owner.index()].inbox, lend())), |_| {});
        includes_home |= shards.contains(home);
        shard.stats.loans.add(1);
    });
    includes_home
}
