//! TLS for clients and between servers, against OpenSSL on the other side where a peer has it.

use std::fs;
use std::process::Command;

use ringshard::client::{Client, Options};
use ringshard::config::Config;
use ringshard::tls::Connector;
use tempfile::TempDir;

use crate::affinity::count_until_on_core;
use crate::cluster::core_ports::{ports_of, with_core_ports};
use crate::guarantees::key_on_core;
use crate::support::*;

/// An authority, and a certificate that it has signed.
struct Certificates(TempDir);

impl Certificates {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let common = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2";
        for rest in [
            "-subj /CN=authority -keyout ca.key -out ca.crt",
            "-subj /CN=node -keyout node.key -out node.crt -CA ca.crt -CAkey ca.key \
             -addext basicConstraints=CA:FALSE",
        ] {
            let arguments = common.split(' ').chain(rest.split(' '));
            run(Command::new("openssl").current_dir(&folder).args(arguments)).success();
        }
        Self(folder)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    fn directives(&self) -> [String; 3] {
        [("cert", "node.crt"), ("key", "node.key"), ("ca-cert", "ca.crt")]
            .map(|(kind, name)| format!("tls-{kind}-file {}", self.path(name)))
    }

    fn secure(&self, spec: Spec, port: u16) -> Spec {
        self.directives().iter().fold(spec.with(&format!("tls-port {port}")), |spec, line| spec.with(line))
    }

    fn connect(&self, port: u16) -> Connection {
        Connection { client: connect_with(&self.directives(), port) }
    }

    /// As `redis-cli` and the cluster tool take them.
    fn options(&self) -> Vec<String> {
        let files = [("--cacert", "ca.crt"), ("--cert", "node.crt"), ("--key", "node.key")];
        files.iter().flat_map(|(option, name)| [option.to_string(), self.path(name)]).collect()
    }
}

fn connect_with(directives: &[String], port: u16) -> Client {
    let tls = Some(Connector::load(&Config::from_text(directives.join("\n").as_bytes()).unwrap()).unwrap());
    Client::connect(
        &format!("127.0.0.1:{port}"),
        &Options { tls, timeout: WAIT_TIMEOUT, ..Options::default() },
    )
    .unwrap()
}

fn is_served(directives: &[String], port: u16) -> bool {
    connect_with(directives, port).run(&request!["PING"]).is_ok()
}

#[test]
fn the_load_generator_sends_pipelines_and_large_values() {
    let (certificates, ports) = (Certificates::new(), Ports::reserve(2));
    for (shards, port) in [1, 4].into_iter().zip(ports.all()) {
        let _server = certificates.secure(Server::ringshard(shards), port).start();
        for size in [32, 200_000] {
            let load = format!("bench 127.0.0.1:{port} --fill -k 4 -d {size} -n 40 -c 2 -P 4 --spin 0");
            run(ringshard().args(load.split(' ')).args(certificates.options())).success();
            assert_eq!(certificates.connect(port).integer("STRLEN key:000000000003"), size);
        }
    }
}

#[test]
fn clients_get_pipelines_large_values_and_late_replies() {
    let (certificates, ports) = (Certificates::new(), Ports::reserve(2));
    for (shards, port) in [1, 4].into_iter().zip(ports.all()) {
        let server = certificates.secure(Server::ringshard(shards), port).start();
        let mut client = certificates.connect(port);
        let value: String = (0..400_000).map(|number| format!("{number},")).collect();
        client.check(request!["SET", "big", &value], "OK");
        assert!(client.text("GET big") == value);
        let counts = client.pipeline((0..3000).map(|number| format!("INCR k{}", number % 10)));
        assert!(counts.iter().zip(0..).all(|(count, number)| *count == Value::Integer(number / 10 + 1)));

        client.send("BLPOP list 0");
        server.run("RPUSH list x");
        client.expect("['list', 'x']");
        client.check("QUIT", "OK");
        client.expect_closed();

        let mut cli = tool("redis-cli");
        cli.arg("--tls").args(certificates.options()).args(["-p", &port.to_string(), "GET", "big"]);
        assert!(run(&mut cli).success().trim() == value);
    }
}

