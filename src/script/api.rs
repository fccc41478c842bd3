//! The `redis` table, and the state of one run that its functions share.

use std::time::{Duration, Instant};

use smallvec::SmallVec;

use super::sandbox::add_natives;
use super::stack::{Anchor, Index, Kind, Raise, Stack};
use super::{Digest, Function, Host, convert, library, libs};
use crate::base::number::FloatText;
use crate::resp::{Protocol, Reply};

const LOG_LEVELS: [&str; 4] = ["LOG_DEBUG", "LOG_VERBOSE", "LOG_NOTICE", "LOG_WARNING"];
const DESTINATIONS: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_SLAVE", 2), ("REPL_REPLICA", 2), ("REPL_ALL", 3)];

/// One run of a script, a function or a library's top level.
pub struct Run<'a> {
    pub host: &'a mut dyn Host,
    /// Collects the replies of the script's commands; `redis.setresp` sets its protocol.
    pub scratch: Reply,
    pub random: libs::Random,
    /// By the number of the `cjson` table that they belong to.
    pub json: Vec<libs::JsonSettings>,
    /// What a library has registered so far; `None` unless one is being loaded.
    pub registered: Option<Vec<(Function, Anchor)>>,
    /// Where the script failed.
    pub position: Option<String>,
    /// What to say if the host stops it.
    pub stop_message: &'static str,
}

impl Run<'_> {
    pub fn new(host: &mut dyn Host) -> Run<'_> {
        Run {
            host,
            scratch: Reply::default(),
            random: libs::Random::default(),
            json: Vec::new(),
            registered: None,
            position: None,
            stop_message: "",
        }
    }
}

/// The host of code that may run no command. It is stopped by a count of instructions, so that a library
/// which one node accepts is not refused by a busier one; the time limit is for slow string operations.
#[derive(Default)]
pub struct WithoutServer {
    checks: u32,
    started: Option<Instant>,
}

impl Host for WithoutServer {
    fn call(&mut self, _: &[&[u8]], reply: &mut Reply) {
        reply.error("ERR commands can only be called inside a script invocation");
    }

    fn permits(&mut self, _: &[&[u8]]) -> Option<bool> {
        Some(false)
    }

    fn set_propagating(&mut self, _: bool) {}

    fn should_stop(&mut self) -> bool {
        self.checks += 1;
        self.checks > 20_000
            || self.started.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(10)
    }
}

pub fn push_running_api(stack: &mut Stack) {
    let table = push_common_api(stack);
    add_natives(
        stack,
        table,
        &[
            ("call", |stack, run| call(stack, run).map(|()| 1)),
            ("pcall", protected_call),
            ("error_reply", error_reply),
            ("status_reply", status_reply),
            ("sha1hex", sha1_hex),
            ("setresp", set_protocol),
            ("set_repl", set_destinations),
            ("acl_check_cmd", check_permission),
            ("replicate_commands", |stack, _| returning_boolean(stack, true)),
            // These two act only under a debugger.
            ("breakpoint", |stack, _| returning_boolean(stack, false)),
            ("debug", |_, _| Ok(0)),
        ],
    );
    for (name, value) in DESTINATIONS {
        stack.push_number(value.into());
        stack.set_field(table, name);
    }
}

pub fn push_loading_api(stack: &mut Stack) {
    let table = push_common_api(stack);
    add_natives(stack, table, &[("register_function", library::register_function)]);
}

fn push_common_api(stack: &mut Stack) -> Index {
    let table = stack.push_table(0);
    add_natives(stack, table, &[("log", log)]);
    for (value, name) in (0..).zip(LOG_LEVELS).chain([(0x07_04_00, "REDIS_VERSION_NUM")]) {
        stack.push_number(value.into());
        stack.set_field(table, name);
    }
    stack.push_string("7.4.0");
    stack.set_field(table, "REDIS_VERSION");
    table
}

fn returning_boolean(stack: &Stack, value: bool) -> Result<usize, Raise> {
    stack.push_boolean(value);
    Ok(1)
}

