//! Keeps the append-only log: copies the node's log to its last file, syncs it, and sees rewrites through.
//!
//! At a rewrite's instant a new incremental file is begun and added to the manifest; when the new base is on
//! disk, a second change of the manifest drops all before it. So the manifest names a whole log at every moment.
//! Where the files on disk do not lead up to the present data (the log was just switched on, or a full sync has
//! replaced the data), the new file stays unlisted until its base is there.

use std::fs::{self, File};
use std::io;
use std::path::Path;
use std::time::Duration;

use parking_lot::MutexGuard;

use super::displaced::DISPLACED;
use super::files::about;
use super::fingerprint::{self, Fingerprint, Hasher};
use super::folder::Folder;
use super::gate;
use super::increment::{Cut, Increment};
use super::outdated::{self, MARKERS};
use super::record::RecordFile;
use super::restore::{self, RECORDS};
use super::rewrite::{self, News, Rewrite};
use crate::base::durable;
use crate::config::{AppendFsync, Config};
use crate::engine::context::Node;
use crate::engine::work::barrier;
use crate::engine::work::replication;
use crate::persistence::aof::{AofFile, Manifest, closing};
use crate::persistence::rdb::Header;
use crate::replication::Offset;
use crate::replication::machine::Event;

const TICK: Duration = Duration::from_millis(100);
/// Where no reply waits for the disk, a rest this long after each write makes the next one larger.
const REST: Duration = Duration::from_millis(1);
const SYNC_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Appender {
    node: &'static Node,
    folder: Folder,
    manifest: Manifest,
    increment: Option<Increment>,
    /// Whether the manifest names the file that `increment` writes.
    is_listed: bool,
    /// The log was marked as out of date at start, and nothing has been added to it.
    is_marked: bool,
    /// The listed files before the one that `increment` writes.
    earlier: Vec<Fingerprint>,
    rewrite: Option<Rewrite>,
    /// Somebody waits for the log to be synced up to here, whatever `appendfsync` says.
    sync_goal: Offset,
    /// Why the listed files cannot be trusted, so that writes are refused until a rewrite succeeds.
    loss: Option<String>,
}

impl Appender {
    /// Goes on with the log that was loaded, or begins one with the data there is.
    pub fn open(node: &'static Node) -> Result<Appender, String> {
        let config = node.config();
        let mut appender = Appender {
            node,
            folder: Folder::of(&config),
            manifest: Manifest::default(),
            increment: None,
            is_listed: false,
            is_marked: false,
            earlier: Vec::new(),
            rewrite: None,
            sync_goal: 0,
            loss: None,
        };
        if config.appendonly {
            appender.resume(&config).map_err(|why| format!("cannot open the append-only log: {why}"))?;
            appender.publish();
        }
        Ok(appender)
    }

    fn resume(&mut self, config: &Config) -> Result<(), String> {
        let node = self.node;
        self.look_at_folder(config)?;
        if self.manifest.files().next().is_none() {
            let base = self.manifest.next_base(&self.folder.log_name, config.aof_use_rdb_preamble);
            rewrite::write_base(node, &self.folder.path_of(&base), &|| false, || {})?;
            self.manifest.base = Some(base);
            self.record_file().remove().map_err(|error| error.to_string())?;
            self.folder.write_manifest(&self.manifest)?;
            MARKERS.unmark(&self.folder.manifest_path());
        }
        let closed_count = self.manifest.files().count() - self.manifest.increments.len().min(1);
        for path in self.manifest.files().take(closed_count).map(|file| self.folder.path_of(file)) {
            self.earlier.push(Fingerprint::of_part(&path).map_err(|error| about(&path, error))?);
        }
        replication::start_logging(node);
        let cut = barrier::with_all_shards(node, move |_, _| Cut::here(node));
        if let Some(path) = self.manifest.increments.last().map(|file| self.folder.path_of(file)) {
            let (file, content) = reopen(&path).map_err(|error| about(&path, error))?;
            self.increment = Some(Increment::new(file, content, cut));
        } else {
            self.add_increment(cut)?;
        }
        self.is_listed = true;
        self.record_files().map_err(|error| about(&self.folder.record_path, error))?;
        self.is_marked = outdated::is_marked(&self.folder.manifest_path());
        self.tidy_up(config);
        Ok(())
    }

