//! The numbers by which shards, users and connections are known.

/// A shard of this node, numbered from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u8);

impl ShardId {
    /// The most shards a node can have: the width of a set of shards.
    pub const LIMIT: usize = 128;

    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl std::fmt::Display for ShardId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(f)
    }
}

/// Names an ACL user. It stays the same while the user is changed, and is never given to another, even of the same name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct UserId(pub(crate) u64);

impl UserId {
    pub const DEFAULT: UserId = UserId(0);
}

/// Finds a connection from any core. Its id is never used again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ClientRef {
    pub id: u64,
    pub shard: ShardId,
    pub index: u32,
}
