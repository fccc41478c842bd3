//! nodes.conf on disk: locked against a second node, and replaced on a thread of its own.

mod journal;

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use self::journal::Journal;
use crate::base::durable::{self, Replacement};
use crate::cluster::SavedState;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// This many saves in a row, with no pause of [`BURST_GAP`] between them, send the following ones to the journal.
const BURST_SAVES: usize = 16;
const BURST_GAP: Duration = Duration::from_millis(100);
/// How far nodes.conf may fall behind the journal during a burst.
const LONGEST_LAG: Duration = Duration::from_secs(1);

pub(super) struct NodesFile {
    path: PathBuf,
    /// The file that has the name now. Each replacement is locked before it takes the name.
    locked: File,
    /// The checksum of the file's content, unless a failed replacement has left that in doubt.
    checksum: Option<u64>,
    replaced_at: Instant,
    journal: Option<Journal>,
    /// The latest state, while only the journal has it.
    journaled: Option<String>,
}

impl NodesFile {
    /// Locks the file, creating it if need be, and reads it. An empty file holds no state.
    pub fn open(path: &Path) -> Result<(NodesFile, Option<SavedState>), String> {
        let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
        let name = path.display();
        let mut bytes = Vec::new();
        let locked = open_locked(&path).and_then(|mut file| file.read_to_end(&mut bytes).map(|_| file));
        let locked = locked.map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => {
                format!("another node is using {name}; give each node its own --dir or --cluster-config-file")
            }
            _ => format!("cannot open {name}: {error}; check --dir and --cluster-config-file"),
        })?;
        if !bytes.is_empty() {
            let journal = journal::path_for(&path);
            let newer = journal::read(&journal, journal::checksum(&bytes))
                .map_err(|error| format!("cannot read {}: {error}", journal.display()))?;
            bytes = newer.map_or(bytes, String::into_bytes);
        }
        let saved = (!bytes.is_empty()).then(|| SavedState::parse(&String::from_utf8_lossy(&bytes)));
        let saved = saved.transpose().map_err(|error| {
            format!("{name} is damaged: {error}; repair it, or remove it to start as a new node")
        })?;
        Ok((
            NodesFile {
                path,
                locked,
                checksum: None,
                replaced_at: Instant::now(),
                journal: None,
                journaled: None,
            },
            saved,
        ))
    }

    /// Leaves the state in nodes.conf alone.
    pub fn replace(&mut self, text: &str) -> Result<(), String> {
        self.journal = None;
        self.write(text)?;
        self.remove_journal()
    }

    fn remove_journal(&self) -> Result<(), String> {
        let journal = journal::path_for(&self.path);
        match fs::remove_file(&journal).and_then(|()| durable::sync_parent(&journal)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(format!("cannot remove {}: {error}", journal.display()))
            }
            _ => Ok(()),
        }
    }

    /// Says whether the journal has taken the state. If not, it must be [replaced](NodesFile::replace).
    fn append(&mut self, text: &str) -> bool {
        let Some(base) = self.checksum else { return false };
        if self.journal.is_none() {
            self.journal = Journal::create(&journal::path_for(&self.path), text.len()).ok();
        }
        let is_saved = self.journal.as_mut().is_some_and(|journal| journal.write(base, text).is_ok());
        if is_saved {
            self.journaled = Some(text.to_owned());
        }
        is_saved
    }

    /// Brings nodes.conf up to date with the journal. After a failure the two still hold the state between them.
    fn catch_up(&mut self, ends_burst: bool) {
        let outcome = match self.journaled.clone() {
            Some(text) if ends_burst => self.replace(&text),
            Some(text) => self.write(&text),
            None if ends_burst && self.journal.take().is_some() => self.remove_journal(),
            None => Ok(()),
        };
        if let Err(reason) = outcome {
            tracing::warn!("{reason}; the journal beside it has the latest state");
        }
    }

    fn write(&mut self, text: &str) -> Result<(), String> {
        (self.checksum, self.replaced_at) = (None, Instant::now());
        let mut replace = || {
            let mut replacement = Replacement::create(&self.path)?;
            replacement.write_all(text.as_bytes())?;
            let locked = replacement.file().try_clone()?;
            lock(&locked)?;
            let path = replacement.rename()?;
            self.locked = locked;
            durable::sync_parent(&path)
        };
        replace().map_err(|error| format!("cannot write {}: {error}", self.path.display()))?;
        (self.checksum, self.journaled) = (Some(journal::checksum(text.as_bytes())), None);
        Ok(())
    }
}

fn open_locked(path: &Path) -> io::Result<File> {
    let file = File::options().read(true).append(true).create(true).open(path)?;
    lock(&file)?;
    // The file's owner may have replaced it between the opening and the locking.
    if fs::metadata(path)?.ino() != file.metadata()?.ino() {
        return Err(ErrorKind::WouldBlock.into());
    }
    Ok(file)
}

/// Takes an `flock`, as Redis does. Fails with `WouldBlock` if another process has it.
fn lock(file: &File) -> io::Result<()> {
    Ok(file.try_lock()?)
}

/// Saves without holding up heartbeats. The state machine asks for one save at a time.
pub(super) struct Saver(mpsc::Sender<Job>);

enum Job {
    Save(String),
    /// The sender is dropped when nodes.conf has the latest state.
    EndBurst(mpsc::Sender<()>),
}

impl Saver {
    /// `report` is told of each save, and of each failed attempt at one, on the saver's thread.
    pub fn start(
        file: NodesFile,
        report: impl Fn(Result<(), String>) + Send + 'static,
    ) -> Result<Saver, String> {
        let (jobs, to_do) = mpsc::channel();
        crate::base::threads::spawn("nodes-conf", move || save_all(file, &to_do, &report))
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        Ok(Saver(jobs))
    }

    pub fn save(&self, text: String) {
        self.send(Job::Save(text));
    }

    /// Drops `done` when nodes.conf needs no journal, so that Redis, Valkey and older releases can start from it.
    pub fn end_burst(&self, done: mpsc::Sender<()>) {
        self.send(Job::EndBurst(done));
    }

    fn send(&self, job: Job) {
        self.0.send(job).expect("the saver runs as long as the process");
    }
}

fn save_all(mut file: NodesFile, jobs: &mpsc::Receiver<Job>, report: &dyn Fn(Result<(), String>)) {
    let mut saves_in_a_row = 0;
    loop {
        let job = match saves_in_a_row {
            0 => match jobs.recv() {
                Ok(job) => Some(job),
                Err(_) => return,
            },
            _ => jobs.recv_timeout(BURST_GAP).ok(),
        };
        match job {
            Some(Job::Save(text)) => {
                saves_in_a_row += 1;
                if saves_in_a_row <= BURST_SAVES || !file.append(&text) {
                    replace_until_done(&mut file, &text, report);
                }
                report(Ok(()));
                if file.replaced_at.elapsed() >= LONGEST_LAG {
                    file.catch_up(false);
                }
            }
            Some(Job::EndBurst(done)) => {
                saves_in_a_row = 0;
                file.catch_up(true);
                drop(done);
            }
            None => {
                saves_in_a_row = 0;
                file.catch_up(true);
            }
        }
    }
}

/// Meanwhile the node does nothing that it would have to remember, such as voting.
fn replace_until_done(file: &mut NodesFile, text: &str, report: &dyn Fn(Result<(), String>)) {
    while let Err(reason) = file.replace(text) {
        tracing::warn!("{reason}; trying again in a second");
        report(Err(reason));
        std::thread::sleep(RETRY_INTERVAL);
    }
}
