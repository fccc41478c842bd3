//! The values that directives have gained since the first release, whose public enums cannot take more variants.

use std::fmt;

use super::lists::{AnyOf, List};
use super::syntax::{WRONG_COUNT, Word, choose};
use super::values::{Choice, DisklessLoad, LogFormat, MaxmemoryPolicy, ShutdownFlag, choices};

choices! {
    EvictionPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu", VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl", VolatileLrm = "volatile-lrm", AllKeysLru = "allkeys-lru",
        AllKeysLfu = "allkeys-lfu", AllKeysRandom = "allkeys-random", AllKeysLrm = "allkeys-lrm",
        NoEviction = "noeviction"
    }
    LogStyle { Text = "text", Json = "json", Legacy = "legacy", Logfmt = "logfmt" }
    SignalFlag {
        Default = "default", Save = "save", NoSave = "nosave", Now = "now", Force = "force", Safe = "safe",
        Failover = "failover"
    }
    SlotStats { No = "no", Yes = "yes", Cpu = "cpu", Net = "net", Memory = "mem" }
    SyncLoad {
        Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb", FlushDb = "flushdb",
        FlushBeforeLoad = "flush-before-load"
    }
    TimestampFormat { Legacy = "legacy", Iso8601 = "iso8601", Milliseconds = "milliseconds" }
}

impl EvictionPolicy {
    /// Whether the least recently modified keys go first.
    pub fn is_lrm(self) -> bool {
        matches!(self, Self::AllKeysLrm | Self::VolatileLrm)
    }
}

/// A type that has all the values of `Narrow`, and more.
pub trait Widens<Narrow> {
    fn widen(narrow: &Narrow) -> Self;

    /// The value of `Narrow` that behaves most like this one.
    fn narrow(&self) -> Narrow;
}

/// The value of the same name, or else the first.
fn namesake<T: Choice + Default>(value: impl Choice) -> T {
    choose(value.name().as_bytes()).unwrap_or_default()
}

impl Widens<MaxmemoryPolicy> for EvictionPolicy {
    fn widen(narrow: &MaxmemoryPolicy) -> Self {
        namesake(*narrow)
    }

    /// LRM is LRU in which only a change counts as use.
    fn narrow(&self) -> MaxmemoryPolicy {
        match self {
            Self::AllKeysLrm => MaxmemoryPolicy::AllKeysLru,
            Self::VolatileLrm => MaxmemoryPolicy::VolatileLru,
            &other => namesake(other),
        }
    }
}

impl Widens<LogFormat> for LogStyle {
    fn widen(narrow: &LogFormat) -> Self {
        namesake(*narrow)
    }

    fn narrow(&self) -> LogFormat {
        namesake(*self)
    }
}

impl Widens<DisklessLoad> for SyncLoad {
    fn widen(narrow: &DisklessLoad) -> Self {
        namesake(*narrow)
    }

    fn narrow(&self) -> DisklessLoad {
        namesake(*self)
    }
}

impl Widens<Vec<ShutdownFlag>> for Vec<SignalFlag> {
    fn widen(narrow: &Vec<ShutdownFlag>) -> Self {
        narrow.iter().copied().map(namesake).collect()
    }

    /// A master hands over by default, so `failover` adds nothing.
    fn narrow(&self) -> Vec<ShutdownFlag> {
        self.iter().copied().map(namesake).collect()
    }
}

impl Widens<bool> for Vec<SlotStats> {
    fn widen(narrow: &bool) -> Self {
        vec![if *narrow { SlotStats::Yes } else { SlotStats::No }]
    }

    fn narrow(&self) -> bool {
        self.iter().any(|&kind| kind != SlotStats::No)
    }
}

pub struct SignalFlags;

impl List<Vec<SignalFlag>> for SignalFlags {
    fn parse(&self, words: &[Word], value: &mut Vec<SignalFlag>) -> Result<(), String> {
        AnyOf.parse(words, value)?;
        if value.contains(&SignalFlag::Save) && value.contains(&SignalFlag::NoSave) {
            return Err("shutdown options SAVE and NOSAVE can't be used simultaneously".into());
        }
        if value.contains(&SignalFlag::Safe) {
            return Err(
                "Ringshard does not support 'safe': a master stops even if no replica takes over".into()
            );
        }
        Ok(())
    }

    fn pieces(&self, value: &Vec<SignalFlag>) -> Vec<String> {
        AnyOf.pieces(value)
    }
}

/// As [`AnyOf`], with at least one word.
pub struct SomeOf;

impl<T: Choice> List<Vec<T>> for SomeOf {
    fn parse(&self, words: &[Word], value: &mut Vec<T>) -> Result<(), String> {
        if words.is_empty() { Err(WRONG_COUNT.into()) } else { AnyOf.parse(words, value) }
    }

    fn pieces(&self, value: &Vec<T>) -> Vec<String> {
        AnyOf.pieces(value)
    }
}
