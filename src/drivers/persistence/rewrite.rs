//! Writes a new base for the append-only log, on a thread of its own.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{self, Receiver};

use super::files::{NewFile, about};
use super::fingerprint::Fingerprint;
use super::increment::Cut;
use super::snapshot::Snapshot;
use crate::base::durable;
use crate::engine::context::Node;
use crate::persistence::aof::AofFile;

pub(super) struct Rewrite {
    pub base: AofFile,
    pub news: Receiver<News>,
    /// Why its base is not to be used: `Some(None)` if that is nobody's fault.
    pub dropped: Option<Option<String>>,
    is_unwanted: Arc<AtomicBool>,
}

pub(super) enum News {
    /// The base holds what is before this place. It is sent before anything after it can be read from the log.
    Instant(Cut),
    Written(Result<Fingerprint, String>),
}

impl Rewrite {
    /// Starts the thread. It sends [`News::Instant`] only if the new base `is_continued` by an incremental file.
    pub fn start(
        node: &'static Node,
        base: AofFile,
        path: PathBuf,
        is_continued: bool,
    ) -> Result<Rewrite, String> {
        let (report, news) = mpsc::channel();
        let is_unwanted = Arc::new(AtomicBool::new(false));
        let (flag, report_instant) = (is_unwanted.clone(), report.clone());
        let at_instant = move || {
            if is_continued {
                let _ = report_instant.send(News::Instant(Cut::here(node)));
                node.persistence.wake();
            }
        };
        let write = move || {
            let is_unwanted = || flag.load(SeqCst) || node.persistence.is_stopping();
            let _ = report.send(News::Written(write_base(node, &path, &is_unwanted, at_instant)));
            node.persistence.wake();
        };
        crate::base::threads::spawn("rewrite", write)
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        Ok(Rewrite { base, news, dropped: None, is_unwanted })
    }

    /// Stops the rewrite early. It still ends with [`News::Written`].
    pub fn call_off(&mut self, failure: Option<String>) {
        self.is_unwanted.store(true, SeqCst);
        self.dropped.get_or_insert(failure);
    }
}

/// The name's ending says whether it is to be a snapshot or commands.
pub(super) fn write_base(
    node: &'static Node,
    path: &Path,
    is_unwanted: &dyn Fn() -> bool,
    at_instant: impl FnOnce() + Send + 'static,
) -> Result<Fingerprint, String> {
    let is_synced_early = node.config().aof_rewrite_incremental_fsync;
    let written = NewFile::create(path, is_synced_early, is_unwanted).and_then(|mut file| {
        let (snapshot, ()) = Snapshot::begin(node, None, |_, _, header| {
            header.add("aof-base", 1);
            at_instant();
        });
        if path.extension().is_some_and(|ending| ending == "rdb") {
            snapshot.write(&mut file)?;
        } else {
            snapshot.write_commands(&mut file)?;
        }
        durable::sync_parent(&file.rename()?)?;
        Fingerprint::of_part(path)
    });
    written.map_err(|error| about(path, error))
}
