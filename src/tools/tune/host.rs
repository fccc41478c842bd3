//! Reads what the kernel says of itself under `/proc` and `/sys`. Anything may be missing.

use std::fs;
use std::path::{Path, PathBuf};

use crate::config::Config;

pub struct Host {
    pub root: PathBuf,
}

impl Host {
    /// Whether this is the running system, and not a copy of one's files.
    pub fn is_live(&self) -> bool {
        self.root == Path::new("/")
    }

    /// The text of a file, trimmed. Paths are relative to the root.
    pub fn read(&self, path: &str) -> Option<String> {
        Some(String::from_utf8_lossy(&fs::read(self.root.join(path)).ok()?).trim().into())
    }

    /// The names in a directory, in order.
    pub fn list(&self, path: &str) -> Vec<String> {
        let entries = fs::read_dir(self.root.join(path)).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.filter_map(|entry| entry.file_name().into_string().ok()).collect();
        names.sort_by(|a, b| (a.len(), a).cmp(&(b.len(), b)));
        names
    }

    pub fn sysctl(&self, name: &str) -> Option<i64> {
        self.read(&format!("proc/sys/{}", name.replace('.', "/")))?.parse().ok()
    }

    /// The chosen one of a list such as `always [madvise] never`.
    pub fn choice(&self, path: &str) -> Option<String> {
        Some(self.read(path)?.split_once('[')?.1.split_once(']')?.0.into())
    }

    pub fn cpus(&self, path: &str) -> Option<Vec<usize>> {
        parse_cpus(&self.read(path)?).ok()
    }

    /// A field of this process's status.
    pub fn status(&self, field: &str) -> Option<String> {
        self.line_after("proc/self/status", &format!("{field}:"))
    }

    /// How many whole CPUs this process's cgroup, and those above it, may use.
    pub fn cpu_quota(&self) -> Option<usize> {
        let group = self.line_after("proc/self/cgroup", "0::")?;
        let quota = |group: &Path| {
            let limit = self.read(&format!("sys/fs/cgroup{}/cpu.max", group.display()))?;
            let (time, period) = limit.split_once(' ')?;
            time.parse::<usize>().ok()?.checked_div(period.parse().ok()?)
        };
        Path::new(&group).ancestors().filter_map(quota).min().map(|cpus| cpus.max(1))
    }

    pub fn has_capability(&self, bit: u32) -> bool {
        let effective = self.status("CapEff").and_then(|bits| u64::from_str_radix(&bits, 16).ok());
        effective.is_some_and(|bits| bits >> bit & 1 == 1)
    }

    /// The soft and the hard limit. `u64::MAX` is none.
    pub fn limit(&self, name: &str) -> Option<(u64, u64)> {
        let line = self.line_after("proc/self/limits", name)?;
        let mut limits = line
            .split_whitespace()
            .map(|limit| if limit == "unlimited" { Some(u64::MAX) } else { limit.parse().ok() });
        limits.next()?.zip(limits.next()?)
    }

    fn line_after(&self, path: &str, start: &str) -> Option<String> {
        self.read(path)?.lines().find_map(|line| Some(line.strip_prefix(start)?.trim().into()))
    }
}

/// Reads a list such as `0-3,8` as the `cpus` directive does.
pub fn parse_cpus(list: &str) -> Result<Vec<usize>, &'static str> {
    let is_plain = list.bytes().all(|byte| byte.is_ascii_digit() || b",-".contains(&byte));
    let config = is_plain.then(|| Config::from_text(format!("cpus {list}").as_bytes()).ok()).flatten();
    config.and_then(|config| config.cpus).ok_or("expected a list of CPUs such as 0-3,8")
}

/// Writes CPUs as a list such as `0-3,8`.
pub fn cpu_list(cpus: &[usize]) -> String {
    let ranges = cpus.chunk_by(|a, b| a + 1 == *b).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    ranges.collect::<Vec<_>>().join(",")
}
