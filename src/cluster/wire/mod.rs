//! Redis's binary layout of bus messages: big-endian, a fixed header, then a body by type.

mod decode;
mod encode;
#[cfg(test)]
mod tests;
mod zone;

pub use decode::{WireError, decode, frame_len};
pub use encode::{encode, encoded_len};
pub(crate) use zone::{append_zone, sender_takes_zones, zone_in};

const SIGNATURE: &[u8] = b"RCmb";
const VERSION: u16 = 1;
const HEADER_LEN: usize = 2256;
const GOSSIP_LEN: usize = 104;
const IP_LEN: usize = 46;
const BAN_LEN: usize = 49;

/// The header has this many bytes that Redis and Valkey ignore. Ringshard's start with [`MARK`].
const RESERVED_LEN: usize = 30;
const MARK: &[u8] = b"Ring";

/// The longest message that is no publication, in bytes.
pub const MAX_CONTROL_LEN: usize = 8 << 20;

/// The types of a heartbeat's extensions.
mod extension {
    pub const HEAD_LEN: usize = 8;
    pub const REDIS_SECRET_LEN: usize = 40;

    pub const HOSTNAME: u16 = 0;
    pub const HUMAN_NAME: u16 = 1;
    pub const FORGOTTEN_NODE: u16 = 2;
    pub const SHARD_ID: u16 = 3;
    /// Redis 8 sends its internal secret under this number, and knows none of the later ones.
    pub const CLIENT_IPV4: u16 = 4;
    pub const CLIENT_IPV6: u16 = 5;
    pub const CLIENT_PORT: u16 = 6;
    pub const CLIENT_TLS_PORT: u16 = 7;
    pub const AVAILABILITY_ZONE: u16 = 8;
    /// Ringshard only: whether they speak TLS (1 byte), how many there are (1), and the ports.
    pub const CORE_PORTS: u16 = 0x5200;
}
