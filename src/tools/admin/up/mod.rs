//! `cluster up`: a cluster of child processes on loopback, for trying things out.

mod folder;

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use super::arguments::Up;
use super::console::Console;
use super::error::{Error, Result, ensure, failure};
use super::network::{Network, Waiting};
use super::step::describe_slots;
use super::{execute, plan, signals};
use crate::cluster::BUS_PORT_OFFSET;
use crate::request;
use crate::runtime::net::bind_when_free;
use folder::Folder;

const TIMEOUT: Duration = Duration::from_secs(60);
/// Shorter than a server's default, so that a failover can be watched without waiting long.
const NODE_TIMEOUT_MS: &str = "5000";
const WATCH_INTERVAL: Duration = Duration::from_millis(100);
const LOG_TAIL_BYTES: u64 = 4096;

struct LocalNode {
    address: String,
    log: PathBuf,
    process: Child,
}

pub fn run(arguments: &Up, console: &mut Console) -> Result {
    let mut folder = Folder::open(arguments)?;
    folder.shape.ports().flat_map(|port| [port, port + BUS_PORT_OFFSET]).try_for_each(ensure_free)?;
    signals::catch_stop_requests();
    let mut network = Network::anonymous(TIMEOUT);
    network.options.password = password(arguments);
    let mut nodes = Vec::new();
    let result = start(arguments, &mut folder, &mut nodes, &mut network, console)
        .and_then(|()| watch(&mut nodes, console));
    let stopped = stop(nodes, &mut network);
    if !matches!(result, Err(Error::Interrupted)) {
        return result;
    }
    stopped?;
    console.say(format!("Stopped. The same command resumes the cluster from {}.", folder.path.display()));
    Ok(())
}

fn start(
    arguments: &Up,
    folder: &mut Folder,
    nodes: &mut Vec<LocalNode>,
    network: &mut Network,
    console: &Console,
) -> Result {
    let verb = if folder.is_created { "Resuming" } else { "Creating" };
    console.say(format!(
        "{verb} a cluster of {} nodes in {}",
        folder.shape.ports().len(),
        folder.path.display()
    ));
    for port in folder.shape.ports() {
        let node = LocalNode::spawn(port, &folder.path.join(port.to_string()), arguments);
        nodes.push(node.map_err(|error| failure!("cannot start the node on port {port}: {error}"))?);
    }
    nodes.iter_mut().try_for_each(|node| node.await_start(network))?;
    let addresses: Vec<_> = nodes.iter().map(|node| node.address.clone()).collect();
    if !folder.is_created {
        folder.save()?;
        let plan = plan::create(&addresses, folder.shape.replicas.into(), network)?;
        // A console for JSON that is never flushed says nothing.
        execute::execute(&plan, network, &mut Console::new(true))?;
        folder.is_created = true;
        folder.save()?;
    }
    for address in &addresses {
        let view = network.view(address)?;
        let was_removed = view.others.is_empty() && view.myself.slots.is_empty();
        match if was_removed { Ok(()) } else { execute::await_service(address, network) } {
            Err(Error::Failed(reason)) => {
                // The nodes must keep running, or nobody could mend the cluster.
                console.say(format!("warning: {reason}; see `ringshard cluster check {address}`"));
                break;
            }
            result => result?,
        }
    }
    introduce(nodes, folder.shape.port, network, console)
}

fn introduce(nodes: &[LocalNode], first_port: u16, network: &mut Network, console: &Console) -> Result {
    console.say("");
    for node in nodes {
        let view = network.view(&node.address)?;
        let role = match view.myself.master.and_then(|master| view.member(master)) {
            Some(master) => format!("replica of {}", master.peer.address),
            None => format!("master of {}", describe_slots(&view.myself.slots)),
        };
        console.say(format!("  {}  pid {:<7}  {role}", node.address, node.process.id()));
    }
    console.say("");
    console.say(format!("Try:  redis-cli -c -p {first_port} set greeting hello"));
    console.say("Ready. Ctrl-C stops the cluster.");
    Ok(())
}

