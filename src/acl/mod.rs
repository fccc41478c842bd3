//! Access control lists: users, their rules, and the record of what was refused. No I/O and no connections.

mod absent;
mod commands;
mod databases;
mod log;
mod selector;
#[cfg(test)]
mod tests;
mod user;
mod users;

pub(crate) use absent::is_command_elsewhere;
pub use commands::{category_named, category_names};
pub(crate) use databases::Selection;
pub use log::{Context, Log, Reason, Refusal};
pub use selector::Selector;
pub use user::{User, UserId, hex};
pub use users::{DEFAULT_USER, Users};

use crate::base::{spelling, words};
use crate::command::{Args, Registered, Registry};

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct Rulebook<'a> {
    pub commands: &'a Registry,
    /// Whether new users and selectors start with every channel (`acl-pubsub-default`).
    pub all_channels: bool,
}

/// Why a request is not allowed. Of several selectors' reasons the greatest, which got furthest, is told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Denial {
    Command,
    /// The key at this argument.
    Key(usize),
    /// The channel or pattern at this argument.
    Channel(usize),
}

impl Denial {
    /// The command's name, the key or the channel.
    pub fn object<'a>(self, command: &'a Registered, args: Args<'a>) -> &'a [u8] {
        match self {
            Denial::Command => command.full_name.as_bytes(),
            Denial::Key(index) | Denial::Channel(index) => args.get(index),
        }
    }

    /// The text after `NOPERM`, which does not repeat keys or channels.
    pub fn brief(self, user: &User, command: &Registered, args: Args) -> Vec<u8> {
        match self {
            Denial::Command => self.explain(user, command, args),
            Denial::Key(_) => "No permissions to access a key".into(),
            Denial::Channel(_) => "No permissions to access a channel".into(),
        }
    }

    /// The text for a queued command, which names nothing.
    pub fn in_general(self) -> &'static str {
        match self {
            Denial::Command => "no permission to execute the command or subcommand",
            Denial::Key(_) => "no permission to touch the specified keys",
            Denial::Channel(_) => "no permission to access one of the channels used as arguments",
        }
    }

    /// The text that `ACL DRYRUN` gives.
    pub fn explain(self, user: &User, command: &Registered, args: Args) -> Vec<u8> {
        let (verb, kind): (&[u8], &[u8]) = match self {
            Denial::Command => (b"run", b"command"),
            Denial::Key(_) => (b"access", b"key"),
            Denial::Channel(_) => (b"access", b"channel"),
        };
        let object = self.object(command, args);
        [b"User ", user.name(), b" has no permissions to ", verb, b" the '", object, b"' ", kind].concat()
    }
}

/// A [`Denial`], or a database that is not allowed. Ordered like those.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Violation {
    /// The database at this argument, or else those that the command uses without naming them.
    Database(Option<usize>),
    Other(Denial),
}

impl Violation {
    /// See [`Denial::object`].
    pub fn object<'a>(self, command: &'a Registered, args: Args<'a>) -> &'a [u8] {
        match self {
            Violation::Database(index) => index.map_or(command.full_name.as_bytes(), |index| args.get(index)),
            Violation::Other(denial) => denial.object(command, args),
        }
    }

    /// See [`Denial::brief`].
    pub fn brief(self, user: &User, command: &Registered, args: Args) -> Vec<u8> {
        match self {
            Violation::Database(_) => "No permissions to access database".into(),
            Violation::Other(denial) => denial.brief(user, command, args),
        }
    }

    /// See [`Denial::in_general`].
    pub fn in_general(self) -> &'static str {
        match self {
            Violation::Database(_) => "no permission to access the specified database",
            Violation::Other(denial) => denial.in_general(),
        }
    }

    /// See [`Denial::explain`].
    pub fn explain(self, user: &User, command: &Registered, args: Args) -> Vec<u8> {
        match self {
            Violation::Database(_) => [
                b"User ",
                user.name(),
                b" has no permissions to access database ",
                self.object(command, args),
            ]
            .concat(),
            Violation::Other(denial) => denial.explain(user, command, args),
        }
    }
}

/// What is wrong with one rule, in Redis's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any \
         effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any \
         effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error(transparent)]
    Pattern(#[from] crate::base::glob::TooComplex),
    #[error("Unmatched parenthesis in acl selector")]
    UnmatchedParenthesis,
    #[error("Usernames can't contain spaces or null characters")]
    BadUserName,
    #[error("Duplicate user")]
    DuplicateUser,
}

/// A rule that cannot be applied.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BadRule {
    pub rule: Vec<u8>,
    pub error: RuleError,
}

/// The rules that are a word alone.
const FLAGS: &str = "on off nopass resetpass reset clearselectors allkeys resetkeys allchannels resetchannels \
    allcommands nocommands alldbs resetdbs sanitize-payload skip-sanitize-payload";

impl BadRule {
    /// For the log, where a rule that may be a password, or part of one, must not appear.
    pub fn without_secrets(&self) -> String {
        if has_sign(&self.rule) { self.with_rule() } else { self.reason() }
    }

    pub(crate) fn reason(&self) -> String {
        match databases::is_out_of_range(&self.rule) {
            true => "The provided database ID is out of range".into(),
            false => self.error.to_string(),
        }
    }

    /// Names the rule, which is one of these. One that may be a password, or the rest of one that has a space, is
    /// named by its position.
    fn among(&self, rules: &[impl AsRef<[u8]>]) -> String {
        let is_password =
            |word: &[u8]| matches!(word, [b'>' | b'<' | b'#' | b'!', ..] | [b'(', b'>' | b'<', ..]);
        let words = || self.rule.split(|&byte| byte == b' ');
        let is_it = |rule: &[u8]| rule == self.rule || Some(rule) == words().next();
        let Some(index) =
            rules.iter().position(|rule| is_it(rule.as_ref())).filter(|_| !self.rule.is_empty())
        else {
            return self.reason();
        };
        let looks_like_rule = has_sign(&self.rule)
            || self.rule.starts_with(b"(")
            || self.rule.starts_with(b"db=")
            || spelling::close_match(&self.rule.to_ascii_lowercase(), FLAGS.split(' ')).is_some();
        let follows_password = index > 0 && matches!(rules[index - 1].as_ref(), [b'>' | b'<', ..]);
        if words().any(is_password) || follows_password && !looks_like_rule {
            format!(
                "{} in rule {}, which is not shown because it may hold a password",
                self.reason(),
                index + 1
            )
        } else {
            self.with_rule()
        }
    }

    fn with_rule(&self) -> String {
        format!("{} in the rule {}", self.reason(), words::quote(&self.rule))
    }
}

fn has_sign(rule: &[u8]) -> bool {
    matches!(rule, [b'+' | b'-' | b'~' | b'%' | b'&', ..])
}

/// Names and patterns are written to files between spaces, so cannot hold any.
fn has_spaces(text: &[u8]) -> bool {
    text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}
