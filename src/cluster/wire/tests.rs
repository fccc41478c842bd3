//! Messages survive the wire, and no bytes make the decoder panic.

use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::base::slot::Slot;
use crate::cluster::message::*;
use crate::cluster::{Epoch, Names, NodeId, SlotSet};

fn samples(seed: u64) -> Vec<Message> {
    let rng = &mut fastrand::Rng::with_seed(seed);
    let slots: SlotSet = (0..20).filter_map(|_| Slot::new(rng.u16(..16_384))).collect();
    let ip = ["10.0.0.7", "fe80::1:2", ""][rng.usize(..3)].parse().ok();
    let address = WireAddress { ip, port: rng.u16(..), secondary_port: rng.u16(..), bus_port: rng.u16(..) };
    let header = Header {
        sender: NodeId::random(rng),
        current_epoch: Epoch(rng.u64(..)),
        config_epoch: Epoch(rng.u64(..)),
        slots: slots.clone(),
        offset: rng.u64(..),
        master: rng.bool().then(|| NodeId::random(rng)),
        address,
        flags: NodeFlags::from_bits_truncate(rng.u16(..)),
        cluster_is_down: rng.bool(),
        signals: Signals::from_bits_truncate(rng.u8(..)) | Signals::EXTENSIONS,
        mark: rng.bool().then(|| Mark {
            traits: Traits::from_bits_truncate(rng.u8(..)),
            vouches: rng.bool(),
            bans_digest: rng.u64(..),
        }),
    };
    let id = NodeId::random(rng);
    let heartbeat = Heartbeat {
        gossip: vec![Gossip { id, ping_sent: 1, pong_received: 2, address, flags: header.flags }; 3],
        names: Names {
            core_ports: crate::cluster::CorePorts::new(&[7, 8, 9, 65_535][..rng.usize(1..5)], rng.bool()),
            hostname: Some("h".repeat(rng.usize(1..20)).into()),
            human_name: Some("first".into()),
            client_ipv4: "192.0.2.1".parse().ok(),
            client_ipv6: "2001:db8::1".parse().ok(),
            client_port: Some(77),
            client_tls_port: Some(78),
        },
        shard: Some(NodeId::random(rng)),
        forgotten: vec![(id, 60)],
    };
    let (channel, payload) = (Bytes::from("news"), Bytes::from(vec![7; rng.usize(..50)]));
    let bodies = [
        Body::Heartbeat(Beat::Ping, Box::new(heartbeat)),
        Body::Heartbeat(Beat::Pong, Box::default()),
        Body::Heartbeat(Beat::Meet, Box::default()),
        Body::Fail(id),
        Body::Publish(Publication { sharded: rng.bool(), channel, payload: payload.clone() }),
        Body::VoteRequest,
        Body::Vote,
        Body::Update(Claim { owner: id, epoch: Epoch(9), slots }),
        Body::ManualFailoverStart,
        Body::TakeOver,
        Body::Bans(vec![Ban { date: 5, lifted: rng.bool(), node: id }]),
        Body::Custom { topic: rng.u8(..), payload },
        Body::Other(99),
    ];
    bodies.into_iter().map(|body| Message { header: header.clone(), body }).collect()
}

#[test]
fn fields_stand_at_the_offsets_that_redis_reads() {
    let message = &samples(1)[0];
    let bytes = encode(message);
    assert_eq!(&bytes[40..80], message.header.sender.as_bytes());
    assert_eq!(bytes[2214..2216], [0, 9]);
    assert_eq!(bytes[2248..2250], message.header.address.bus_port.to_be_bytes());
    assert_eq!(bytes[2253], message.header.signals.bits());
    assert_eq!(bytes[2256 + 3 * 104 + 8], b'h');
}

#[test]
fn a_frame_is_refused_as_soon_as_its_start_is_wrong() {
    assert_eq!(frame_len(b"RC"), Ok(None));
    assert_eq!(frame_len(b"GE"), Err(WireError::Signature));
    assert_eq!(frame_len(b"RCmb\0\0\0\x10\0\x01\0\0\0\0"), Err(WireError::Length));
    assert_eq!(frame_len(b"RCmb\x7f\0\0\0\0\x01\0\0\0\0"), Err(WireError::Length));
    assert_eq!(frame_len(b"RCmb\0\0\x10\0\0\x02\0\0\0\0"), Err(WireError::Version(2)));
}

#[test]
fn a_name_that_would_break_a_line_is_dropped() {
    let mut message = samples(1).remove(0);
    let Body::Heartbeat(_, heartbeat) = &mut message.body else { panic!("the first sample is a ping") };
    heartbeat.names.hostname = Some("a\nb".into());
    heartbeat.names.human_name = Some("a b".into());
    let Body::Heartbeat(_, heartbeat) = decode(&encode(&message)).unwrap().body else { panic!("a ping") };
    assert_eq!((heartbeat.names.hostname, heartbeat.names.human_name), (None, None));
}

proptest! {
    #[test]
    fn every_message_is_read_as_it_was_written(seed: u64) {
        for message in samples(seed) {
            let bytes = encode(&message);
            prop_assert_eq!(frame_len(&bytes), Ok(Some(encoded_len(&message))));
            prop_assert_eq!(decode(&bytes), Ok(message));
        }
    }

    #[test]
    fn damaged_bytes_give_an_error_or_a_message_that_can_be_written(seed: u64) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        for message in samples(seed) {
            let mut bytes = encode(&message);
            bytes.truncate(bytes.len() - rng.usize(..3) * 8);
            let len = bytes.len();
            bytes[4..8].copy_from_slice(&(len as u32).to_be_bytes());
            for _ in 0..3 {
                let at = if rng.u8(..4) == 0 { rng.usize(..80) } else { rng.usize(2128..len) };
                bytes[at] = rng.u8(..);
            }
            if let Ok(message) = decode(&bytes) {
                prop_assert_eq!(decode(&encode(&message)), Ok(message));
            }
        }
    }
}
