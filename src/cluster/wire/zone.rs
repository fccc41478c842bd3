//! The extension in which a heartbeat carries `availability-zone`.
//!
//! The state machine has no use for it and `Heartbeat` no field, so it is added to, and read from, whole frames.

use bytes::BufMut;

use super::{GOSSIP_LEN, HEADER_LEN, RESERVED_LEN, extension};

const LEN_AT: usize = 4;
const GOSSIP_COUNT_AT: usize = 14;
const EXTENSION_COUNT_AT: usize = HEADER_LEN - 12 - RESERVED_LEN;
/// A longer zone is neither sent nor kept.
const MAX_ZONE_BYTES: usize = 1024;

/// Adds the zone to an encoded heartbeat.
pub(crate) fn append_zone(frame: &mut Vec<u8>, zone: &str) {
    let Some(count) = u16_at(frame, EXTENSION_COUNT_AT).filter(|_| zone.len() <= MAX_ZONE_BYTES) else {
        return;
    };
    let len = extension::HEAD_LEN + (zone.len() + 1).next_multiple_of(8);
    let frame_len = frame.len() + len;
    frame.put_u32(len as u32);
    frame.put_u16(extension::AVAILABILITY_ZONE);
    frame.put_u16(0);
    frame.put_slice(zone.as_bytes());
    frame.resize(frame_len, 0);
    frame[LEN_AT..][..4].copy_from_slice(&(frame_len as u32).to_be_bytes());
    frame[EXTENSION_COUNT_AT..][..2].copy_from_slice(&(count + 1).to_be_bytes());
}

/// The zone in a frame that has been decoded as a heartbeat.
pub(crate) fn zone_in(frame: &[u8]) -> Option<&str> {
    let mut rest = frame.get(HEADER_LEN + usize::from(u16_at(frame, GOSSIP_COUNT_AT)?) * GOSSIP_LEN..)?;
    loop {
        let len = u32::from_be_bytes(*rest.first_chunk()?) as usize;
        let (head, data) = rest.split_off(..len)?.split_at_checked(extension::HEAD_LEN)?;
        if u16_at(head, 4)? == extension::AVAILABILITY_ZONE {
            let zone = str::from_utf8(data.split(|&byte| byte == 0).next()?).ok()?;
            return (1..=MAX_ZONE_BYTES).contains(&zone.len()).then_some(zone);
        }
    }
}

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Whether the sender of this message reads the extension, or passes over it in silence. Redis does neither.
pub(crate) fn sender_takes_zones(message: &crate::cluster::message::Message) -> bool {
    message.header.sender_knows_client_addresses()
}
