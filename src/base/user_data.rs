//! `hide-user-data-from-log`: keeps keys, values and arguments out of the log.

use std::fmt::Display;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

static IS_HIDDEN: AtomicBool = AtomicBool::new(false);

pub fn set_hidden(is_hidden: bool) {
    IS_HIDDEN.store(is_hidden, Relaxed);
}

/// What the log may show of a text that is, or may quote, users' data.
pub fn for_log(text: impl Display) -> String {
    if IS_HIDDEN.load(Relaxed) { "*redacted*".into() } else { text.to_string() }
}

/// As [`for_log`], for a command's error. An unknown command keeps its name, which tells the operator what is wrong.
pub fn error_for_log(error: String) -> String {
    match error.split_once(", with args beginning with: ") {
        Some((start, args)) if start.starts_with("ERR unknown command") => {
            format!("{start}, with args beginning with: {}", for_log(args))
        }
        _ => for_log(error),
    }
}
