//! Writes `tracing` events in the format of `log-format`, to standard output or to `logfile`.

use std::fmt::{self, Write as _};
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU64, Ordering};
use std::time::SystemTime;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::Value;
use tracing::field::{Field, Visit};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber};
use tracing_subscriber::Layer;
use tracing_subscriber::layer::{Context, SubscriberExt};

use super::syslog::{SYSTEM_SOCKET, Syslog};
use super::timestamp::timestamp;
use crate::base::user_data;
use crate::config::{Choice, Config, LogFormat, LogLevel, LogStyle, NodeConfig, TimestampFormat};

/// In the order of [`LogLevel`].
const FILTERS: [LevelFilter; 5] =
    [LevelFilter::TRACE, LevelFilter::DEBUG, LevelFilter::INFO, LevelFilter::WARN, LevelFilter::OFF];

/// How long a thread waits for whatever reads the log through a pipe or a terminal, before lines are dropped.
const READER_TIMEOUT_MS: i32 = 100;

static LEVEL: AtomicU8 = AtomicU8::new(LogLevel::Notice as u8);
static IS_JSON: AtomicBool = AtomicBool::new(false);
/// How a line that is not JSON is written.
static LAYOUT: Mutex<Layout> = Mutex::new(Layout {
    style: LogStyle::Text,
    timestamps: TimestampFormat::Legacy,
    is_sentinel: false,
    is_replica: false,
});

#[derive(Clone, Copy)]
struct Layout {
    style: LogStyle,
    timestamps: TimestampFormat,
    is_sentinel: bool,
    is_replica: bool,
}

pub fn start(config: &Config) -> io::Result<()> {
    let open = |path: PathBuf| match append_to(&path) {
        Ok(file) => Ok((path, Mutex::new(file))),
        Err(cause) => Err(super::explain("open logfile", &path, cause)),
    };
    let logger = Logger {
        file: config.logfile.as_ref().map(|path| open(config.dir.join(path))).transpose()?,
        syslog: config.syslog_enabled.then(|| Syslog::new(SYSTEM_SOCKET.into(), config)).transpose()?,
        dropped_lines: AtomicU64::new(0),
    };
    reconfigure(config);
    // Fails only where a node is embedded in a program that logs in its own way.
    let _ = tracing::subscriber::set_global_default(tracing_subscriber::registry().with(logger));
    Ok(())
}

pub fn reconfigure(config: &Config) {
    IS_JSON.store(config.log_format == LogFormat::Json, Ordering::Relaxed);
    if LEVEL.swap(config.loglevel as u8, Ordering::Relaxed) != config.loglevel as u8 {
        tracing::callsite::rebuild_interest_cache();
    }
}

/// Follows the directives that [`Config`] lacks.
pub(crate) fn follow_config(config: &NodeConfig) {
    user_data::set_hidden(config.hide_user_data_from_log);
    let mut layout = LAYOUT.lock();
    layout.style = config.log_style;
    layout.timestamps = config.log_timestamp_format;
    layout.is_sentinel = config.source.sentinel_mode;
}

/// The formats of Redis and Valkey show the node's role.
pub(crate) fn follow_role(is_replica: bool) {
    LAYOUT.lock().is_replica = is_replica;
}

fn filter() -> LevelFilter {
    FILTERS[usize::from(LEVEL.load(Ordering::Relaxed))]
}

fn append_to(path: &Path) -> io::Result<File> {
    File::options().append(true).create(true).open(path)
}

struct Logger {
    file: Option<(PathBuf, Mutex<File>)>,
    syslog: Option<Syslog>,
    /// Since the last line that was written.
    dropped_lines: AtomicU64,
}

impl<S: Subscriber> Layer<S> for Logger {
    fn enabled(&self, metadata: &Metadata, _: Context<S>) -> bool {
        let is_ours = metadata.target().starts_with(env!("CARGO_PKG_NAME"));
        metadata.is_event() && *metadata.level() <= filter() && (is_ours || *metadata.level() <= Level::WARN)
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(filter())
    }

    fn on_event(&self, event: &Event, _: Context<S>) {
        let mut fields = Fields::default();
        event.record(&mut fields);
        let level = *event.metadata().level();
        if let Some(syslog) = &self.syslog {
            syslog.send(level, &fields.to_text());
        }
        let dropped = self.dropped_lines.swap(0, Ordering::Relaxed);
        let mut lines = String::new();
        if dropped > 0 {
            let message = format!("{dropped} log line(s) could not be written");
            lines = Fields { message, others: Vec::new() }.to_line(Level::WARN);
        }
        lines += &fields.to_line(level);
        if self.write(lines.as_bytes(), if dropped > 0 { 0 } else { READER_TIMEOUT_MS }).is_err() {
            self.dropped_lines.fetch_add(dropped + 1, Ordering::Relaxed);
        }
    }
}

