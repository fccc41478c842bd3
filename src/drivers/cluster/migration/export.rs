//! The source's thread in an atomic migration: it sends the slots' snapshot and then their changes, holds their
//! commands for the last of those, and leaves the rest to the state machine.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::changes::Changes;
use super::connections;
use super::encode::{self, Commands, Sink};
use crate::client::{self, Client};
use crate::cluster::migration::slots_word;
use crate::drivers::cluster::bus;
use crate::drivers::cluster::hold::Holding;
use crate::drivers::cluster::jobs::{Job, State, unix_seconds};
use crate::drivers::persistence::snapshot::Snapshot;
use crate::engine::context::Node;
use crate::engine::state::hold::Hold;
use crate::engine::work::barrier;
use crate::engine::work::replication;
use crate::replication::dialect::Dialect;
use crate::replication::{LogReader, stream_check};
use crate::runtime;
use crate::store::DbIndex;

/// The target runs all that has arrived before it turns to other clients, so little is sent ahead of its replies.
const BATCHES_AHEAD: usize = 4;
/// After this many bytes the target's replicas and disk catch up, so that the import cannot overrun their buffers.
const SYNC_BYTES: usize = 16 << 20;
/// The slots are held once the target is no further behind than this, or after so many rounds of catching up.
const SMALL_BACKLOG_BYTES: usize = 64 * 1024;
const MAX_ROUNDS: usize = 32;
/// If the target is not ready this long after the slots were held, they are served again.
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const WATCH_PERIOD: Duration = Duration::from_millis(100);
/// The limit on the backlog if replicas have no `client-output-buffer-limit`.
const LARGEST_BACKLOG: u64 = 4 << 30;

type Outcome<T = ()> = Result<T, String>;

/// Call it on the control core, once the state machine has the record.
pub(super) fn start(node: &'static Node, job: Arc<Job>) {
    let for_thread = job.clone();
    let work = move || {
        if let Err(reason) = export(node, &for_thread) {
            for_thread.progress.lock().pause = None;
            bus::ask(node, move |bus| for_thread.abandon(node, &mut bus.cluster, &reason));
        }
    };
    let failure = crate::base::threads::spawn("migration", work).err();
    runtime::spawn(watch(node, job, failure.map(|error| format!("cannot start a thread: {error}"))));
}

/// Enforces the limits that the thread cannot look at while it waits for the target.
async fn watch(node: &'static Node, job: Arc<Job>, mut failure: Option<String>) {
    while failure.is_none() {
        runtime::sleep(WATCH_PERIOD).await;
        let limit = node.config().client_output_buffer_limit.replica.hard as u64;
        let is_far_behind = job.backlog(node) > if limit == 0 { LARGEST_BACKLOG } else { limit };
        let progress = job.progress.lock();
        if progress.is_stopped || progress.state == State::Given {
            return;
        } else if is_far_behind {
            failure =
                Some("more changes are waiting than client-output-buffer-limit allows a replica".into());
        } else if progress.pause.as_ref().is_some_and(|(_, since)| since.elapsed() > LONGEST_PAUSE) {
            failure = Some("the target was not ready in time while the slots were paused".into());
        }
    }
    let reason = failure.unwrap_or_default();
    bus::with(|bus| job.abandon(node, &mut bus.cluster, &reason));
}

