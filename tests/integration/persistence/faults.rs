//! Makes a server's syncs and renames fail, through a small preloaded library.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use tempfile::TempDir;

use crate::support::*;

/// In place of an error number: the process is killed before the call.
pub const KILL: i32 = 0;
/// In place of an error number: the call waits for [`Disk::heal`].
pub const STALL: i32 = -1;

/// Built with the C compiler that the server's Lua needs too.
static LIBRARY: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    let (source, built) = (folder.path().join("faults.c"), folder.path().join("faults.so"));
    fs::write(&source, include_str!("faults.c")).unwrap();
    run(Command::new("cc").args(["-shared", "-fPIC", "-o"]).arg(&built).arg(&source)).success();
    let library = Path::new(env!("CARGO_TARGET_TMPDIR")).join("faults.so");
    fs::rename(built, &library).unwrap();
    library
});

pub struct Disk(TempDir);

impl Disk {
    pub fn new() -> Disk {
        Disk(TempDir::new().unwrap())
    }

    pub fn under(&self, spec: Spec) -> Spec {
        let rule = self.0.path().join("rule");
        spec.adjust(move |command| {
            _ = command.env("LD_PRELOAD", &*LIBRARY).env("RINGSHARD_TEST_FAULT", &rule)
        })
    }

    /// Fails every `sync`, `dirsync` or `rename` of a path that matches. Both may have wildcards.
    pub fn fail(&self, call: &str, pattern: &str, error: i32) {
        self.set_rule(&format!("{call} {error} 0 {} {pattern}", i32::MAX));
    }

    /// Fails one such call, after `skip` others.
    pub fn fail_once(&self, call: &str, pattern: &str, error: i32, skip: usize) {
        self.set_rule(&format!("{call} {error} {skip} 1 {pattern}"));
    }

    /// How many calls have matched since the last of those.
    pub fn calls(&self) -> usize {
        fs::read(self.0.path().join("rule.calls")).map_or(0, |calls| calls.len())
    }

    pub fn heal(&self) {
        let _ = fs::remove_file(self.0.path().join("rule"));
    }

    fn set_rule(&self, rule: &str) {
        self.heal();
        let _ = fs::remove_file(self.0.path().join("rule.calls"));
        fs::write(self.0.path().join("rule"), rule).unwrap();
    }
}
