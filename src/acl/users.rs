//! All of a node's users, and their form in an ACL file or a configuration file.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{BadRule, RuleError, Rulebook, User};
use crate::config::{self, Line};
use crate::words;

pub const DEFAULT_USER: &[u8] = b"default";
const DEFAULT_RULES: [&str; 5] = ["on", "nopass", "~*", "&*", "+@all"];

/// Always holds the default user.
#[derive(Clone, Debug)]
pub struct Users(BTreeMap<Vec<u8>, Arc<User>>);

impl Users {
    /// The users of a configuration's `user` lines.
    pub fn from_lines(lines: &[Line], rulebook: Rulebook) -> Result<Users, config::Error> {
        let mut users = Users(BTreeMap::new());
        for line in lines {
            let defined = users.define(&line.words[0], &line.words[1..], rulebook);
            defined.map_err(|bad| line.error(bad.without_secrets()))?;
        }
        Ok(users.with_default(rulebook))
    }

    /// The users of an ACL file, whose words are never quoted. An error has its line number.
    pub fn from_file(text: &[u8], rulebook: Rulebook) -> Result<Users, (usize, String)> {
        let mut users = Users(BTreeMap::new());
        for (line, number) in config::lines(text).zip(1..) {
            let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            match &words[..] {
                [] | [[b'#', ..], ..] => {}
                [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    users.define(name, rules, rulebook).map_err(|bad| (number, bad.without_secrets()))?;
                }
                _ => {
                    return Err((
                        number,
                        "line should start with user keyword followed by the username".into(),
                    ));
                }
            }
        }
        Ok(users.with_default(rulebook))
    }

    fn define(&mut self, name: &[u8], rules: &[impl AsRef<[u8]>], rulebook: Rulebook) -> Result<(), BadRule> {
        if self.0.contains_key(name) {
            return Err(BadRule { rule: Vec::new(), error: RuleError::DuplicateUser });
        }
        self.set(name, rules, rulebook)
    }

    fn with_default(mut self, rulebook: Rulebook) -> Users {
        if !self.0.contains_key(DEFAULT_USER) {
            self.set(DEFAULT_USER, &DEFAULT_RULES, rulebook).expect("the default rules are valid");
        }
        self
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.0.get(name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.0[DEFAULT_USER]
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.0.values()
    }

    /// Creates or changes a user by all of the rules or, after an error, none.
    pub fn set(
        &mut self,
        name: &[u8],
        rules: &[impl AsRef<[u8]>],
        rulebook: Rulebook,
    ) -> Result<(), BadRule> {
        let mut user = match self.0.get(name) {
            Some(user) => User::clone(user),
            // Saved to a file, an empty name would make the first rule the name.
            None if name.is_empty() => {
                return Err(BadRule { rule: Vec::new(), error: RuleError::BadUserName });
            }
            None => User::new(name, rulebook)?,
        };
        user.apply(rules, rulebook)?;
        self.0.insert(name.to_vec(), Arc::new(user));
        Ok(())
    }

    /// What `requirepass` does: makes this the default user's only password, or lets anybody in.
    pub fn require_password(&mut self, password: Option<&[u8]>, rulebook: Rulebook) {
        let rule = password.map_or("nopass".into(), |password| [b">", password].concat());
        self.set(DEFAULT_USER, &[b"resetpass", &rule[..]], rulebook).expect("these rules are always valid");
    }

    /// Says whether the user was there. The default user stays.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER && self.0.remove(name).is_some()
    }

    /// Takes the place of `old`, so that connections of users who are in both stay authenticated.
    pub fn replace(mut self, old: &mut Users) {
        for (name, user) in &mut self.0 {
            if let Some(earlier) = old.get(name) {
                Arc::make_mut(user).id = earlier.id;
            }
        }
        *old = self;
    }

    pub fn to_file(&self) -> Vec<u8> {
        self.iter().flat_map(|user| [user.definition().join(&b' '), b"\n".into()]).flatten().collect()
    }

    /// The `user` lines of a configuration file.
    pub fn to_lines(&self) -> Vec<String> {
        let line = |user: &Arc<User>| {
            user.definition().iter().map(|word| words::quote_if_needed(word)).collect::<Vec<_>>().join(" ")
        };
        self.iter().map(line).collect()
    }
}
