//! Bus messages. An input lacks the header's bitmap of slots, where any bytes are right and mutations are wasted.

use bytes::Bytes;
use ringshard::cluster::message::*;
use ringshard::cluster::wire::{decode, encode, encoded_len, frame_len};
use ringshard::cluster::{Epoch, Names, NodeId, SlotSet};

use super::assert_harmless;

const LENGTH_AT: usize = 4;
const BITMAP_AT: usize = 80;
/// Enough bytes to tell a frame's length.
const PREAMBLE_LEN: usize = 14;

pub fn check(input: &[u8]) -> bool {
    let verdict = frame_len(input);
    for len in 0..input.len().min(PREAMBLE_LEN + 2) {
        let early = frame_len(&input[..len]);
        assert!(early == Ok(None) && len < PREAMBLE_LEN || early == verdict, "{early:?}, then {verdict:?}");
    }

    let Some((before, after)) = input.split_at_checked(BITMAP_AT) else { return decode(input).is_ok() };
    let mut frame = [before, &[before[BITMAP_AT - 1]; SlotSet::BITMAP_LEN], after].concat();
    let len = frame.len() as u32;
    frame[LENGTH_AT..][..4].copy_from_slice(&len.to_be_bytes());
    let Ok(mut message) = decode(&frame) else { return false };

    if let Body::Heartbeat(_, heartbeat) = &message.body {
        let names = [&heartbeat.names.hostname, &heartbeat.names.human_name];
        for name in names.into_iter().flatten() {
            assert_harmless(name);
            assert!(!name.contains([' ', ',']), "{name:?} would split a field of nodes.conf");
        }
        // As every sender does, or its extensions would not be read.
        message.header.signals |= Signals::EXTENSIONS;
    }
    let written = encode(&message);
    assert_eq!(written.len(), encoded_len(&message));
    assert_eq!(decode(&written), Ok(message));
    true
}

pub fn seeds() -> Vec<Vec<u8>> {
    let id = NodeId::random(&mut fastrand::Rng::with_seed(1));
    let address = WireAddress { ip: "fe80::1:2".parse().ok(), port: 1, secondary_port: 2, bus_port: 3 };
    let header = Header {
        sender: id,
        current_epoch: Epoch(7),
        config_epoch: Epoch(5),
        slots: SlotSet::default(),
        offset: 1000,
        master: Some(id),
        address,
        flags: NodeFlags::all(),
        cluster_is_down: false,
        signals: Signals::EXTENSIONS,
        mark: Some(Mark { traits: Traits::all(), vouches: true, bans_digest: 9 }),
    };
    let heartbeat = Heartbeat {
        gossip: vec![Gossip { id, ping_sent: 1, pong_received: 2, address, flags: header.flags }],
        names: Names {
            hostname: Some("node.example".into()),
            human_name: Some("first".into()),
            client_ipv4: "192.0.2.1".parse().ok(),
            client_ipv6: "2001:db8::1".parse().ok(),
            client_port: Some(77),
            client_tls_port: Some(78),
            core_ports: Default::default(),
        },
        shard: Some(id),
        forgotten: vec![(id, 60)],
    };
    let payload = Bytes::from("payload");
    let bodies = [
        Body::Heartbeat(Beat::Ping, Box::new(heartbeat)),
        Body::Heartbeat(Beat::Meet, Box::default()),
        Body::Fail(id),
        Body::Publish(Publication { sharded: true, channel: "news".into(), payload: payload.clone() }),
        Body::VoteRequest,
        Body::Update(Claim { owner: id, epoch: Epoch(9), slots: SlotSet::default() }),
        Body::Bans(vec![Ban { date: 5, lifted: false, node: id }]),
        Body::Custom { topic: 1, payload },
    ];
    let input = |body| {
        let mut frame = encode(&Message { header: header.clone(), body });
        frame.drain(BITMAP_AT..BITMAP_AT + SlotSet::BITMAP_LEN);
        frame
    };
    bodies.map(input).into()
}
