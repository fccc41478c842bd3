//! A run of a stream's entries in one listpack, laid out as Redis does so that snapshots carry it as it is.
//!
//! The header is: live count, deleted count, field count, the first entry's field names, 0. An entry is: flags,
//! its ID less the node's (two integers), either its values alone or a field count and names with values, and
//! the number of elements before this last one. A deleted entry stays, flagged, until its node goes.

use smallvec::SmallVec;

use super::StreamId;
use crate::store::element::Element;
use crate::store::listpack::{Iter, Listpack};

const DELETED: i64 = 1;
/// The entry has the header's field names.
const SAME_FIELDS: i64 = 2;

#[derive(Clone)]
pub(super) struct Node(Listpack);

#[derive(Clone)]
pub struct StreamEntry<'a> {
    pub id: StreamId,
    pub field_count: usize,
    flags: i64,
    /// The offset of the entry's flags.
    offset: usize,
    header_names: Iter<'a>,
    content: Iter<'a>,
}

impl<'a> StreamEntry<'a> {
    /// Each field's name and value.
    pub fn fields(&self) -> impl Iterator<Item = (Element<'a>, Element<'a>)> + use<'a> {
        let mut names = (self.flags & SAME_FIELDS != 0).then(|| self.header_names.clone());
        let mut content = self.content.clone();
        std::iter::from_fn(move || Some((names.as_mut().unwrap_or(&mut content).next()?, content.next()?)))
    }

    pub(super) fn is_live(&self) -> bool {
        self.flags & DELETED == 0
    }
}

impl Node {
    /// A node without entries, for those whose fields are named as in these pairs.
    pub fn new(pairs: &[[&[u8]; 2]]) -> Node {
        let counts = [0, 0, pairs.len() as i64].map(Element::Integer);
        let names = pairs.iter().map(|[name, _]| Element::Bytes(name));
        Node(counts.into_iter().chain(names).chain([Element::Integer(0)]).collect())
    }

    /// Adopts an untrusted listpack if it is a node throughout, whose live IDs rise from `base` on.
    pub fn from_listpack(base: StreamId, listpack: Listpack) -> Option<Node> {
        let node = Node(listpack);
        let mut entries = node.try_entries(base)?;
        let (mut live, mut deleted, mut lowest) = (0, 0, Some(base));
        while entries.rest.offset() < node.0.end() {
            match entries.next()? {
                entry if !entry.is_live() => deleted += 1,
                entry if entry.id >= lowest? => (live, lowest) = (live + 1, entry.id.next()),
                _ => return None,
            }
        }
        ((live, deleted) == node.counts()).then_some(node)
    }

    pub fn listpack(&self) -> &Listpack {
        &self.0
    }

    /// How many entries are live, and how many deleted.
    pub fn counts(&self) -> (usize, usize) {
        let mut header = self.0.iter();
        (next_count(&mut header).unwrap_or(0), next_count(&mut header).unwrap_or(0))
    }

