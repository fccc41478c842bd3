//! The state that all monitored masters share, and the outbox for actions.

use super::address::{Address, Names};
use super::ids::{Epoch, LinkId, Millis, RunId, Ticket};
use super::journal::Journal;
use super::scripts::Scripts;
use super::settings::{Login, ScriptCheck, Settings, Timing};
use super::{Action, Setup, Severity};
use crate::client::Value;

pub(super) struct Context {
    pub now: Millis,
    pub rng: fastrand::Rng,
    pub id: RunId,
    pub port: u16,
    pub current_epoch: Epoch,
    pub settings: Settings,
    pub timing: Timing,
    pub own_password: Option<Vec<u8>>,
    pub log_level: String,
    pub is_executable: ScriptCheck,
    pub names: Names,
    pub journal: Journal,
    pub scripts: Scripts,
    /// When the process was last found to have stalled, for as long as that makes its timers suspect.
    pub tilt_since: Option<Millis>,
    pub crash_after_election: bool,
    pub crash_after_promotion: bool,
    pub actions: Vec<Action>,
    /// `None` before the first event, as start-up may take any time.
    last_event_at: Option<Millis>,
    last_link: LinkId,
}

impl Context {
    pub fn new(setup: Setup, now: Millis) -> Self {
        let Setup { port, own_password, log_level, is_executable, mut rng } = setup;
        Self {
            now,
            id: RunId::random(&mut rng),
            rng,
            port,
            current_epoch: Epoch::default(),
            settings: Settings::default(),
            timing: Timing::default(),
            own_password,
            log_level,
            is_executable,
            names: Names::default(),
            journal: Journal::default(),
            scripts: Scripts::default(),
            tilt_since: None,
            crash_after_election: false,
            crash_after_promotion: false,
            actions: Vec::new(),
            last_event_at: None,
            last_link: LinkId(0),
        }
    }

    /// Moves to `now`. After a stall everything looks overdue, so the sentinel only watches for a while.
    pub fn advance_clock(&mut self, now: Millis) {
        self.now = now;
        let stalled =
            self.last_event_at.replace(now).is_some_and(|at| self.age(at) > self.timing.tilt_trigger);
        if stalled {
            self.tilt_since = Some(now);
            self.announce(Severity::Warning, "+tilt", "#tilt mode entered".into());
        } else if self.tilt_since.take_if(|since| now >= *since + self.timing.tilt_period).is_some() {
            self.announce(Severity::Warning, "-tilt", "#tilt mode exited".into());
        }
    }

    pub fn age(&self, then: Millis) -> Millis {
        self.now.saturating_sub(then)
    }

    /// Whether something done every `period`, last at `last` or never, should be done now.
    pub fn is_due(&self, last: Option<Millis>, period: Millis) -> bool {
        last.is_none_or(|last| self.age(last) >= period)
    }

    pub fn new_link(&mut self) -> LinkId {
        self.last_link.0 += 1;
        self.last_link
    }

    pub fn announce(&mut self, severity: Severity, channel: &'static str, message: String) {
        self.actions.push(Action::Announce { severity, channel, message });
    }

    pub fn reply(&mut self, ticket: Ticket, value: Value) {
        self.actions.push(Action::Reply { ticket, value });
    }

    /// The host as clients, servers and other sentinels are told it.
    pub fn shown_host(&self, address: &Address) -> String {
        if self.settings.announce_hostnames { address.host.clone() } else { self.names.numeric_host(address) }
    }

    /// `host port`, as in events.
    pub fn shown(&self, address: &Address) -> String {
        format!("{} {}", self.shown_host(address), address.port)
    }

    /// `host:port`, the name of a replica.
    pub fn shown_as_name(&self, address: &Address) -> String {
        match self.shown_host(address) {
            host if host.contains(':') => format!("[{host}]:{}", address.port),
            host => format!("{host}:{}", address.port),
        }
    }

    /// Starts a look-up of the address's host name, if it has one and that is allowed.
    pub fn look_up(&mut self, address: &Address) {
        if let Some(host) = address.hostname()
            && self.settings.resolve_hostnames
            && self.names.begin_lookup(host, self.now)
        {
            self.actions.push(Action::Resolve(host.to_owned()));
        }
    }

    /// Whether an address heard from the network can be used. If not, it may be by the next time it is heard.
    pub fn is_resolved(&mut self, address: &Address) -> bool {
        let resolved = self.names.ip(address).is_some();
        if !resolved {
            self.look_up(address);
        }
        resolved
    }

    pub fn login_for_peers(&self) -> Login {
        match &self.settings.login {
            login @ Login { password: Some(_), .. } => login.clone(),
            _ => Login { user: None, password: self.own_password.clone() },
        }
    }
}
