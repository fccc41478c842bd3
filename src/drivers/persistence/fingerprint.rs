//! A file's length and checksum, which tell whether it is still the one that the node wrote.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, Write};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crc::{CRC_64_XZ, Crc, Digest, Table};

const READ_BYTES: usize = 256 * 1024;

/// The checksum's algorithm. It differs from RDB's own CRC, which is 0 over any whole snapshot.
static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_XZ);

/// The default is that of an empty file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Fingerprint {
    pub len: u64,
    pub checksum: u64,
}

impl Fingerprint {
    /// A snapshot ends with a checksum, so it is read only if it was written with `rdbchecksum no`.
    pub fn of_snapshot(file: &File) -> io::Result<Fingerprint> {
        let (len, mut ending) = (file.metadata()?.len(), [0; 8]);
        if let Some(offset) = len.checked_sub(8) {
            file.read_exact_at(&mut ending, offset)?;
        }
        match u64::from_le_bytes(ending) {
            0 => Hasher::over(file, len).map(|hasher| hasher.fingerprint()),
            checksum => Ok(Fingerprint { len, checksum }),
        }
    }

    /// The fingerprint of a base or an incremental file of the append-only log.
    pub fn of_part(path: &Path) -> io::Result<Fingerprint> {
        if path.extension().is_some_and(|ending| ending == "rdb") {
            Fingerprint::of_snapshot(&File::open(path)?)
        } else {
            Fingerprint::of_start(path, u64::MAX)
        }
    }

    /// The fingerprint of at most the first `len` bytes.
    pub fn of_start(path: &Path, len: u64) -> io::Result<Fingerprint> {
        Hasher::over(&File::open(path)?, len).map(|hasher| hasher.fingerprint())
    }
}

pub(super) fn checksum(bytes: &[u8]) -> u64 {
    CRC.checksum(bytes)
}

/// One checksum for all files of a log, in hexadecimal. Empty files make no difference.
pub(super) fn combined(files: &[Fingerprint]) -> String {
    let numbers = files.iter().filter(|file| file.len > 0).flat_map(|file| [file.len, file.checksum]);
    format!("{:016x}", checksum(&numbers.flat_map(u64::to_le_bytes).collect::<Vec<_>>()))
}

/// The fingerprint of a file that is still growing.
pub(super) struct Hasher {
    len: u64,
    digest: Digest<'static, u64, Table<16>>,
}

impl Default for Hasher {
    fn default() -> Hasher {
        Hasher { len: 0, digest: CRC.digest() }
    }
}

impl Hasher {
    /// Reads at most the first `len` bytes, wherever the file's cursor is.
    pub fn over(mut file: &File, len: u64) -> io::Result<Hasher> {
        let mut hasher = Hasher::default();
        file.rewind()?;
        io::copy(&mut BufReader::with_capacity(READ_BYTES, file.take(len)), &mut hasher)?;
        Ok(hasher)
    }

    pub fn add(&mut self, bytes: &[u8]) {
        self.len += bytes.len() as u64;
        self.digest.update(bytes);
    }

    pub fn fingerprint(&self) -> Fingerprint {
        Fingerprint { len: self.len, checksum: self.digest.clone().finalize() }
    }
}

impl Write for Hasher {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.add(bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
