//! Bad input on the bus's port.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

/// A PING from a node that nobody knows, with no gossip.
fn ping() -> Vec<u8> {
    let mut bytes = vec![0; 2256];
    bytes[..10].copy_from_slice(b"RCmb\0\0\x08\xd0\0\x01");
    bytes[40..80].fill(b'a');
    bytes
}

fn open(node: &Server) -> TcpStream {
    let socket = TcpStream::connect(("127.0.0.1", node.port + 10_000)).unwrap();
    socket.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    socket
}

fn expect_pong(socket: &mut TcpStream) {
    let mut pong = [0; 2256];
    socket.read_exact(&mut pong).unwrap();
    assert_eq!(pong[12..14], [0, 1]);
}

#[test]
fn a_malformed_message_drops_its_own_link_only() {
    let cluster = Cluster::of([ONE, ONE]);
    let mut bystander = open(&cluster[0]);
    let damages: [(usize, &[u8]); 5] =
        [(0, b"GET "), (4, b"\xff\xff\xff\xff"), (8, b"\0\x09"), (14, b"\xff\xff"), (40, b"\n")];
    for (offset, damage) in damages {
        let mut message = ping();
        message[offset..offset + damage.len()].copy_from_slice(damage);
        let mut socket = open(&cluster[0]);
        socket.write_all(&message).unwrap();
        let outcome = socket.read(&mut [0]).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{offset}: {outcome:?}");
    }
    for piece in ping().repeat(2).chunks(700) {
        bystander.write_all(piece).unwrap();
    }
    expect_pong(&mut bystander);
    expect_pong(&mut bystander);
    cluster.wait_until_settled();
    assert_eq!(cluster_info(&cluster[0], "cluster_known_nodes"), "2");
}

#[test]
fn a_declared_length_takes_no_memory() {
    let cluster = Cluster::of([ONE]);
    let resident = || {
        let status = std::fs::read_to_string(format!("/proc/{}/statm", cluster[0].process.pid())).unwrap();
        status.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * 4096
    };
    let before = resident();
    let mut publication = ping();
    publication[4..8].copy_from_slice(&(1_u32 << 30).to_be_bytes());
    publication[13] = 4;
    let sockets: Vec<TcpStream> = (0..20).map(|_| open(&cluster[0])).collect();
    sockets.iter().for_each(|mut socket| socket.write_all(&publication).unwrap());
    let mut last = open(&cluster[0]);
    last.write_all(&ping()).unwrap();
    expect_pong(&mut last);
    assert!(resident() < before + (64 << 20));
}

#[test]
fn a_link_whose_answers_are_never_read_is_closed() {
    let cluster = Cluster::of([Spec::from(ONE).with("cluster-link-sendbuf-limit 1mb")]);
    let mut socket = open(&cluster[0]);
    let pings = ping().repeat(100);
    assert!((0..500).any(|_| socket.write_all(&pings).is_err()));
    assert_eq!(cluster_info(&cluster[0], "total_cluster_links_buffer_limit_exceeded"), "1");
}

#[test]
fn heavy_publishing_to_a_stopped_node_takes_bounded_memory_and_leaves_the_others_heard() {
    let bounded = |shards| {
        Server::ringshard(shards).with("cluster-node-timeout 4000").with("cluster-link-sendbuf-limit 4mb")
    };
    let cluster = Cluster::of([bounded(4), bounded(1), bounded(1)]);
    let used = || cluster[0].info("used_memory").parse::<u64>().unwrap();
    let (before, mut publisher, payload) = (used(), cluster[0].connect(), "x".repeat(100_000));
    let (running, stopped) = (cluster[1].id(), cluster[2].id());
    cluster[2].signal(Signal::Stop);
    // It goes on until a whole node timeout has passed under the load.
    let mut published = 0;
    wait_until("the stopped node has failed", || {
        publisher.pipeline((0..30).map(|_| request!["PUBLISH", "channel", payload]));
        published += 30 * payload.len();
        assert!(used() < before + (64 << 20));
        assert!(!has_flag(&cluster[0], &running, "fail?") && !has_flag(&cluster[0], &running, "fail"));
        published > 128 << 20 && has_flag(&cluster[0], &stopped, "fail")
    });
}

#[test]
fn publications_for_a_frozen_node_are_dropped_at_the_limit_and_the_link_stays() {
    let cluster = Cluster::of([Spec::from(ONE).with("cluster-link-sendbuf-limit 1mb"), ONE.into()]);
    let (mut publisher, message) = (cluster[0].connect(), "x".repeat(100_000));
    cluster[1].signal(Signal::Stop);
    wait_until("publications are dropped", || {
        publisher.pipeline((0..5).map(|_| request!["PUBLISH", "news", message.as_str()]));
        cluster_info(&cluster[0], "total_cluster_publications_dropped") != "0"
    });
    let links = publisher.run("CLUSTER LINKS");
    let backlog = links.items().iter().filter_map(|link| link.get("send-buffer-used")?.as_integer()).max();
    assert!(matches!(backlog, Some(1..2_000_000)), "{backlog:?}");
    cluster[1].signal(Signal::Continue);
    cluster.wait_until_settled();
    assert_eq!(cluster_info(&cluster[0], "total_cluster_links_buffer_limit_exceeded"), "0");
}
