//! Keeps the files that a node started from when their data gives way to another node's.

use std::path::{Path, PathBuf};
use std::{fs, io};

use parking_lot::Mutex;

use super::files::{about, link_or_copy};
use super::folder::Folder;
use crate::base::durable;
use crate::engine::context::Node;
use crate::engine::work::replication;
use crate::runtime::clock;

/// Older copies are deleted, so that restarts do not fill the disk.
const KEPT_COPIES: usize = 3;

pub(super) static DISPLACED: Displaced = Displaced(Mutex::new(None));

/// The loaded files, for as long as they would have to be kept if the node became a replica.
pub(super) struct Displaced(Mutex<Option<Loaded>>);

struct Loaded {
    files: Files,
    /// An operator's data is kept even if the node has saved it again since.
    is_restored: bool,
    has_failed: bool,
}

pub(super) enum Files {
    Snapshot(PathBuf),
    Log(Folder),
}

impl Files {
    pub fn path(&self) -> &Path {
        match self {
            Files::Snapshot(path) => path,
            Files::Log(folder) => &folder.path,
        }
    }
}

impl Displaced {
    pub fn watch(&self, files: Files, is_restored: bool) {
        *self.0.lock() = Some(Loaded { files, is_restored, has_failed: false });
    }

    /// Keeps the files if the node has become a replica, and forgets them once it has a replica of its own.
    pub fn follow_role(&self, node: &Node) {
        let Some(mut watched) = self.0.try_lock() else { return };
        let Some(loaded) = watched.as_mut().filter(|loaded| !loaded.has_failed) else { return };
        if !node.status().is_replica {
            watched.take_if(|_| replication::has_online_replica(node));
        } else if let Err(error) = keep(&loaded.files) {
            tracing::warn!("{error}");
            loaded.has_failed = true;
        } else {
            *watched = None;
        }
    }

    /// Must succeed before the snapshot, or the log's folder, at `path` gets new content.
    pub fn before_replacing(&self, node: &Node, path: &Path) -> io::Result<()> {
        let mut watched = self.0.lock();
        let Some(loaded) = watched.as_ref().filter(|loaded| loaded.files.path() == path) else {
            return Ok(());
        };
        let gives_way = node.status().is_replica;
        if gives_way {
            keep(&loaded.files)?;
        }
        watched.take_if(|loaded| gives_way || !loaded.is_restored);
        Ok(())
    }
}

fn keep(files: &Files) -> io::Result<()> {
    let path = files.path();
    let copy = path.with_added_extension(format!("displaced-{}", clock::unix_ms()));
    if !path.exists() {
        return Ok(());
    }
    let copied = match files {
        Files::Snapshot(path) => link_or_copy(path, &copy),
        Files::Log(folder) => copy_log(folder, &copy),
    };
    if let Err(error) = copied.and_then(|()| durable::sync_parent(&copy)) {
        let _ = remove(&copy);
        return Err(io::Error::other(format!("cannot keep the displaced data as {}", about(&copy, error))));
    }
    tracing::warn!(
        "the data loaded from {} gives way to the master's; it is kept as {}",
        path.display(),
        copy.display()
    );
    remove_old_copies(&copy);
    Ok(())
}

fn copy_log(folder: &Folder, copy: &Path) -> io::Result<()> {
    let manifest = folder.read_manifest().map_err(io::Error::other)?.unwrap_or_default();
    fs::create_dir(copy)?;
    for file in manifest.files() {
        link_or_copy(&folder.path_of(file), &copy.join(&file.name))?;
    }
    let name = folder.manifest_path().file_name().unwrap_or_default().to_owned();
    durable::replace_file(&copy.join(name), manifest.to_string().as_bytes())
}

fn remove_old_copies(newest: &Path) {
    let time_of = |path: &Path| {
        let time = path.extension()?.to_str()?.strip_prefix("displaced-")?.parse::<u64>().ok();
        time.filter(|_| path.file_stem() == newest.file_stem() && path != newest)
    };
    let entries =
        newest.parent().and_then(|parent| fs::read_dir(parent).ok()).into_iter().flatten().flatten();
    let mut older: Vec<_> =
        entries.filter_map(|entry| Some((time_of(&entry.path())?, entry.path()))).collect();
    older.sort();
    for (_, path) in older.iter().rev().skip(KEPT_COPIES - 1) {
        match remove(path) {
            Ok(()) => {
                tracing::info!("deleted {}, as only {KEPT_COPIES} such copies are kept", path.display())
            }
            Err(error) => tracing::warn!("cannot delete {}", about(path, error)),
        }
    }
}

fn remove(path: &Path) -> io::Result<()> {
    if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
}