/// The function's arguments as a command.
fn with_command<T>(stack: &Stack, work: impl FnOnce(&[&[u8]]) -> T) -> Result<T, Raise> {
    if stack.top() == 0 {
        return Err(Raise::reply("Please specify at least one argument for this call"));
    }
    // Lua's own text for a number has only 14 digits. Adding zero turns -0 into 0.
    let numbers = (1..=stack.top()).filter(|&index| stack.kind(index) == Kind::Number);
    let numbers: SmallVec<[FloatText; 4]> =
        numbers.filter_map(|index| stack.number(index)).map(|number| FloatText::new(number + 0.0)).collect();
    let mut numbers = numbers.iter().map(FloatText::as_bytes);
    let args: Option<SmallVec<[&[u8]; 8]>> = (1..=stack.top())
        .map(|index| if stack.kind(index) == Kind::Number { numbers.next() } else { stack.string(index) })
        .collect();
    Ok(work(&args.ok_or_else(|| Raise::reply("Command arguments must be strings or integers"))?))
}

fn call(stack: &mut Stack, run: &mut Run) -> Result<(), Raise> {
    run.scratch.clear(usize::MAX);
    with_command(stack, |args| run.host.call(args, &mut run.scratch))?;
    stack.truncate(0);
    let joined;
    let mut encoded = match run.scratch.contiguous() {
        Some(encoded) => encoded,
        None => {
            joined = run.scratch.to_vec();
            &joined
        }
    };
    if let [b'-', text @ .., b'\r', b'\n'] = encoded {
        return Err(Raise::Reply(text.to_vec()));
    }
    convert::push_reply(stack, &mut encoded)
}

fn protected_call(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    match call(stack, run) {
        Err(Raise::Reply(text)) => convert::push_wrapped(stack, "err", &text),
        other => other?,
    }
    Ok(1)
}

fn error_reply(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let Some(text) = only_string(stack) else { return misuse(stack) };
    let text = convert::up_to_zero(text);
    let text = text.strip_prefix(b"-").unwrap_or(text);
    let end = text.iter().rposition(|byte| !b"\r\n".contains(byte)).map_or(0, |last| last + 1);
    let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
    let text = [code, &text[..end]].concat();
    convert::push_wrapped(stack, "err", &text);
    Ok(1)
}

fn status_reply(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    let Some(text) = only_string(stack).map(<[u8]>::to_vec) else { return misuse(stack) };
    convert::push_wrapped(stack, "ok", &text);
    Ok(1)
}

fn only_string<'a>(stack: &'a Stack) -> Option<&'a [u8]> {
    stack.string(1).filter(|_| stack.top() == 1)
}

fn misuse(stack: &mut Stack) -> Result<usize, Raise> {
    convert::push_wrapped(stack, "err", b"ERR wrong number or type of arguments");
    Ok(1)
}

fn sha1_hex(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    if stack.top() != 1 {
        return Err(Raise::reply("wrong number of arguments"));
    }
    stack.push_string(Digest::of(stack.text(1).unwrap_or_default()));
    Ok(1)
}

fn only_integer(stack: &Stack, function: &str) -> Result<i64, Raise> {
    if stack.top() != 1 {
        return Err(Raise::reply(&format!("server.{function}() requires one argument.")));
    }
    Ok(stack.number(1).unwrap_or(0.0) as i64)
}

fn set_protocol(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    run.scratch.protocol = match only_integer(stack, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(Raise::reply("RESP version must be 2 or 3.")),
    };
    Ok(0)
}

fn set_destinations(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let destinations @ 0..=3 = only_integer(stack, "set_repl")? else {
        return Err(Raise::reply(
            "Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.",
        ));
    };
    run.host.set_propagating(destinations != 0);
    Ok(0)
}

fn check_permission(stack: &mut Stack, run: &mut Run) -> Result<usize, Raise> {
    let permitted = with_command(stack, |args| run.host.permits(args))?;
    let permitted =
        permitted.ok_or_else(|| Raise::reply("Invalid command passed to server.acl_check_cmd()"))?;
    returning_boolean(stack, permitted)
}

fn log(stack: &mut Stack, _: &mut Run) -> Result<usize, Raise> {
    if stack.top() < 2 {
        return Err(Raise::reply("server.log() requires two arguments or more."));
    }
    let level =
        stack.number(1).ok_or_else(|| Raise::reply("First argument must be a number (log level)."))?;
    let words: Vec<&[u8]> = (2..=stack.top()).filter_map(|index| stack.text(index)).collect();
    let text = String::from_utf8_lossy(&words.join(&b' ')).replace(char::is_control, " ");
    match level as i64 {
        0 => tracing::trace!("{text}"),
        1 => tracing::debug!("{text}"),
        2 => tracing::info!("{text}"),
        3 => tracing::warn!("{text}"),
        _ => return Err(Raise::reply("Invalid log level.")),
    }
    Ok(0)
}
