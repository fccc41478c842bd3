//! The commands a node serves, found by name, with what follows from each declaration.

use std::ops::Deref;

use hashbrown::HashTable;

use super::{
    Args, Begin, Categories, Checks, Command, Error, Find, Flags, FoundKeys, Handler, Reach, Result,
};
use crate::resp::Reply;

/// A command or subcommand as the node serves it.
pub struct Registered {
    declared: Command,
    /// An index below [`Registry::count`], for tables of statistics and permissions.
    pub id: usize,
    /// `get`, or `config|get` for a subcommand.
    pub full_name: String,
    pub children: Vec<Registered>,
    /// The argument that is its one key, if it is that simple.
    pub only_key: Option<usize>,
    /// The argument that is most likely its first key, for prefetching; past the end if there is none.
    pub likely_key: usize,
    /// The command has one simple key, needs nothing but the data, and never waits.
    pub is_plain: bool,
    /// The admission checks that concern it.
    pub(crate) checks: Checks,
    /// The command's usual name, or its parent's, in upper case, if `rename-command` took that name from clients.
    pub(crate) usual_name: Option<Box<str>>,
    /// A [`Handler::Shard`] that stands in for its [`Handler::Session`] in a script, which has no session.
    pub(crate) without_session: Option<Handler>,
}

impl Deref for Registered {
    type Target = Command;

    #[inline]
    fn deref(&self) -> &Command {
        &self.declared
    }
}

pub struct Registry {
    commands: Vec<Registered>,
    by_name: HashTable<Name>,
    count: usize,
    /// The indices of the commands that `rename-command` renamed or removed.
    renamed: Vec<usize>,
}

struct Name {
    key: u64,
    lower_case: Box<[u8]>,
    index: usize,
}

impl Registry {
    pub fn new<'a>(declared: impl IntoIterator<Item = &'a Command>) -> Registry {
        let mut count = 0;
        let commands: Vec<_> =
            declared.into_iter().map(|command| register(*command, None, &mut count)).collect();
        let mut registry = Registry { commands, by_name: HashTable::new(), count, renamed: Vec::new() };
        for index in 0..registry.commands.len() {
            let name = registry.commands[index].name;
            assert!(registry.named(name.as_bytes()).is_none(), "{name} is declared twice");
            registry.add_name(name.as_bytes(), index);
        }
        registry
    }

    /// Makes a command answer to another name only, or to none if that is empty. Says whether it could.
    pub fn rename(&mut self, old: &[u8], new: &[u8]) -> bool {
        let is_free = self.named(new).is_none();
        let found =
            self.by_name.find_entry(spread(name_key(old)), |name| name.lower_case.eq_ignore_ascii_case(old));
        let Some((name, _)) = found.ok().filter(|_| is_free).map(|entry| entry.remove()) else {
            return false;
        };
        if !new.is_empty() {
            self.add_name(new, name.index);
        }
        let command = &mut self.commands[name.index];
        command.usual_name = Some(command.name.to_uppercase().into());
        command.children.iter_mut().for_each(|child| child.usual_name.clone_from(&command.usual_name));
        self.renamed.push(name.index);
        true
    }

    /// Sets [`Registered::without_session`] for the command of this usual name, if it is served.
    pub(crate) fn allow_without_session(&mut self, name: &str, run: Handler) {
        if let Some(command) = self.commands.iter_mut().find(|command| command.name == name) {
            command.without_session = Some(run);
        }
    }

    /// What clients must call the command of this usual name, if it was renamed and not removed.
    pub(crate) fn new_name(&self, usual: &[u8]) -> Option<&[u8]> {
        let is_it = |&&index: &&usize| self.commands[index].name.as_bytes().eq_ignore_ascii_case(usual);
        let index = *self.renamed.iter().find(is_it)?;
        self.by_name.iter().find(|name| name.index == index).map(|name| &name.lower_case[..])
    }

    /// The renamed or removed command, or its subcommand, that a request calls by its usual name.
    #[inline]
    pub(crate) fn by_usual_name(&self, args: Args) -> Option<&Registered> {
        let mut renamed = self.renamed.iter().map(|&index| &self.commands[index]);
        let command = renamed.find(|command| args.is(0, command.name))?;
        if command.children.is_empty() { Some(command) } else { command.child(args.optional(1)?) }
    }

    /// As [`Registry::resolve`], for the replication stream and the AOF, which call commands by their usual names.
    ///
    /// Administrative commands stay hidden, since whoever may run `REPLICAOF` can supply a stream.
    pub(crate) fn resolve_replayed(&self, args: Args) -> Result<&Registered> {
        let is_replicated = |command: &&Registered| {
            command.flags.contains(Flags::WRITE)
                || !command.flags.contains(Flags::ADMIN)
                || ["replconf", "cluster|setslot"].contains(&&command.full_name[..])
        };
        self.by_usual_name(args).filter(is_replicated).map_or_else(|| self.resolve(args), Ok)
    }

    /// How many commands and subcommands there are.
    pub fn count(&self) -> usize {
        self.count
    }

    /// The commands, without their subcommands.
    pub fn commands(&self) -> &[Registered] {
        &self.commands
    }

    /// Every command, each followed by its subcommands.
    pub fn all(&self) -> impl Iterator<Item = &Registered> {
        self.commands.iter().flat_map(|command| std::iter::once(command).chain(&command.children))
    }

    #[inline]
    pub fn named(&self, name: &[u8]) -> Option<&Registered> {
        let key = name_key(name);
        let found = self.by_name.find(spread(key), |known| {
            known.key == key && (name.len() < 8 || known.lower_case.eq_ignore_ascii_case(name))
        });
        found.map(|known| &self.commands[known.index])
    }

    /// Finds `get` or `config|get`.
    pub fn by_full_name(&self, name: &[u8]) -> Option<&Registered> {
        match memchr::memchr(b'|', name) {
            Some(bar) => self.named(&name[..bar])?.child(&name[bar + 1..]),
            None => self.named(name),
        }
    }

    /// The command or subcommand that a request names. Its arity is not checked yet.
    #[inline]
    pub fn resolve(&self, args: Args) -> Result<&Registered> {
        let command = self.named(args.get(0)).ok_or_else(|| unknown_command(args))?;
        if command.children.is_empty() || args.count() == 1 {
            return Ok(command);
        }
        command.child(args.get(1)).ok_or_else(|| {
            let advice = format!("'. Try {} HELP.", command.name.to_uppercase());
            Error::quoting("ERR unknown subcommand '", shortened(args.get(1), QUOTED_BYTES), &advice)
        })
    }

    fn add_name(&mut self, name: &[u8], index: usize) {
        let name = Name { key: name_key(name), lower_case: name.to_ascii_lowercase().into(), index };
        self.by_name.insert_unique(spread(name.key), name, |name| spread(name.key));
    }
}

