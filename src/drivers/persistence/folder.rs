//! The folder of the append-only log, and changes to its manifest.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;

use super::files::{about, link_or_copy};
use crate::base::durable::{self, Replacement};
use crate::config::Config;
use crate::persistence::aof::{AofFile, Manifest};
use crate::store::drop_in_background;

pub(super) struct Folder {
    pub path: PathBuf,
    /// What the names of the log's files begin with.
    pub log_name: String,
    /// Where a log from before Redis 7 is.
    pub single_file: PathBuf,
    /// Outside the folder, so that it stays when the folder is replaced by a backup.
    pub record_path: PathBuf,
}

/// Why a change of the manifest is not on disk.
pub(super) struct ManifestFailure {
    pub why: String,
    /// The new manifest has the name, but a power cut may bring the old one back, so the files of both must stay.
    pub is_renamed: bool,
}

impl From<ManifestFailure> for String {
    fn from(failure: ManifestFailure) -> String {
        failure.why
    }
}

impl Folder {
    pub fn of(config: &Config) -> Folder {
        Folder {
            path: config.dir.join(&config.appenddirname),
            log_name: config.appendfilename.clone(),
            single_file: config.dir.join(&config.appendfilename),
            record_path: config
                .dir
                .join(format!(".{}.{}.record", config.appenddirname, config.appendfilename)),
        }
    }

    pub fn path_of(&self, file: &AofFile) -> PathBuf {
        self.path.join(&file.name)
    }

    /// Where commands go until there is a base for them to follow.
    pub fn unlisted_path(&self) -> PathBuf {
        self.path.join(format!("temp-{}.incr", self.log_name))
    }

    pub fn manifest_path(&self) -> PathBuf {
        self.path.join(format!("{}.manifest", self.log_name))
    }

    pub fn create(&self) -> Result<(), String> {
        match fs::create_dir(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
            // One that exists may be from an attempt whose sync failed.
            _ => durable::sync_parent(&self.path),
        }
        .map_err(|error| about(&self.path, error))
    }

    /// `None` also while the AOF is still the single file.
    pub fn read_manifest(&self) -> Result<Option<Manifest>, String> {
        let path = self.manifest_path();
        match fs::read(&path) {
            Ok(text) => {
                let manifest = Manifest::parse(&text).map_err(|error| about(&path, error))?;
                Ok(Some(manifest).filter(|manifest| !self.is_upgrade_unfinished(manifest)))
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            Err(error) => Err(about(&path, error)),
        }
    }

    pub fn write_manifest(&self, manifest: &Manifest) -> Result<(), ManifestFailure> {
        let path = self.manifest_path();
        let renamed = Replacement::create(&path).and_then(|mut replacement| {
            replacement.write_all(manifest.to_string().as_bytes())?;
            replacement.rename()
        });
        let target =
            renamed.map_err(|error| ManifestFailure { why: about(&path, error), is_renamed: false })?;
        durable::sync_parent(&target).map_err(|error| ManifestFailure {
            why: format!("cannot sync the folder of {}", about(&path, error)),
            is_renamed: true,
        })
    }

    /// Deletes the files that a rewrite has replaced.
    pub fn delete_history(&self, manifest: &mut Manifest) {
        if manifest.history.is_empty() {
            return;
        }
        for path in manifest.history.drain(..).map(|file| self.path_of(&file)) {
            // A file's blocks are freed when it is closed, which can take long.
            let handle = File::open(&path);
            let _ = fs::remove_file(&path);
            drop_in_background(handle);
        }
        // The manifest is sound either way.
        if let Err(failure) = self.write_manifest(manifest) {
            tracing::warn!("cannot drop the deleted files from the manifest: {}", failure.why);
        }
    }

    /// A file of commands that no manifest accounts for, and that a new log would overwrite.
    pub fn orphan(&self) -> Option<PathBuf> {
        let is_increment = |name: &str| {
            let middle = name.strip_prefix(&self.log_name).and_then(|rest| rest.strip_suffix(".incr.aof"));
            middle
                .and_then(|middle| middle.strip_prefix('.'))
                .is_some_and(|number| number.parse::<u64>().is_ok())
        };
        let mut entries = fs::read_dir(&self.path).ok()?.flatten();
        entries.find(|entry| entry.file_name().to_str().is_some_and(is_increment)).map(|entry| entry.path())
    }

    /// Whether the manifest is from an upgrade that Redis did not finish: it writes one, and then moves the file.
    fn is_upgrade_unfinished(&self, manifest: &Manifest) -> bool {
        let is_unmoved = |base: &AofFile| base.name == self.log_name && !self.path_of(base).exists();
        manifest.increments.is_empty()
            && manifest.base.as_ref().is_some_and(is_unmoved)
            && self.single_file.is_file()
    }

    /// Makes the single file the base of a log in the folder. At every step one of the two is whole.
    pub fn adopt_single_file(&self) -> Result<(), String> {
        self.create()?;
        let base = AofFile { name: self.log_name.clone(), sequence: 1 };
        let (old, new) = (&self.single_file, self.path_of(&base));
        // A manifest that Redis left would vouch for a copy that is not complete yet.
        let manifest_path = self.manifest_path();
        durable::remove_file(&manifest_path).map_err(|error| about(&manifest_path, error))?;
        let _ = fs::remove_file(&new);
        link_or_copy(old, &new).map_err(|error| about(&new, error))?;
        self.write_manifest(&Manifest { base: Some(base), ..Manifest::default() })?;
        fs::remove_file(old).map_err(|error| about(old, error))
    }
}
