//! Pauses that end by themselves.

use std::time::Instant;

use crate::engine::context::Node;
use crate::engine::state::status::{Pause, PauseReason};
use crate::runtime;

/// Makes commands wait, and keys stay past their deadlines. Commands under way finish: see `barrier::quiesce`.
pub(crate) fn pause(node: &'static Node, reason: PauseReason, pause: Pause) {
    node.update_status(|status| status.pauses.insert(reason, pause));
    let Some(until) = pause.until else { return };
    node.post_to_control(move || {
        runtime::spawn(async move {
            runtime::sleep(until.saturating_duration_since(Instant::now())).await;
            let goes_on = |pause: &Pause| pause.until.is_none_or(|end| end > until);
            node.update_status(|status| status.pauses.retain(|_, pause| goes_on(pause)));
        });
    });
}