/// Remembers short names as clients spell them, which saves changing their case and searching.
pub struct NameCache([(u64, Option<&'static Registered>); 64]);

impl Default for NameCache {
    fn default() -> NameCache {
        NameCache([(0, None); 64])
    }
}

impl NameCache {
    /// As [`Registry::resolve`].
    #[inline(always)]
    pub fn resolve(&mut self, registry: &'static Registry, args: Args) -> Option<&'static Registered> {
        let name = *args.0.first()?;
        let spelling = match (name, name.first_chunk(), name.last_chunk()) {
            (&[first, second, third], ..) => u64::from(u32::from_le_bytes([first, second, third, 0])),
            (_, Some(&head), Some(&tail)) if name.len() < 8 => {
                u64::from(u32::from_le_bytes(head))
                    | u64::from(u32::from_le_bytes(tail)) << (8 * (name.len() - 4))
            }
            _ => return registry.resolve(args).ok(),
        } | (name.len() as u64) << 56;
        let (known, command) = &mut self.0[(spread(spelling) >> 58) as usize];
        if *known != spelling {
            (*known, *command) = (spelling, registry.named(name).filter(|it| it.children.is_empty()));
        }
        command.or_else(|| registry.resolve(args).ok())
    }
}

impl Registered {
    pub fn child(&self, name: &[u8]) -> Option<&Registered> {
        self.children.iter().find(|child| child.name.as_bytes().eq_ignore_ascii_case(name))
    }

    #[inline]
    pub fn accepts(&self, args: Args) -> bool {
        let needed = self.arity.unsigned_abs() as usize;
        args.count() == needed || self.arity < 0 && args.count() > needed
    }

    /// The keys in a request of the right arity. `None` if it is malformed in another way.
    pub fn keys_in(&self, args: Args) -> Option<FoundKeys> {
        if let Some(find_keys) = self.find_keys {
            return find_keys(args);
        }
        let mut found = FoundKeys::new();
        self.keys.iter().try_for_each(|spec| spec.find_in(args, &mut found))?;
        Some(found)
    }

    pub fn write_help(&self, reply: &mut Reply) {
        reply.array(1 + 2 * self.children.len());
        reply.simple(format!("{} <subcommand> [<argument> ...], with one of:", self.name.to_uppercase()));
        for child in &self.children {
            reply.simple(format!("{} {}", child.name.to_uppercase(), child.syntax).trim_end());
            reply.simple(format!("    {}", child.summary));
        }
    }
}

fn register(mut declared: Command, parent: Option<&str>, count: &mut usize) -> Registered {
    let id = std::mem::replace(count, *count + 1);
    let is_fixed =
        |spec: &super::KeySpec| matches!((spec.begin, spec.find), (Begin::Index(_), Find::Range { .. }));
    declared.flags.set(Flags::MOVABLEKEYS, !declared.keys.iter().all(is_fixed));
    declared.categories |= implied_categories(&declared);
    let only_key = match declared.keys {
        [super::KeySpec { begin: Begin::Index(index), find: Find::Range { last: 0, .. }, .. }] => {
            Some(*index)
        }
        _ => None,
    };
    let only_key = only_key.filter(|&index| index < declared.arity.unsigned_abs() as usize);
    let likely_key = match declared.keys.first() {
        Some(&super::KeySpec { begin: Begin::Index(index), find, .. }) => {
            index + usize::from(find == Find::Counted)
        }
        _ => usize::MAX,
    };
    let is_plain = only_key.is_some()
        && matches!((declared.run, declared.reach), (Handler::Data(_), Reach::Keys))
        && !declared.flags.intersects(Flags::BLOCKING | Flags::PROTECTED | Flags::REPEATS);
    let help = (!declared.subcommands.is_empty()).then(|| help_for(&declared));
    let subcommands = declared.subcommands.iter().copied().chain(help);
    Registered {
        id,
        full_name: parent.map_or(declared.name.into(), |parent| format!("{parent}|{}", declared.name)),
        children: subcommands.map(|child| register(child, Some(declared.name), count)).collect(),
        only_key,
        likely_key,
        is_plain,
        checks: Checks::concerning(declared.name, declared.flags, matches!(declared.reach, Reach::Script)),
        usual_name: None,
        without_session: None,
        declared,
    }
}

fn implied_categories(command: &Command) -> Categories {
    let has = |flag| command.flags.contains(flag);
    let mut implied = if has(Flags::FAST) { Categories::FAST } else { Categories::SLOW };
    implied.set(Categories::WRITE, has(Flags::WRITE));
    implied
        .set(Categories::READ, has(Flags::READONLY) && !command.categories.contains(Categories::SCRIPTING));
    implied.set(Categories::ADMIN | Categories::DANGEROUS, has(Flags::ADMIN));
    implied.set(Categories::PUBSUB, has(Flags::PUBSUB));
    implied.set(Categories::BLOCKING, has(Flags::BLOCKING));
    implied
}

fn help_for(parent: &Command) -> Command {
    let topics = Categories::KEYSPACE | Categories::STREAM | Categories::CONNECTION | Categories::SCRIPTING;
    let shared = parent.subcommands.iter().fold(topics, |shared, child| shared & child.categories);
    Command {
        name: "help",
        summary: "Lists the subcommands.",
        since: "5.0.0",
        group: parent.group,
        arity: 2,
        flags: Flags::LOADING | Flags::STALE,
        categories: shared,
        run: Handler::Shard(|call, shard| {
            let mut commands = shard.node.commands.commands().iter();
            commands.find(|parent| call.args.is(0, parent.name)).ok_or(Error::Syntax)?.write_help(call.reply);
            Ok(())
        }),
        ..Command::DEFAULT
    }
}

/// A name's length and its first seven letters in lower case: all of most names.
#[inline]
fn name_key(name: &[u8]) -> u64 {
    let letters =
        name.iter().take(7).fold(0, |key, letter| key << 8 | u64::from(letter.to_ascii_lowercase()));
    letters | (name.len().min(255) as u64) << 56
}

#[inline]
fn spread(key: u64) -> u64 {
    let product = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

/// How much of a client's text an error repeats.
const QUOTED_BYTES: usize = 128;

/// At most `len` bytes and, as in Redis, nothing from a NUL on.
fn shortened(text: &[u8], len: usize) -> &[u8] {
    &text[..memchr::memchr(0, text).unwrap_or(text.len()).min(len)]
}

#[cold]
fn unknown_command(args: Args) -> Error {
    let mut quoted = Vec::new();
    for arg in args.rest(1) {
        if quoted.len() >= QUOTED_BYTES {
            break;
        }
        quoted.extend([b"'", shortened(arg, QUOTED_BYTES - quoted.len()), b"' "].concat());
    }
    let name = shortened(args.get(0), QUOTED_BYTES);
    Error::Coded([b"ERR unknown command '", name, b"', with args beginning with: ", &quoted].concat().into())
}
