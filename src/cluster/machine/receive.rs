//! Sorts an incoming message: who sent it, what its header tells, and which rule it is for.

use super::Cluster;
use super::links::End;
use crate::cluster::message::{Beat, Body, Header, Heartbeat, Message, NodeFlags, Signals};
use crate::cluster::migration::note;
use crate::cluster::node::{ME, Place};
use crate::cluster::{Action, LinkId, Time};

/// How a message came.
#[derive(Clone, Copy)]
pub(super) struct Arrival {
    pub link: LinkId,
    pub end: End,
    /// For the answer to a ping, when that ping was sent.
    pub answers: Option<Time>,
    /// Nothing has come on this link before.
    pub is_first: bool,
}

impl Cluster {
    pub(super) fn receive(&mut self, link: LinkId, Message { header, body }: Message) {
        let Some(open) = self.links.open.get_mut(&link) else { return };
        self.traffic.received.add(&body, 1);
        let is_answer = matches!(body, Body::Heartbeat(Beat::Pong, _)) && !open.unanswered.is_empty();
        let arrival = Arrival {
            link,
            end: open.end,
            answers: is_answer.then(|| open.unanswered.remove(0)),
            is_first: open.heard.replace(self.now.time).is_none(),
        };
        let expected = open.node;
        let sender = match (arrival.end, expected, &body) {
            (End::Outbound(address), Some(id), _) if id != header.sender => {
                return self.on_wrong_node(link, id, address);
            }
            (End::Outbound(address), None, _) if is_answer => self.finish_handshake(link, address, &header),
            (End::Outbound(_), None, _) => None,
            (End::Inbound { remote, .. }, _, Body::Heartbeat(Beat::Meet, _)) => {
                self.on_meet(&header, remote, arrival.is_first)
            }
            _ => self.nodes.find(header.sender),
        };
        let sender = sender.filter(|&place| place != ME);
        if let Some(sender) = sender {
            self.hear_header(sender, &header, arrival);
            // A publication waits behind later messages, so its header may be out of date.
            if !matches!(body, Body::Publish(_)) {
                self.hear_condition(sender, &header);
            }
        }
        match (body, sender) {
            (Body::Heartbeat(beat, heartbeat), _) => {
                self.on_heartbeat(sender, &header, beat, *heartbeat, arrival);
            }
            (body, Some(sender)) => self.on_request(sender, &header, body),
            (_, None) => {}
        }
    }

    fn hear_header(&mut self, sender: Place, header: &Header, arrival: Arrival) {
        if matches!(arrival.end, End::Inbound { .. }) {
            self.claim_inbound_link(arrival.link, sender);
        }
        // A config epoch that is ahead of the current one would let an election lose against it.
        let epoch = header.current_epoch.max(header.config_epoch);
        if epoch > self.vars.current_epoch {
            self.vars.current_epoch = epoch;
            self.outbox.save_before_acting();
            self.note_contest(epoch);
        }
        let contact = &mut self.nodes[sender].contact;
        contact.heard = Some(self.now.time);
        contact.reads_client_addresses = header.sender_knows_client_addresses();
        // Valkey sets this flag in heartbeats only, so its absence says nothing.
        if header.signals.contains(Signals::EXTENSIONS)
            && !std::mem::replace(&mut contact.reads_extensions, true)
        {
            // Valkey has forgotten the names that this node's heartbeats have lacked so far.
            if header.mark.is_none() {
                self.announce_to(|node| node.id == header.sender);
            }
        }
    }

    fn hear_condition(&mut self, sender: Place, header: &Header) {
        let node = &mut self.nodes[sender];
        node.offset = header.offset;
        let traits = header.mark.map(|mark| mark.traits);
        let before = std::mem::replace(&mut node.traits, traits);
        if before.is_some() != traits.is_some() {
            self.outbox.reroute();
        }
        if before != traits || self.recovery.is_some() || self.handover.is_some() {
            self.review_soon();
        }
        if header.signals.contains(Signals::PAUSED) {
            self.on_master_paused(sender, header.offset);
        }
    }

