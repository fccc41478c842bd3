//! One connection to a server or another sentinel, and the requests that await their replies on it.

use std::collections::VecDeque;
use std::net::IpAddr;

use super::address::Address;
use super::context::Context;
use super::ids::{Epoch, LinkId, Millis};
use super::{Action, Words};

/// Beyond this many unanswered requests a link is sent no more routine ones.
const MAX_PENDING: usize = 100;
const CONNECT_TIMEOUT: Millis = 5000;

/// What a reply is the reply to.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    Ping,
    Info {
        sent_at: Millis,
    },
    /// Whether the master is down; with an epoch, also a request for a vote.
    Opinion(Option<Epoch>),
    Handover(Epoch),
    /// A step of a change of role. Its result shows in `INFO`, but a refusal is worth a warning.
    Reconfiguration,
    Ignored,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum State {
    #[default]
    Closed,
    Connecting(LinkId),
    Open {
        id: LinkId,
        local_ip: IpAddr,
    },
}

#[derive(Default)]
pub(super) struct Link {
    state: State,
    /// When the current or the last attempt began.
    attempted_at: Option<Millis>,
    opened_at: Millis,
    pub heard_at: Millis,
    pub pending: VecDeque<Request>,
}

impl Link {
    pub fn id(&self) -> Option<LinkId> {
        match self.state {
            State::Closed => None,
            State::Connecting(id) | State::Open { id, .. } => Some(id),
        }
    }

    pub fn local_ip(&self) -> Option<IpAddr> {
        match self.state {
            State::Open { local_ip, .. } => Some(local_ip),
            _ => None,
        }
    }

    pub fn is_open(&self) -> bool {
        self.local_ip().is_some()
    }

    pub fn has_been_open_for(&self, cx: &Context, period: Millis) -> bool {
        self.is_open() && cx.age(self.opened_at) >= period
    }

    pub fn can_send(&self) -> bool {
        self.is_open() && self.pending.len() < MAX_PENDING
    }

    /// Connects if the link is closed. Every attempt looks the host up again, but does not wait for the answer.
    pub fn keep_connected(&mut self, cx: &mut Context, to: &Address) {
        match self.state {
            State::Closed if cx.is_due(self.attempted_at, cx.timing.ping_period / 4 + 1) => {
                cx.look_up(to);
                let Some(to) = cx.names.socket_address(to) else { return };
                let link = cx.new_link();
                (self.state, self.attempted_at) = (State::Connecting(link), Some(cx.now));
                cx.actions.push(Action::Connect { link, to });
            }
            State::Connecting(_) if cx.is_due(self.attempted_at, CONNECT_TIMEOUT) => self.close(cx),
            _ => {}
        }
    }

    pub fn on_connected(&mut self, now: Millis, local_ip: IpAddr) {
        if let State::Connecting(id) = self.state {
            self.state = State::Open { id, local_ip };
            (self.opened_at, self.heard_at) = (now, now);
        }
    }

    /// Does nothing unless the link is open.
    pub fn send(&mut self, cx: &mut Context, request: Request, command: Words) {
        if let State::Open { id: link, .. } = self.state {
            self.pending.push_back(request);
            cx.actions.push(Action::Send { link, command });
        }
    }

    pub fn close(&mut self, cx: &mut Context) {
        cx.actions.extend(self.id().map(Action::Close));
        self.state = State::Closed;
        self.pending.clear();
    }
}
