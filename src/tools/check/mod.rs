//! `ringshard check`: reads files as a node would, changes nothing, and says what is wrong with them.

mod data;
mod settings;

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::base::words;
use crate::config;
use crate::persistence::rdb;

#[derive(clap::Args)]
#[command(
    after_help = "The exit status is 0 if all files are valid, 1 if one is not, and 2 if one cannot be read."
)]
pub struct Arguments {
    /// A configuration, ACL, RDB or AOF file, an AOF's manifest, or the folder that holds one
    #[arg(required = true, value_name = "FILE", value_hint = clap::ValueHint::AnyPath)]
    files: Vec<PathBuf>,
}

/// What a valid file holds, or all that is wrong with it. Each mistake names its file.
type Outcome = Result<String, Vec<String>>;

#[derive(Clone, Copy)]
enum Kind {
    Config { is_sentinel: bool },
    Acl,
    Rdb,
    Aof,
    Manifest,
    Folder,
}

pub fn run(arguments: &Arguments) -> ExitCode {
    let statuses = arguments.files.iter().map(|path| {
        let (status, report) = check(path);
        // The status still tells the result to a caller who has closed the pipe.
        let _ = io::stdout().write_all(report.as_bytes());
        status
    });
    statuses.max().unwrap_or(0).into()
}

/// The exit status that a file calls for, and the lines to print.
fn check(path: &Path) -> (u8, String) {
    let name = shown(path);
    let (title, outcome) = match kind_of(path) {
        Ok(Kind::Config { is_sentinel: false }) => ("configuration", settings::check_config(path, false)),
        Ok(Kind::Config { is_sentinel: true }) => {
            ("sentinel configuration", settings::check_config(path, true))
        }
        Ok(Kind::Acl) => ("ACL file", settings::check_acl(path)),
        Ok(Kind::Rdb) => ("RDB file", data::check_rdb(path)),
        Ok(Kind::Aof) => ("AOF", data::check_aof(&[path.into()])),
        Ok(Kind::Manifest) => ("AOF", data::check_manifest(path)),
        Ok(Kind::Folder) => ("AOF", data::check_folder(path)),
        Err(cause) => return (2, format!("{name}: cannot be read: {cause}\n")),
    };
    match outcome {
        Ok(content) => (0, format!("{name}: valid {title}, {content}\n")),
        Err(mistakes) => {
            let lines: String = mistakes.iter().map(|mistake| format!("  {mistake}\n")).collect();
            (1, format!("{name}: invalid {title}, {}\n{lines}", counted(mistakes.len(), "problem")))
        }
    }
}

/// Goes by the content, and by the name where the content is damaged or could be of two kinds.
fn kind_of(path: &Path) -> io::Result<Kind> {
    let metadata = path.metadata()?;
    if metadata.is_dir() {
        return path.read_dir().map(|_| Kind::Folder);
    }
    // Opening a pipe would wait for ever.
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut start = Vec::new();
    File::open(path)?.take(9).read_to_end(&mut start)?;
    let is_snapshot = rdb::is_snapshot(&start) && start.last().is_some_and(u8::is_ascii_digit);
    let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
    match extension.as_bytes() {
        b"aof" => return Ok(Kind::Aof),
        b"rdb" => return Ok(Kind::Rdb),
        _ if is_snapshot => return Ok(Kind::Rdb),
        _ if start.starts_with(b"*") || start.starts_with(b"#TS:") => return Ok(Kind::Aof),
        b"manifest" => return Ok(Kind::Manifest),
        b"acl" => return Ok(Kind::Acl),
        _ => {}
    }
    let text = config::read_text(path)?;
    let names: Vec<_> = config::lines(&text)
        .filter_map(|line| line.split(u8::is_ascii_whitespace).find(|word| !word.is_empty()))
        .filter(|name| !name.starts_with(b"#"))
        .collect();
    let count =
        |wanted: &str| names.iter().filter(|name| name.eq_ignore_ascii_case(wanted.as_bytes())).count();
    let has_only = |wanted| !names.is_empty() && count(wanted) == names.len() && extension != "conf";
    Ok(if has_only("file") {
        Kind::Manifest
    } else if has_only("user") {
        Kind::Acl
    } else {
        Kind::Config { is_sentinel: count("sentinel") > 0 }
    })
}

fn shown(path: &Path) -> String {
    words::quote_if_needed(path.as_os_str().as_bytes())
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
