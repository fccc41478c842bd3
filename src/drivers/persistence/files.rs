//! Writing big files without waiting for the disk at each step.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;

use crate::base::durable::Replacement;
use crate::config::Config;

const SYNC_EVERY_BYTES: u64 = 4 << 20;

/// A sync of a file on a thread of its own.
pub(super) struct BackgroundSync(JoinHandle<io::Result<()>>);

impl BackgroundSync {
    pub fn start(file: &File) -> io::Result<BackgroundSync> {
        let file = file.try_clone()?;
        crate::base::threads::spawn("sync", move || file.sync_data()).map(BackgroundSync)
    }

    pub fn is_over(&self) -> bool {
        self.0.is_finished()
    }

    /// The kernel reports a failure to one sync only, so every outcome must be looked at.
    pub fn outcome(self) -> io::Result<()> {
        self.0.join().expect("a panic ends the process")
    }
}

/// The next content of a file.
pub(super) struct NewFile<'a> {
    replacement: Replacement,
    /// Whether to sync as it grows, which spares the disk one long burst at the end.
    is_synced_early: bool,
    is_unwanted: &'a dyn Fn() -> bool,
    len: u64,
    synced_len: u64,
    sync: Option<BackgroundSync>,
}

impl<'a> NewFile<'a> {
    pub fn create(
        path: &Path,
        is_synced_early: bool,
        is_unwanted: &'a dyn Fn() -> bool,
    ) -> io::Result<NewFile<'a>> {
        let replacement = Replacement::create(path)?;
        Ok(NewFile { replacement, is_synced_early, is_unwanted, len: 0, synced_len: 0, sync: None })
    }

    pub fn file(&self) -> &File {
        self.replacement.file()
    }

    /// See [`Replacement::rename`].
    pub fn rename(self) -> io::Result<PathBuf> {
        self.sync.map_or(Ok(()), BackgroundSync::outcome)?;
        self.replacement.rename()
    }
}

impl Write for NewFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if (self.is_unwanted)() {
            return Err(io::Error::other("it was called off"));
        }
        if let Some(sync) = self.sync.take_if(|sync| sync.is_over()) {
            sync.outcome()?;
        }
        if self.is_synced_early && self.sync.is_none() && self.len - self.synced_len >= SYNC_EVERY_BYTES {
            self.sync = Some(BackgroundSync::start(self.replacement.file())?);
            self.synced_len = self.len;
        }
        self.replacement.write(bytes).inspect(|&written| self.len += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Gives a file a second name, or copies it where the file system cannot do that.
pub(super) fn link_or_copy(from: &Path, to: &Path) -> io::Result<()> {
    let linked = fs::canonicalize(from).and_then(|from| fs::hard_link(from, to));
    linked.or_else(|_| fs::copy(from, to).and_then(|_| File::open(to)?.sync_all()))
}

/// Removes the unfinished replacements that processes which are gone have left in a folder.
pub(super) fn remove_leftovers(folder: &Path) {
    let is_running = |process: u32| Path::new("/proc").join(process.to_string()).exists();
    if !is_running(std::process::id()) {
        return;
    }
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        if Replacement::maker(&entry.file_name()).is_some_and(|process| !is_running(process)) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// An error's text, with the file that it is about.
pub(super) fn about(path: &Path, error: impl std::fmt::Display) -> String {
    format!("{}: {error}", path.display())
}

pub(super) fn snapshot_path(config: &Config) -> PathBuf {
    config.dir.join(&config.dbfilename)
}