fn export(node: &'static Node, job: &Arc<Job>) -> Outcome {
    let mut link = Link::open(node, job)?;
    let begin = ["BEGIN", job.id.as_str(), job.source.as_str(), &slots_word(&job.slots)];
    match (link.ask(&begin), node.commands.new_name(b"cluster")) {
        // The target may have the same `rename-command` line.
        (Err(refusal), Some(name)) if refusal.contains("ERR unknown command") => {
            link.cluster_command = name;
            link.ask(&begin)?;
        }
        (outcome, _) => outcome?,
    }

    let (mut snapshot, reader) = begin_snapshot(node, job);
    let changes = Changes::new(node, job.slots.clone(), reader);
    let mut export = Export { job, link, changes, snapshot_db: 0 };
    job.advance(State::Snapshotting);
    while let Some((db, entries)) = snapshot.next_batch() {
        export.select(db)?;
        encode::send_entries(&entries, &mut export)?;
    }
    drop(snapshot);
    export.select(0)?;

    job.advance(State::Replicating);
    for _ in 0..MAX_ROUNDS {
        export.send_changes()?;
        export.link.ask(&["SYNC", job.id.as_str()])?;
        export.collect_changes()?;
        if export.changes.found_bytes() <= SMALL_BACKLOG_BYTES {
            break;
        }
    }

    job.progress.lock().pause = Some((Holding::begin(node, Hold::Slots(job.slots.clone())), Instant::now()));
    job.advance(State::Paused);
    barrier::with_all_shards(node, |_, _| {});
    export.send_changes()?;
    export.link.ask(&["END", job.id.as_str()])?;
    let job = job.clone();
    bus::ask(node, move |bus| {
        bus.cluster.give_slots(job.id).map_err(|obstacle| obstacle.to_string())?;
        job.advance(State::Given);
        job.progress.lock().log_position = None;
        // From then on the topology holds the slots.
        bus.once_saved(move |saved| _ = job.progress.lock().pause.take_if(|_| saved.is_ok()));
        Ok(())
    })
}

/// The slots as they are at one instant, and the log from that instant on.
fn begin_snapshot(node: &'static Node, job: &Job) -> (Snapshot, LogReader) {
    loop {
        replication::start_logging(node);
        let (snapshot, reader) = Snapshot::begin(node, Some(job.slots.clone()), move |shard, _, _| {
            node.log.forget_selected();
            let reader = node.log.reader(node.log.end(), false, || {});
            // The log may have been dropped as unused during the wait for another snapshot. A reader keeps it.
            let is_logging = replication::keeps_logging(node) && shard.view.status.is_logging;
            reader.filter(|_| is_logging)
        });
        if let Some(reader) = reader {
            return (snapshot, reader);
        }
    }
}

struct Export<'a> {
    job: &'a Job,
    link: Link<'a>,
    changes: Changes,
    /// The database that the snapshot has last selected at the target.
    snapshot_db: DbIndex,
}

impl Export<'_> {
    fn select(&mut self, db: DbIndex) -> Outcome {
        if std::mem::replace(&mut self.snapshot_db, db) == db {
            return Ok(());
        }
        self.send(&[b"SELECT", db.to_string().as_bytes()])
    }

    /// Sorting the log out as it grows keeps only the changes to the migrating slots.
    fn collect_changes(&mut self) -> Outcome {
        self.changes.collect()?;
        let mut progress = self.job.progress.lock();
        progress.log_position = Some(self.changes.position()).filter(|_| !progress.is_stopped);
        progress.unsent_bytes = self.changes.found_bytes() as u64;
        Ok(())
    }

    fn send_changes(&mut self) -> Outcome {
        self.collect_changes()?;
        for batch in self.changes.take_batches() {
            self.link.flush()?;
            self.link.unsent = batch;
            self.collect_changes()?;
        }
        Ok(())
    }
}

impl Sink for Export<'_> {
    fn send(&mut self, words: &[&[u8]]) -> Outcome {
        self.link.unsent.add(words);
        if self.link.unsent.is_full() {
            self.link.flush()?;
            self.collect_changes()?;
        }
        Ok(())
    }
}

/// The connection to the target, on which any error reply ends the migration.
struct Link<'a> {
    job: &'a Job,
    client: Client,
    /// What the target calls `CLUSTER`.
    cluster_command: &'static [u8],
    unsent: Commands,
    /// For each batch that has been sent, how many replies are due.
    unanswered: VecDeque<usize>,
    bytes_since_sync: usize,
    /// Asked for once some data needs more than Ringshard 0.1 knows.
    dialect: Option<Dialect>,
}