#[test]
fn only_trusted_certificates_are_let_in() {
    let (certificates, untrusted, ports) = (Certificates::new(), Certificates::new(), Ports::reserve(1));
    let port = ports.first();
    let server = certificates.secure(Server::ringshard(2), port).start();
    let ([cert, key, authority], [other_cert, other_key, other_authority]) =
        (certificates.directives(), untrusted.directives());
    let (anonymous, untrusted) = ([authority.clone()], [other_cert, other_key, authority]);
    assert!(!is_served(&anonymous, port) && !is_served(&untrusted, port));
    assert!(!is_served(&[cert, key, other_authority], port), "the client checks the server too");

    let mut admin = server.connect();
    admin.check("CONFIG SET tls-auth-clients optional", "OK");
    assert!(is_served(&anonymous, port) && !is_served(&untrusted, port));

    admin.check("CONFIG SET tls-protocols TLSv1.2", "OK");
    let only = |version: &str| [anonymous[0].clone(), format!("tls-protocols {version}")];
    assert!(is_served(&only("TLSv1.2"), port) && !is_served(&only("TLSv1.3"), port));
    admin.check("CONFIG SET tls-protocols TLSv1.3 tls-ciphersuites TLS_AES_128_GCM_SHA256", "OK");
    let only = |suite: &str| [anonymous[0].clone(), format!("tls-ciphersuites {suite}")];
    assert!(
        is_served(&only("TLS_AES_128_GCM_SHA256"), port) && !is_served(&only("TLS_AES_256_GCM_SHA384"), port)
    );

    // Plain text, half a handshake and silence: none is answered, and none leaves a connection behind.
    for bytes in [&b"PING\r\n"[..], b"\x16\x03\x01\x02\x00\x01", b""] {
        Connection::open(&format!("127.0.0.1:{port}")).send_bytes(bytes);
    }
    wait_until("the failed connections are gone", || admin.info("connected_clients") == "1");
}

#[test]
fn certificates_are_renewed_without_dropping_anyone() {
    let (old, new, ports) = (Certificates::new(), Certificates::new(), Ports::reserve(1));
    let _server = old.secure(Server::ringshard(2), ports.first()).start();
    let mut client = old.connect(ports.first());
    client
        .fails(format!("CONFIG SET tls-key-file {}", new.path("node.key")), "belongs to another certificate");
    old.connect(ports.first()).check("PING", "PONG");

    for name in ["node.crt", "node.key", "ca.crt"] {
        fs::copy(new.path(name), old.path(name)).unwrap();
    }
    client.check(format!("CONFIG SET tls-cert-file {}", old.path("node.crt")), "OK");
    new.connect(ports.first()).check("PING", "PONG");
    client.check("PING", "PONG");
}

#[test]
fn bad_settings_stop_start_up() {
    let (certificates, ports) = (Certificates::new(), Ports::reserve(1));
    let spec = certificates.secure(Server::ringshard(1), ports.first()).file("junk", "junk");
    for (directive, message) in [
        ("tls-cert-file ''", "needs both tls-cert-file and tls-key-file"),
        ("tls-cert-file junk", "cannot read a certificate from junk"),
        ("tls-key-file missing", "private key from missing"),
        ("tls-ca-cert-file ''", "needs tls-ca-cert-file"),
        ("tls-protocols TLSv1.1", "must allow TLSv1.2 or TLSv1.3"),
        ("tls-ciphers HIGH", "supports only the default"),
    ] {
        spec.clone().with(directive).spawn().finish().failure(message);
    }
}

#[test]
fn sentinels_reach_servers_and_each_other_over_tls() {
    let (certificates, ports) = (Certificates::new(), Ports::reserve(3));
    let master_port = ports.first();
    let _master = certificates.secure(Server::redis(), master_port).start();
    let file = format!("tls-replication yes\nsentinel monitor m 127.0.0.1 {master_port} 2\n");
    let sentinels = [(Kind::Ringshard(1), master_port + 1), (Kind::Redis, master_port + 2)]
        .map(|(kind, port)| certificates.secure(Spec::from(kind).sentinel(&file), port).start());
    // A sentinel that could not reach the other would never have an answer to its first PING.
    for (sentinel, other_port) in sentinels.iter().zip([master_port + 2, master_port + 1]) {
        wait_until("the other sentinel answers on its TLS port", || {
            sentinel.run("SENTINEL SENTINELS m").items().iter().any(|other| {
                let number = |name| other.get(name).and_then(Value::as_integer);
                number("port") == Some(other_port.into()) && number("last-ping-sent") == Some(0)
            })
        });
    }
}