    /// Does what there is to do, and returns how long it may sleep if nothing wakes it. `None` once it is done.
    pub fn step(&mut self) -> Option<Duration> {
        let config = self.node.config();
        if std::mem::take(&mut self.node.persistence.aof().is_sync_wanted) {
            self.sync_goal = self.node.log.end();
        }
        // Before the news: whatever was gathered beyond a rewrite's instant is then known to be.
        self.gather(Increment::gather_unless_stuck);
        let closing = self.node.persistence.closing().clone();
        if let Some((end, header)) = closing {
            if let Err(why) = self.write_closing(end, header, &config) {
                tracing::warn!("cannot close the append-only log: {why}");
            }
            *self.node.persistence.closing() = None;
            return None;
        }
        while let Some(news) = self.rewrite.as_ref().and_then(|rewrite| rewrite.news.try_recv().ok()) {
            self.take_news(news, &config);
        }
        let has_work = self.increment.as_ref().is_some_and(|it| it.written() < it.gathered());
        let failure = self.write(&config).err();
        if !config.appendonly {
            self.switch_off(failure.as_deref());
        }
        self.start_rewrite_if_due(&config);
        self.publish();
        let failure = failure.or(self.loss.clone()).filter(|_| config.appendonly);
        gate::report(self.node, failure.as_deref());

        if has_work && config.appendfsync != AppendFsync::Always {
            std::thread::sleep(REST);
        }
        Some(match self.increment.as_ref().filter(|_| failure.is_none()) {
            Some(increment) if increment.gathered() < self.node.log.end() => Duration::ZERO,
            Some(increment) if increment.is_syncing() => 2 * REST,
            _ => TICK,
        })
    }

    /// Reads on in the node's log, and closes the files if they cannot follow it.
    fn gather(&mut self, read: fn(&mut Increment) -> bool) {
        let follows = self.increment.as_mut().is_none_or(read);
        // Looked at afterwards, since it is set before the command that it is about can be read.
        let is_abandoned = std::mem::take(&mut self.node.persistence.aof().is_abandoned);
        if !follows || is_abandoned {
            self.close();
        }
    }

    fn write_closing(&mut self, end: Offset, mut header: Header, config: &Config) -> Result<(), String> {
        self.gather(Increment::gather);
        self.write_up_to(end, true, config)?;
        let files = self.synced_files();
        let Some(increment) = self.increment.as_mut().filter(|_| self.is_listed) else { return Ok(()) };
        header.add(closing::CHECKSUM, fingerprint::combined(&files));
        increment.close(&closing::line(&header)).map_err(|error| error.to_string())?;
        self.record_file()
            .update(|record| (record.files, record.offset, record.is_open) = (files, end, false));
        Ok(())
    }

    fn write(&mut self, config: &Config) -> Result<(), String> {
        self.finish_sync(false)?;
        let Some(increment) = &self.increment else { return Ok(()) };
        let is_spared = config.no_appendfsync_on_rewrite && self.node.persistence.is_snapshotting();
        let syncs_at_once = config.appendfsync == AppendFsync::Always && !is_spared || !config.appendonly;
        let end = increment.gathered();
        // A node that takes writes has made these files its present data, whatever they lack.
        if self.is_listed && end > increment.written() && std::mem::take(&mut self.is_marked) {
            MARKERS.unmark(&self.folder.manifest_path());
        }
        self.write_up_to(end, syncs_at_once, config)?;
        if let Some(increment) = self.increment.as_ref().filter(|_| self.is_listed) {
            self.record_file().extend(increment.synced_content);
        }
        if config.appendfsync == AppendFsync::Always && self.loss.is_none() {
            self.node.log.mark_durable(end);
        }
        let Some(increment) = &mut self.increment else { return Ok(()) };
        let interval = match config.appendfsync {
            _ if increment.synced < self.sync_goal => Duration::ZERO,
            AppendFsync::EverySec if !is_spared => SYNC_INTERVAL,
            _ => return Ok(()),
        };
        increment.start_sync(interval).map_err(|error| error.to_string())
    }

