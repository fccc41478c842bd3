//! Marks files that no longer lead up to the present data, as after a full sync, until they are replaced.
//!
//! Such a file may be of any age, of another history, or of another shard. A node that restarts from it must not
//! take its offset, or `appendfsync always`, to mean that it has what its replicas have.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::files::about;
use crate::base::durable;

pub(super) static MARKERS: Markers = Markers { failed: Mutex::new(Vec::new()) };

pub(super) struct Markers {
    /// The changes that the disk has refused: each file, and whether it is to be marked.
    failed: Mutex<Vec<(PathBuf, bool)>>,
}

impl Markers {
    /// Says whether the file counts as marked now. One that does not exist needs no mark.
    pub fn mark(&self, file: &Path) -> bool {
        let is_needed = file.exists();
        self.change(file, is_needed);
        is_needed
    }

    pub fn unmark(&self, file: &Path) {
        self.change(file, false);
    }

    /// Makes the changes that failed before, unless another is being made.
    pub fn retry(&self) {
        if let Some(mut failed) = self.failed.try_lock() {
            failed.retain(|(file, is_wanted)| set_marker(file, *is_wanted).is_err());
        }
    }

    fn change(&self, file: &Path, is_wanted: bool) {
        let mut failed = self.failed.lock();
        let had_failed = failed.extract_if(.., |(other, _)| other == file).count() > 0;
        if (is_wanted || had_failed || is_marked(file))
            && let Err(error) = set_marker(file, is_wanted)
        {
            let verb = if is_wanted { "create" } else { "remove" };
            tracing::warn!("cannot {verb} {}; trying again", about(&marker(file), error));
            failed.push((file.to_owned(), is_wanted));
        }
    }
}

pub(super) fn is_marked(file: &Path) -> bool {
    marker(file).exists()
}

fn set_marker(file: &Path, is_wanted: bool) -> io::Result<()> {
    match if is_wanted { File::create(marker(file)).map(drop) } else { fs::remove_file(marker(file)) } {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
        _ => durable::sync_parent(file),
    }
}

fn marker(file: &Path) -> PathBuf {
    file.with_added_extension("outdated")
}
