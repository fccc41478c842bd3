//! The types of directives' values.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;
use std::{fmt, io};

/// A value that is one of a few words.
pub trait Choice: Copy + 'static {
    const ALL: &[Self];

    fn name(self) -> &'static str;
}

macro_rules! choices {
    ($($(#[$doc:meta])* $type:ident { $first:ident = $first_name:literal $(, $variant:ident = $name:literal)* })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        pub enum $type {
            // A placeholder for building a `Config`: the table has the directive's real default.
            #[default]
            $first,
            $($variant),*
        }

        impl Choice for $type {
            const ALL: &[Self] = &[Self::$first, $(Self::$variant),*];

            fn name(self) -> &'static str {
                match self {
                    Self::$first => $first_name,
                    $(Self::$variant => $name),*
                }
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.name())
            }
        }
    )*};
}
pub(super) use choices;

choices! {
    /// Who may use a dangerous feature: nobody, everybody, or clients on this host.
    Access { No = "no", Yes = "yes", Local = "local" }
    AppendFsync { EverySec = "everysec", Always = "always", No = "no" }
    ChannelDefault { AllChannels = "allchannels", ResetChannels = "resetchannels" }
    DisklessLoad { Disabled = "disabled", OnEmptyDb = "on-empty-db", SwapDb = "swapdb" }
    EndpointType { Ip = "ip", Hostname = "hostname", Unknown = "unknown-endpoint" }
    LogFormat { Text = "text", Json = "json" }
    LogLevel { Debug = "debug", Verbose = "verbose", Notice = "notice", Warning = "warning", Nothing = "nothing" }
    MaxmemoryPolicy {
        VolatileLru = "volatile-lru", VolatileLfu = "volatile-lfu", VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl", AllKeysLru = "allkeys-lru", AllKeysLfu = "allkeys-lfu",
        AllKeysRandom = "allkeys-random", NoEviction = "noeviction"
    }
    OomScoreAdjust { No = "no", Yes = "yes", Relative = "relative", Absolute = "absolute" }
    PropagationErrors { Ignore = "ignore", Panic = "panic", PanicOnReplicas = "panic-on-replicas" }
    SanitizePayload { No = "no", Yes = "yes", Clients = "clients" }
    ShutdownFlag { Default = "default", Save = "save", NoSave = "nosave", Now = "now", Force = "force" }
    Supervised { Upstart = "upstart", Systemd = "systemd", Auto = "auto", No = "no" }
    SyslogFacility {
        User = "user", Local0 = "local0", Local1 = "local1", Local2 = "local2", Local3 = "local3",
        Local4 = "local4", Local5 = "local5", Local6 = "local6", Local7 = "local7"
    }
    TlsAuthClients { No = "no", Yes = "yes", Optional = "optional" }
    TlsProtocol { V1 = "TLSv1", V1_1 = "TLSv1.1", V1_2 = "TLSv1.2", V1_3 = "TLSv1.3" }
}

impl Access {
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Access::Yes || (self == Access::Local && client_is_local)
    }
}

/// One word of `bind`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BindAddress {
    /// An address, a hostname, `*` (all of IPv4) or `::*` (all of IPv6).
    pub host: String,
    /// Written with a leading `-`: skipped if this machine does not have it.
    pub optional: bool,
}

impl BindAddress {
    /// Blocks if the host is a name.
    pub fn resolve(&self, port: u16) -> io::Result<SocketAddr> {
        match self.host.as_str() {
            "*" => Ok((Ipv4Addr::UNSPECIFIED, port).into()),
            "::*" => Ok((Ipv6Addr::UNSPECIFIED, port).into()),
            host => {
                let ipv4_first = (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6);
                ipv4_first.ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
            }
        }
    }
}

impl fmt::Display for BindAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", if self.optional { "-" } else { "" }, self.host)
    }
}

/// Take a snapshot once this long has passed and this many changes were made.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SaveRule {
    pub after: Duration,
    pub changes: u64,
}

/// A client is dropped with over `hard` bytes unsent, or over `soft` for `soft_for`. Zero means no limit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputBufferLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_for: Duration,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputBufferLimits {
    pub normal: OutputBufferLimit,
    pub replica: OutputBufferLimit,
    pub pubsub: OutputBufferLimit,
}

/// The limit on all clients' buffers together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ClientMemoryLimit {
    Bytes(u64),
    /// A share of `maxmemory`.
    Percent(u8),
}

impl ClientMemoryLimit {
    /// Zero means no limit.
    pub fn bytes(self, maxmemory: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => maxmemory / 100 * u64::from(percent),
        }
    }
}

impl Default for ClientMemoryLimit {
    fn default() -> Self {
        Self::Bytes(0)
    }
}
