//! Marks files that no longer lead up to the present data, as after a full sync, until they are replaced.
//!
//! Such a file may be of any age, of another history, or of another shard. A node that restarts from it must not
//! take its offset, or `appendfsync always`, to mean that it has what its replicas have.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::files::about;
use crate::durable;

/// Says whether the file is marked now. One that does not exist needs no mark.
pub(super) fn mark(file: &Path) -> bool {
    let is_needed = file.exists();
    if is_needed && let Err(error) = File::create(marker(file)).and_then(|_| durable::sync_parent(file)) {
        tracing::warn!("cannot create {}", about(&marker(file), error));
    }
    is_needed
}

pub(super) fn unmark(file: &Path) {
    match fs::remove_file(marker(file)).and_then(|()| durable::sync_parent(file)) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            tracing::warn!("cannot remove {}", about(&marker(file), error));
        }
        _ => {}
    }
}

pub(super) fn is_marked(file: &Path) -> bool {
    marker(file).exists()
}

fn marker(file: &Path) -> PathBuf {
    file.with_added_extension("outdated")
}