    fn on_request(&mut self, sender: Place, header: &Header, body: Body) {
        match body {
            Body::Fail(node) => self.on_fail(sender, header, node),
            Body::VoteRequest => self.on_vote_request(sender, header),
            Body::Vote => self.on_vote(sender, header.current_epoch),
            Body::Update(claim) => self.on_update(&claim),
            Body::ManualFailoverStart => self.on_manual_failover_start(sender, header),
            Body::TakeOver => self.on_take_over(sender),
            Body::Bans(bans) => self.merge_bans(&bans),
            Body::Custom { topic: note::TOPIC, payload } => self.on_note(sender, header, &payload),
            Body::Publish(_) | Body::Custom { .. } if self.outbox.is_full() => {}
            Body::Publish(publication) => self.outbox.push(Action::Publish(publication)),
            Body::Custom { topic, payload } => {
                self.outbox.push(Action::Custom { sender: header.sender, topic, payload });
            }
            Body::Heartbeat(..) | Body::Other(_) => {}
        }
    }

    fn on_heartbeat(
        &mut self,
        sender: Option<Place>,
        header: &Header,
        beat: Beat,
        heartbeat: Heartbeat,
        arrival: Arrival,
    ) {
        if let End::Inbound { local, .. } = arrival.end
            && (beat == Beat::Meet || sender.is_some() || self.nodes[ME].address.ip.is_none())
        {
            self.learn_my_ip(local, beat == Beat::Meet);
        }
        let Some(sender) = sender else {
            // An unknown node is answered, so that it can tell who is here, but nothing it says counts.
            return self.answer(arrival.link, beat, None, true);
        };
        self.learn_address(sender, header, arrival);
        self.learn_role_and_slots(sender, header, heartbeat.shard, arrival);
        if let Some(sent) = arrival.answers {
            self.on_answer(sender, header, sent);
        }
        if self.nodes[sender].role.master() != header.master {
            // The message may have been overtaken, so its change of role was not believed. An answer will be.
            self.ping(sender);
        }
        let node = &mut self.nodes[sender];
        let no_failover = header.flags.contains(NodeFlags::NO_FAILOVER);
        // A node tells its names, and with them its shard, only once it knows that this node reads them. Redis 7.0
        // has only a hostname to tell, and sets the flag for extensions when it has one.
        let is_old_redis = header.mark.is_none()
            && (heartbeat.names.hostname.is_some() || !header.signals.contains(Signals::EXTENSIONS));
        let has_new_names = (is_old_redis || heartbeat.shard.is_some()) && node.names != heartbeat.names;
        if has_new_names {
            node.names = heartbeat.names;
        }
        if std::mem::replace(&mut node.no_failover, no_failover) != no_failover || has_new_names {
            self.note_change();
        }
        for gossip in &heartbeat.gossip {
            self.hear_gossip(sender, gossip);
        }
        if beat != Beat::Pong {
            let vouches = self.vouch_for(sender, header);
            self.answer(arrival.link, beat, Some(sender), vouches);
        }
        if let Some(mark) = header.mark {
            self.compare_bans(arrival.link, mark.bans_digest);
        }
        // Last, since removing nodes moves others to new places.
        for (node, seconds) in heartbeat.forgotten {
            self.forget_for(node, seconds);
        }
    }

    /// A node with a stuck shard does not answer, so that it does not look healthy.
    fn answer(&mut self, link: LinkId, beat: Beat, pinger: Option<Place>, vouches: bool) {
        if beat != Beat::Pong && !self.stalled {
            let mut pong = self.heartbeat(Beat::Pong, pinger);
            if let Some(mark) = &mut pong.header.mark {
                mark.vouches = vouches;
            }
            self.send(link, pong);
        }
    }

    fn on_answer(&mut self, sender: Place, header: &Header, sent: Time) {
        self.record_vouch(sender, header, sent);
        self.confirm_master(sender, header, sent);
        let contact = &mut self.nodes[sender].contact;
        (contact.waiting_since, contact.answered) = (None, Some(sent));
        contact.pong_received = Some(self.now.time);
        self.clear_failure(sender);
        if self.election.is_under_way() || self.is_claiming() {
            self.review_soon();
        }
    }
}