    /// Writes what was gathered up to `end` to the open file, if there is one.
    fn write_up_to(&mut self, end: Offset, syncs: bool, config: &Config) -> Result<(), String> {
        if syncs {
            self.finish_sync(true)?;
        }
        let Some(increment) = &mut self.increment else { return Ok(()) };
        match increment.write(end, syncs, config.aof_timestamp_enabled) {
            Err(error) if increment.has_lost_writes => Err(self.note_loss(&error)),
            written => written.map_err(|error| error.to_string()),
        }
    }

    fn finish_sync(&mut self, waits: bool) -> Result<(), String> {
        let synced = self.increment.as_mut().map_or(Ok(()), |increment| increment.finish_sync(waits));
        synced.map_err(|error| self.note_loss(&error))
    }

    /// After a failed sync the kernel may have dropped written bytes, and the next sync would succeed without them.
    fn note_loss(&mut self, error: &io::Error) -> String {
        let why = error.to_string();
        self.rewrite.iter_mut().for_each(|rewrite| rewrite.call_off(Some(why.clone())));
        self.close();
        self.loss.insert(why).clone()
    }

    /// Leaves the files on disk as they are. They no longer lead up to the present data.
    fn close(&mut self) {
        if self.increment.take().is_some() && !self.is_listed {
            let _ = fs::remove_file(self.folder.unlisted_path());
        }
        if std::mem::take(&mut self.is_listed) {
            MARKERS.mark(&self.folder.manifest_path());
        }
        // A full sync may set the offsets back.
        self.sync_goal = self.sync_goal.min(self.node.log.end());
        self.rewrite.iter_mut().for_each(|rewrite| rewrite.call_off(None));
    }

    fn switch_off(&mut self, failure: Option<&str>) {
        if let Some(why) = failure {
            tracing::warn!("the append-only log was switched off without its last writes: {why}");
        }
        self.loss = None;
        if self.increment.is_some() {
            self.close();
        }
    }

    fn start_rewrite_if_due(&mut self, config: &Config) {
        let mut log = self.node.persistence.aof();
        let lacks_base = config.appendonly && !self.is_listed;
        let growth = log.size.saturating_sub(log.base_size).saturating_mul(100) / log.base_size.max(1);
        let has_grown = self.is_listed
            && log.size > config.auto_aof_rewrite_min_size
            && (1..=growth).contains(&config.auto_aof_rewrite_percentage);
        // Each failed attempt may leave one more file, so attempts that can wait become rare.
        let delay = Duration::from_secs(1 << log.rewrites.failures().min(if lacks_base { 2 } else { 12 }));
        let is_due = log.is_rewrite_wanted || (lacks_base || has_grown) && log.rewrites.may_begin(delay);
        if !is_due || self.rewrite.is_some() || self.node.status().is_loading {
            return;
        }
        log.is_rewrite_wanted = false;
        log.rewrites.begin();
        drop(log);
        if let Err(why) = self.start_rewrite(config) {
            self.end_rewrite(Err(Some(why)));
        }
    }

    fn start_rewrite(&mut self, config: &Config) -> Result<(), String> {
        if !self.is_listed {
            self.look_at_folder(config)?;
        }
        if config.appendonly {
            replication::start_logging(self.node);
        }
        let base = self.manifest.next_base(&self.folder.log_name, config.aof_use_rdb_preamble);
        let path = self.folder.path_of(&base);
        self.rewrite = Some(Rewrite::start(self.node, base, path, config.appendonly)?);
        Ok(())
    }

