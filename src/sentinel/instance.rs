//! What is known about one watched process: a server, or another sentinel.

use super::address::Address;
use super::context::Context;
use super::ids::{Epoch, Millis, RunId};
use super::info::{DataReport, Info, Role};
use super::link::Link;

const DEFAULT_PRIORITY: u32 = 100;

/// What servers and sentinels have in common: an address, a link for commands, and signs of life.
pub(super) struct Instance {
    pub address: Address,
    pub link: Link,
    pub pinged_at: Option<Millis>,
    /// Since when it has owed a valid reply to a `PING`, or has been unreachable.
    pub silent_since: Option<Millis>,
    pub last_reply_at: Millis,
    pub last_valid_reply_at: Millis,
    pub hello_sent_at: Option<Millis>,
    /// Since when it has been subjectively down.
    pub down_since: Option<Millis>,
}

impl Instance {
    fn new(address: Address, now: Millis) -> Self {
        Self {
            address,
            link: Link::default(),
            pinged_at: None,
            silent_since: Some(now),
            last_reply_at: now,
            last_valid_reply_at: now,
            hello_sent_at: None,
            down_since: None,
        }
    }

    pub fn is_down(&self) -> bool {
        self.down_since.is_some()
    }

    pub fn is_reachable(&self) -> bool {
        !self.is_down() && self.link.is_open()
    }

    pub fn disconnect(&mut self, cx: &mut Context) {
        self.link.close(cx);
        self.silent_since.get_or_insert(cx.now);
    }
}

/// A master or a replica.
pub(super) struct Server {
    pub instance: Instance,
    /// The link that listens to the hello channel.
    pub subscription: Link,
    pub run_id: Option<RunId>,
    /// While its master lists it as online: its host as spelt there, which is how `FAILOVER TO` must name it.
    pub online_as: Option<String>,
    /// It was discovered while it waited for a sync, and its master has not listed it as online since.
    pub never_online: bool,
    pub info: Option<CachedInfo>,
    pub info_asked_at: Option<Millis>,
    pub role: Role,
    pub role_since: Millis,
    pub replication: Replication,
    pub data: DataReport,
    /// When it was last seen linked to the master, and its offset then. Cleared when it becomes the master.
    pub last_linked: Option<(Millis, u64)>,
    pub repoint: Repoint,
    pub reconfigured_at: Option<Millis>,
    /// When a restart was noticed, until the server has loaded its data.
    pub rebooted_at: Option<Millis>,
    /// It says that it restarted without data that its replicas hold.
    pub lost_data: bool,
    pub script_kill_sent: bool,
}

pub(super) struct CachedInfo {
    pub text: Vec<u8>,
    pub sent_at: Millis,
    pub received_at: Millis,
}

/// What a server last said about itself as a replica.
pub(super) struct Replication {
    pub following: Option<Address>,
    pub following_since: Millis,
    pub link_is_up: bool,
    pub link_down_time: Millis,
    pub priority: u32,
    pub offset: u64,
    pub hidden: bool,
}

/// How far a replica has come in following the newly promoted one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Repoint {
    NotStarted,
    Sent(Millis),
    Syncing,
    Done,
}

impl Server {
    pub fn new(address: Address, role: Role, now: Millis) -> Self {
        Self {
            instance: Instance::new(address, now),
            subscription: Link::default(),
            run_id: None,
            online_as: None,
            never_online: false,
            info: None,
            info_asked_at: None,
            role,
            role_since: now,
            replication: Replication {
                following: None,
                following_since: now,
                link_is_up: false,
                link_down_time: 0,
                priority: DEFAULT_PRIORITY,
                offset: 0,
                hidden: false,
            },
            data: DataReport::default(),
            last_linked: None,
            repoint: Repoint::NotStarted,
            reconfigured_at: None,
            rebooted_at: None,
            lost_data: false,
            script_kill_sent: false,
        }
    }

    pub fn address(&self) -> &Address {
        &self.instance.address
    }

    /// Whether the cached `INFO` was asked for at `then` or later.
    pub fn has_info_since(&self, then: Millis) -> bool {
        self.info.as_ref().is_some_and(|info| info.sent_at >= then)
    }

    /// Whether the cached `INFO` came on the present link, and so from the process that is there now.
    pub fn has_info_from_link(&self, cx: &Context) -> bool {
        self.info.as_ref().is_some_and(|info| self.instance.link.has_been_open_for(cx, cx.age(info.sent_at)))
    }

    pub fn has_info_within(&self, cx: &Context, period: Millis) -> bool {
        self.info.as_ref().is_some_and(|info| cx.age(info.received_at) <= period)
    }

    pub fn refresh_info(&mut self) {
        self.info_asked_at = None;
    }

    pub fn follows(&self, cx: &Context, master: &Address) -> bool {
        let following = self.replication.following.as_ref();
        self.role == Role::Replica && following.is_some_and(|address| cx.names.same(address, master))
    }

    pub fn disconnect(&mut self, cx: &mut Context) {
        self.instance.disconnect(cx);
        self.subscription.close(cx);
    }

    /// Forgets the judgements made under the previous configuration, and keeps the links and the facts.
    pub fn start_afresh(&mut self, now: Millis) {
        self.instance.down_since = None;
        self.instance.hello_sent_at = None;
        self.role_since = now;
        self.replication.following_since = now;
        self.repoint = Repoint::NotStarted;
        self.rebooted_at = None;
        self.refresh_info();
    }
}

impl Replication {
    pub fn update(&mut self, info: &Info, now: Millis) {
        if self.following != info.following {
            self.following.clone_from(&info.following);
            self.following_since = now;
        }
        self.link_is_up = info.link_is_up;
        self.priority = info.priority.unwrap_or(self.priority);
        self.offset = info.offset.unwrap_or(self.offset);
        self.hidden = info.hidden;
    }
}

/// Another sentinel that watches the same master.
pub(super) struct Peer {
    pub instance: Instance,
    pub id: RunId,
    pub hello_heard_at: Millis,
    pub asked_at: Option<Millis>,
    /// When it last said that the master is down, unless it has since said otherwise.
    pub agreed_at: Option<Millis>,
    pub vote: Option<(RunId, Epoch)>,
    /// The latest of our elections in which it was asked for its vote.
    pub canvassed_in: Epoch,
    /// The latest of our elections in which it answered, whoever it voted for.
    pub answered_in: Epoch,
}

impl Peer {
    pub fn new(address: Address, id: RunId, now: Millis) -> Self {
        Self {
            instance: Instance::new(address, now),
            id,
            hello_heard_at: now,
            asked_at: None,
            agreed_at: None,
            vote: None,
            canvassed_in: Epoch::default(),
            answered_in: Epoch::default(),
        }
    }

    pub fn says_master_is_down(&self, cx: &Context) -> bool {
        self.agreed_at.is_some_and(|at| cx.age(at) <= 5 * cx.timing.ask_period)
    }
}
