//! Ringshard, Valkey and Redis servers, each in a temporary folder and on a port of its own.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fs, io};

use ringshard::client::{Client, Options};
use tempfile::TempDir;

use super::{Connection, Finished, Ports, Process, Signal, ToRequest, Value, request};
use super::{ringshard, tool, wait_for, wait_until};

const CONFIG_FILE: &str = "server.conf";
const SMALL_DESCRIPTOR_LIMIT: libc::rlim_t = 256;
const CAP_SYS_RESOURCE: libc::c_ulong = 24;

/// Runs `test` with a new Ringshard server of one shard, then with one of four.
pub fn on_1_and_4_shards(test: impl Fn(Server)) {
    Server::ringshard(1).on_1_and_4_shards(test);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// With this many shards.
    Ringshard(usize),
    /// Valkey 9.1.
    Valkey,
    /// Redis 7.0.
    Redis,
    Redis82,
    Redis86,
}

/// How to start a server. Unless told otherwise it saves no snapshots, allows DEBUG and starts full syncs at once.
#[derive(Clone)]
pub struct Spec {
    pub kind: Kind,
    /// Each is a name and its values, for the command line.
    directives: Vec<Vec<String>>,
    files: Vec<(String, Vec<u8>)>,
    sentinel: bool,
    adjust: Option<Adjustment>,
}

type Adjustment = Arc<dyn Fn(&mut Command) + Send + Sync>;

impl From<Kind> for Spec {
    fn from(kind: Kind) -> Self {
        let spec = Self { kind, directives: Vec::new(), files: Vec::new(), sentinel: false, adjust: None };
        let spec = spec.with("save ''").with("enable-debug-command yes").with("repl-diskless-sync-delay 0");
        match kind {
            Kind::Ringshard(_) if env::var_os("RINGSHARD_SMALL_LIMITS").is_some() => spec.with_small_limits(),
            Kind::Ringshard(_) => spec,
            Kind::Redis | Kind::Redis82 | Kind::Redis86 => spec.with("bind 127.0.0.1"),
            Kind::Valkey => Self { kind, ..Kind::Redis.into() }.with("extended-redis-compatibility yes"),
        }
    }
}

impl Spec {
    /// Sets a directive, written as in a configuration file, in place of any earlier one of that name.
    pub fn with(self, directive: &str) -> Self {
        let words = directive.to_request().0.into_iter().map(|word| String::from_utf8(word).unwrap());
        let words: Vec<_> = words.collect();
        let mut spec = self.without(&words[0]);
        spec.directives.push(words);
        spec
    }

    pub fn without(mut self, name: &str) -> Self {
        self.directives.retain(|words| words[0] != name);
        self
    }

    /// The smallest ring, the fewest and smallest receive buffers, and a low limit on descriptors. Every Ringshard
    /// server starts out with these if `RINGSHARD_SMALL_LIMITS` is set.
    pub fn with_small_limits(self) -> Self {
        let limit_descriptors = || {
            let limit = libc::rlimit { rlim_cur: SMALL_DESCRIPTOR_LIMIT, rlim_max: SMALL_DESCRIPTOR_LIMIT };
            // SAFETY: the only pointer is to a live `rlimit`.
            let outcome = unsafe {
                // Root could otherwise raise the limit again. For other users this fails, and is not needed.
                libc::prctl(libc::PR_CAPBSET_DROP, CAP_SYS_RESOURCE);
                libc::setrlimit(libc::RLIMIT_NOFILE, &limit)
            };
            if outcome == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
        };
        let spec = self.with("ring-depth 8").with("ring-buffers 8").with("ring-buffer-size 512");
        // SAFETY: between fork and exec the closure only makes system calls.
        spec.adjust(move |command| _ = unsafe { command.pre_exec(limit_descriptors) })
    }

    /// Puts a file in the server's folder before its first start.
    pub fn file(mut self, name: &str, content: impl AsRef<[u8]>) -> Self {
        self.files.push((name.to_owned(), content.as_ref().to_vec()));
        self
    }

    /// Starts from a configuration file, `server.conf`. The command line overrides it.
    pub fn config(self, content: impl AsRef<[u8]>) -> Self {
        self.file(CONFIG_FILE, content)
    }

    /// Starts as a sentinel from this configuration file, which needs no `port`.
    pub fn sentinel(mut self, content: &str) -> Self {
        self.sentinel = true;
        self.directives.retain(|words| words[0] == "bind");
        self.config(content)
    }

    /// Changes the command before each start, for example its environment or its limits.
    pub fn adjust(mut self, adjust: impl Fn(&mut Command) + Send + Sync + 'static) -> Self {
        self.adjust = Some(Arc::new(adjust));
        self
    }

