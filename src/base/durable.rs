//! Replacing a file so that a crash leaves either the old content or the new, never a mixture.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

/// Replaces the file at `path`, or creates it. Blocks until the change is on disk.
pub fn replace_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let mut replacement = Replacement::create(path)?;
    replacement.write_all(bytes)?;
    replacement.commit()
}

/// Makes the creation, renaming or removal of `path` durable, by syncing its directory.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    match File::open(parent.unwrap_or(Path::new(".")))?.sync_all() {
        // Some file systems cannot sync a directory, which says nothing about the disk.
        Err(error) if matches!(error.raw_os_error(), Some(libc::EINVAL | libc::EBADF | libc::ENOTSUP)) => {
            Ok(())
        }
        synced => synced,
    }
}

/// Removes a file, if there is one. Blocks until the change is on disk.
pub(crate) fn remove_file(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| sync_parent(path)),
    }
}

/// The next content of a file, written (unbuffered) beside it. Dropping it leaves the file as it was.
#[derive(Debug)]
pub struct Replacement {
    file: File,
    temporary: PathBuf,
    target: PathBuf,
}

impl Replacement {
    /// Starts to replace `path`. An existing file keeps its permissions, and a link to it stays a link.
    pub fn create(path: &Path) -> io::Result<Self> {
        static SEQUENCE: AtomicU64 = AtomicU64::new(0);

        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let permissions = match fs::metadata(&target) {
            Ok(existing) if existing.is_file() => Some(existing.permissions()),
            Ok(_) => return Err(io::Error::other("the path exists and is not a regular file")),
            Err(_) => None,
        };
        // Private at first, so that nobody opens it before it has the old file's permissions.
        let mode = if permissions.is_some() { 0o600 } else { 0o644 };
        let (file, temporary) = loop {
            let sequence = SEQUENCE.fetch_add(1, Ordering::Relaxed);
            let temporary = target.with_file_name(format!("temp-{}-{sequence}.tmp", std::process::id()));
            match File::options().read(true).write(true).create_new(true).mode(mode).open(&temporary) {
                // Left by a killed process that had the same id, as is usual in containers.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
                opened => break (opened?, temporary),
            }
        };
        let replacement = Self { file, temporary, target };
        if let Some(permissions) = permissions {
            replacement.file.set_permissions(permissions)?;
        }
        Ok(replacement)
    }

    /// The id of the process that made a file of this name, if it is an unfinished replacement's.
    pub fn maker(name: &std::ffi::OsStr) -> Option<u32> {
        let (process, sequence) =
            name.to_str()?.strip_prefix("temp-")?.strip_suffix(".tmp")?.split_once('-')?;
        sequence.parse::<u64>().ok().and(process.parse().ok())
    }

    /// The file being written, for syncing as it grows, locking it or reading it back.
    pub fn file(&self) -> &File {
        &self.file
    }

    /// Syncs the new content, renames it over the old and syncs the directory.
    pub fn commit(self) -> io::Result<()> {
        sync_parent(&self.rename()?)
    }

    /// [`Replacement::commit`] in two steps, for callers that must know which content has the name after an error.
    /// Returns the path to give to [`sync_parent`]. Until that succeeds, a power cut may bring the old content back.
    pub(crate) fn rename(self) -> io::Result<PathBuf> {
        self.file.sync_all()?;
        fs::rename(&self.temporary, &self.target)?;
        Ok(self.target.clone())
    }
}

impl Write for Replacement {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        // After a commit the name is already gone.
        let _ = fs::remove_file(&self.temporary);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn an_abandoned_replacement_leaves_only_the_old_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state");
        replace_file(&path, b"old").unwrap();
        Replacement::create(&path).unwrap().write_all(b"new").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"old");
        assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 1);
    }

    #[test]
    fn permissions_and_links_survive() {
        let dir = tempfile::tempdir().unwrap();
        let (path, link) = (dir.path().join("state"), dir.path().join("link"));
        fs::write(&path, b"old").unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o640)).unwrap();
        std::os::unix::fs::symlink(&path, &link).unwrap();
        replace_file(&link, b"new").unwrap();
        assert!(link.is_symlink());
        assert_eq!(fs::read(&path).unwrap(), b"new");
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o640);
    }
}
