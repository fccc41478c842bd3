//! The order of a big sorted set: a B+ tree that counts its items, so that it finds a rank in O(log n).
//!
//! Nodes sit behind `Arc`, so a clone shares them and a write copies only the path to one leaf.

use std::ops::Range;
use std::sync::Arc;

use crate::store::Keyed;
use crate::store::record::Record;

/// The most items in a leaf or children in a branch. Narrow in tests, so that small trees are deep.
const MAX_WIDTH: usize = if cfg!(test) { 8 } else { 64 };
const MIN_WIDTH: usize = MAX_WIDTH / 4;
/// Nodes grow by this much rather than by doubling, so a half-full node wastes little.
const GROWTH: usize = 8;

/// The record has the score too; this copy saves a cache miss in each comparison.
#[derive(Clone, Debug)]
pub struct Item {
    pub score: f64,
    pub record: Record,
}

impl Item {
    #[inline]
    pub fn is_before(&self, score: f64, member: &[u8]) -> bool {
        self.score < score || (self.score == score && self.record.key() < member)
    }

    #[inline]
    pub fn is_after(&self, score: f64, member: &[u8]) -> bool {
        self.score > score || (self.score == score && self.record.key() > member)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Tree {
    root: Node,
}

#[derive(Clone, Debug)]
enum Node {
    Leaf(Vec<Item>),
    Branch(Vec<Child>),
}

#[derive(Clone, Debug)]
struct Child {
    /// After every item of the children before, and after none of this one's. Unused in a first child.
    floor: Item,
    len: usize,
    node: Arc<Node>,
}

impl Tree {
    /// Adds an item whose member is not in the tree.
    pub fn insert(&mut self, item: Item) {
        if let Some(right) = self.root.insert(item) {
            let left = Child::new(std::mem::take(&mut self.root));
            self.root = Node::Branch(vec![left, right]);
        }
    }

    pub fn remove_at(&mut self, rank: usize) -> Item {
        let item = self.root.remove_at(rank);
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = Arc::unwrap_or_clone(children.remove(0).node);
        }
        item
    }

    /// How many items satisfy a test that holds up to some place in the order and not after it.
    #[inline]
    pub fn count_while(&self, test: impl Fn(&Item) -> bool) -> usize {
        let (mut node, mut count) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return count + items.partition_point(test),
                Node::Branch(children) => {
                    let at = children[1..].partition_point(|child| test(&child.floor));
                    count += children[..at].iter().map(|child| child.len).sum::<usize>();
                    node = &children[at].node;
                }
            }
        }
    }

    /// The items with these ranks, which are all in the tree.
    pub fn range(&self, ranks: Range<usize>) -> Iter<'_> {
        Iter { tree: self, ranks, ahead: &[], behind: &[] }
    }

    /// The leaf that has this rank, and the index in it.
    fn leaf_at(&self, mut rank: usize) -> (&[Item], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => node = &children[child_at(children, &mut rank)].node,
            }
        }
    }
}

/// The index of the child that has this rank, which becomes the rank within that child.
#[inline]
fn child_at(children: &[Child], rank: &mut usize) -> usize {
    let mut at = 0;
    while *rank >= children[at].len {
        *rank -= children[at].len;
        at += 1;
    }
    at
}

impl Default for Node {
    fn default() -> Node {
        Node::Leaf(Vec::new())
    }
}

impl Child {
    fn new(node: Node) -> Child {
        let (floor, len) = match &node {
            Node::Leaf(items) => (&items[0], items.len()),
            Node::Branch(children) => (&children[0].floor, children.iter().map(|child| child.len).sum()),
        };
        Child { floor: floor.clone(), len, node: Arc::new(node) }
    }
}

impl Node {
    fn width(&self) -> usize {
        match self {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.len(),
        }
    }

    /// Returns the upper half if the node had to split.
    fn insert(&mut self, item: Item) -> Option<Child> {
        let (score, member) = (item.score, item.record.key());
        match self {
            Node::Leaf(items) => {
                let at = items.partition_point(|other| other.is_before(score, member));
                insert_tightly(items, at, item);
            }
            Node::Branch(children) => {
                let at = children[1..].partition_point(|child| !child.floor.is_after(score, member));
                children[at].len += 1;
                let right = Arc::make_mut(&mut children[at].node).insert(item)?;
                children[at].len -= right.len;
                insert_tightly(children, at + 1, right);
            }
        }
        self.split_if_full()
    }

    fn split_if_full(&mut self) -> Option<Child> {
        fn upper_half<T>(entries: &mut Vec<T>) -> Vec<T> {
            let upper = entries.split_off(entries.len() / 2);
            // A fresh buffer, as the allocator would leave a shrunk one where it is.
            let mut lower = Vec::with_capacity(entries.len());
            lower.append(entries);
            *entries = lower;
            upper
        }
        (self.width() >= MAX_WIDTH).then(|| {
            Child::new(match self {
                Node::Leaf(items) => Node::Leaf(upper_half(items)),
                Node::Branch(children) => Node::Branch(upper_half(children)),
            })
        })
    }

    fn remove_at(&mut self, mut rank: usize) -> Item {
        match self {
            Node::Leaf(items) => items.remove(rank),
            Node::Branch(children) => {
                let at = child_at(children, &mut rank);
                children[at].len -= 1;
                let node = Arc::make_mut(&mut children[at].node);
                let item = node.remove_at(rank);
                if node.width() < MIN_WIDTH {
                    rebalance(children, at.saturating_sub(1));
                }
                item
            }
        }
    }
}

/// Joins the child at this index with the next, and halves the result if it is too wide.
fn rebalance(children: &mut Vec<Child>, at: usize) {
    let right = children.remove(at + 1);
    let left = &mut children[at];
    left.len += right.len;
    let node = Arc::make_mut(&mut left.node);
    match (&mut *node, Arc::unwrap_or_clone(right.node)) {
        (Node::Leaf(items), Node::Leaf(more)) => {
            items.reserve_exact(more.len());
            items.extend(more);
        }
        (Node::Branch(grandchildren), Node::Branch(mut more)) => {
            more[0].floor = right.floor;
            grandchildren.extend(more);
        }
        _ => unreachable!("all leaves are at one depth"),
    }
    if let Some(upper) = node.split_if_full() {
        left.len -= upper.len;
        children.insert(at + 1, upper);
    }
}

#[inline]
fn insert_tightly<T>(entries: &mut Vec<T>, at: usize, entry: T) {
    if entries.len() == entries.capacity() {
        entries.reserve_exact(GROWTH - entries.len() % GROWTH);
    }
    entries.insert(at, entry);
}

/// Descends from the root once for each leaf, so it needs no stack.
#[derive(Clone)]
pub struct Iter<'a> {
    tree: &'a Tree,
    ranks: Range<usize>,
    /// The rest of the leaf at each end.
    ahead: &'a [Item],
    behind: &'a [Item],
}

impl<'a> Iterator for Iter<'a> {
    type Item = &'a Item;

    #[inline]
    fn next(&mut self) -> Option<&'a Item> {
        let rank = self.ranks.next()?;
        if self.ahead.is_empty() {
            let (items, at) = self.tree.leaf_at(rank);
            self.ahead = &items[at..];
        }
        self.ahead.split_off_first()
    }
}

impl<'a> DoubleEndedIterator for Iter<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<&'a Item> {
        let rank = self.ranks.next_back()?;
        if self.behind.is_empty() {
            let (items, at) = self.tree.leaf_at(rank);
            self.behind = &items[..=at];
        }
        self.behind.split_off_last()
    }
}
