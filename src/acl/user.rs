//! A user: a name, passwords and selectors.

use std::sync::atomic::{AtomicU64, Ordering};

use ring::digest::{SHA256, digest};

use super::{BadRule, DEFAULT_USER, Denial, RuleError, Rulebook, Selection, Selector, Violation, has_spaces};
pub use crate::base::ids::UserId;
use crate::command::{Args, Registered};

#[derive(Clone, Debug)]
pub struct User {
    pub(super) id: UserId,
    name: Vec<u8>,
    is_enabled: bool,
    accepts_any_password: bool,
    /// SHA-256, in hexadecimal.
    password_hashes: Vec<String>,
    root: Selector,
    selectors: Vec<Selector>,
    /// Follows from the selectors; kept so that the usual check is one branch.
    is_unrestricted: bool,
}

impl User {
    /// A user that is off and may do nothing.
    pub(super) fn new(name: &[u8], rulebook: Rulebook) -> Result<User, BadRule> {
        static NEXT_ID: AtomicU64 = AtomicU64::new(1);

        if has_spaces(name) {
            return Err(BadRule { rule: Vec::new(), error: RuleError::BadUserName });
        }
        Ok(User {
            id: if name == DEFAULT_USER {
                UserId::DEFAULT
            } else {
                UserId(NEXT_ID.fetch_add(1, Ordering::Relaxed))
            },
            name: name.to_vec(),
            is_enabled: false,
            accepts_any_password: false,
            password_hashes: Vec::new(),
            root: Selector::new(rulebook),
            selectors: Vec::new(),
            is_unrestricted: false,
        })
    }

    pub fn id(&self) -> UserId {
        self.id
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// Whether anybody may be this user.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.accepts_any_password
    }

    pub fn accepts_any_password(&self) -> bool {
        self.accepts_any_password
    }

    /// Compares hashes, all of them and to the end, so that timing tells nothing of a password.
    pub fn accepts(&self, password: &[u8]) -> bool {
        let offered = hash(password);
        let differences =
            |known: &String| known.bytes().zip(offered.bytes()).fold(0, |sum, (a, b)| sum | (a ^ b));
        let matches = self.password_hashes.iter().filter(|known| differences(known) == 0).count();
        self.is_enabled && (self.accepts_any_password || matches > 0)
    }

    #[inline]
    pub fn is_unrestricted(&self) -> bool {
        self.is_unrestricted
    }

    /// Checks a request whose arity is right, whichever database it is for.
    pub fn check(&self, command: &Registered, args: Args) -> Result<(), Denial> {
        let mut furthest = Denial::Command;
        for selector in self.all_selectors() {
            match selector.check(command, args) {
                Ok(()) => return Ok(()),
                Err(denial) => furthest = furthest.max(denial),
            }
        }
        Err(furthest)
    }

    /// As [`User::check`], with the rules on databases.
    pub(crate) fn check_in(
        &self,
        selection: Selection,
        command: &Registered,
        args: Args,
    ) -> Result<(), Violation> {
        let mut furthest = Violation::Database(None);
        for selector in self.all_selectors() {
            match selector.check_in(selection, command, args) {
                Ok(()) => return Ok(()),
                Err(violation) => furthest = furthest.max(violation),
            }
        }
        Err(furthest)
    }

    /// As [`User::reads_every_key`], with the rules on databases.
    pub(crate) fn reads_every_key_in(&self, selection: Selection, command: &Registered, args: Args) -> bool {
        self.all_selectors()
            .any(|selector| selector.reads_every_key() && selector.check_in(selection, command, args).is_ok())
    }

    pub(crate) fn limits_databases(&self) -> bool {
        self.all_selectors().any(Selector::limits_databases)
    }

