//! Bytes to messages. Nothing here trusts a length or a count.

use std::net::IpAddr;
use std::str::FromStr;

use bytes::Bytes;

use super::{HEADER_LEN, IP_LEN, MARK, MAX_CONTROL_LEN, RESERVED_LEN, SIGNATURE, VERSION, extension};
use crate::cluster::message::{
    Ban, Beat, Body, Claim, Gossip, Header, Heartbeat, Mark, Message, NodeFlags, Publication, Signals,
    Traits, WireAddress, kind,
};
use crate::cluster::{CorePorts, Epoch, Names, NodeId, SlotSet};

/// A channel and a message of 512 MB each.
const MAX_PUBLICATION_LEN: usize = HEADER_LEN + 8 + (1 << 30);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it does not start with the bus's signature")]
    Signature,
    #[error("it has protocol version {0}")]
    Version(u16),
    #[error("its length does not fit its contents")]
    Length,
    #[error("it has a malformed node id")]
    NodeId,
}

type Result<T> = std::result::Result<T, WireError>;

/// The length of the message that starts `input`, once enough of it is there to tell.
pub fn frame_len(input: &[u8]) -> Result<Option<usize>> {
    if input.iter().zip(SIGNATURE).any(|(byte, expected)| byte != expected) {
        return Err(WireError::Signature);
    }
    let Some(start) = input.get(SIGNATURE.len()..14) else { return Ok(None) };
    let mut start = Reader(start);
    let (len, version, _port, kind) = (start.u32()? as usize, start.u16()?, start.u16()?, start.u16()?);
    let max_len = match kind {
        kind::PUBLISH | kind::PUBLISH_SHARD | kind::MODULE => MAX_PUBLICATION_LEN,
        _ => MAX_CONTROL_LEN,
    };
    match version {
        VERSION if (HEADER_LEN..=max_len).contains(&len) => Ok(Some(len)),
        VERSION => Err(WireError::Length),
        _ => Err(WireError::Version(version)),
    }
}

/// Reads exactly one message.
pub fn decode(frame: &[u8]) -> Result<Message> {
    if frame_len(frame)? != Some(frame.len()) {
        return Err(WireError::Length);
    }
    let mut input = Reader(&frame[10..]);
    let (port, kind, gossip_count) = (input.u16()?, input.u16()?, input.u16()?);
    let (current_epoch, config_epoch, offset) = (Epoch(input.u64()?), Epoch(input.u64()?), input.u64()?);
    let (sender, slots) = (input.id()?, input.slots()?);
    let master = match input.array::<{ NodeId::LEN }>()? {
        [0, ..] => None,
        id => Some(NodeId::parse(id).ok_or(WireError::NodeId)?),
    };
    let (ip, extension_count) = (input.ip()?, input.u16()?);
    let mark = input.take(RESERVED_LEN)?.strip_prefix(MARK).map(read_mark).transpose()?;
    let address = WireAddress { ip, port, secondary_port: input.u16()?, bus_port: input.u16()? };
    let flags = NodeFlags::from_bits_truncate(input.u16()?);
    let &[state, signals, ..] = input.array::<4>()?;
    let signals = Signals::from_bits_truncate(signals);
    let extension_count = if signals.contains(Signals::EXTENSIONS) { extension_count } else { 0 };

    let body = read_body(&mut input, kind, gossip_count, extension_count)?;
    if !input.0.is_empty() {
        return Err(WireError::Length);
    }
    let header = Header {
        sender,
        current_epoch,
        config_epoch,
        slots,
        offset,
        master,
        address,
        flags,
        cluster_is_down: state != 0,
        signals,
        mark,
    };
    Ok(Message { header, body })
}

fn read_mark(bytes: &[u8]) -> Result<Mark> {
    let mut input = Reader(bytes);
    let &[traits, vouches] = input.array()?;
    Ok(Mark { traits: Traits::from_bits_truncate(traits), vouches: vouches != 0, bans_digest: input.u64()? })
}

