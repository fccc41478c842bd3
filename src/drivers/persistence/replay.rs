//! Loads the append-only log: its files are read on this thread, and their commands run on a shard.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, Receiver};

use super::files::about;
use super::folder::Folder;
use super::loading::{Counted, Staged, begin_counting, cannot_load};
use crate::base::{durable, user_data};
use crate::command::{Args, Caller, CallerFlags, Flags};
use crate::engine::connection::request::Request;
use crate::engine::context::{Node, Shard};
use crate::engine::features::after_command;
use crate::engine::request::execute;
use crate::engine::request::master_stream::{database_named, is_about_slots};
use crate::engine::state::peer_migrations;
use crate::engine::work::{barrier, batch};
use crate::persistence::aof::{Batch, Ending, Next, Reader};
use crate::persistence::{self, Problem, rdb};
use crate::resp::Reply;
use crate::store::{Db, DbIndex};

/// Commands that a replay skips: they are in the log for replicas, or mark transactions, which the reader handles.
const WITHOUT_EFFECT: [&str; 6] = ["multi", "exec", "ping", "replconf", "publish", "spublish"];

/// Gives how the log ended, if there is one. A torn tail is cut off; nothing is changed unless all else is sound.
pub(super) fn load_log(node: &'static Node, folder: &Folder) -> Result<Option<Ending>, String> {
    if let Some(manifest) = folder.read_manifest().map_err(|why| format!("cannot load {why}"))? {
        load_files(node, folder, &manifest.files().map(|file| folder.path_of(file)).collect::<Vec<_>>())
            .map(Some)
    } else if folder.single_file.is_file() {
        let ending = load_files(node, folder, std::slice::from_ref(&folder.single_file))?;
        folder.adopt_single_file().map_err(|why| format!("cannot move the append-only file: {why}"))?;
        Ok(Some(ending))
    } else if let Some(orphan) = folder.orphan() {
        let why = format!(
            "it is missing, though {} is there; restore it, or move the folder away",
            orphan.display()
        );
        Err(cannot_load(&folder.manifest_path(), why))
    } else {
        Ok(None)
    }
}

fn load_files(node: &'static Node, folder: &Folder, paths: &[PathBuf]) -> Result<Ending, String> {
    begin_counting(paths);
    let mut ending = Ending::Whole;
    for (index, path) in paths.iter().enumerate() {
        let mut file = Counted::open(path).map_err(|error| cannot_load(path, error))?;
        ending = load_file(node, &mut file, index == 0).map_err(|error| cannot_load(path, error))?;
        let is_last = index + 1 == paths.len();
        let cut_at = |len| cut(path, len).map_err(|error| format!("cannot cut {}", about(path, error)));
        match ending {
            Ending::Torn { whole_len } => {
                let torn = format!("at offset {whole_len}: the file ends within a command or a transaction");
                if !is_last {
                    return Err(cannot_load(path, format!("{torn}, and it is not the last of the log")));
                }
                if !node.config().aof_load_truncated {
                    return Err(cannot_load(
                        path,
                        format!("{torn}; set aof-load-truncated yes to have it cut there"),
                    ));
                }
                // Once it is cut, a file that is shorter than recorded would look like an operator's work.
                durable::remove_file(&folder.record_path)
                    .map_err(|error| about(&folder.record_path, error))?;
                cut_at(whole_len)?;
                tracing::warn!("{}; it was cut back to there", about(path, torn));
            }
            // If it stayed, a crash that lost the next writes would look like an orderly stop.
            Ending::Closed { offset, .. } if is_last => cut_at(offset)?,
            _ => {}
        }
    }
    Ok(ending)
}

fn cut(path: &Path, len: u64) -> std::io::Result<()> {
    let file = File::options().write(true).open(path)?;
    file.set_len(len)?;
    file.sync_all()
}