    /// Whether the request may read keys that it does not name, as `SORT` does with patterns.
    pub fn reads_every_key(&self, command: &Registered, args: Args) -> bool {
        self.all_selectors()
            .any(|selector| selector.reads_every_key() && selector.check(command, args).is_ok())
    }

    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        self.all_selectors().any(|selector| selector.allows_channel(name, is_pattern))
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let state = if self.is_enabled { "on" } else { "off" };
        if self.accepts_any_password { vec![state, "nopass"] } else { vec![state] }
    }

    pub fn password_hashes(&self) -> &[String] {
        &self.password_hashes
    }

    pub fn root(&self) -> &Selector {
        &self.root
    }

    pub fn selectors(&self) -> &[Selector] {
        &self.selectors
    }

    /// The words of the line that defines this user, from `user` on. A selector is one word, with spaces.
    pub fn definition(&self) -> Vec<Vec<u8>> {
        let mut words = vec!["user".into(), self.name.clone()];
        words.extend(self.flags().into_iter().map(Vec::from));
        words.extend(self.password_hashes.iter().map(|hash| format!("#{hash}").into_bytes()));
        words.extend(self.root.rules());
        words.extend(
            self.selectors.iter().map(|selector| [b"(", &selector.rules().join(&b' ')[..], b")"].concat()),
        );
        words
    }

    /// Applies rules in order. After an error the user is half changed, and is to be thrown away.
    pub(super) fn apply(&mut self, rules: &[impl AsRef<[u8]>], rulebook: Rulebook) -> Result<(), BadRule> {
        let mut rules = rules.iter().map(AsRef::as_ref);
        while let Some(first) = rules.next() {
            let mut rule = first.to_vec();
            // A selector may be spread over several arguments.
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let unmatched = || BadRule { rule: first.to_vec(), error: RuleError::UnmatchedParenthesis };
                rule.push(b' ');
                rule.extend(rules.next().ok_or_else(unmatched)?);
            }
            self.apply_one(&rule, rulebook).map_err(|error| BadRule { rule, error })?;
        }
        let is_unrestricted = self.all_selectors().any(Selector::is_unrestricted);
        self.is_unrestricted = is_unrestricted;
        Ok(())
    }

    fn apply_one(&mut self, rule: &[u8], rulebook: Rulebook) -> Result<(), RuleError> {
        match &rule.to_ascii_lowercase()[..] {
            // Payloads are always checked in full.
            b"" | b"sanitize-payload" | b"skip-sanitize-payload" => {}
            b"on" => self.is_enabled = true,
            b"off" => self.is_enabled = false,
            b"nopass" => (self.accepts_any_password, self.password_hashes) = (true, Vec::new()),
            b"resetpass" => (self.accepts_any_password, self.password_hashes) = (false, Vec::new()),
            b"clearselectors" => self.selectors.clear(),
            b"reset" => {
                *self = User { id: self.id, ..User::new(&self.name, rulebook).map_err(|bad| bad.error)? }
            }
            [b'>', ..] => self.add_password(hash(&rule[1..])),
            [b'#', ..] => self.add_password(given_hash(&rule[1..])?),
            [b'<', ..] => self.remove_password(&hash(&rule[1..]))?,
            [b'!', ..] => self.remove_password(&given_hash(&rule[1..])?)?,
            [b'(', .., b')'] => {
                let mut selector = Selector::new(rulebook);
                for rule in
                    rule[1..rule.len() - 1].split(|&byte| byte == b' ').filter(|rule| !rule.is_empty())
                {
                    selector.apply(rule, rulebook)?;
                }
                // Written out, such a rule would look like the end of the selector.
                if selector.rules().iter().any(|rule| rule.ends_with(b")")) {
                    return Err(RuleError::Syntax);
                }
                self.selectors.push(selector);
            }
            _ => self.root.apply(rule, rulebook)?,
        }
        Ok(())
    }

    fn add_password(&mut self, hash: String) {
        self.accepts_any_password = false;
        if !self.password_hashes.contains(&hash) {
            self.password_hashes.push(hash);
        }
    }

    fn remove_password(&mut self, hash: &str) -> Result<(), RuleError> {
        let index = self.password_hashes.iter().position(|known| known == hash);
        self.password_hashes.remove(index.ok_or(RuleError::NoSuchPassword)?);
        Ok(())
    }

    fn all_selectors(&self) -> impl Iterator<Item = &Selector> {
        std::iter::once(&self.root).chain(&self.selectors)
    }
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn hash(password: &[u8]) -> String {
    hex(digest(&SHA256, password).as_ref())
}

fn given_hash(text: &[u8]) -> Result<String, RuleError> {
    let is_valid = text.len() == 64 && text.iter().all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'));
    is_valid.then(|| String::from_utf8_lossy(text).into_owned()).ok_or(RuleError::BadHash)
}