    fn look_at_folder(&mut self, config: &Config) -> Result<(), String> {
        self.folder = Folder::of(config);
        self.folder.create()?;
        self.manifest = self.folder.read_manifest()?.unwrap_or_default();
        Ok(())
    }

    fn take_news(&mut self, news: News, config: &Config) {
        match news {
            News::Instant(cut) => {
                if let Err(why) = self.begin_file_at(cut, config) {
                    self.rewrite.iter_mut().for_each(|rewrite| rewrite.call_off(Some(why.clone())));
                }
            }
            News::Written(written) => {
                let Some(Rewrite { base, dropped, .. }) = self.rewrite.take() else { return };
                let outcome = match dropped {
                    Some(failure) => Err(failure),
                    None => written
                        .and_then(|content| self.adopt_base(base.clone(), content, config))
                        .map_err(Some),
                };
                if self.manifest.base.as_ref() != Some(&base) {
                    let _ = fs::remove_file(self.folder.path_of(&base));
                }
                self.end_rewrite(outcome);
            }
        }
    }

    /// Ends the present file at a rewrite's instant, and goes on in a new one.
    fn begin_file_at(&mut self, cut: Cut, config: &Config) -> Result<(), String> {
        self.gather(Increment::gather);
        if self.rewrite.as_ref().is_none_or(|rewrite| rewrite.dropped.is_some()) {
            return Ok(());
        }
        if self.increment.is_some() {
            // Only the last file of a log may be torn, so this one must be on disk before another is listed.
            self.write_up_to(cut.offset(), true, config)?;
            self.add_increment(cut)?;
            // The old record is still true.
            let _ = self.record_files();
        } else {
            let path = self.folder.unlisted_path();
            let file = File::create(&path).map_err(|error| about(&path, error))?;
            self.increment = Some(Increment::new(file, Hasher::default(), cut));
        }
        Ok(())
    }

    fn add_increment(&mut self, cut: Cut) -> Result<(), String> {
        let mut manifest = self.manifest.clone();
        let listed = manifest.next_increment(&self.folder.log_name);
        let path = self.folder.path_of(&listed);
        let file = File::create(&path).map_err(|error| about(&path, error))?;
        manifest.increments.push(listed);
        if let Err(failure) = self.folder.write_manifest(&manifest) {
            // Writes go on in the present file. The new one stays, empty, while any manifest may name it.
            if !failure.is_renamed || self.folder.write_manifest(&self.manifest).is_ok() {
                let _ = fs::remove_file(&path);
            }
            return Err(failure.why);
        }
        let former = self.increment.replace(Increment::new(file, Hasher::default(), cut));
        self.earlier.extend(former.map(|increment| increment.synced_content));
        self.manifest = manifest;
        Ok(())
    }

    /// Makes the log consist of this base and the file that was begun at its instant.
    fn adopt_base(&mut self, base: AofFile, content: Fingerprint, config: &Config) -> Result<(), String> {
        let kept = DISPLACED.before_replacing(self.node, &self.folder.path);
        let former = kept.and_then(|()| self.record_file().remove()).map_err(|error| error.to_string())?;
        if let Err(why) = self.replace_base(base.clone(), content) {
            if let Some(former) = former.filter(|_| self.manifest.base != Some(base)) {
                let _ = self.record_file().set(former);
            }
            return Err(why);
        }
        // There is no old record that could have stayed.
        let _ = self.record_files();
        MARKERS.unmark(&self.folder.manifest_path());
        self.tidy_up(config);
        Ok(())
    }