    /// Starts a server and waits until it has loaded its data.
    #[track_caller]
    pub fn start(&self) -> Server {
        let mut server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Starts a server without waiting for it. For one that must refuse to start: `.spawn().finish().failure("why")`.
    pub fn spawn(&self) -> Server {
        let folder = TempDir::with_prefix("ringshard-test-").unwrap();
        for (name, content) in &self.files {
            let path = folder.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
        }
        let ports = Ports::reserve(1);
        let process = Process::spawn(&mut self.command(folder.path(), ports.first()));
        Server { process, spec: self.clone(), port: ports.first(), ports, folder }
    }

    /// Runs `test` with a new Ringshard server of one shard, then with one of four.
    pub fn on_1_and_4_shards(&self, test: impl Fn(Server)) {
        for shards in [1, 4] {
            println!("with {shards} shard(s)");
            test(Self { kind: Kind::Ringshard(shards), ..self.clone() }.start());
        }
    }

    fn command(&self, folder: &Path, port: u16) -> Command {
        let mut command = match self.kind {
            Kind::Ringshard(_) => ringshard(),
            Kind::Valkey => tool("valkey-server"),
            Kind::Redis => tool("redis-server"),
            Kind::Redis82 => tool("redis-server-8.2"),
            Kind::Redis86 => tool("redis-server-8.6"),
        };
        command.current_dir(folder);
        if self.files.iter().any(|(name, _)| name == CONFIG_FILE) {
            command.arg(folder.join(CONFIG_FILE));
        }
        command.args(["--port", &port.to_string()]);
        for words in &self.directives {
            command.arg(format!("--{}", words[0])).args(&words[1..]);
        }
        if self.sentinel {
            command.arg("--sentinel");
        } else if let Kind::Ringshard(shards) = self.kind {
            command.args(["--shards", &shards.to_string()]);
        }
        if let Some(adjust) = &self.adjust {
            adjust(&mut command);
        }
        command
    }
}

/// A server process. Dropping it kills it and removes its folder.
pub struct Server {
    pub process: Process,
    /// Used again by [`Self::restart`].
    pub spec: Spec,
    pub port: u16,
    ports: Ports,
    folder: TempDir,
}

impl Server {
    pub fn ringshard(shards: usize) -> Spec {
        Kind::Ringshard(shards).into()
    }

    pub fn valkey() -> Spec {
        Kind::Valkey.into()
    }

    pub fn redis() -> Spec {
        Kind::Redis.into()
    }

    pub fn redis_8_2() -> Spec {
        Kind::Redis82.into()
    }

    pub fn redis_8_6() -> Spec {
        Kind::Redis86.into()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// A path in the server's working folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    #[track_caller]
    pub fn connect(&self) -> Connection {
        Connection::open(&self.address())
    }

    #[track_caller]
    pub fn connect_resp3(&self) -> Connection {
        let mut connection = self.connect();
        connection.run("HELLO 3");
        connection
    }

    /// [`Connection::call`] on a new connection.
    #[track_caller]
    pub fn call(&self, request: impl ToRequest) -> Value {
        self.connect().call(request)
    }

    /// [`Connection::run`] on a new connection.
    #[track_caller]
    pub fn run(&self, request: impl ToRequest) -> Value {
        self.connect().run(request)
    }

    /// [`Connection::info`] on a new connection.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        self.connect().info(field)
    }

    /// The node's id in its cluster.
    #[track_caller]
    pub fn id(&self) -> String {
        self.connect().text("CLUSTER MYID")
    }

    /// What the current process has logged.
    pub fn log(&self) -> String {
        self.process.output()
    }

    pub fn signal(&self, signal: Signal) {
        self.process.signal(signal);
    }

    /// Sends SIGKILL and waits for the process and its listeners to be gone.
    pub fn kill(&mut self) {
        self.process.kill();
        // The kernel tears down a dead process's rings, and the sockets they hold, in the background.
        wait_until("the port is released", || self.ports.are_free());
    }

    /// Sends SIGTERM and waits for the process to end.
    #[track_caller]
    pub fn terminate(&mut self) -> Finished {
        self.signal(Signal::Terminate);
        self.finish()
    }

    /// Waits for the process to end by itself.
    #[track_caller]
    pub fn finish(&mut self) -> Finished {
        self.process.finish()
    }

    /// Kills the process if it still runs, and starts another with the same folder and port.
    #[track_caller]
    pub fn restart(&mut self) {
        self.respawn();
        self.wait_until_ready();
    }

    /// Like [`Self::restart`], without waiting for the new process.
    #[track_caller]
    pub fn respawn(&mut self) {
        self.kill();
        self.process = Process::spawn(&mut self.spec.command(self.folder.path(), self.port));
    }

    /// Makes the next restart use a new port.
    pub fn change_port(&mut self) {
        self.ports = Ports::reserve(1);
        self.port = self.ports.first();
    }

    #[track_caller]
    pub fn wait_until_ready(&mut self) {
        let options = Options { timeout: Duration::from_secs(2), ..Options::default() };
        wait_for("the server answers", || {
            assert!(self.process.is_running(), "the server stopped while starting");
            let reply = Client::connect(&self.address(), &options).ok()?.call(&request!["PING"]).ok()?;
            (!reply.as_error().is_some_and(|message| message.starts_with("LOADING"))).then_some(())
        });
    }
}