impl Logger {
    fn write(&self, line: &[u8], timeout_ms: i32) -> io::Result<()> {
        let Some((path, file)) = &self.file else {
            return write_within(&mut io::stdout().lock(), line, timeout_ms);
        };
        let mut file = file.lock();
        // Opening it each time follows log rotation; the old descriptor serves when none is left. A pipe is not
        // rotated, and opening one waits for its reader.
        if file.metadata().is_ok_and(|it| it.is_file())
            && let Ok(reopened) = append_to(path)
        {
            *file = reopened;
        }
        write_within(&mut *file, line, timeout_ms)
    }
}

/// Gives up if the reader has stopped reading, which must not stop the core that logs.
fn write_within(sink: &mut (impl Write + AsFd), line: &[u8], timeout_ms: i32) -> io::Result<()> {
    let timeout =
        Timespec { tv_sec: (timeout_ms / 1000).into(), tv_nsec: i64::from(timeout_ms % 1000) * 1_000_000 };
    // A pipe that is ready takes this much without blocking.
    for piece in line.chunks(libc::PIPE_BUF) {
        if poll(&mut [PollFd::new(sink, PollFlags::OUT)], Some(&timeout)) != Ok(1) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        sink.write_all(piece)?;
        sink.flush()?;
    }
    Ok(())
}

fn level_name(level: Level) -> &'static str {
    match level {
        Level::ERROR => "error",
        Level::WARN => LogLevel::Warning.name(),
        Level::INFO => LogLevel::Notice.name(),
        Level::DEBUG => LogLevel::Verbose.name(),
        Level::TRACE => LogLevel::Debug.name(),
    }
}

fn level_mark(level: Level) -> char {
    match level {
        Level::ERROR | Level::WARN => '#',
        Level::INFO => '*',
        Level::DEBUG => '-',
        Level::TRACE => '.',
    }
}

#[derive(Default)]
struct Fields {
    message: String,
    others: Vec<(&'static str, String)>,
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.into(),
            name => self.others.push((name, value.into())),
        }
    }
}

impl Fields {
    fn to_line(&self, level: Level) -> String {
        let (now, layout) = (SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default(), *LAYOUT.lock());
        let (pid, text) = (std::process::id(), self.to_text());
        let (role_letter, role) = match layout {
            Layout { is_sentinel: true, .. } => ('X', "sentinel"),
            Layout { is_replica: true, .. } => ('S', "replica"),
            _ => ('M', "primary"),
        };
        let time = |format| timestamp(now, format);
        match layout.style {
            _ if IS_JSON.load(Ordering::Relaxed) => {
                self.to_json(&time(TimestampFormat::Iso8601), level_name(level))
            }
            LogStyle::Text | LogStyle::Json => {
                format!("{} {pid} {}: {text}\n", time(TimestampFormat::Iso8601), level_name(level))
            }
            LogStyle::Legacy => {
                format!("{pid}:{role_letter} {} {} {text}\n", time(layout.timestamps), level_mark(level))
            }
            LogStyle::Logfmt => format!(
                "pid={pid} role={role} timestamp=\"{}\" level={} message=\"{}\"\n",
                time(layout.timestamps),
                level_name(level.max(Level::WARN)),
                text.replace('\\', "\\\\").replace('"', "'")
            ),
        }
    }

    /// One line, whatever the fields hold.
    fn to_text(&self) -> String {
        let others: String = self.others.iter().map(|(name, value)| format!(" {name}={value}")).collect();
        let mut text = String::new();
        for character in self.message.chars().chain(others.chars()) {
            if character.is_control() {
                text.extend(character.escape_default())
            } else {
                text.push(character)
            }
        }
        text
    }

    fn to_json(&self, time: &str, level: &str) -> String {
        let (pid, message) = (std::process::id(), Value::from(&*self.message));
        let mut line = format!(r#"{{"time":"{time}","pid":{pid},"level":"{level}","message":{message}"#);
        for (name, value) in &self.others {
            let _ = write!(line, r#","{name}":{}"#, Value::from(&**value));
        }
        line + "}\n"
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_cannot_add_lines_or_fields() {
        let fields = Fields { message: "a\n\x1b\"".into(), others: vec![("peer", "\r".into())] };
        assert_eq!(fields.to_text(), r#"a\n\u{1b}" peer=\r"#);
        let json: Value = serde_json::from_str(&fields.to_json("now", "notice")).unwrap();
        assert_eq!((json["message"].as_str(), json["peer"].as_str()), (Some("a\n\x1b\""), Some("\r")));
    }
}
