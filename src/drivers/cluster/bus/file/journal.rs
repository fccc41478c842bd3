//! The journal beside nodes.conf, which takes a burst of saves at one sync each.
//!
//! Replacing a file syncs its data, its inode and its directory, and a reshard saves several times for each slot.
//! The journal is overwritten in place. It has two halves, written in turn, so that a torn write leaves the other.
//! Each holds a whole state, and counts only beside the nodes.conf that it was written for. So an operator who edits,
//! replaces or removes nodes.conf has the last word.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crc::{CRC_64_XZ, Crc, Table};

use crate::base::durable;

static CRC64: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_XZ);

/// The halves share no block of the disk.
const BLOCK: usize = 4096;

pub(super) struct Journal {
    file: File,
    half_len: usize,
    sequence: u64,
}

pub(super) fn path_for(nodes_conf: &Path) -> PathBuf {
    nodes_conf.with_added_extension("journal")
}

/// What a record knows its nodes.conf by.
pub(super) fn checksum(nodes_conf: &[u8]) -> u64 {
    CRC64.checksum(nodes_conf)
}

impl Journal {
    /// Leaves space for the state to grow from its present length.
    pub fn create(path: &Path, state_len: usize) -> io::Result<Journal> {
        let half_len = (2 * state_len + BLOCK).next_multiple_of(BLOCK);
        durable::replace_file(path, &vec![b'\n'; 2 * half_len])?;
        Ok(Journal { file: File::options().write(true).open(path)?, half_len, sequence: 0 })
    }

    /// Blocks until `state` is on disk, as the successor of the nodes.conf with this checksum.
    pub fn write(&mut self, base: u64, state: &str) -> io::Result<()> {
        let sequence = self.sequence + 1;
        let body = format!("{sequence} {base:016x}\n{state}");
        let record = format!("journal {:016x} {} {body}", CRC64.checksum(body.as_bytes()), body.len());
        if record.len() > self.half_len {
            return Err(ErrorKind::FileTooLarge.into());
        }
        self.file.write_all_at(record.as_bytes(), sequence % 2 * self.half_len as u64)?;
        self.file.sync_data()?;
        self.sequence = sequence;
        Ok(())
    }
}

/// The state that is newer than the nodes.conf with this checksum, if there is one.
pub(super) fn read(path: &Path, base: u64) -> io::Result<Option<String>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        read => read?,
    };
    let halves = <[&[u8]; 2]>::from(bytes.split_at(bytes.len() / 2));
    let latest = halves.into_iter().filter_map(Record::parse).max_by_key(|record| record.sequence);
    Ok(latest.filter(|record| record.base == base).map(|record| record.state.to_owned()))
}

struct Record<'a> {
    sequence: u64,
    base: u64,
    state: &'a str,
}

impl Record<'_> {
    fn parse(half: &[u8]) -> Option<Record<'_>> {
        let hex = |word| u64::from_str_radix(word, 16).ok();
        let mut parts = half.strip_prefix(b"journal ")?.splitn(3, |&byte| byte == b' ');
        let mut word = || str::from_utf8(parts.next()?).ok();
        let (checksum, len): (u64, usize) = (hex(word()?)?, word()?.parse().ok()?);
        let body = parts.next()?.get(..len).filter(|body| CRC64.checksum(body) == checksum)?;
        let (head, state) = str::from_utf8(body).ok()?.split_once('\n')?;
        let (sequence, base) = head.split_once(' ')?;
        Some(Record { sequence: sequence.parse().ok()?, base: hex(base)?, state })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_whole_record_counts_and_only_for_its_own_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = path_for(&dir.path().join("nodes.conf"));
        assert_eq!(read(&path, 7).unwrap(), None);
        let mut journal = Journal::create(&path, 10).unwrap();
        assert_eq!(read(&path, 7).unwrap(), None);
        for state in ["a long first state\n", "second\n", "third\n"] {
            journal.write(7, state).unwrap();
            assert_eq!(read(&path, 7).unwrap().as_deref(), Some(state));
        }
        assert_eq!(read(&path, 8).unwrap(), None);
        assert!(journal.write(7, &"x".repeat(2 * BLOCK)).is_err());

        fs::write(&path, fs::read_to_string(&path).unwrap().replace("third", "th\0\0\0")).unwrap();
        assert_eq!(read(&path, 7).unwrap().as_deref(), Some("second\n"));
    }
}