fn read_body(input: &mut Reader, kind: u16, gossip_count: u16, extension_count: u16) -> Result<Body> {
    let mut heartbeat = |beat| -> Result<Body> {
        let gossip = (0..gossip_count).map(|_| read_gossip(input)).collect::<Result<_>>()?;
        let mut heartbeat = Box::new(Heartbeat { gossip, ..Heartbeat::default() });
        (0..extension_count).try_for_each(|_| read_extension(input, &mut heartbeat))?;
        Ok(Body::Heartbeat(beat, heartbeat))
    };
    Ok(match kind {
        kind::PING => heartbeat(Beat::Ping)?,
        kind::PONG => heartbeat(Beat::Pong)?,
        kind::MEET => heartbeat(Beat::Meet)?,
        kind::FAIL => Body::Fail(input.id()?),
        kind::PUBLISH | kind::PUBLISH_SHARD => {
            let (channel_len, payload_len) = (input.u32()? as usize, input.u32()? as usize);
            Body::Publish(Publication {
                sharded: kind == kind::PUBLISH_SHARD,
                channel: Bytes::copy_from_slice(input.take(channel_len)?),
                payload: Bytes::copy_from_slice(input.take(payload_len)?),
            })
        }
        kind::VOTE_REQUEST => Body::VoteRequest,
        kind::VOTE => Body::Vote,
        kind::UPDATE => {
            Body::Update(Claim { epoch: Epoch(input.u64()?), owner: input.id()?, slots: input.slots()? })
        }
        kind::MANUAL_FAILOVER_START => Body::ManualFailoverStart,
        kind::TAKE_OVER => Body::TakeOver,
        kind::BANS => {
            let mut bans = Vec::new();
            while !input.0.is_empty() {
                bans.push(Ban { node: input.id()?, date: input.u64()?, lifted: input.array()? != &[0] });
            }
            Body::Bans(bans)
        }
        _ if kind & 0xff00 == kind::CUSTOM => {
            Body::Custom { topic: kind as u8, payload: Bytes::copy_from_slice(std::mem::take(&mut input.0)) }
        }
        _ => {
            input.0 = &[];
            Body::Other(kind)
        }
    })
}

fn read_gossip(input: &mut Reader) -> Result<Gossip> {
    let (id, ping_sent, pong_received, ip) = (input.id()?, input.u32()?, input.u32()?, input.ip()?);
    let (port, bus_port, flags) = (input.u16()?, input.u16()?, NodeFlags::from_bits_truncate(input.u16()?));
    let (secondary_port, _unused) = (input.u16()?, input.u16()?);
    let address = WireAddress { ip, port, secondary_port, bus_port };
    Ok(Gossip { id, ping_sent, pong_received, address, flags })
}

/// Skips a type it does not know, and a name that could not be shown safely.
fn read_extension(input: &mut Reader, heartbeat: &mut Heartbeat) -> Result<()> {
    let (len, kind, _padding) = (input.u32()? as usize, input.u16()?, input.u16()?);
    if len < extension::HEAD_LEN || len % 8 != 0 {
        return Err(WireError::Length);
    }
    let mut data = Reader(input.take(len - extension::HEAD_LEN)?);
    let names = &mut heartbeat.names;
    match kind {
        extension::HOSTNAME => names.hostname = Names::parse_hostname(until_nul(data.0)),
        extension::HUMAN_NAME => names.human_name = Names::parse_human_name(until_nul(data.0)),
        extension::FORGOTTEN_NODE => heartbeat.forgotten.push((data.id()?, data.u64()?)),
        extension::SHARD_ID => heartbeat.shard = Some(data.id()?),
        // A Redis 8 that was once sent an address passes it on as its secret, so the text does not tell them apart.
        extension::CLIENT_IPV4 if data.0.len() >= extension::REDIS_SECRET_LEN => {}
        extension::CLIENT_IPV4 => names.client_ipv4 = parse_text(data.0),
        extension::CLIENT_IPV6 => names.client_ipv6 = parse_text(data.0),
        extension::CLIENT_PORT => names.client_port = Some(data.u16()?).filter(|&port| port != 0),
        extension::CLIENT_TLS_PORT => names.client_tls_port = Some(data.u16()?).filter(|&port| port != 0),
        extension::CORE_PORTS => {
            let &[tls, count] = data.array()?;
            let ports = (0..count).map(|_| data.u16()).collect::<Result<Vec<_>>>()?;
            names.core_ports = CorePorts::new(&ports, tls != 0);
        }
        _ => {}
    }
    Ok(())
}

fn until_nul(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memchr(0, bytes).unwrap_or(bytes.len())]
}

fn parse_text<T: FromStr>(bytes: &[u8]) -> Option<T> {
    str::from_utf8(until_nul(bytes)).ok()?.parse().ok()
}

struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or(WireError::Length)
    }

    fn array<const N: usize>(&mut self) -> Result<&'a [u8; N]> {
        self.take(N)?.try_into().map_err(|_| WireError::Length)
    }

    fn u16(&mut self) -> Result<u16> {
        Ok(u16::from_be_bytes(*self.array()?))
    }

    fn u32(&mut self) -> Result<u32> {
        Ok(u32::from_be_bytes(*self.array()?))
    }

    fn u64(&mut self) -> Result<u64> {
        Ok(u64::from_be_bytes(*self.array()?))
    }

    fn id(&mut self) -> Result<NodeId> {
        NodeId::parse(self.take(NodeId::LEN)?).ok_or(WireError::NodeId)
    }

    fn slots(&mut self) -> Result<SlotSet> {
        Ok(SlotSet::from_bitmap(self.array()?))
    }

    fn ip(&mut self) -> Result<Option<IpAddr>> {
        Ok(parse_text(self.take(IP_LEN)?))
    }
}
