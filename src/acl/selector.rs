//! A selector: one set of commands, keys, channels and databases. A request must fit wholly within one.

use super::commands::AllowedCommands;
use super::databases::AllowedDatabases;
use super::{Denial, RuleError, Rulebook, Selection, Violation, has_spaces};
use crate::base::glob;
use crate::command::{Args, Flags, Group, KeyFlags, Registered};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    struct KeyAccess: u8 {
        const READ = 1;
        const WRITE = 2;
    }
}

#[derive(Clone, Debug)]
pub struct Selector {
    commands: AllowedCommands,
    all_keys: bool,
    keys: Vec<(Vec<u8>, KeyAccess)>,
    all_channels: bool,
    channels: Vec<Vec<u8>>,
    databases: AllowedDatabases,
}

impl Selector {
    /// Allows every database and nothing else, except channels if that is the default.
    pub(super) fn new(rulebook: Rulebook) -> Selector {
        Selector {
            commands: AllowedCommands::new(rulebook.commands, false),
            all_keys: false,
            keys: Vec::new(),
            all_channels: rulebook.all_channels,
            channels: Vec::new(),
            databases: AllowedDatabases::All,
        }
    }

    pub(super) fn apply(&mut self, rule: &[u8], rulebook: Rulebook) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            b"allkeys" | b"~*" => (self.all_keys, self.keys) = (true, Vec::new()),
            b"resetkeys" => (self.all_keys, self.keys) = (false, Vec::new()),
            b"allchannels" | b"&*" => (self.all_channels, self.channels) = (true, Vec::new()),
            b"resetchannels" => (self.all_channels, self.channels) = (false, Vec::new()),
            b"alldbs" => self.databases = AllowedDatabases::All,
            b"resetdbs" => self.databases = AllowedDatabases::Only(Default::default()),
            [b'd', b'b', b'=', list @ ..] => self.databases = AllowedDatabases::parse(list)?,
            b"allcommands" => self.commands.apply(b"+@all", rulebook.commands)?,
            b"nocommands" => self.commands.apply(b"-@all", rulebook.commands)?,
            [b'+' | b'-', ..] => self.commands.apply(rule, rulebook.commands)?,
            [b'~' | b'%', ..] => self.add_keys(rule)?,
            [b'&', ..] => self.add_channels(&rule[1..])?,
            _ => return Err(RuleError::Syntax),
        }
        Ok(())
    }

    fn add_keys(&mut self, rule: &[u8]) -> Result<(), RuleError> {
        if self.all_keys {
            return Err(RuleError::AfterAllKeys);
        }
        let (prefix, pattern) = match memchr::memchr(b'~', rule) {
            Some(tilde) => (&rule[..tilde], &rule[tilde + 1..]),
            None => (rule, &b""[..]),
        };
        let access = match &prefix.to_ascii_uppercase()[..] {
            _ if has_spaces(pattern) => return Err(RuleError::Syntax),
            b"%R" => KeyAccess::READ,
            b"%W" => KeyAccess::WRITE,
            b"" | b"%RW" | b"%WR" => KeyAccess::all(),
            _ => return Err(RuleError::Syntax),
        };
        glob::checked(pattern)?;
        match self.keys.iter_mut().find(|(known, _)| known == pattern) {
            Some((_, known)) => *known |= access,
            None => self.keys.push((pattern.to_vec(), access)),
        }
        // This is written as `~*`, after which no pattern could be read back.
        if self.keys.contains(&(b"*".to_vec(), KeyAccess::all())) {
            (self.all_keys, self.keys) = (true, Vec::new());
        }
        Ok(())
    }

    fn add_channels(&mut self, pattern: &[u8]) -> Result<(), RuleError> {
        if self.all_channels {
            return Err(RuleError::AfterAllChannels);
        }
        if has_spaces(pattern) {
            return Err(RuleError::Syntax);
        }
        glob::checked(pattern)?;
        if !self.channels.iter().any(|known| known == pattern) {
            self.channels.push(pattern.to_vec());
        }
        Ok(())
    }

    pub(super) fn is_unrestricted(&self) -> bool {
        self.all_keys && self.all_channels && self.commands.is_everything() && !self.limits_databases()
    }

    pub(super) fn limits_databases(&self) -> bool {
        !matches!(self.databases, AllowedDatabases::All)
    }

    pub(super) fn check_in(
        &self,
        selection: Selection,
        command: &Registered,
        args: Args,
    ) -> Result<(), Violation> {
        self.databases.check(command, args, selection)?;
        self.check(command, args).map_err(Violation::Other)
    }

    pub(super) fn check(&self, command: &Registered, args: Args) -> Result<(), Denial> {
        if !command.flags.contains(Flags::NO_AUTH) && !self.commands.allows(command, args) {
            return Err(Denial::Command);
        }
        if !self.all_keys && !command.keys.is_empty() {
            // A request whose keys cannot be found is malformed, and fails before it touches any.
            for key in command.keys_in(args).unwrap_or_default() {
                let mut needed = KeyAccess::empty();
                needed.set(KeyAccess::READ, key.flags.contains(KeyFlags::ACCESS));
                needed.set(
                    KeyAccess::WRITE,
                    key.flags.intersects(crate::flags!(KeyFlags: UPDATE | INSERT | DELETE)),
                );
                if !key.flags.contains(KeyFlags::NOT_KEY) && !self.allows_key(args.get(key.index), needed) {
                    return Err(Denial::Key(key.index));
                }
            }
        }
        if !self.all_channels && command.group == Group::PubSub {
            let (end, are_patterns) = match command.name {
                "publish" | "spublish" => (2, false),
                "subscribe" | "ssubscribe" => (args.count(), false),
                "psubscribe" => (args.count(), true),
                _ => return Ok(()),
            };
            if let Some(index) = (1..end).find(|&index| !self.allows_channel(args.get(index), are_patterns)) {
                return Err(Denial::Channel(index));
            }
        }
        Ok(())
    }

    fn allows_key(&self, key: &[u8], needed: KeyAccess) -> bool {
        self.keys.iter().any(|(pattern, access)| access.contains(needed) && glob::matches(pattern, key))
    }

    pub(super) fn reads_every_key(&self) -> bool {
        self.all_keys
            || self.keys.iter().any(|(pattern, access)| pattern == b"*" && access.contains(KeyAccess::READ))
    }

    /// A pattern is allowed only if a rule has the very same pattern.
    pub(super) fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let allows = |rule: &Vec<u8>| if is_pattern { rule == name } else { glob::matches(rule, name) };
        self.all_channels || self.channels.iter().any(allows)
    }

    pub fn command_rules(&self) -> Vec<Vec<u8>> {
        self.commands.rules().collect()
    }

    pub fn key_rules(&self) -> Vec<Vec<u8>> {
        let rule = |(pattern, access): &(Vec<u8>, KeyAccess)| match *access {
            KeyAccess::READ => [b"%R~", &pattern[..]].concat(),
            KeyAccess::WRITE => [b"%W~", &pattern[..]].concat(),
            _ => [b"~", &pattern[..]].concat(),
        };
        if self.all_keys { vec!["~*".into()] } else { self.keys.iter().map(rule).collect() }
    }

    pub fn channel_rules(&self) -> Vec<Vec<u8>> {
        let rule = |pattern: &Vec<u8>| [b"&", &pattern[..]].concat();
        if self.all_channels { vec!["&*".into()] } else { self.channels.iter().map(rule).collect() }
    }

    /// The databases as `ACL GETUSER` shows them.
    pub(crate) fn database_rules(&self) -> Vec<Vec<u8>> {
        let rule = self.databases.rule().unwrap_or_else(|| "alldbs".into());
        if rule == "resetdbs" { Vec::new() } else { vec![rule.into()] }
    }

    /// The rules that build this selector, whatever `acl-pubsub-default` is.
    pub(super) fn rules(&self) -> Vec<Vec<u8>> {
        let reset = if self.all_channels { Vec::new() } else { vec!["resetchannels".into()] };
        let databases = self.databases.rule().into_iter().map(Vec::from).collect();
        [self.key_rules(), reset, self.channel_rules(), databases, self.command_rules()].concat()
    }
}
