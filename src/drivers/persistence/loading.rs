//! Reads a snapshot from any source away from the shards, and counts the progress for `INFO`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;
use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;

use super::files::about;
use crate::config::NodeConfig;
use crate::engine::context::{Node, Shard};
use crate::engine::state::peer_migrations;
use crate::engine::state::status::store_settings;
use crate::persistence::rdb::{self, Header, LoadOptions, Loaded};
use crate::persistence::{self};
use crate::runtime::clock;
use crate::script::Libraries;
use crate::store::Db;

pub(super) static LOADS: LazyLock<Mutex<Loads>> = LazyLock::new(Mutex::default);

/// Statistics of the last load of the node's files, or of the one under way.
#[derive(Clone, Copy, Default)]
pub(crate) struct Loads {
    /// When the load began, as Unix time.
    pub started: Duration,
    pub total_bytes: u64,
    pub read_bytes: u64,
    pub keys: usize,
    pub expired_keys: usize,
}

/// A snapshot that has been read and checked to its end, and has changed nothing yet.
#[derive(Default)]
pub struct Staged {
    pub loaded: Loaded,
    libraries: Libraries,
}

impl Staged {
    /// Keeps the keys that are past their deadline, as a replica must. It blocks, so it is not for the cores.
    pub fn read(node: &Node, source: &mut dyn Read) -> persistence::Result<Staged> {
        Staged::read_with(source, &options(&node.config()))
    }

    fn read_with(source: &mut dyn Read, options: &LoadOptions) -> persistence::Result<Staged> {
        let loaded = rdb::load(source, options)?;
        let libraries = Libraries::compile(&loaded.header.functions).map_err(|error| {
            let why = format!(
                "a function library cannot be loaded: {}",
                crate::base::user_data::for_log(error.text("").escape_ascii())
            );
            persistence::Error::new(0, persistence::Problem::Refused(why))
        })?;
        Ok(Staged { loaded, libraries })
    }

    /// Puts it in place of all data and functions. Needs every shard held, and takes no time per key.
    pub fn install(self, shard: &mut Shard, db: &mut Db) -> Header {
        let Loaded { header, dataset, expired_keys, .. } = self.loaded;
        let mut loads = LOADS.lock();
        (loads.keys, loads.expired_keys) = (dataset.key_count(), expired_keys);
        drop(loads);
        db.install(dataset);
        peer_migrations::note_snapshot(&header);
        shard.node.scripts.catalog.set_libraries(self.libraries);
        header
    }
}

fn options(config: &NodeConfig) -> LoadOptions {
    LoadOptions {
        databases: config.database_count(),
        limits: store_settings(config).limits,
        recording: store_settings(config).recording,
        now: clock::unix_ms(),
        skips_expired: false,
        verifies_checksum: config.rdbchecksum,
    }
}

pub(super) fn read_file(node: &Node, path: &Path) -> Result<Staged, String> {
    let (config, status) = (node.config(), node.status());
    let is_replica = status.is_replica || config.replicaof.is_some();
    let options = LoadOptions { skips_expired: !is_replica && !status.is_logging, ..options(&config) };
    begin_counting([path]);
    let staged = Counted::open(path).map(|mut file| Staged::read_with(&mut file, &options));
    staged.map_err(|error| cannot_load(path, error))?.map_err(|error| cannot_load(path, error))
}

pub(super) fn cannot_load(path: &Path, why: impl std::fmt::Display) -> String {
    format!("cannot load {}", about(path, why))
}

pub(super) fn begin_counting(paths: impl IntoIterator<Item: AsRef<Path>>) {
    let total_bytes =
        paths.into_iter().filter_map(|path| path.as_ref().metadata().ok()).map(|it| it.len()).sum();
    *LOADS.lock() = Loads { started: clock::unix_time(), total_bytes, ..Loads::default() };
}

/// A file whose reading shows in `INFO`.
pub(super) struct Counted {
    file: File,
}

impl Counted {
    pub fn open(path: &Path) -> io::Result<Counted> {
        // Opening a pipe would wait for ever.
        if !path.metadata()?.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        Ok(Counted { file: File::open(path)? })
    }
}

impl Read for Counted {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.read(buffer).inspect(|&read| LOADS.lock().read_bytes += read as u64)
    }
}
