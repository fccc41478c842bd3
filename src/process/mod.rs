//! The node as a process of the operating system: its directory, log, pid file and supervisor.

mod daemon;
mod log;
mod resources;
mod syslog;
mod timestamp;

use std::fs;
use std::io::{self, PipeWriter, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::{Path, PathBuf};

pub(crate) use log::{follow_config as configure_log, follow_role};
#[doc(hidden)]
pub use raise_open_file_limit as make_room_for_clients;
pub use resources::{ThreadClock, cpu_time, raise_open_file_limit};

use crate::config::{Config, OomScoreAdjust, Supervised};

const OOM_SCORE_FILE: &str = "/proc/self/oom_score_adj";

/// Removes the pid file when dropped.
pub struct Process {
    pidfile: Option<PathBuf>,
    /// The command that started a daemon waits on this to learn whether start-up succeeded.
    starter: Option<PipeWriter>,
    systemd: Option<SocketAddr>,
}

impl Process {
    /// Call this before starting any thread: it may fork.
    pub fn start(config: &Config) -> io::Result<Process> {
        std::env::set_current_dir(&config.dir).map_err(|cause| explain("enter dir", &config.dir, cause))?;
        log::start(config)?;
        let systemd = match config.supervised {
            Supervised::Systemd | Supervised::Auto => systemd_socket(),
            Supervised::No | Supervised::Upstart => None,
        };
        match config.supervised {
            Supervised::Upstart => {
                tracing::warn!("supervised upstart is not supported; running unsupervised")
            }
            Supervised::Systemd if systemd.is_none() => {
                tracing::warn!("supervised systemd, but no NOTIFY_SOCKET")
            }
            _ => {}
        }
        let starter = if config.daemonize && systemd.is_none() { Some(daemon::fork()?) } else { None };
        if let Err(error) = adjust_oom_score(config) {
            tracing::warn!("{error}");
        }
        Ok(Process { pidfile: None, starter, systemd })
    }

    /// Call this once the ports are open, so that a second copy never takes over the first one's pid file.
    pub fn announce_ready(&mut self, config: &Config) {
        if let Some(path) = config.pidfile.as_ref().map(|path| config.dir.join(path)) {
            match fs::write(&path, format!("{}\n", std::process::id())) {
                Ok(()) => self.pidfile = Some(path),
                Err(cause) => tracing::warn!("{}", explain("write pidfile", &path, cause)),
            }
        }
        self.notify("READY=1\nSTATUS=Ready to accept connections\n");
        if let Some(mut starter) = self.starter.take() {
            if let Err(error) = daemon::close_standard_streams() {
                tracing::warn!("cannot close the standard streams: {error}");
            }
            // It may have been interrupted, which is no reason to stop.
            let _ = starter.write_all(b"ready");
        }
    }

    fn notify(&self, state: &str) {
        let Some(address) = &self.systemd else { return };
        if let Err(error) =
            UnixDatagram::unbound().and_then(|socket| socket.send_to_addr(state.as_bytes(), address))
        {
            tracing::warn!("cannot notify systemd: {error}");
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.notify("STOPPING=1\n");
        if let Some(path) = &self.pidfile {
            let _ = fs::remove_file(path);
        }
    }
}

/// Follows a `CONFIG SET`. An error names the directive that could not take effect.
pub fn reconfigure(old: &Config, new: &Config) -> Result<(), (&'static str, io::Error)> {
    if (old.oom_score_adj, old.oom_score_adj_values) != (new.oom_score_adj, new.oom_score_adj_values) {
        adjust_oom_score(new).map_err(|error| ("oom-score-adj", error))?;
    }
    if old.dir != new.dir {
        std::env::set_current_dir(&new.dir).map_err(|error| ("dir", error))?;
    }
    log::reconfigure(new);
    Ok(())
}

/// Adds what was being done, and to which path, to an error.
pub fn explain(action: &str, path: &Path, cause: impl std::fmt::Display) -> io::Error {
    let path = crate::base::words::quote_if_needed(path.as_os_str().as_bytes());
    io::Error::other(format!("cannot {action} {path}: {cause}"))
}

pub fn is_under_systemd(config: &Config) -> bool {
    matches!(config.supervised, Supervised::Systemd | Supervised::Auto) && systemd_socket().is_some()
}

/// Call this before starting any thread: the system's answer is in memory that all threads share.
pub(crate) fn group_id(name: &str) -> io::Result<u32> {
    let c_name = std::ffi::CString::new(name)?;
    // SAFETY: the name is a live C string, and the result is null or valid until the next such call.
    let group = unsafe { libc::getgrnam(c_name.as_ptr()).as_ref() };
    group.map(|group| group.gr_gid).ok_or_else(|| io::Error::other(format!("there is no group {name}")))
}

fn systemd_socket() -> Option<SocketAddr> {
    let name = std::env::var_os("NOTIFY_SOCKET")?;
    match name.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name).ok(),
        None => SocketAddr::from_pathname(name).ok(),
    }
}

fn adjust_oom_score(config: &Config) -> io::Result<()> {
    static INHERITED: std::sync::OnceLock<i32> = std::sync::OnceLock::new();

    let read =
        || fs::read_to_string(OOM_SCORE_FILE).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0);
    let score = match (config.oom_score_adj, INHERITED.get()) {
        (OomScoreAdjust::No, None) => return Ok(()),
        (OomScoreAdjust::No, Some(&inherited)) => inherited,
        (mode, _) => {
            let inherited = *INHERITED.get_or_init(read);
            config.oom_score_adj_values[0] + if mode == OomScoreAdjust::Absolute { 0 } else { inherited }
        }
    };
    fs::write(OOM_SCORE_FILE, score.clamp(-1000, 1000).to_string())
        .map_err(|cause| explain("write", Path::new(OOM_SCORE_FILE), cause))
}