    /// All entries, deleted ones included. `base` is the ID that the node is filed under.
    pub fn entries(&self, base: StreamId) -> Entries<'_> {
        self.try_entries(base).expect("a node's header is checked when it is adopted")
    }

    pub fn push(&mut self, base: StreamId, id: StreamId, pairs: &[[&[u8]; 2]]) {
        let has_same_fields = self.entries(base).names.eq(pairs.iter().map(|[name, _]| Element::Bytes(name)));
        let flags = if has_same_fields { SAME_FIELDS } else { 0 };
        let head = [flags, id.ms.wrapping_sub(base.ms) as i64, id.seq.wrapping_sub(base.seq) as i64];
        let mut elements: SmallVec<[Element; 16]> = head.into_iter().map(Element::Integer).collect();
        if has_same_fields {
            elements.extend(pairs.iter().map(|[_, value]| Element::Bytes(value)));
        } else {
            elements.push(Element::Integer(pairs.len() as i64));
            elements.extend(pairs.as_flattened().iter().copied().map(Element::Bytes));
        }
        elements.push(Element::Integer(elements.len() as i64));
        self.0.splice(self.0.end(), 0, &elements);
        let (live, deleted) = self.counts();
        self.set_counts(live + 1, deleted);
    }

    /// Deletes the live entries that `choose` picks from all of them, and says how many those were.
    pub fn delete(&mut self, base: StreamId, choose: impl FnMut(&StreamEntry) -> bool) -> usize {
        let chosen = self.entries(base).filter(StreamEntry::is_live).filter(choose);
        let chosen: SmallVec<[_; 4]> = chosen.map(|entry| (entry.offset, entry.flags)).collect();
        // From the back, since a foreign node's flags may have been written wider than they are here.
        for &(offset, flags) in chosen.iter().rev() {
            self.0.splice(offset, 1, &[Element::Integer(flags | DELETED)]);
        }
        let (live, deleted) = self.counts();
        self.set_counts(live - chosen.len(), deleted + chosen.len());
        chosen.len()
    }

    fn set_counts(&mut self, live: usize, deleted: usize) {
        self.0.splice(Listpack::START, 2, &[live, deleted].map(|count| Element::Integer(count as i64)));
    }

    fn try_entries(&self, base: StreamId) -> Option<Entries<'_>> {
        let mut rest = self.0.iter();
        let (_live, _deleted, name_count) =
            (next_count(&mut rest)?, next_count(&mut rest)?, next_count(&mut rest)?);
        let names = next_run(&self.0, &mut rest, name_count)?;
        (next_count(&mut rest)? == 0).then_some(Entries { listpack: &self.0, base, names, name_count, rest })
    }
}

pub(super) struct Entries<'a> {
    listpack: &'a Listpack,
    base: StreamId,
    names: Iter<'a>,
    name_count: usize,
    rest: Iter<'a>,
}

impl<'a> Entries<'a> {
    /// `None` at the end, and for anything malformed.
    fn read(&self, elements: &mut Iter<'a>) -> Option<StreamEntry<'a>> {
        let offset = elements.offset();
        let mut integer = || elements.next()?.integer();
        let flags = integer()?;
        let ms = self.base.ms.wrapping_add_signed(integer()?);
        let id = StreamId { ms, seq: self.base.seq.wrapping_add_signed(integer()?) };
        let (field_count, head_len, content_len) = if flags & SAME_FIELDS != 0 {
            (self.name_count, 3, self.name_count)
        } else {
            let field_count = next_count(elements)?;
            (field_count, 4, field_count.checked_mul(2)?)
        };
        let content = next_run(self.listpack, elements, content_len)?;
        let entry = StreamEntry { id, field_count, flags, offset, header_names: self.names.clone(), content };
        (next_count(elements)? == head_len + content_len).then_some(entry)
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = StreamEntry<'a>;

    fn next(&mut self) -> Option<StreamEntry<'a>> {
        let mut rest = std::mem::take(&mut self.rest);
        let entry = self.read(&mut rest);
        self.rest = rest;
        entry
    }
}

impl<'a> DoubleEndedIterator for Entries<'a> {
    fn next_back(&mut self) -> Option<StreamEntry<'a>> {
        let len = usize::try_from(self.rest.next_back()?.integer()?).ok()?;
        self.rest.nth_back(len.checked_sub(1)?)?;
        self.read(&mut self.listpack.iter_from(self.rest.back_offset()))
    }
}

fn next_count(elements: &mut Iter) -> Option<usize> {
    elements.next()?.integer()?.try_into().ok()
}

/// Steps over `len` elements and returns them.
fn next_run<'a>(listpack: &'a Listpack, elements: &mut Iter<'a>, len: usize) -> Option<Iter<'a>> {
    let start = elements.offset();
    (elements.by_ref().take(len).count() == len).then(|| listpack.between(start..elements.offset()))
}
