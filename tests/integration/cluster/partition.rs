//! Partitions of the bus, made by a proxy in front of each node's bus port.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;

use crate::support::*;

/// Holds back, as a silent network does, all bus traffic between some nodes and the rest.
pub struct Partition {
    /// The ids on one side.
    isolated: Arc<Mutex<Vec<String>>>,
    _ports: Ports,
}

impl Partition {
    /// Has each node announce its proxy, and waits until the others use that.
    pub fn around(cluster: &Cluster) -> Partition {
        let (ports, isolated) =
            (Ports::reserve(cluster.nodes.len() as u16), Arc::<Mutex<Vec<String>>>::default());
        for (node, port) in cluster.nodes.iter().zip(ports.all()) {
            let listener = TcpListener::bind(("127.0.0.1", port)).unwrap();
            let (id, bus_port, isolated) = (node.id(), node.port + 10_000, isolated.clone());
            thread::spawn(move || {
                for dialer in listener.incoming().flatten() {
                    let (id, isolated) = (id.clone(), isolated.clone());
                    thread::spawn(move || relay(dialer, bus_port, &id, &isolated));
                }
            });
            node.run(format!("CONFIG SET cluster-announce-bus-port {port}"));
        }
        for node in &cluster.nodes {
            wait_until("the node reaches all others through their proxies", || {
                let nodes = node.connect().text("CLUSTER NODES");
                !nodes.contains("disconnected") && ports.all().all(|port| nodes.contains(&format!("@{port}")))
            });
        }
        Partition { isolated, _ports: ports }
    }

    pub fn isolate(&self, nodes: &[&Server]) {
        *self.isolated.lock() = nodes.iter().map(|node| node.id()).collect();
    }

    pub fn heal(&self) {
        self.isolated.lock().clear();
    }
}

impl Drop for Partition {
    fn drop(&mut self) {
        self.heal();
    }
}

/// The first message names the node that has dialled.
fn relay(mut dialer: TcpStream, port: u16, id: &str, isolated: &Mutex<Vec<String>>) -> std::io::Result<()> {
    let mut start = [0; 80];
    dialer.read_exact(&mut start)?;
    let is_cut = || {
        let isolated = isolated.lock();
        isolated.iter().any(|it| it == id) != isolated.iter().any(|it| it.as_bytes() == &start[40..])
    };
    let mut node = TcpStream::connect(("127.0.0.1", port))?;
    node.write_all(&start)?;
    let copy = |mut from: &TcpStream, mut to: &TcpStream| {
        let mut buffer = [0; 16 * 1024];
        let _ = to.set_nodelay(true);
        while let Ok(len @ 1..) = from.read(&mut buffer) {
            while is_cut() {
                thread::sleep(Duration::from_millis(20));
            }
            if to.write_all(&buffer[..len]).is_err() {
                break;
            }
        }
        let _ = to.shutdown(Shutdown::Both);
    };
    thread::scope(|scope| {
        scope.spawn(|| copy(&dialer, &node));
        copy(&node, &dialer);
    });
    Ok(())
}
