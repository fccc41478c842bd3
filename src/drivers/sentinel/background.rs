//! The work that would block the control core, on other threads: saving, name look-ups and scripts.

use std::ffi::OsStr;
use std::io;
use std::net::{IpAddr, ToSocketAddrs};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::time::Duration;

use super::file;
use crate::base::{threads, words};
use crate::engine::context::Node;
use crate::runtime::signals;
use crate::sentinel::{Event, JobId, ScriptOutcome, Words};

/// There are several resolver threads, so that one name whose servers do not answer does not hold up the others.
const RESOLVER_THREADS: usize = 4;
const SCRIPT_POLL_PERIOD: Duration = Duration::from_millis(20);

/// Hands the outcome of some work to the state machine, from any thread.
type Post = fn(&Node, Event);

pub(super) fn save(node: &'static Node, lines: Vec<Words>, post: Post) {
    let report =
        move |outcome: io::Result<()>| post(node, Event::Saved(outcome.map_err(|error| error.to_string())));
    if let Err(error) = threads::spawn("sentinel-save", move || report(file::save(node, &lines))) {
        report(Err(error));
    }
}

/// Looks up names on threads. Its queue is bounded by
/// the state machine's cache, which asks for each name once at a time.
pub(super) struct Resolver(async_channel::Sender<String>);

impl Resolver {
    pub fn start(node: &'static Node, post: Post) -> io::Result<Resolver> {
        let (sender, hosts) = async_channel::unbounded::<String>();
        for hosts in std::iter::repeat_n(hosts, RESOLVER_THREADS) {
            threads::spawn("resolver", move || {
                while let Ok(host) = hosts.recv_blocking() {
                    post(node, Event::Resolved { ip: look_up(&host), host });
                }
            })?;
        }
        Ok(Resolver(sender))
    }

    pub fn resolve(&self, host: String) {
        let _ = self.0.try_send(host);
    }
}

/// A host's lowest address, IPv4 first, so that answers given in rotation do not look like a move.
fn look_up(host: &str) -> Option<IpAddr> {
    (host, 0).to_socket_addrs().ok()?.map(|address| address.ip()).min()
}

/// Runs a notification or reconfiguration script on a thread. Dropping the result kills the script.
pub(super) fn run_script(node: &'static Node, job: JobId, argv: Words, post: Post) -> Sender<()> {
    let (keep_running, stop) = mpsc::channel();
    let report = move |outcome| post(node, Event::ScriptEnded { job, outcome });
    let started = threads::spawn("script", move || {
        report(match supervise(node, job, &argv, &stop, post) {
            Ok(status) => match status.signal() {
                Some(signal) => ScriptOutcome::Signalled(signal),
                None => ScriptOutcome::Exited(status.code().unwrap_or_default()),
            },
            Err(error) => {
                tracing::warn!("cannot run the script {}: {error}", words::quote_if_needed(&argv[0]));
                ScriptOutcome::NotStarted
            }
        });
    });
    if started.is_err() {
        report(ScriptOutcome::NotStarted);
    }
    keep_running
}

fn supervise(
    node: &Node,
    job: JobId,
    argv: &Words,
    stop: &Receiver<()>,
    post: Post,
) -> io::Result<ExitStatus> {
    // A bare name means the file that was checked at start-up, not one on the search path.
    let mut command = Command::new(Path::new(".").join(OsStr::from_bytes(&argv[0])));
    command.args(argv[1..].iter().map(|word| OsStr::from_bytes(word))).stdin(Stdio::null());
    signals::release_in_child(&mut command);
    let mut child = command.spawn()?;
    post(node, Event::ScriptStarted { job, pid: child.id() });
    while stop.recv_timeout(SCRIPT_POLL_PERIOD) == Err(RecvTimeoutError::Timeout) {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
    }
    child.kill()?;
    child.wait()
}
