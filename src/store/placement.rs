//! Which shard of this node holds which slot.

pub use crate::base::ids::ShardId;
use crate::base::slot::Slot;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ShardSet(u128);

impl ShardSet {
    pub const EMPTY: ShardSet = ShardSet(0);

    /// The shards numbered below `count`, which is at least one.
    pub fn first(count: usize) -> ShardSet {
        ShardSet(u128::MAX >> (ShardId::LIMIT - count))
    }

    #[inline]
    pub fn of(shard: ShardId) -> ShardSet {
        ShardSet(1 << shard.0)
    }

    #[inline]
    pub fn insert(&mut self, shard: ShardId) {
        self.0 |= 1 << shard.0;
    }

    pub fn remove(&mut self, shard: ShardId) {
        self.0 &= !(1 << shard.0);
    }

    pub fn union(self, other: ShardSet) -> ShardSet {
        ShardSet(self.0 | other.0)
    }

    pub fn contains(self, shard: ShardId) -> bool {
        self.0 >> shard.0 & 1 == 1
    }

    pub fn covers(self, other: ShardSet) -> bool {
        other.0 & !self.0 == 0
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The member, if there is exactly one.
    pub fn only(self) -> Option<ShardId> {
        self.0.is_power_of_two().then(|| ShardId(self.0.trailing_zeros() as u8))
    }

    /// The members in rising order.
    pub fn iter(mut self) -> impl Iterator<Item = ShardId> {
        std::iter::from_fn(move || {
            let shard = (self.0 != 0).then(|| ShardId(self.0.trailing_zeros() as u8))?;
            self.0 &= self.0 - 1;
            Some(shard)
        })
    }
}

impl FromIterator<ShardId> for ShardSet {
    fn from_iter<I: IntoIterator<Item = ShardId>>(shards: I) -> ShardSet {
        shards.into_iter().map(ShardSet::of).fold(ShardSet::EMPTY, ShardSet::union)
    }
}

/// Every slot has a shard, whether or not this node serves it in the cluster.
#[derive(Clone)]
pub struct Placement {
    owners: [ShardId; Slot::COUNT],
    shards: usize,
}

impl Placement {
    /// Every slot on its home core.
    pub fn even(shards: usize) -> Placement {
        let mut placement = Placement { owners: [ShardId(0); Slot::COUNT], shards };
        Slot::all().for_each(|slot| placement.assign(slot, ShardId(slot.home_among(shards) as u8)));
        placement
    }

    #[inline]
    pub fn owner(&self, slot: Slot) -> ShardId {
        self.owners[slot.index()]
    }

    pub(super) fn assign(&mut self, slot: Slot, shard: ShardId) {
        self.owners[slot.index()] = shard;
    }

    pub fn owner_of_key(&self, key: &[u8]) -> ShardId {
        self.owner(Slot::of(key))
    }

    pub fn shard_count(&self) -> usize {
        self.shards
    }

    pub fn all_shards(&self) -> ShardSet {
        ShardSet::first(self.shards)
    }
}
