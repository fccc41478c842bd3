//! Checks snapshots, and the files of an AOF.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};

use super::{Outcome, counted, shown};
use crate::base::number::parse_integer;
use crate::command::{Args, Flags, Registry};
use crate::engine::request::master_stream::is_about_slots;
use crate::node::validation;
use crate::persistence::aof::{Ending, Manifest, Next, Reader};
use crate::persistence::rdb::{self, LoadOptions, Loaded};
use crate::persistence::{Error, Problem, Result};
use crate::runtime::clock;
use crate::script::Libraries;
use crate::store::DbIndex;

/// The highest value of `databases`.
const MOST_DATABASES: usize = DbIndex::MAX as usize;

#[derive(Default)]
struct Content {
    keys: usize,
    libraries: usize,
    commands: usize,
    last_database: usize,
}

impl Content {
    fn describe(&self) -> String {
        let mut parts = vec![counted(self.keys, "key")];
        parts.extend((self.libraries > 0).then(|| format!("function libraries: {}", self.libraries)));
        parts.extend((self.commands > 0).then(|| counted(self.commands, "command")));
        parts.extend((self.last_database > 0).then(|| format!("databases up to {}", self.last_database)));
        parts.join(", ")
    }
}

/// A snapshot that commands follow is an AOF, whatever its name.
pub fn check_rdb(path: &Path) -> Outcome {
    let mut content = Content::default();
    let checked = open(path).and_then(|mut file| {
        let mut loaded = read_snapshot(&mut file, &mut content)?;
        file.by_ref()
            .take(1)
            .read_to_end(&mut loaded.rest)
            .map_err(|error| Error::new(loaded.len, error.into()))?;
        if loaded.rest.starts_with(b"*") {
            read_commands(loaded.rest.chain(file), loaded.len, true, &mut content)?;
        }
        Ok(())
    });
    checked.map(|()| content.describe()).map_err(|error| vec![about(path, error)])
}

pub fn check_folder(folder: &Path) -> Outcome {
    let entries = fs::read_dir(folder).map_err(|error| vec![about(folder, error)])?;
    let paths = entries.flatten().map(|entry| entry.path());
    let manifests: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|it| it == "manifest")).collect();
    match &manifests[..] {
        [manifest] => check_manifest(manifest),
        [] => Err(vec![about(folder, "it holds no .manifest file; name the files to check")]),
        _ => Err(vec![about(folder, "it holds several .manifest files; name the one to check")]),
    }
}

pub fn check_manifest(path: &Path) -> Outcome {
    let mut text = Vec::new();
    let read = open(path)
        .and_then(|mut file| file.read_to_end(&mut text).map_err(|error| Error::new(0, error.into())));
    read.map_err(|error| vec![about(path, error.problem)])?;
    let manifest = Manifest::parse(&text).map_err(|error| vec![format!("{}, {error}", shown(path))])?;
    let paths: Vec<_> = manifest.files().map(|file| path.with_file_name(&file.name)).collect();
    check_aof(&paths).map(|content| format!("{}, {content}", counted(paths.len(), "file")))
}

/// Gives the first fault of each file. The commands are looked up, but not run.
pub fn check_aof(paths: &[PathBuf]) -> Outcome {
    let mut content = Content::default();
    let mut mistakes = Vec::new();
    for (index, path) in paths.iter().enumerate() {
        let checked = open(path).and_then(|mut file| {
            let (mut offset, mut start) = (0, Vec::new());
            file.by_ref().take(6).read_to_end(&mut start).map_err(|error| Error::new(0, error.into()))?;
            if index == 0 && rdb::is_snapshot(&start) {
                let loaded = read_snapshot(&mut start.chain(&mut file), &mut content)?;
                (offset, start) = (loaded.len, loaded.rest);
            }
            read_commands(start.chain(file), offset, index + 1 == paths.len(), &mut content)
        });
        mistakes.extend(checked.err().map(|error| about(path, error)));
    }
    if mistakes.is_empty() { Ok(content.describe()) } else { Err(mistakes) }
}

fn open(path: &Path) -> Result<File> {
    match path.metadata() {
        Ok(metadata) if !metadata.is_file() => Err(Problem::Refused("it is not a regular file".into())),
        _ => File::open(path).map_err(Problem::Io),
    }
    .map_err(|problem| Error::new(0, problem))
}

fn read_snapshot(source: &mut dyn Read, content: &mut Content) -> Result<Loaded> {
    let options = LoadOptions {
        databases: MOST_DATABASES,
        limits: Default::default(),
        recording: Default::default(),
        now: clock::unix_ms(),
        skips_expired: false,
        verifies_checksum: true,
    };
    let loaded = rdb::load(source, &options)?;
    Libraries::compile(&loaded.header.functions).map_err(|error| {
        let why = format!("a function library cannot be loaded: {}", error.text("").escape_ascii());
        Error::new(0, Problem::Refused(why))
    })?;
    let used = loaded.dataset.databases().filter(|(_, database)| !database.is_empty());
    content.last_database = used.map(|(index, _)| usize::from(index)).max().unwrap_or(0);
    (content.keys, content.libraries) = (loaded.dataset.key_count(), loaded.header.functions.len());
    Ok(loaded)
}

fn read_commands(source: impl Read, offset: u64, is_last: bool, content: &mut Content) -> Result {
    let (mut reader, commands) = (Reader::new(source, offset), validation::usual_commands(false));
    loop {
        match reader.read()? {
            Next::Batch(batch) => {
                for (offset, words) in batch.commands() {
                    check_command(&commands, Args(&words), content)
                        .map_err(|why| Error::new(offset, Problem::Refused(why)))?;
                }
            }
            Next::End(Ending::Torn { whole_len }) => {
                let outcome = match is_last {
                    true => "with aof-load-truncated yes, a node cuts it there and starts",
                    false => "it is not the last of the AOF, so a node does not start",
                };
                let why = format!("the file ends within a command or a transaction; {outcome}");
                return Err(Error::new(whole_len, Problem::Refused(why)));
            }
            Next::End(_) => return Ok(()),
        }
    }
}

fn check_command(commands: &Registry, args: Args, content: &mut Content) -> std::result::Result<(), String> {
    content.commands += 1;
    if args.is(0, "select") {
        let index =
            args.optional(1).and_then(parse_integer).filter(|it| (0..MOST_DATABASES as i64).contains(it));
        content.last_database = content.last_database.max(index.ok_or("SELECT names no database")? as usize);
    } else if !is_about_slots(args) && !args.is(0, "replconf") {
        let name = &args.get(0)[..args.get(0).len().min(64)];
        let command =
            commands.resolve(args).map_err(|_| format!("unknown command \"{}\"", name.escape_ascii()))?;
        if !command.accepts(args) {
            return Err(format!("{} has the wrong number of arguments", command.full_name));
        }
        if command.flags.contains(Flags::ADMIN) && !command.flags.contains(Flags::WRITE) {
            return Err(format!("{} does not belong in an AOF", command.full_name));
        }
    }
    Ok(())
}

fn about(path: &Path, why: impl Display) -> String {
    format!("{}: {why}", shown(path))
}
