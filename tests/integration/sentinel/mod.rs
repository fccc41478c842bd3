//! Sentinel mode on real processes: Ringshard, Redis and Valkey, as servers and as sentinels.

mod commands;
mod failover;
mod restart;
mod restore;
mod setup;

use crate::support::*;

/// Only a test that asks for it sees a failure, however loaded the machine is.
const NEVER_DOWN: u32 = 80_000;
const RINGSHARD: Kind = Kind::Ringshard(1);

/// The first server starts as the master, which the sentinels call `m`.
struct Deployment {
    servers: Vec<Server>,
    sentinels: Vec<Server>,
}

impl Deployment {
    fn start(servers: &[Kind], sentinels: &[Kind]) -> Self {
        let mut deployment =
            Self::unwatched(servers.iter().map(|&kind| Spec::from(kind).config("# Mine.\n")));
        deployment.watch(sentinels, "");
        deployment
    }

    fn unwatched(specs: impl IntoIterator<Item = Spec>) -> Self {
        let servers: Vec<Server> = specs.into_iter().map(|spec| spec.start()).collect();
        for replica in &servers[1..] {
            replica.run(format!("REPLICAOF 127.0.0.1 {}", servers[0].port));
        }
        Self::replicating(servers)
    }

    /// For servers that have been told to replicate from the first.
    fn replicating(servers: Vec<Server>) -> Self {
        servers[1..].iter().for_each(|replica| {
            await_online(&mut servers[0].connect(), &mut replica.connect(), replica.port)
        });
        Self { servers, sentinels: Vec::new() }
    }

    /// Starts sentinels with `extra` in their files, and waits until they know everybody.
    fn watch(&mut self, kinds: &[Kind], extra: &str) {
        let file = format!("{}{extra}", monitor_lines(self.servers[0].port, kinds.len() / 2 + 1));
        self.sentinels = kinds.iter().map(|&kind| Spec::from(kind).sentinel(&file).start()).collect();
        self.tell_sentinels("SENTINEL DEBUG tilt-trigger 80000 publish-period 500 info-period 1000");
        self.await_acquaintance();
    }

    fn await_acquaintance(&self) {
        for sentinel in &self.sentinels {
            await_connected(&mut sentinel.connect(), "SENTINELS", self.sentinels.len() - 1);
            await_connected(&mut sentinel.connect(), "REPLICAS", self.servers.len() - 1);
        }
    }

    fn tell_sentinels(&self, command: &str) {
        self.sentinels.iter().for_each(|sentinel| drop(sentinel.run(command)));
    }

    fn await_replication(&self, replica: usize, master: usize) {
        let port = self.servers[master].port.to_string();
        wait_until(&format!("server {replica} replicates from server {master}"), || {
            let info = ask(&self.servers[replica], "INFO");
            info.info_field("master_port") == Some(&port)
                && info.info_field("master_link_status") == Some("up")
        });
    }

    /// Waits until all sentinels name the same master, other than `old`, and returns it.
    fn await_new_master(&self, old: usize) -> usize {
        wait_for("the sentinels agree on a new master", || {
            let mut ports = self.sentinels.iter().map(|sentinel| master_field(sentinel, "port"));
            let port = ports.next().filter(|first| ports.all(|port| port == *first))?;
            self.servers
                .iter()
                .position(|server| server.port.to_string() == port)
                .filter(|&master| master != old)
        })
    }

    /// Lets the sentinels notice that `old` is down, and returns the master they replace it with.
    fn await_failover(&self, old: usize) -> usize {
        self.tell_sentinels("SENTINEL SET m down-after-milliseconds 2000");
        let master = self.await_new_master(old);
        self.tell_sentinels(&format!("SENTINEL SET m down-after-milliseconds {NEVER_DOWN}"));
        master
    }

    /// Writes a key and waits until all replicas have it.
    fn write_everywhere(&self, master: usize, key: &str) {
        assert_eq!(ask(&self.servers[master], request!["SET", key, "kept"]).to_string(), "OK");
        for server in &self.servers {
            wait_until("the key has arrived", || ask(server, request!["GET", key]) == Value::bulk("kept"));
        }
    }
}

/// A server's reply. Each sentinel that gives it a role cuts off its clients, and then this connects again.
#[track_caller]
fn ask(server: &Server, request: impl ToRequest) -> Value {
    wait_for("the server answers", || server.connect().client.call(&request.to_request()).ok())
}

/// A sentinel asks for a hand-over only to a replica that it has seen online in the master's report.
fn await_online(master: &mut Connection, replica: &mut Connection, replica_port: u16) {
    wait_until("the link is up", || replica.info("master_link_status") == "up");
    master.wait_until_online(replica_port);
}

fn monitor_lines(port: u16, quorum: usize) -> String {
    format!(
        "sentinel monitor m 127.0.0.1 {port} {quorum}\nsentinel down-after-milliseconds m {NEVER_DOWN}\n\
         sentinel failover-timeout m 10000\n"
    )
}

fn field(entry: &Value, name: &str) -> String {
    entry.get(name).and_then(Value::as_str).unwrap_or_default().to_owned()
}

fn master_field(sentinel: &Server, name: &str) -> String {
    field(&sentinel.run("SENTINEL MASTER m"), name)
}

/// Waits until `SENTINEL REPLICAS` or `SENTINELS` lists `count` entries that have answered and have no fault.
fn await_connected(sentinel: &mut Connection, subcommand: &str, count: usize) {
    wait_until(&format!("SENTINEL {subcommand} lists {count} in good order"), || {
        let listed = sentinel.run(format!("SENTINEL {subcommand} m"));
        let is_well = |entry: &Value| {
            !field(entry, "runid").is_empty()
                && !field(entry, "flags").contains(',')
                && field(entry, "master-link-status") != "err"
        };
        listed.items().len() == count && listed.items().iter().all(is_well)
    });
}

fn file_text(server: &Server, name: &str) -> String {
    std::fs::read_to_string(server.path(name)).unwrap_or_default()
}

/// A subscription to all of a sentinel's events.
struct Events(Connection);

impl Events {
    fn of(sentinel: &Server) -> Self {
        let mut connection = sentinel.connect();
        connection.run("PSUBSCRIBE *");
        Self(connection)
    }

    /// Skips to the next event on `channel`, and returns its message.
    #[track_caller]
    fn next(&mut self, channel: &str) -> String {
        loop {
            let event = self.0.receive();
            if event.items()[2].as_str() == Some(channel) {
                return event.items()[3].as_str().unwrap().to_owned();
            }
        }
    }
}
