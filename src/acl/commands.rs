//! The commands that a selector allows: the `+` and `-` rules.

use super::absent::{is_category_elsewhere, is_command_elsewhere};
use super::{RuleError, has_spaces};
use crate::command::{Args, Categories, Registered, Registry};

pub fn category_names() -> impl Iterator<Item = String> {
    Categories::all().iter_names().map(|(name, _)| name.to_ascii_lowercase())
}

pub fn category_named(name: &[u8]) -> Option<Categories> {
    let mut known = Categories::all().iter_names();
    known.find(|(known, _)| known.as_bytes().eq_ignore_ascii_case(name)).map(|(_, category)| category)
}

#[derive(Clone, Debug)]
pub struct AllowedCommands {
    /// By [`Registered::id`].
    allowed: Vec<bool>,
    /// Commands allowed only with this first argument, as by `+select|0`.
    first_arguments: Vec<(usize, Vec<u8>)>,
    /// Whether the rules start from `+@all` or from `-@all`.
    starts_from_all: bool,
    /// The rules since then that still matter, in lower case.
    rules: Vec<Vec<u8>>,
}

impl AllowedCommands {
    pub fn new(registry: &Registry, all: bool) -> AllowedCommands {
        let allowed = vec![all; registry.count()];
        AllowedCommands { allowed, first_arguments: Vec::new(), starts_from_all: all, rules: Vec::new() }
    }

    pub fn is_everything(&self) -> bool {
        self.starts_from_all && self.rules.iter().all(|rule| rule[0] == b'+')
    }

    pub fn allows(&self, command: &Registered, args: Args) -> bool {
        let is_listed = |(id, allowed): &(usize, Vec<u8>)| {
            *id == command.id && args.optional(1).is_some_and(|first| first.eq_ignore_ascii_case(allowed))
        };
        self.allowed[command.id] || self.first_arguments.iter().any(is_listed)
    }

    pub fn rules(&self) -> impl Iterator<Item = Vec<u8>> {
        let start = if self.starts_from_all { "+@all" } else { "-@all" };
        std::iter::once(start.into()).chain(self.rules.iter().cloned())
    }

    /// Applies a rule that starts with `+` or `-`.
    pub fn apply(&mut self, rule: &[u8], registry: &Registry) -> Result<(), RuleError> {
        let rule = rule.to_ascii_lowercase();
        let (allow, name) = (rule[0] == b'+', &rule[1..]);
        if name == b"@all" {
            *self = AllowedCommands::new(registry, allow);
            return Ok(());
        }
        if name.strip_prefix(b"@").is_some_and(is_category_elsewhere) {
            // It has no commands here. The rule is kept for a server where it has.
        } else if let Some(category) = name.strip_prefix(b"@") {
            let category = category_named(category).ok_or(RuleError::UnknownName)?;
            for command in registry.all().filter(|command| command.categories.contains(category)) {
                self.set(command, allow);
            }
        } else if let Some(command) = declared_as(name, registry) {
            self.set(command, allow);
        } else if is_command_elsewhere(name) || !allow && name.starts_with(b"module|") {
            // Kept likewise.
        } else {
            self.allow_first_argument(name, allow, registry)?;
        }
        let is_overridden = |earlier: &[u8]| matches!(earlier.strip_prefix(name), Some([] | [b'|', ..]));
        self.rules.retain(|earlier| !is_overridden(&earlier[1..]));
        self.rules.push(rule);
        Ok(())
    }

    fn set(&mut self, command: &Registered, allow: bool) {
        self.allowed[command.id] = allow;
        command.children.iter().for_each(|child| self.allowed[child.id] = allow);
        self.first_arguments.retain(|(id, _)| *id != command.id);
    }

    fn allow_first_argument(
        &mut self,
        name: &[u8],
        allow: bool,
        registry: &Registry,
    ) -> Result<(), RuleError> {
        let bar = memchr::memrchr(b'|', name).filter(|_| allow).ok_or(RuleError::UnknownName)?;
        let (name, first) = (&name[..bar], &name[bar + 1..]);
        let command = declared_as(name, registry).ok_or(RuleError::UnknownName)?;
        if name.contains(&b'|') {
            return Err(RuleError::FirstArgumentOfSubcommand);
        }
        if first.is_empty() || has_spaces(first) {
            return Err(RuleError::Syntax);
        }
        if !command.children.is_empty() {
            return Err(RuleError::UnknownName);
        }
        let entry = (command.id, first.to_vec());
        if !self.first_arguments.contains(&entry) {
            self.first_arguments.push(entry);
        }
        Ok(())
    }
}

/// Rules know commands by their own names, whatever `rename-command` did.
fn declared_as<'a>(full_name: &[u8], registry: &'a Registry) -> Option<&'a Registered> {
    registry.all().find(|command| command.full_name.as_bytes() == full_name)
}