impl Link<'_> {
    fn open<'a>(node: &Node, job: &'a Job) -> Outcome<Link<'a>> {
        let (config, topology) = (node.config(), node.published.routes.topology());
        let address = topology.and_then(|topology| Some(topology.member(job.target)?.address));
        let (ip, address) =
            address.and_then(|it| it.ip.zip(Some(it))).ok_or("the target has no known address")?;
        let (port, timeout) = (address.client_port(config.tls_cluster), config.repl_timeout);
        let unreachable = |error: client::Error| format!("cannot reach the target at {ip}:{port}: {error}");
        let socket = connections::connect(node, &ip.to_string(), port, timeout)
            .map_err(|it| unreachable(it.into()))?;
        let handle = socket.try_clone().map_err(|error| unreachable(error.into()))?;
        let client = connections::client_over(node, socket, timeout).map_err(unreachable)?;
        let mut progress = job.progress.lock();
        progress.socket = Some(handle).filter(|_| !progress.is_stopped);
        let mut unsent = Commands::default();
        if let Some(password) = &config.masterauth {
            let user = config.masteruser.as_deref().unwrap_or(b"default");
            unsent.add(&[b"AUTH", user, password]);
        }
        Ok(Link {
            job,
            client,
            cluster_command: b"CLUSTER",
            unsent,
            unanswered: VecDeque::new(),
            bytes_since_sync: 0,
            dialect: None,
        })
    }

    /// Sends a step of `CLUSTER SYNCSLOTS`, and waits until it and all before it are answered.
    fn ask(&mut self, words: &[&str]) -> Outcome {
        let step = words.iter().map(|word| word.as_bytes());
        self.unsent.add(&[self.cluster_command, b"SYNCSLOTS"].into_iter().chain(step).collect::<Vec<_>>());
        self.bytes_since_sync = 0;
        self.write()?;
        self.read_replies(0)
    }

    fn flush(&mut self) -> Outcome {
        if self.unsent.count == 0 {
            return Ok(());
        }
        self.bytes_since_sync += self.unsent.bytes.len();
        if self.bytes_since_sync >= SYNC_BYTES {
            return self.ask(&["SYNC", self.job.id.as_str()]);
        }
        self.read_replies(BATCHES_AHEAD - 1)?;
        self.write()
    }

    fn write(&mut self) -> Outcome {
        if self.job.is_stopped() {
            return Err("the migration has ended".into());
        }
        self.check_unsent()?;
        self.client.send_bytes(&self.unsent.bytes).map_err(lost)?;
        self.unanswered.push_back(std::mem::take(&mut self.unsent.count));
        self.unsent.bytes.clear();
        Ok(())
    }

    /// Fails with the name of a key that the target cannot hold.
    fn check_unsent(&mut self) -> Outcome {
        let dialect = self.dialect.unwrap_or(Dialect::OLDEST);
        match stream_check::first_obstacle(&self.unsent.bytes, dialect) {
            None => Ok(()),
            Some(obstacle) if self.dialect.is_some() => {
                Err(format!("the target cannot hold a key: {obstacle}"))
            }
            Some(_) => {
                self.read_replies(0)?;
                self.dialect = Some(Dialect::probe(&mut self.client).map_err(lost)?);
                self.check_unsent()
            }
        }
    }

    fn read_replies(&mut self, batches_left: usize) -> Outcome {
        while self.unanswered.len() > batches_left {
            for _ in 0..self.unanswered.pop_front().unwrap_or(0) {
                if let Some(error) = self.client.receive().map_err(lost)?.as_error() {
                    let needs_password = error.starts_with("NOAUTH") || error.contains("unauthenticated");
                    let lacks_database =
                        error.contains("DB index") || error.contains("SELECT is not allowed");
                    let advice = match (needs_password, lacks_database) {
                        (true, _) => " Set masterauth on the source.",
                        (_, true) => ". Raise cluster-databases on the target.",
                        _ => "",
                    };
                    return Err(format!(
                        "the target replied: {}{advice}",
                        error.replace(char::is_control, " ")
                    ));
                }
            }
            self.job.progress.lock().last_heard = unix_seconds();
        }
        Ok(())
    }
}

fn lost(error: client::Error) -> String {
    format!("lost the connection to the target: {error}")
}
