//! Both rings against real sockets: whatever the options and the sizes, bytes arrive whole and in order.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::thread;

use bytes::Bytes;
use proptest::prelude::*;

use super::*;
use crate::resp::Reply;
use crate::runtime::{LoadRing, LoadRingError};

const TIMEOUT: Duration = Duration::from_secs(90);
const SMALLEST: RingOptions = RingOptions {
    sqpoll: false,
    defer_taskrun: true,
    depth: 8,
    buffers: 2,
    buffer_bytes: 512,
    registered_files: 0,
    busy_poll_micros: 0,
    zero_copy_from: 0,
};

struct Rig {
    ring: DataRing,
    deadline: Instant,
    _doorbell: OwnedFd,
}

impl Rig {
    fn new(options: RingOptions) -> Rig {
        let doorbell = event_fd().unwrap();
        let ring = DataRing::new(options, doorbell.as_raw_fd(), []).unwrap();
        Rig { ring, deadline: Instant::now() + TIMEOUT, _doorbell: doorbell }
    }

    fn connect(&mut self) -> (SocketId, TcpStream) {
        let (ours, peer) = connected_pair();
        (self.ring.add(ours.into()), peer)
    }

    fn turn(&mut self) {
        assert!(Instant::now() < self.deadline, "the ring made no progress");
        self.ring.enter(Duration::from_millis(10));
    }

    fn event(&mut self) -> Event {
        loop {
            match self.ring.next_event() {
                Some(event) => return event,
                None => self.turn(),
            }
        }
    }
}

fn connected_pair() -> (OwnedFd, TcpStream) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    let peer = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    peer.set_read_timeout(Some(TIMEOUT)).unwrap();
    peer.set_write_timeout(Some(TIMEOUT)).unwrap();
    (listener.accept().unwrap().0.into(), peer)
}

fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// Appends `bytes` as copied and shared pieces in turn.
fn append_in_pieces(reply: &mut Reply, bytes: &[u8]) {
    for piece in bytes.chunks(70_000) {
        let (copied, shared) = piece.split_at(piece.len().min(100));
        reply.raw(copied);
        reply.raw_shared(&Bytes::copy_from_slice(shared));
    }
}

fn options() -> impl Strategy<Value = RingOptions> {
    (any::<bool>(), 0..3u32, 0..2usize).prop_map(|(defer_taskrun, registered_files, zero_copy_from)| {
        RingOptions { defer_taskrun, registered_files, zero_copy_from, ..SMALLEST }
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 8, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn more_sockets_than_buffers_all_receive_their_own_bytes(options in options(), seed: u64) {
        let mut rig = Rig::new(options);
        let sent: Vec<_> = (0..5).map(|index| noise(seed ^ index, 20_000)).collect();
        let mut received = vec![Vec::new(); sent.len()];
        thread::scope(|scope| {
            for bytes in &sent {
                let (_, mut peer) = rig.connect();
                scope.spawn(move || peer.write_all(bytes).unwrap());
            }
            let mut open = sent.len();
            while open > 0 {
                match rig.event() {
                    Event::Received(id, buffer) => {
                        received[id as usize].extend_from_slice(&buffer);
                        rig.ring.recycle(buffer);
                    }
                    Event::Ended(_) => open -= 1,
                    _ => panic!("an unexpected event"),
                }
            }
        });
        prop_assert!(received == sent);
    }

    #[test]
    fn a_reply_of_many_pieces_arrives_whole(options in options(), seed: u64, len in 1..6_000_000usize) {
        let (mut rig, sent, mut reply) = (Rig::new(options), noise(seed, len), Reply::default());
        let (id, mut peer) = rig.connect();
        append_in_pieces(&mut reply, &sent);
        rig.ring.send(id, &mut reply);
        let reader = thread::spawn(move || {
            let mut received = vec![0; len];
            peer.read_exact(&mut received).unwrap();
            (received, peer)
        });
        prop_assert!(matches!(rig.event(), Event::Sent(sender) if sender == id));
        prop_assert_eq!(rig.ring.unsent(id), 0);
        prop_assert!(reader.join().unwrap().0 == sent);
    }

    #[test]
    fn a_socket_closed_during_a_send_reports_nothing_and_frees_its_number(options in options()) {
        let (mut rig, mut reply) = (Rig::new(options), Reply::default());
        let (id, mut peer) = rig.connect();
        // More than the kernel takes while the peer does not read.
        append_in_pieces(&mut reply, &vec![7; 12 << 20]);
        rig.ring.send(id, &mut reply);
        rig.turn();
        peer.write_all(b"late").unwrap();
        rig.ring.close(id);
        while rig.ring.free_ids.is_empty() {
            rig.turn();
            prop_assert!(rig.ring.next_event().is_none());
        }
        let (next, mut peer) = rig.connect();
        peer.write_all(b"x").unwrap();
        prop_assert_eq!(next, id);
        prop_assert!(matches!(rig.event(), Event::Received(_, buffer) if *buffer == *b"x"));
    }

    #[test]
    fn the_load_ring_gets_back_what_it_sent_to_an_echo(seed: u64, len in 1..6_000_000usize) {
        let (mut ring, (ours, peer)) = (LoadRing::new(1).unwrap(), connected_pair());
        let (id, sent, mut received) = (ring.add(ours, None).unwrap(), noise(seed, len), Vec::new());
        let echo = thread::spawn(move || io::copy(&mut &peer, &mut &peer).unwrap());
        append_in_pieces(ring.output(id), &sent);
        let deadline = Instant::now() + TIMEOUT;
        while received.len() < len {
            prop_assert!(Instant::now() < deadline);
            ring.enter().unwrap();
            ring.sleep(Duration::from_millis(10)).unwrap();
            let take = |_, bytes: &[u8]| received.write_all(bytes).map_err(|cause| LoadRingError { socket: None, cause });
            ring.receive(take).unwrap();
        }
        prop_assert!(received == sent);
        // Dropping the ring cancels its receive and closes the socket, which ends the echo.
        drop(ring);
        prop_assert_eq!(echo.join().unwrap(), len as u64);
    }
}

#[test]
fn a_large_request_is_received_into_the_callers_buffer() {
    let (mut rig, sent) = (Rig::new(SMALLEST), noise(1, 300_000));
    let (id, mut peer) = rig.connect();
    rig.ring.expect_large_requests(id);
    assert!(matches!(rig.event(), Event::Stopped(_)));
    rig.ring.receive_into(id, Vec::with_capacity(sent.len()));
    thread::scope(|scope| {
        scope.spawn(|| peer.write_all(&sent).and_then(|()| peer.shutdown(Shutdown::Write)).unwrap());
        loop {
            match rig.event() {
                Event::Filled(_, bytes) if bytes.len() == sent.len() => break assert!(bytes == sent),
                Event::Filled(_, bytes) => {
                    rig.ring.expect_large_requests(id);
                    rig.ring.receive_into(id, bytes);
                }
                Event::Stopped(_) => {}
                _ => panic!("an unexpected event"),
            }
        }
    });
}
