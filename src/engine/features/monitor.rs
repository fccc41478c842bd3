//! Shows the commands that run to the clients that asked with `MONITOR`, and to key tracking.

use std::fmt::Write;

use bytes::Bytes;

use super::tracking;
use crate::base::words;
use crate::command::{Caller, CallerFlags, Flags, Group, KeyFlags};
use crate::engine::connection::push::{PendingPush, Push};
use crate::engine::connection::request::Request;
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::work::notify;
use crate::runtime::clock;
use crate::store::Db;

pub(crate) fn set_monitoring(session: &mut Session, shard: &mut Shard, is_monitoring: bool) {
    session.caller.flags.set(CallerFlags::MONITORING, is_monitoring);
    let monitors = &mut shard.push_targets.monitors;
    if is_monitoring && monitors.insert(session.caller.client) {
        shard.node.update_status(|status| status.monitored.insert(shard.id));
    } else if !is_monitoring && monitors.remove(&session.caller.client) && monitors.is_empty() {
        shard.node.update_status(|status| status.monitored.remove(shard.id));
    }
}

/// Runs after each command while any client monitors or tracks.
#[cold]
pub(crate) fn observe(shard: &mut Shard, db: &mut Db, request: Request, caller: &Caller) {
    let command = request.command;
    if !command.flags.intersects(Flags::SKIP_MONITOR | Flags::ADMIN) {
        show_to_monitors(shard, caller, request.redacted());
    }
    if !db.touched.is_empty() {
        tracking::invalidate(shard, db, Some(caller.client));
    }
    if caller.is_tracked() && command.flags.contains(Flags::READONLY) && command.group != Group::Scripting {
        let keys = command.keys_in(request.args).into_iter().flatten();
        let keys = keys.filter(|key| !key.flags.contains(KeyFlags::NOT_KEY));
        tracking::track_read(shard, db, keys.map(|key| request.args.get(key.index)), caller.client);
    }
}

pub(crate) fn show_to_monitors<'a>(shard: &Shard, caller: &Caller, args: impl Iterator<Item = &'a [u8]>) {
    let status = &shard.view.status;
    if status.monitored.is_empty() || status.is_loading {
        return;
    }
    let origin = match shard.node.clients.get(caller.client.id) {
        _ if caller.flags.contains(CallerFlags::IN_SCRIPT) => "lua".into(),
        Some(info) => match (info.endpoints.peer, &shard.view.config.unixsocket) {
            (Some(peer), _) => peer.to_string(),
            (None, path) => {
                format!("unix:{}", path.clone().unwrap_or_default().display().to_string().escape_debug())
            }
        },
        None => "?:0".into(),
    };
    let now = clock::unix_time();
    // A long line waits in monitors' output by reference.
    let _scope = crate::memory::BufferScope::open();
    let mut line = format!("+{}.{:06} [{} {origin}]", now.as_secs(), now.subsec_micros(), caller.db);
    args.for_each(|arg| _ = write!(line, " {}", words::quote(arg)));
    let push = Push::MonitorLine(Bytes::from(line + "\r\n"));
    status
        .monitored
        .iter()
        .for_each(|id| notify::send_push(shard.node, id, PendingPush::ToMonitors(push.clone())));
}
