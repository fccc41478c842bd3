//! The manifest, which names the files that together are the append-only log.

use std::fmt;

use crate::base::words;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Manifest {
    /// All data as of the last rewrite.
    pub base: Option<AofFile>,
    /// Files that a rewrite has replaced, and that may be deleted.
    pub history: Vec<AofFile>,
    /// The commands since the base, oldest first.
    pub increments: Vec<AofFile>,
}

/// One file that the manifest lists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AofFile {
    pub name: String,
    pub sequence: u64,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {why}")]
pub struct ManifestError {
    pub line: usize,
    pub why: &'static str,
}

impl Manifest {
    pub fn parse(text: &[u8]) -> Result<Manifest, ManifestError> {
        let mut manifest = Manifest::default();
        for (index, line) in text.split_inclusive(|&byte| byte == b'\n').enumerate() {
            if !line.starts_with(b"#") {
                manifest.add_line(line).map_err(|why| ManifestError { line: index + 1, why })?;
            }
        }
        if manifest.files().next().is_none() {
            return Err(ManifestError { line: 1, why: "it names no file" });
        }
        Ok(manifest)
    }

    fn add_line(&mut self, line: &[u8]) -> Result<(), &'static str> {
        let line = line.strip_suffix(b"\n").ok_or("the line has no end")?;
        let words = words::split(line).map_err(|_| "unbalanced quotes")?;
        let (fields, []) = words.as_chunks() else { return Err("a field has no value") };
        let field = |name: &str| {
            let [_, value] = fields.iter().find(|[key, _]| key.eq_ignore_ascii_case(name.as_bytes()))?;
            str::from_utf8(value).ok()
        };
        let name = field("file").filter(|name| !name.is_empty() && !name.contains(['/', '\\', '\0']));
        let sequence = field("seq").and_then(|text| text.parse::<i64>().ok()).filter(|&number| number > 0);
        let file = AofFile {
            name: name.ok_or("'file' must be a file's name, without a path")?.to_owned(),
            sequence: sequence.ok_or("'seq' must be a positive number")? as u64,
        };
        if self.files().chain(&self.history).any(|other| other.name == file.name) {
            return Err("the file is named twice");
        }
        match field("type") {
            Some("b") if self.base.is_some() => return Err("there is more than one base file"),
            Some("b") => self.base = Some(file),
            Some("h") => self.history.push(file),
            Some("i") if self.increments.last().is_some_and(|last| last.sequence >= file.sequence) => {
                return Err("the incremental files are out of order");
            }
            Some("i") => self.increments.push(file),
            _ => return Err("'type' must be b, h or i"),
        }
        Ok(())
    }

    /// The files to load, in order.
    pub fn files(&self) -> impl Iterator<Item = &AofFile> {
        self.base.iter().chain(&self.increments)
    }

    #[doc(hidden)]
    pub fn parts(&self) -> impl Iterator<Item = &AofFile> {
        self.files()
    }

    /// The name for the next base of the log called `log`, which is a snapshot or else commands.
    pub fn next_base(&self, log: &str, is_snapshot: bool) -> AofFile {
        let sequence = self.base.as_ref().map_or(1, |base| base.sequence + 1);
        AofFile {
            name: format!("{log}.{sequence}.base.{}", if is_snapshot { "rdb" } else { "aof" }),
            sequence,
        }
    }

    pub fn next_increment(&self, log: &str) -> AofFile {
        let sequence = self.increments.last().map_or(1, |last| last.sequence + 1);
        AofFile { name: format!("{log}.{sequence}.incr.aof"), sequence }
    }
}

impl fmt::Display for Manifest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (kind, files) in [('b', self.base.as_slice()), ('h', &self.history), ('i', &self.increments)] {
            for AofFile { name, sequence } in files {
                writeln!(f, "file {} seq {sequence} type {kind}", words::quote_if_needed(name.as_bytes()))?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_manifest_is_written_as_it_was_read() {
        let text = "file \"my log.2.base.rdb\" seq 2 type b\nfile old seq 1 type h\nfile new seq 3 type i\n";
        let manifest = Manifest::parse(format!("# a note\n{text}").as_bytes()).unwrap();
        assert_eq!(manifest.to_string(), text);
        assert_eq!(manifest.next_increment("log").name, "log.4.incr.aof");
        assert_eq!(manifest.next_base("log", false).name, "log.3.base.aof");
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (second_line, why) in [
            ("file ../b seq 2 type i\n", "without a path"),
            ("file b seq 1 type i\n", "out of order"),
            ("file b seq x type i\n", "positive number"),
            ("file b seq 2 type x\n", "b, h or i"),
            ("file a seq 2 type h\n", "named twice"),
            ("file b seq 2 type i", "no end"),
        ] {
            let error =
                Manifest::parse(format!("file a seq 1 type i\n{second_line}").as_bytes()).unwrap_err();
            assert!(error.line == 2 && error.why.contains(why), "{error}");
        }
    }
}