/// Reports nodes that end, until a stop is requested. They stay down, so that the failover can be seen.
fn watch(nodes: &mut Vec<LocalNode>, console: &Console) -> Result {
    loop {
        signals::checkpoint()?;
        nodes.retain_mut(|node| {
            let Some(status) = node.ended() else { return true };
            console
                .say(format!("{} has ended ({status}); it returns with the next `cluster up`", node.address));
            false
        });
        ensure!(!nodes.is_empty(), "every node has ended");
        thread::sleep(WATCH_INTERVAL);
    }
}

/// Stops the replicas, then the masters, which thus have nobody to hand over to and keep their roles.
fn stop(nodes: Vec<LocalNode>, network: &mut Network) -> Result {
    let is_replica =
        |node: &LocalNode| network.view(&node.address).is_ok_and(|view| view.myself.master.is_some());
    let (replicas, masters): (Vec<_>, Vec<_>) = nodes.into_iter().partition(is_replica);
    let mut result = Ok(());
    for mut group in [replicas, masters] {
        group.iter_mut().for_each(|node| signals::terminate(&mut node.process));
        for node in &mut group {
            result = result.and(node.await_end());
        }
    }
    result
}

impl LocalNode {
    fn spawn(port: u16, folder: &Path, arguments: &Up) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let log = folder.join("log");
        let output = File::options().create(true).append(true).open(&log)?;
        let mut command = Command::new(env::current_exe()?);
        command.current_dir(folder).stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output);
        command.args(["--cluster-node-timeout", NODE_TIMEOUT_MS, "--shards", &arguments.shards.to_string()]);
        command.args(["--repl-diskless-sync-delay", "0"]).args(&arguments.directives);
        command.args(["--cluster-enabled", "yes", "--port", &port.to_string()]);
        let process = signals::spawn_supervised(&mut command)?;
        Ok(Self { address: format!("{}:{port}", Ipv4Addr::LOCALHOST), log, process })
    }

    fn await_start(&mut self, network: &mut Network) -> Result {
        network.wait("the nodes to start", |network| {
            if let Some(status) = self.ended() {
                return Err(failure!("{} did not start ({status}): {}", self.address, self.last_words()));
            }
            let info = network.ask(&self.address, &request!["INFO"])?;
            let is_this_child = info.info_field("process_id") == Some(&self.process.id().to_string());
            ensure!(is_this_child, "another server took {}; choose other ports with --port", self.address);
            Ok(if info.info_field("loading") == Some("1") { Waiting::Advancing } else { Waiting::Done })
        })
    }

    fn await_end(&mut self) -> Result {
        let since = Instant::now();
        while since.elapsed() < TIMEOUT {
            match self.ended() {
                // Without a code it was still starting, with no handler for the signal and nothing to save.
                Some(status) if status.code().is_none_or(|code| code == 0) => return Ok(()),
                Some(status) => {
                    return Err(failure!("{} ended with {status}: {}", self.address, self.last_words()));
                }
                None => thread::sleep(WATCH_INTERVAL / 10),
            }
        }
        Err(failure!("{} (pid {}) does not stop: {}", self.address, self.process.id(), self.last_words()))
    }

    fn ended(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    /// The last line of its log.
    fn last_words(&self) -> String {
        let mut tail = Vec::new();
        let read = File::open(&self.log).and_then(|mut log| {
            log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
            log.read_to_end(&mut tail)
        });
        let tail = String::from_utf8_lossy(&tail);
        let line = read.ok().and(tail.trim_end().lines().last()).unwrap_or("it logged nothing");
        format!("{line} (from {})", self.log.display())
    }
}

/// Checked first, since the tool would take another server on the port for its own node.
fn ensure_free(port: u16) -> Result {
    bind_when_free(|| TcpListener::bind((Ipv4Addr::LOCALHOST, port)))
        .map_err(|error| failure!("cannot use port {port} ({error}); free it, or choose another --port"))?;
    Ok(())
}

/// The password among the nodes' directives, which the tool needs too.
fn password(arguments: &Up) -> Option<String> {
    let pair = arguments.directives.windows(2).rfind(|pair| pair[0].eq_ignore_ascii_case("--requirepass"))?;
    pair[1].to_str().filter(|password| !password.is_empty()).map(String::from)
}
