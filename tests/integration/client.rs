//! The client library and the harness's own checks, against the peers.

use ringshard::client::{Client, Error, Options};

use crate::support::*;

#[test]
fn the_client_authenticates_and_pipelines() {
    let server = Server::redis().with("requirepass 'open sesame'").start();
    let options = |password: &str| Options {
        password: Some(password.into()),
        timeout: WAIT_TIMEOUT,
        ..Options::default()
    };
    assert!(matches!(Client::connect(&server.address(), &options("wrong")), Err(Error::Refused(_))));
    let mut client = Client::connect(&server.address(), &options("open sesame")).unwrap();
    let replies = client.pipeline(&vec![request!["INCR", "counter"]; 10_000]).unwrap();
    assert!(replies.into_iter().eq((1..=10_000).map(Value::Integer)));
}

#[test]
fn the_cluster_client_follows_moved_and_ask() {
    let cluster = Cluster::of([Kind::Valkey, Kind::Redis]).with_replicas([Kind::Valkey]);
    // The key `date` is in slot 2022, which the first master owns.
    cluster[1].run(request!["CLUSTER", "SETSLOT", 2022, "IMPORTING", cluster[0].id()]);
    cluster[0].run(request!["CLUSTER", "SETSLOT", 2022, "MIGRATING", cluster[1].id(), "TIMEOUT", 30_000]);
    let mut client = cluster.client();
    assert!(client.call(&request!["SET", "date", 1]).unwrap().is_ok());
    assert!(client.call(&request!["SET", "foo", 1]).unwrap().is_ok());
    assert_eq!((client.moved, client.detours), (1, 1));
    cluster[1].connect().check("DBSIZE", "2");
}

#[test]
fn the_recording_writer_notices_loss_and_only_loss() {
    let mut server = Server::valkey().start();
    let proxy = Proxy::to(server.port);
    let writer = Writer::start(vec![proxy.address()]);
    let mut bystander = Connection::open(&proxy.address());
    proxy.stall();
    bystander.send("PING");
    bystander.expect_silence();
    proxy.heal();
    bystander.expect("PONG");
    proxy.cut();
    bystander.expect_closed();
    proxy.heal();
    writer.wait_for_more(10);
    let record = writer.stop();
    assert!(!record.uncertain.is_empty());
    record.assert_intact(vec![server.address()]);
    server.restart();
    assert_eq!(record.lost(vec![server.address()]).len(), record.acknowledged.len());
}
