//! One monitored master with its replicas and the other sentinels that watch it.

use std::iter;

use super::address::Address;
use super::context::Context;
use super::election::Ballot;
use super::failover::Failover;
use super::histories::Histories;
use super::ids::{Epoch, LinkId, Millis};
use super::info::Role;
use super::instance::{Instance, Peer, Server};
use super::link::{Link, Request};
use super::settings::MasterSettings;
use super::{Severity, Words};

pub(super) struct Group {
    pub name: String,
    pub settings: MasterSettings,
    pub master: Server,
    /// Only ever appended to while a failover runs, so that it can hold an index.
    pub replicas: Vec<Server>,
    pub peers: Vec<Peer>,
    pub histories: Histories,
    pub config_epoch: Epoch,
    /// Since when a quorum has agreed that the master is down.
    pub objectively_down_since: Option<Millis>,
    pub ballot: Ballot,
    pub failover: Option<Failover>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Member {
    Master,
    Replica(usize),
    Peer(usize),
}

/// Which of a group's links an id belongs to.
#[derive(Debug, Clone, Copy)]
pub(super) enum LinkPlace {
    Commands(Member),
    Subscription(Member),
}

impl Group {
    pub fn new(name: String, address: Address, settings: MasterSettings, now: Millis) -> Self {
        Self {
            name,
            settings,
            master: Server::new(address, Role::Master, now),
            replicas: Vec::new(),
            peers: Vec::new(),
            histories: Histories::default(),
            config_epoch: Epoch::default(),
            objectively_down_since: None,
            ballot: Ballot::default(),
            failover: None,
        }
    }

    /// Does whatever has become due or possible. Runs on every tick and after every event.
    pub fn advance(&mut self, cx: &mut Context) {
        if cx.tilt_since.is_none() {
            self.judge_members(cx);
            self.judge_master_by_quorum(cx);
            self.stand_if_due(cx);
            self.advance_failover(cx);
            self.ask_peers(cx);
            self.repair_replicas(cx);
        }
        self.probe_members(cx);
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        iter::once(Member::Master)
            .chain((0..self.replicas.len()).map(Member::Replica))
            .chain((0..self.peers.len()).map(Member::Peer))
    }

    pub fn server(&self, who: Member) -> Option<&Server> {
        match who {
            Member::Master => Some(&self.master),
            Member::Replica(index) => Some(&self.replicas[index]),
            Member::Peer(_) => None,
        }
    }

    pub fn server_mut(&mut self, who: Member) -> Option<&mut Server> {
        match who {
            Member::Master => Some(&mut self.master),
            Member::Replica(index) => Some(&mut self.replicas[index]),
            Member::Peer(_) => None,
        }
    }

    pub fn instance(&self, who: Member) -> &Instance {
        match who {
            Member::Master => &self.master.instance,
            Member::Replica(index) => &self.replicas[index].instance,
            Member::Peer(index) => &self.peers[index].instance,
        }
    }

    pub fn instance_mut(&mut self, who: Member) -> &mut Instance {
        match who {
            Member::Master => &mut self.master.instance,
            Member::Replica(index) => &mut self.replicas[index].instance,
            Member::Peer(index) => &mut self.peers[index].instance,
        }
    }

    pub fn find_link(&self, id: LinkId) -> Option<LinkPlace> {
        self.members().find_map(|who| {
            if self.instance(who).link.id() == Some(id) {
                return Some(LinkPlace::Commands(who));
            }
            (self.server(who)?.subscription.id() == Some(id)).then_some(LinkPlace::Subscription(who))
        })
    }

    pub fn link_mut(&mut self, place: LinkPlace) -> &mut Link {
        match place {
            LinkPlace::Commands(who) => &mut self.instance_mut(who).link,
            LinkPlace::Subscription(who) => {
                &mut self.server_mut(who).expect("only servers have one").subscription
            }
        }
    }

    pub fn find_replica(&self, cx: &Context, address: &Address) -> Option<usize> {
        self.replicas.iter().position(|replica| cx.names.same(replica.address(), address))
    }

    /// The master's address, or the promoted replica's once a failover has got that far.
    pub fn current_address(&self) -> &Address {
        self.promoted().map_or(&self.master, |index| &self.replicas[index]).address()
    }

    pub fn send(&mut self, cx: &mut Context, who: Member, request: Request, command: &[&str]) {
        self.send_on(
            cx,
            LinkPlace::Commands(who),
            request,
            command.iter().map(|&word| word.into()).collect(),
        );
    }