    fn replace_base(&mut self, base: AofFile, content: Fingerprint) -> Result<(), String> {
        let mut manifest = self.manifest.clone();
        let current = if self.is_listed {
            manifest.increments.pop()
        } else if self.increment.is_some() {
            let file = manifest.next_increment(&self.folder.log_name);
            let path = self.folder.path_of(&file);
            fs::rename(self.folder.unlisted_path(), &path).map_err(|error| about(&path, error))?;
            Some(file)
        } else {
            None
        };
        manifest.history.extend(manifest.base.replace(base));
        manifest.history.extend(std::mem::replace(&mut manifest.increments, Vec::from_iter(current)));
        if let Err(failure) = self.folder.write_manifest(&manifest) {
            if failure.is_renamed {
                // A listed file is in both manifests, so writes go on in it. Any other is about to be closed.
                (self.manifest, self.earlier) = (manifest, vec![content]);
                if !self.is_listed {
                    MARKERS.mark(&self.folder.manifest_path());
                }
            } else if let Some(file) = manifest.increments.last().filter(|_| !self.is_listed) {
                let _ = fs::remove_file(self.folder.path_of(file));
            }
            return Err(failure.why);
        }
        (self.manifest, self.is_listed, self.loss) = (manifest, self.increment.is_some(), None);
        self.earlier = vec![content];
        Ok(())
    }

    /// `Err(None)` for a rewrite that was called off.
    fn end_rewrite(&mut self, outcome: Result<(), Option<String>>) {
        match &outcome {
            Ok(()) => tracing::info!("Background AOF rewrite finished successfully"),
            Err(Some(why)) => tracing::warn!("cannot rewrite the append-only log: {why}"),
            Err(None) => tracing::info!("the rewrite of the append-only log was called off"),
        }
        if !self.is_listed {
            self.close();
        }
        self.publish();
        let succeeded = (outcome != Err(None)).then_some(outcome.is_ok());
        self.node.persistence.aof().rewrites.end(succeeded);
    }

    fn tidy_up(&mut self, config: &Config) {
        if !config.aof_disable_auto_gc {
            self.folder.delete_history(&mut self.manifest);
        }
        self.node.persistence.aof().base_size = self.size();
    }

    fn size(&self) -> u64 {
        let open = self.increment.as_ref().map_or(0, |increment| increment.len);
        self.earlier.iter().map(|file| file.len).sum::<u64>() + open
    }

    /// What is on disk of each file of the log.
    fn synced_files(&self) -> Vec<Fingerprint> {
        let open = self.increment.as_ref().map(|increment| increment.synced_content);
        self.earlier.iter().copied().chain(open).collect()
    }

    fn record_file(&self) -> MutexGuard<'static, RecordFile> {
        RECORDS.of_log(&self.folder)
    }

    /// Records the files of the log, once a manifest that names them is on disk. See [`RecordFile::set`].
    fn record_files(&self) -> io::Result<()> {
        let mut file = self.record_file();
        file.set(restore::describe(self.node, self.synced_files(), self.increment.is_some()))
    }

    fn publish(&self) {
        let increment = self.increment.as_ref();
        let mut log = self.node.persistence.aof();
        (log.is_open, log.has_lost_writes) = (increment.is_some(), self.loss.is_some());
        let synced = increment.filter(|_| self.is_listed).map(|increment| increment.synced);
        let has_progressed = std::mem::replace(&mut log.synced, synced) != synced;
        log.size = self.size();
        log.written = increment.map_or(0, Increment::written);
        drop(log);
        gate::adjust(self.node);
        if has_progressed {
            replication::notify(self.node, Event::AofSynced(synced));
        }
    }
}

/// Opens the last file of a loaded log, to add to it.
fn reopen(path: &Path) -> io::Result<(File, Hasher)> {
    let file = File::options().read(true).write(true).open(path)?;
    // What a killed process wrote may not be on disk yet, and new writes will build on it.
    file.sync_data()?;
    durable::sync_parent(path)?;
    Hasher::over(&file, u64::MAX).map(|content| (file, content))
}
