//! Key specifications: where in its arguments a command has keys, and what it does with them.

use smallvec::SmallVec;

use super::Args;
use crate::base::number::parse_integer;

bitflags::bitflags! {
    /// As `COMMAND` lists them, in its order.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct KeyFlags: u16 {
        const RO = 1;
        const RW = 1 << 1;
        const OW = 1 << 2;
        const RM = 1 << 3;
        const ACCESS = 1 << 4;
        const UPDATE = 1 << 5;
        const INSERT = 1 << 6;
        const DELETE = 1 << 7;
        const NOT_KEY = 1 << 8;
        const INCOMPLETE = 1 << 9;
        const VARIABLE_FLAGS = 1 << 10;
    }
}

/// Joins flags in a constant: `flags!(KeyFlags: RW | ACCESS)`.
#[cfg_attr(not(internal_docs), doc(hidden))]
#[macro_export]
macro_rules! flags {
    ($type:ident: $($flag:ident)|+) => {
        $crate::command::$type::empty()$(.union($crate::command::$type::$flag))+
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Begin {
    Index(usize),
    /// After this word, looked for from `from` on, or backwards from the end if that is negative.
    Keyword {
        word: &'static str,
        from: isize,
    },
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Find {
    /// Up to `last`, counted from the beginning, or from the end if negative.
    /// With a `limit` of 2, only the first half of the rest are keys.
    Range {
        last: isize,
        step: usize,
        limit: usize,
    },
    /// A count, then that many keys.
    Counted,
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub struct KeySpec {
    pub flags: KeyFlags,
    pub begin: Begin,
    pub find: Find,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FoundKey {
    pub index: usize,
    pub flags: KeyFlags,
}

pub type FoundKeys = SmallVec<[FoundKey; 8]>;

impl KeySpec {
    /// The one key at this index.
    pub const fn at(index: usize, flags: KeyFlags) -> KeySpec {
        KeySpec::range(index, 0, 1, flags)
    }

    pub const fn range(first: usize, last: isize, step: usize, flags: KeyFlags) -> KeySpec {
        KeySpec { flags, begin: Begin::Index(first), find: Find::Range { last, step, limit: 0 } }
    }

    /// A count at this index, then that many keys.
    pub const fn counted(index: usize, flags: KeyFlags) -> KeySpec {
        KeySpec { flags, begin: Begin::Index(index), find: Find::Counted }
    }

    /// The one key after this word.
    pub const fn after(word: &'static str, from: isize, flags: KeyFlags) -> KeySpec {
        KeySpec { begin: Begin::Keyword { word, from }, ..KeySpec::at(0, flags) }
    }

    /// Keys that only the command's own `find_keys` can find.
    pub const fn unknown(flags: KeyFlags) -> KeySpec {
        KeySpec { flags, begin: Begin::Unknown, find: Find::Unknown }
    }

    /// Adds the keys that this describes. `None` if the arguments do not fit it.
    pub fn find_in(&self, args: Args, found: &mut FoundKeys) -> Option<()> {
        let count = args.count();
        let keyword_at = match self.begin {
            Begin::Index(index) => Some(index - 1),
            Begin::Keyword { word, from: from @ 0.. } => {
                (from as usize..count - 1).find(|&at| args.is(at, word))
            }
            Begin::Keyword { word, from } => {
                (1..=count.saturating_add_signed(from)).rfind(|&at| args.is(at, word))
            }
            Begin::Unknown => None,
        };
        let Some(begin) = keyword_at.map(|at| at + 1) else { return Some(()) };
        let (first, end, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (begin, begin + last as usize + 1, step),
            Find::Range { last, step, limit } => {
                let rest = count.checked_sub(begin)? / limit.max(1);
                (begin, (begin + rest).checked_add_signed(last + 1)?, step)
            }
            Find::Counted => {
                let keys = usize::try_from(parse_integer(args.optional(begin)?)?).ok()?;
                (begin + 1, keys.checked_add(begin + 1)?, 1)
            }
            Find::Unknown => return Some(()),
        };
        let keys = (first..end).step_by(step).map(|index| FoundKey { index, flags: self.flags });
        (end <= count).then(|| found.extend(keys))
    }
}