#[test]
fn replication_runs_over_tls_in_both_directions() {
    let certificates = Certificates::new();
    for (master, replica) in
        [(Server::ringshard(4), Server::redis()), (Server::redis(), Server::ringshard(4))]
    {
        let ports = Ports::reserve(2);
        let master = certificates.secure(master, ports.first()).start();
        master.run("DEBUG POPULATE 5000");
        let replica = certificates.secure(replica, ports.first() + 1).with("tls-replication yes").start();
        crate::replication::follow(&replica, ports.first());
        crate::replication::wait_until_caught_up(&master, &replica);
        let replies =
            master.connect().pipeline([request!["SET", "big", "x".repeat(1 << 20)], request!["WAIT", 1, 0]]);
        assert_eq!(replies[1], Value::Integer(1));
        replica.connect().check("DBSIZE", "5001");
    }
}

#[test]
fn a_mixed_cluster_runs_on_tls_and_keeps_untrusted_nodes_off_the_bus() {
    let (certificates, untrusted, ports) = (Certificates::new(), Certificates::new(), Ports::reserve(4));
    let node = |certificates: &Certificates, spec: Spec, port| {
        let spec = certificates.secure(spec, port).with("tls-cluster yes").with("tls-replication yes");
        spec.with("cluster-enabled yes").start()
    };
    let kinds = [Server::ringshard(1), Server::ringshard(4), Server::redis()];
    let nodes: Vec<_> =
        kinds.into_iter().zip(ports.all()).map(|(spec, port)| node(&certificates, spec, port)).collect();
    let addresses: Vec<_> = ports.all().take(3).map(|port| format!("127.0.0.1:{port}")).collect();
    run(ringshard().args(["cluster", "create", "--yes"]).args(&addresses).args(certificates.options()))
        .success();

    // The key's slot, 6257, is the second node's. Each client is sent to the kind of port that it uses.
    certificates.connect(ports.first()).check("GET msg", &format!("-MOVED 6257 {}", addresses[1]));
    nodes[0].connect().check("GET msg", &format!("-MOVED 6257 {}", nodes[1].address()));

    // Both ways of moving data use the bus's certificates.
    nodes[1].run("MSET msg 1 {msg}2 2");
    nodes[0].run(request!["CLUSTER", "SETSLOT", 6257, "IMPORTING", nodes[1].id()]);
    nodes[1].run(request!["MIGRATE", "127.0.0.1", ports.first(), "msg", 0, 30_000, "COPY"]);
    nodes[0].run("CLUSTER SETSLOT 6257 STABLE");
    nodes[1].run(request!["CLUSTER", "MIGRATESLOTS", "SLOTSRANGE", 6257, 6257, "NODE", nodes[0].id()]);
    nodes[0].connect().eventually("MGET msg {msg}2", "['1', '2']");

    let outsider = node(&untrusted, Server::ringshard(1), ports.first() + 3);
    let known = |server: &Server| server.connect().text("CLUSTER NODES").lines().count();
    outsider.run("CONFIG SET cluster-node-timeout 1000");
    outsider.run(request!["CLUSTER", "MEET", "127.0.0.1", ports.first()]);
    wait_until("the untrusted node gives up", || known(&outsider) == 1);
    assert_eq!(known(&nodes[0]), 3);
}

#[test]
fn the_cores_ports_speak_tls_in_a_tls_cluster_and_a_tls_connection_moves_between_cores() {
    let (certificates, ports) = (Certificates::new(), Ports::reserve(1));
    let spec = certificates.secure(with_core_ports(4), ports.first()).with("tls-cluster yes");
    let cluster = Cluster::of([spec]);
    let core_ports = ports_of(&cluster[0]);
    let first_port = |slots: Value| slots.items()[0].items()[2].items()[1].as_integer().unwrap();
    assert_eq!(first_port(certificates.connect(core_ports[1] as u16).run("CLUSTER SLOTS")), core_ports[0]);
    assert_eq!(first_port(cluster[0].run("CLUSTER SLOTS")), i64::from(cluster[0].port));

    let mut client = certificates.connect(ports.first());
    let core = (client.integer("DEBUG SHARD-OF") + 1) % 4;
    count_until_on_core(&mut client, &key_on_core(&cluster[0], core, "key"), core);
}

#[test]
fn a_node_without_a_plain_port_opens_none_for_its_cores() {
    let (certificates, ports) = (Certificates::new(), Ports::reserve(1));
    let spec = certificates.secure(with_core_ports(1), ports.first()).with("cluster-enabled yes");
    spec.with("port 0").spawn().finish().failure("would open plain ports");
}
