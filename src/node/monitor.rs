//! Shows the commands that run to the clients that asked with `MONITOR`, and to key tracking.

use std::fmt::Write;

use bytes::Bytes;

use super::pushes::{Letter, Push};
use super::{Request, Session, Shard};
use crate::command::{Caller, CallerFlags, Flags, Group};
use crate::runtime::clock;
use crate::store::Db;
use crate::words;

impl Session {
    pub fn set_monitoring(&mut self, shard: &mut Shard, is_monitoring: bool) {
        self.caller.flags.set(CallerFlags::MONITORING, is_monitoring);
        let monitors = &mut shard.audience.monitors;
        if is_monitoring && monitors.insert(self.caller.client) {
            shard.node.update_status(|status| status.monitored.insert(shard.id));
        } else if !is_monitoring && monitors.remove(&self.caller.client) && monitors.is_empty() {
            shard.node.update_status(|status| status.monitored.remove(shard.id));
        }
    }
}

impl Shard {
    /// Runs after each command while any client monitors or tracks.
    #[cold]
    pub(super) fn observe(&self, db: &mut Db, request: Request, caller: &Caller) {
        let command = request.command;
        if !command.flags.intersects(Flags::SKIP_MONITOR | Flags::ADMIN) {
            self.show_to_monitors(caller, request.redacted());
        }
        if !db.touched.is_empty() {
            self.invalidate(db, Some(caller.client));
        }
        if caller.is_tracked() && command.flags.contains(Flags::READONLY) && command.group != Group::Scripting
        {
            let keys = command.keys_in(request.args).into_iter().flatten();
            self.track_read(db, keys.map(|key| request.args.get(key.index)), caller.client);
        }
    }

    pub(super) fn show_to_monitors<'a>(&self, caller: &Caller, args: impl Iterator<Item = &'a [u8]>) {
        let status = &self.view.status;
        if status.monitored.is_empty() || status.is_loading {
            return;
        }
        let origin = match self.node.clients.get(caller.client.id) {
            _ if caller.flags.contains(CallerFlags::IN_SCRIPT) => "lua".into(),
            Some(card) => match (card.endpoints.peer, &self.view.config.unixsocket) {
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
            .for_each(|shard| self.node.send_letter(shard, Letter::ToMonitors(push.clone())));
    }
}
