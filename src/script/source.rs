//! A script's text, with its digest and what its `#!` line declares.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::base::words;
use crate::command::{Error, Result};

/// A SHA-1 sum in lower-case hexadecimal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(text: &[u8]) -> Digest {
        let sum = sha1_smol::Sha1::from(text).digest().bytes();
        let digit = |at: usize| sum[at / 2] >> (4 - at % 2 * 4) & 15;
        Digest(std::array::from_fn(|at| b"0123456789abcdef"[usize::from(digit(at))]))
    }

    pub fn parse(text: &[u8]) -> Option<Digest> {
        let mut digits: [u8; 40] = text.try_into().ok()?;
        digits.make_ascii_lowercase();
        Some(Digest(digits))
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct ScriptFlags: u8 {
        const NO_WRITES = 1;
        const ALLOW_OOM = 1 << 1;
        const ALLOW_STALE = 1 << 2;
        const NO_CLUSTER = 1 << 3;
        const ALLOW_CROSS_SLOT_KEYS = 1 << 4;
    }
}

impl ScriptFlags {
    /// The name of each bit, lowest first.
    const NAMES: [&str; 5] = ["no-writes", "allow-oom", "allow-stale", "no-cluster", "allow-cross-slot-keys"];

    pub fn named(name: &[u8]) -> Option<ScriptFlags> {
        let bit = Self::NAMES.iter().position(|known| known.as_bytes().eq_ignore_ascii_case(name))?;
        Some(ScriptFlags::from_bits_retain(1 << bit))
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        self.iter().map(|flag| Self::NAMES[flag.bits().ilog2() as usize])
    }
}

/// What is known of a script or a function before it runs.
#[derive(Clone, Copy, Debug)]
pub struct Profile {
    /// `None` without a `#!` line: then the script is checked command by command, not before it starts.
    pub flags: Option<ScriptFlags>,
    /// Whether it may need more than the slot of its keys.
    pub is_wide: bool,
}

impl Profile {
    pub fn of_script(text: &[u8]) -> Result<Profile> {
        Ok(Profile::new(Script::flags_of(text)?, names_whole_keyspace_command(text)))
    }

    pub fn declares(self, flag: ScriptFlags) -> bool {
        self.flags.is_some_and(|flags| flags.contains(flag))
    }

    pub(super) fn new(flags: Option<ScriptFlags>, is_wide: bool) -> Profile {
        let crosses_slots = flags.is_some_and(|flags| flags.contains(ScriptFlags::ALLOW_CROSS_SLOT_KEYS));
        Profile { flags, is_wide: is_wide || crosses_slots }
    }
}

/// Whether the code has such a command's name in quotes. A false alarm costs only speed.
pub fn names_whole_keyspace_command(code: &[u8]) -> bool {
    const COMMANDS: [&str; 6] = ["scan", "keys", "dbsize", "randomkey", "flushdb", "flushall"];
    let mut start = 0;
    memchr::memchr2_iter(b'"', b'\'', code).any(|quote| {
        let quoted = &code[std::mem::replace(&mut start, quote + 1)..quote];
        COMMANDS.iter().any(|command| quoted.eq_ignore_ascii_case(command.as_bytes()))
    })
}

#[derive(Debug)]
pub struct Script {
    pub digest: Digest,
    pub profile: Profile,
    pub text: Box<[u8]>,
    /// Set by the catalog when it lets go, so that engines do too.
    pub(super) is_dropped: AtomicBool,
    /// Whether it has run since the catalog last looked for a script to evict.
    pub(super) was_used: AtomicBool,
}

impl Script {
    pub fn parse(text: &[u8]) -> Result<Script> {
        Ok(Script {
            profile: Profile::of_script(text)?,
            digest: Digest::of(text),
            text: text.into(),
            is_dropped: AtomicBool::new(false),
            was_used: AtomicBool::new(false),
        })
    }

    fn flags_of(text: &[u8]) -> Result<Option<ScriptFlags>> {
        if !text.starts_with(b"#!") {
            return Ok(None);
        }
        let (line, _) = split_shebang(text).ok_or(Error::plain("Invalid script shebang"))?;
        let words = words::split(line).ok().ok_or(Error::plain("Invalid engine in script shebang"))?;
        let engine = &words[0][2..];
        if !engine.eq_ignore_ascii_case(b"lua") {
            return Err(Error::quoting("ERR Could not find scripting engine '", engine, "'"));
        }
        let mut flags = ScriptFlags::empty();
        for word in &words[1..] {
            let names = word.strip_prefix(b"flags=");
            let names = names.ok_or_else(|| Error::quoting("ERR Unknown lua shebang option: ", word, ""))?;
            for name in names.split(|&byte| byte == b',').filter(|_| !names.is_empty()) {
                flags |= ScriptFlags::named(name)
                    .ok_or_else(|| Error::quoting("ERR Unexpected flag in script shebang: ", name, ""))?;
            }
        }
        Ok(Some(flags))
    }

    pub(super) fn note_use(&self) {
        // Reading first keeps the cache line shared between cores.
        if !self.was_used.load(Relaxed) {
            self.was_used.store(true, Relaxed);
        }
    }
}

/// The `#!` line, and the rest from that line's end on, so that line numbers stay right.
pub fn split_shebang(text: &[u8]) -> Option<(&[u8], &[u8])> {
    text.starts_with(b"#!").then(|| memchr::memchr(b'\n', text)).flatten().map(|end| text.split_at(end))
}

/// The Lua code of a script or a library.
pub fn body(text: &[u8]) -> &[u8] {
    split_shebang(text).map_or(text, |(_, body)| body)
}
