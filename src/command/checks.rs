//! The checks that can stand between a request and its running, and which of them concern a command.

use super::Flags;

bitflags::bitflags! {
    /// In the order in which their errors take precedence. A check runs only when its bit is set both for the command
    /// and for the client or the node, so no way of running a request can have a check that another lacks.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub(crate) struct Checks: u32 {
        const AUTH = 1;
        /// `enable-debug-command`.
        const PROTECTED = 1 << 1;
        const ACL = 1 << 2;
        /// A RESP2 subscriber could not tell most replies from messages.
        const SUBSCRIBED = 1 << 3;
        const MONITORING = 1 << 4;
        const MULTI = 1 << 5;

        /// The log or the delivery of pushes cannot keep up.
        const CONGESTION = 1 << 6;
        /// The master's stream waits for a replica's failed AOF.
        const STREAM_DISK = 1 << 7;
        /// The master's stream waits for a script on its core.
        const STREAM_BUSY = 1 << 8;
        /// Data is moving to another node.
        const HOLD = 1 << 9;
        /// `FAILOVER` is swapping the roles.
        const HANDOVER = 1 << 10;
        /// The node is a replica outside a cluster, and the client wants to be sent to its master.
        const REDIRECT = 1 << 11;
        /// A write for another node is redirected rather than refused or kept waiting here.
        const WRITE_SLOT = 1 << 12;
        const MISCONF = 1 << 13;
        const NOREPLICAS = 1 << 14;
        /// The node is a replica.
        const READONLY = 1 << 15;
        const LOST_DATA = 1 << 16;
        const STALE = 1 << 17;
        const LOADING = 1 << 18;
        const BUSY = 1 << 19;
        /// Slots are about to change cores.
        const RELOCATION = 1 << 20;
        const PAUSE_WRITES = 1 << 21;
        const PAUSE_ALL = 1 << 22;
        /// `maxmemory` is set.
        const MEMORY = 1 << 23;

        /// Refuses nothing, but there is more to do around the request than the short path does.
        const GENERAL_PATH = 1 << 24;
    }
}

impl Checks {
    /// Those that depend on who sends the request. They come before its keys are looked at.
    pub const OF_SESSION: Checks = Checks::from_bits_retain(Checks::CONGESTION.bits() - 1);
    /// Those that keep a command waiting only because it may write.
    pub const WRITE_WAITS: Checks =
        Checks::CONGESTION.union(Checks::STREAM_DISK).union(Checks::HANDOVER).union(Checks::PAUSE_WRITES);
    /// Whether the node takes a client's write.
    pub const WRITABLE: Checks = Checks::MISCONF.union(Checks::NOREPLICAS).union(Checks::READONLY);

    /// Those that concern a command with these flags.
    pub fn concerning(name: &str, flags: Flags, may_run_script: bool) -> Checks {
        let mut checks = Checks::all();
        checks.set(Checks::AUTH, !flags.contains(Flags::NO_AUTH));
        checks.set(Checks::PROTECTED, flags.contains(Flags::PROTECTED));
        checks.set(Checks::SUBSCRIBED, !flags.contains(Flags::WHILE_SUBSCRIBED));
        checks
            .set(Checks::MONITORING, flags.intersects(Flags::READONLY | Flags::WRITE | Flags::MAY_REPLICATE));
        checks.set(Checks::REDIRECT, flags.intersects(Flags::READONLY | Flags::WRITE));
        checks.set(Checks::MULTI, flags.contains(Flags::NO_MULTI));
        checks.set(Checks::WRITE_WAITS, flags.intersects(Flags::WRITE | Flags::MAY_REPLICATE));
        checks.set(Checks::WRITE_SLOT | Checks::WRITABLE, flags.contains(Flags::WRITE));
        checks.set(Checks::LOST_DATA | Checks::STALE, !flags.contains(Flags::STALE));
        checks.set(Checks::LOADING, !flags.contains(Flags::LOADING));
        checks.set(Checks::BUSY, !flags.contains(Flags::ALLOW_BUSY));
        checks.set(Checks::MEMORY, flags.contains(Flags::DENYOOM) || may_run_script);
        // Sentinels replace a master that fails `PING`.
        if name == "ping" { checks | Checks::MISCONF } else { checks }
    }
}