    pub fn send_on(&mut self, cx: &mut Context, place: LinkPlace, request: Request, mut command: Words) {
        if !matches!(place, LinkPlace::Commands(Member::Peer(_)))
            && let Some(actual) = self.settings.renamed_commands.get(&command[0])
        {
            command[0].clone_from(actual);
        }
        self.link_mut(place).send(cx, request, command);
    }

    pub fn disconnect(&mut self, cx: &mut Context, who: Member) {
        match self.server_mut(who) {
            Some(server) => server.disconnect(cx),
            None => self.instance_mut(who).disconnect(cx),
        }
    }

    pub fn disconnect_where(&mut self, cx: &mut Context, is_chosen: impl Fn(Member) -> bool) {
        for who in self.members().filter(|&who| is_chosen(who)) {
            self.disconnect(cx, who);
        }
    }

    /// Forgets all that was discovered. The epochs stay, or this sentinel could vote twice in one.
    pub fn reset(&mut self, cx: &mut Context) {
        self.disconnect_where(cx, |_| true);
        self.master = Server::new(self.current_address().clone(), Role::Master, cx.now);
        self.replicas.clear();
        self.peers.clear();
        self.histories = Histories::default();
        self.forget_failure();
        cx.journal.note_change();
        self.emit(cx, Severity::Warning, "+reset-master", Member::Master);
    }

    /// Makes the server at `address` the master, and the master so far one of its replicas.
    pub fn switch_master(&mut self, cx: &mut Context, address: Address) {
        let message = format!("{} {} {}", self.name, cx.shown(self.master.address()), cx.shown(&address));
        self.announce(cx, Severity::Warning, "+switch-master", message);
        let successor = match self.find_replica(cx, &address) {
            Some(index) => self.replicas.remove(index),
            None => Server::new(address, Role::Master, cx.now),
        };
        self.replicas.push(std::mem::replace(&mut self.master, successor));
        self.forget_failure();
        self.master.start_afresh(cx.now);
        self.master.last_linked = None;
        for index in 0..self.replicas.len() {
            self.replicas[index].start_afresh(cx.now);
            self.emit(cx, Severity::Notice, "+slave", Member::Replica(index));
        }
        for peer in &mut self.peers {
            peer.agreed_at = None;
            // Answers still on their way are about the old master.
            for request in &mut peer.instance.link.pending {
                if matches!(request, Request::Opinion(_)) {
                    *request = Request::Ignored;
                }
            }
        }
        cx.journal.note_change();
    }

    fn forget_failure(&mut self) {
        self.failover = None;
        self.objectively_down_since = None;
        self.ballot.lift_restraint();
    }

    /// How events name a member: kind, name and address, then `@` and the master it belongs to.
    pub fn describe(&self, cx: &Context, who: Member) -> String {
        let master = format!("{} {}", self.name, cx.shown(self.master.address()));
        let address = &self.instance(who).address;
        match who {
            Member::Master => format!("master {master}"),
            Member::Replica(_) => {
                format!("slave {} {} @ {master}", cx.shown_as_name(address), cx.shown(address))
            }
            Member::Peer(index) => {
                format!("sentinel {} {} @ {master}", self.peers[index].id, cx.shown(address))
            }
        }
    }

    pub fn emit(&self, cx: &mut Context, severity: Severity, channel: &'static str, who: Member) {
        self.announce(cx, severity, channel, self.describe(cx, who));
    }

    /// An event about the master, with `detail` after its description.
    pub fn emit_with(&self, cx: &mut Context, channel: &'static str, detail: &str) {
        let message = format!("{} {detail}", self.describe(cx, Member::Master));
        self.announce(cx, Severity::Warning, channel, message);
    }

    pub fn announce(&self, cx: &mut Context, severity: Severity, channel: &'static str, message: String) {
        if let (Severity::Warning, Some(script)) = (severity, &self.settings.notification_script) {
            cx.scripts.schedule(vec![script.clone(), channel.into(), message.clone().into()]);
        }
        cx.announce(severity, channel, message);
    }

    /// Tells the operator's script that clients must move to `to`. `role` is `leader` or `observer`.
    pub fn run_client_reconfig_script(&self, cx: &mut Context, role: &str, to: &Address) {
        let Some(script) = &self.settings.client_reconfig_script else { return };
        let mut argv = vec![script.clone(), self.name.clone().into(), role.into(), "start".into()];
        for address in [self.master.address(), to] {
            argv.extend([cx.shown_host(address).into(), address.port.to_string().into()]);
        }
        cx.scripts.schedule(argv);
    }
}
