//! nodes.conf on disk: locked against a second node, and replaced on a thread of its own.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use crate::cluster::{Event, SavedState};
use crate::durable::{self, Replacement};
use crate::node::Node;

const RETRY_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct NodesFile {
    path: PathBuf,
    /// The file that has the name now. Each replacement is locked before it takes the name.
    locked: File,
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
        let saved = (!bytes.is_empty()).then(|| SavedState::parse(&String::from_utf8_lossy(&bytes)));
        let saved = saved.transpose().map_err(|error| {
            format!("{name} is damaged: {error}; repair it, or remove it to start as a new node")
        })?;
        Ok((NodesFile { path, locked }, saved))
    }

    pub fn replace(&mut self, text: &str) -> Result<(), String> {
        let mut replace = || {
            let mut replacement = Replacement::create(&self.path)?;
            replacement.write_all(text.as_bytes())?;
            let locked = replacement.file().try_clone()?;
            lock(&locked)?;
            let path = replacement.rename()?;
            self.locked = locked;
            durable::sync_parent(&path)
        };
        replace().map_err(|error| format!("cannot write {}: {error}", self.path.display()))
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

/// The same kind of lock as Redis takes.
fn lock(file: &File) -> io::Result<()> {
    // SAFETY: the call takes no pointers, and the descriptor is open.
    match unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Saves without holding up heartbeats. The state machine asks for one save at a time.
pub(super) struct Saver(mpsc::Sender<String>);

impl Saver {
    pub fn start(node: &'static Node, mut file: NodesFile) -> Result<Saver, String> {
        let (texts, to_save) = mpsc::channel::<String>();
        let save_all = move || {
            for text in to_save {
                // Meanwhile the node does nothing that it would have to remember, such as voting.
                while let Err(reason) = file.replace(&text) {
                    tracing::warn!("{reason}; trying again in a second");
                    node.on_control(move |control| {
                        control.with_bus(|bus| bus.report_failed_save(&reason));
                    });
                    std::thread::sleep(RETRY_INTERVAL);
                }
                node.on_control(|control| control.tell_bus(Event::Saved));
            }
        };
        crate::threads::spawn("nodes-conf", save_all)
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        Ok(Saver(texts))
    }

    pub fn save(&self, text: String) {
        self.0.send(text).expect("the saver runs as long as the process");
    }
}