/// The first file of a log may begin with a snapshot.
fn load_file(node: &'static Node, file: &mut Counted, is_first: bool) -> persistence::Result<Ending> {
    let (mut offset, mut start) = (0, Vec::new());
    file.by_ref()
        .take(6)
        .read_to_end(&mut start)
        .map_err(|error| persistence::Error::new(0, error.into()))?;
    if is_first && rdb::is_snapshot(&start) {
        let mut staged = Staged::read(node, &mut start.chain(file.by_ref()))?;
        (offset, start) = (staged.loaded.len, std::mem::take(&mut staged.loaded.rest));
        barrier::with_all_shards(node, |shard, db| staged.install(shard, db));
    }
    let mut reader = Reader::new(start.chain(file), offset);
    // Each batch is read while the one before it runs.
    let mut running: Option<Receiver<persistence::Result<DbIndex>>> = None;
    loop {
        let next = reader.read();
        let selected =
            running.take().map_or(Ok(0), |ran| ran.recv().expect("shards run as long as the process"))?;
        let batch = match next? {
            Next::Batch(batch) => batch,
            Next::End(ending) => return Ok(ending),
        };
        let (report, ran) = mpsc::sync_channel(1);
        barrier::quiesce(node, move |shard, db| {
            let outcome = run_batch(shard, db, &batch, selected);
            batch::publish_job(shard, db);
            drop(report.send(outcome));
        });
        running = Some(ran);
    }
}

/// Returns the database that is selected afterwards.
fn run_batch(
    shard: &mut Shard,
    db: &mut Db,
    batch: &Batch,
    selected: DbIndex,
) -> persistence::Result<DbIndex> {
    let mut caller = Caller { db: selected, flags: CallerFlags::REPLAYED, ..Caller::default() };
    let mut reply = Reply::new(caller.protocol);
    db.effects.enabled = false;
    for (offset, words) in batch.commands() {
        let refusal = |why| persistence::Error::new(offset, Problem::Refused(why));
        reply.clear(4096);
        run_command(shard, db, Args(&words), &mut caller, &mut reply).map_err(refusal)?;
        let Some(error) = reply.pieces().next().filter(|answer| answer.starts_with(b"-")) else { continue };
        return Err(refusal(format!(
            "{} failed: {}; to do without that write, remove the command from the file",
            shown(words[0]),
            user_data::for_log(shown(error[1..].trim_ascii_end()))
        )));
    }
    Ok(caller.db)
}

fn run_command(
    shard: &mut Shard,
    db: &mut Db,
    args: Args,
    caller: &mut Caller,
    reply: &mut Reply,
) -> Result<(), String> {
    if args.is(0, "select") {
        let count = shard.view.config.database_count();
        let index = args.optional(1).and_then(|index| database_named(&shard.view.config, index));
        let why = || {
            format!(
                "SELECT names none of the {count} database(s) here (see 'databases'; in a cluster, 'cluster-databases')"
            )
        };
        caller.db = index.ok_or_else(why)?;
    } else if is_about_slots(args) {
        peer_migrations::note_command(args);
    } else if !WITHOUT_EFFECT.iter().any(|name| args.is(0, name)) {
        let command = shard
            .node
            .commands
            .resolve_replayed(args)
            .map_err(|error| user_data::error_for_log(shown(&error.text(""))))?;
        if !command.accepts(args) {
            return Err(format!("{} has the wrong number of arguments", command.full_name));
        }
        // A file has no business with the server itself.
        if command.flags.contains(Flags::ADMIN) && !command.flags.contains(Flags::WRITE) {
            return Err(format!("{} does not belong in a log", command.full_name));
        }
        shard.meter.stopwatch.read();
        execute::execute(shard, db, Request { command, args, hashed_key: None }, caller, reply, None);
        after_command::after_command(shard, db);
    }
    Ok(())
}

fn shown(text: &[u8]) -> String {
    String::from_utf8_lossy(&text[..text.len().min(200)]).replace(char::is_control, " ")
}
