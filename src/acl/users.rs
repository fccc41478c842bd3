//! All of a node's users, and their form in an ACL file or a configuration file.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{BadRule, RuleError, Rulebook, User, UserId};
use crate::base::words;
use crate::config::{self, Line};

pub const DEFAULT_USER: &[u8] = b"default";
const DEFAULT_RULES: [&str; 5] = ["on", "nopass", "~*", "&*", "+@all"];
const MAX_MISTAKES: usize = 100;

/// Always holds the default user.
#[derive(Clone, Debug)]
pub struct Users {
    by_name: BTreeMap<Vec<u8>, Arc<User>>,
    by_id: BTreeMap<UserId, Arc<User>>,
}

impl Users {
    fn empty() -> Users {
        Users { by_name: BTreeMap::new(), by_id: BTreeMap::new() }
    }

    /// The users of a configuration's `user` lines.
    pub fn from_lines(lines: &[Line], rulebook: Rulebook) -> Result<Users, config::Error> {
        Users::read_lines(lines, rulebook).map_err(|mut mistakes| mistakes.remove(0))
    }

    /// As [`Users::from_lines`], failing with every line that is wrong.
    pub(crate) fn read_lines(lines: &[Line], rulebook: Rulebook) -> Result<Users, Vec<config::Error>> {
        let (mut users, mut mistakes) = (Users::empty(), Vec::new());
        let mut defined_in = BTreeMap::new();
        for line in lines {
            let name = &line.words[0];
            // A rewritten file repeats the users of the files it includes, so another file may redefine one.
            if defined_in.insert(name, line.origin.path()).is_some_and(|path| path != line.origin.path()) {
                users.by_name.remove(name).map(|user| users.by_id.remove(&user.id));
            }
            let defined = users.define(name, &line.words[1..], rulebook);
            mistakes.extend(defined.err().map(|reason| line.error(reason)));
        }
        if mistakes.is_empty() { Ok(users.with_default(rulebook)) } else { Err(mistakes) }
    }

    /// The users of an ACL file, whose words are never quoted. An error has its line number.
    pub fn from_file(text: &[u8], rulebook: Rulebook) -> Result<Users, (usize, String)> {
        Users::read_file(text, rulebook).map_err(|mut mistakes| mistakes.remove(0))
    }

    /// As [`Users::from_file`], failing with every line that is wrong, up to a limit.
    pub(crate) fn read_file(text: &[u8], rulebook: Rulebook) -> Result<Users, Vec<(usize, String)>> {
        let mut users = Users::empty();
        let mistakes = config::lines(text).zip(1..).filter_map(|(line, number)| {
            let words: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let reason = match &words[..] {
                [] | [[b'#', ..], ..] => return None,
                [keyword, name, rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    users.define(name, rules, rulebook).err()?
                }
                _ => "line should start with user keyword followed by the username".into(),
            };
            Some((number, reason))
        });
        let mistakes: Vec<_> = mistakes.take(MAX_MISTAKES).collect();
        if mistakes.is_empty() { Ok(users.with_default(rulebook)) } else { Err(mistakes) }
    }

    fn define(&mut self, name: &[u8], rules: &[impl AsRef<[u8]>], rulebook: Rulebook) -> Result<(), String> {
        if self.by_name.contains_key(name) {
            return Err(RuleError::DuplicateUser.to_string());
        }
        self.set(name, rules, rulebook).map_err(|bad| bad.among(rules))
    }

    fn with_default(mut self, rulebook: Rulebook) -> Users {
        if !self.by_name.contains_key(DEFAULT_USER) {
            self.set(DEFAULT_USER, &DEFAULT_RULES, rulebook).expect("the default rules are valid");
        }
        self
    }

    pub fn get(&self, name: &[u8]) -> Option<&Arc<User>> {
        self.by_name.get(name)
    }

    /// `None` once the user has been deleted.
    pub fn by_id(&self, id: UserId) -> Option<&User> {
        self.by_id.get(&id).map(Arc::as_ref)
    }

    pub fn name_of(&self, id: UserId) -> &[u8] {
        self.by_id(id).map_or(b"", User::name)
    }

    pub fn default_user(&self) -> &Arc<User> {
        &self.by_name[DEFAULT_USER]
    }

    /// In order of name.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<User>> {
        self.by_name.values()
    }

    /// Creates or changes a user by all of the rules or, after an error, none.
    pub fn set(
        &mut self,
        name: &[u8],
        rules: &[impl AsRef<[u8]>],
        rulebook: Rulebook,
    ) -> Result<(), BadRule> {
        let mut user = match self.by_name.get(name) {
            Some(user) => User::clone(user),
            // Saved to a file, an empty name would make the first rule the name.
            None if name.is_empty() => {
                return Err(BadRule { rule: Vec::new(), error: RuleError::BadUserName });
            }
            None => User::new(name, rulebook)?,
        };
        user.apply(rules, rulebook)?;
        self.insert(user);
        Ok(())
    }

    fn insert(&mut self, user: User) {
        let user = Arc::new(user);
        self.by_id.insert(user.id, user.clone());
        self.by_name.insert(user.name().to_vec(), user);
    }

    /// What `requirepass` does: makes this the default user's only password, or lets anybody in.
    pub fn require_password(&mut self, password: Option<&[u8]>, rulebook: Rulebook) {
        let rule = password.map_or("nopass".into(), |password| [b">", password].concat());
        self.set(DEFAULT_USER, &[b"resetpass", &rule[..]], rulebook).expect("these rules are always valid");
    }

    /// Says whether the user was there. The default user stays.
    pub fn remove(&mut self, name: &[u8]) -> bool {
        name != DEFAULT_USER
            && self.by_name.remove(name).and_then(|user| self.by_id.remove(&user.id)).is_some()
    }

    /// Takes the place of `old`, so that connections of users who are in both stay authenticated.
    pub fn replace(self, old: &mut Users) {
        let earlier = std::mem::replace(old, Users::empty());
        for mut user in self.by_name.into_values().map(Arc::unwrap_or_clone) {
            user.id = earlier.get(user.name()).map_or(user.id, |earlier| earlier.id);
            old.insert(user);
        }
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
