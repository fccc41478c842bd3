//! Messages to bytes.

use std::io::Write;
use std::net::IpAddr;

use bytes::BufMut;

use super::{BAN_LEN, GOSSIP_LEN, HEADER_LEN, IP_LEN, MARK, RESERVED_LEN, SIGNATURE, VERSION, extension};
use crate::cluster::message::{Body, Gossip, Heartbeat, Message};
use crate::cluster::{NodeId, SlotSet};

pub fn encode(message: &Message) -> Vec<u8> {
    let mut out = Vec::with_capacity(encoded_len(message));
    put_header(&mut out, message);
    match &message.body {
        Body::Heartbeat(_, heartbeat) => {
            heartbeat.gossip.iter().for_each(|gossip| put_gossip(&mut out, gossip));
            for_each_extension(heartbeat, |kind, data| {
                let len = extension_len(data);
                out.put_u32(len as u32);
                out.put_u16(kind);
                out.put_u16(0);
                put_padded(&mut out, data, len - extension::HEAD_LEN);
            });
        }
        Body::Fail(node) => out.put_slice(node.as_bytes()),
        Body::Publish(publication) => {
            out.put_u32(publication.channel.len() as u32);
            out.put_u32(publication.payload.len() as u32);
            out.put_slice(&publication.channel);
            out.put_slice(&publication.payload);
        }
        Body::Update(claim) => {
            out.put_u64(claim.epoch.0);
            out.put_slice(claim.owner.as_bytes());
            out.put_slice(&claim.slots.to_bitmap());
        }
        Body::Bans(bans) => {
            for ban in bans {
                out.put_slice(ban.node.as_bytes());
                out.put_u64(ban.date);
                out.put_u8(ban.lifted.into());
            }
        }
        Body::Custom { payload, .. } => out.put_slice(payload),
        Body::VoteRequest | Body::Vote | Body::ManualFailoverStart | Body::TakeOver | Body::Other(_) => {}
    }
    out
}

pub fn encoded_len(message: &Message) -> usize {
    let body_len = match &message.body {
        Body::Heartbeat(_, heartbeat) => {
            let mut len = heartbeat.gossip.len() * GOSSIP_LEN;
            for_each_extension(heartbeat, |_, data| len += extension_len(data));
            len
        }
        Body::Fail(_) => NodeId::LEN,
        Body::Publish(publication) => 8 + publication.channel.len() + publication.payload.len(),
        Body::Update(_) => 8 + NodeId::LEN + SlotSet::BITMAP_LEN,
        Body::Bans(bans) => bans.len() * BAN_LEN,
        Body::Custom { payload, .. } => payload.len(),
        Body::VoteRequest | Body::Vote | Body::ManualFailoverStart | Body::TakeOver | Body::Other(_) => 0,
    };
    HEADER_LEN + body_len
}

fn put_header(out: &mut Vec<u8>, message: &Message) {
    let header = &message.header;
    let (mut gossip_count, mut extension_count) = (0, 0);
    if let Body::Heartbeat(_, heartbeat) = &message.body {
        gossip_count = heartbeat.gossip.len() as u16;
        for_each_extension(heartbeat, |_, _| extension_count += 1);
    }
    out.put_slice(SIGNATURE);
    out.put_u32(encoded_len(message) as u32);
    out.put_u16(VERSION);
    out.put_u16(header.address.port);
    out.put_u16(message.body.kind());
    out.put_u16(gossip_count);
    out.put_u64(header.current_epoch.0);
    out.put_u64(header.config_epoch.0);
    out.put_u64(header.offset);
    out.put_slice(header.sender.as_bytes());
    out.put_slice(&header.slots.to_bitmap());
    put_padded(out, header.master.as_ref().map_or(&[], NodeId::as_bytes), NodeId::LEN);
    put_ip(out, header.address.ip);
    out.put_u16(extension_count);
    let reserved_end = out.len() + RESERVED_LEN;
    if let Some(mark) = header.mark {
        out.put_slice(MARK);
        out.put_u8(mark.traits.bits());
        out.put_u8(mark.vouches.into());
        out.put_u64(mark.bans_digest);
    }
    out.resize(reserved_end, 0);
    out.put_u16(header.address.secondary_port);
    out.put_u16(header.address.bus_port);
    out.put_u16(header.flags.bits());
    out.put_slice(&[header.cluster_is_down.into(), header.signals.bits(), 0, 0]);
}

fn put_gossip(out: &mut Vec<u8>, gossip: &Gossip) {
    out.put_slice(gossip.id.as_bytes());
    out.put_u32(gossip.ping_sent);
    out.put_u32(gossip.pong_received);
    put_ip(out, gossip.address.ip);
    out.put_u16(gossip.address.port);
    out.put_u16(gossip.address.bus_port);
    out.put_u16(gossip.flags.bits());
    out.put_u16(gossip.address.secondary_port);
    out.put_u16(0);
}

fn for_each_extension(heartbeat: &Heartbeat, mut visit: impl FnMut(u16, &[u8])) {
    let names = &heartbeat.names;
    let texts = [
        (extension::HOSTNAME, names.hostname.as_ref().map(|name| format!("{name}\0"))),
        (extension::HUMAN_NAME, names.human_name.as_ref().map(|name| format!("{name}\0"))),
        (extension::CLIENT_IPV4, names.client_ipv4.map(|ip| format!("{ip}\0"))),
        (extension::CLIENT_IPV6, names.client_ipv6.map(|ip| format!("{ip}\0"))),
    ];
    for (kind, text) in texts {
        if let Some(text) = text {
            visit(kind, text.as_bytes());
        }
    }
    for (kind, port) in
        [(extension::CLIENT_PORT, names.client_port), (extension::CLIENT_TLS_PORT, names.client_tls_port)]
    {
        if let Some(port) = port {
            visit(kind, &port.to_be_bytes());
        }
    }
    if let Some(cores) = &names.core_ports {
        let mut data = vec![cores.is_tls().into(), cores.ports().len() as u8];
        cores.ports().iter().for_each(|&port| data.put_u16(port));
        visit(extension::CORE_PORTS, &data);
    }
    for (node, seconds) in &heartbeat.forgotten {
        visit(extension::FORGOTTEN_NODE, &[node.as_bytes(), &seconds.to_be_bytes()].concat());
    }
    if let Some(shard) = &heartbeat.shard {
        visit(extension::SHARD_ID, shard.as_bytes());
    }
}

fn extension_len(data: &[u8]) -> usize {
    extension::HEAD_LEN + data.len().next_multiple_of(8)
}

fn put_ip(out: &mut Vec<u8>, ip: Option<IpAddr>) {
    let end = out.len() + IP_LEN;
    if let Some(ip) = ip {
        write!(out, "{ip}").expect("a vector takes any write");
    }
    out.resize(end, 0);
}

fn put_padded(out: &mut Vec<u8>, data: &[u8], len: usize) {
    out.put_slice(data);
    out.put_bytes(0, len - data.len());
}
