//! Writes one value in the oldest encoding that holds it. Packed values go out as they are held.

use super::output::Output;
use super::{codes, hash_ttls, stream};
use crate::store::{Entry, Hash, List, Listpack, Set, SortedSet, Value};

/// Writes the value's type, then `key` if there is one, then the value. `version` picks Redis's dialect or Valkey's.
#[inline]
pub fn entry(output: &mut Output, key: Option<&[u8]>, entry: &Entry, version: u16) {
    let mut encoder = Encoder { output, key };
    match entry.value() {
        None | Some(Value::String(_)) => {
            encoder.single(codes::STRING, &entry.text().expect("it is a string"))
        }
        Some(Value::List(list)) => encoder.list(list),
        Some(Value::Set(set)) => encoder.set(set),
        Some(Value::Hash(hash)) if hash.has_ttls() => hash_ttls::write(output, key, hash, version),
        Some(Value::Hash(hash)) => encoder.hash(hash),
        Some(Value::SortedSet(set)) => encoder.sorted_set(set),
        Some(Value::Stream(stream)) => {
            let code = stream::oldest_code(stream);
            encoder.begin(code);
            stream::write(output, stream, code);
        }
    }
}

struct Encoder<'a, 'b> {
    output: &'a mut Output<'b>,
    key: Option<&'a [u8]>,
}

impl Encoder<'_, '_> {
    #[inline]
    fn begin(&mut self, code: u8) {
        self.output.byte(code);
        if let Some(key) = self.key {
            self.output.string(key);
        }
    }

    #[inline]
    fn single(&mut self, code: u8, bytes: &[u8]) {
        self.begin(code);
        self.output.string(bytes);
    }

    fn counted(&mut self, code: u8, count: usize) {
        self.begin(code);
        self.output.count(count);
    }

    fn list(&mut self, list: &List) {
        if list.chunks().all(Listpack::is_portable) {
            self.counted(codes::LIST_OF_LISTPACKS, list.chunks().len());
            for chunk in list.chunks() {
                self.output.length(codes::NODE_PACKED);
                self.output.string(chunk.as_bytes());
            }
        } else {
            self.counted(codes::LIST, list.len());
            list.iter().for_each(|element| self.output.string(&element.text()));
        }
    }

    /// Version 10 has no listpack form for sets.
    fn set(&mut self, set: &Set) {
        if let Some(intset) = set.as_intset() {
            return self.single(codes::SET_INTSET, intset);
        }
        self.counted(codes::SET, set.len());
        set.iter().for_each(|member| self.output.string(&member.text()));
    }

    fn hash(&mut self, hash: &Hash) {
        if let Some(listpack) = hash.as_listpack().filter(|listpack| listpack.is_portable()) {
            return self.single(codes::HASH_LISTPACK, listpack.as_bytes());
        }
        self.counted(codes::HASH, hash.len());
        hash.iter().for_each(|(field, value)| {
            self.output.string(&field.text());
            self.output.string(&value.text());
        });
    }

    fn sorted_set(&mut self, set: &SortedSet) {
        if let Some(listpack) = set.as_listpack().filter(|listpack| listpack.is_portable()) {
            return self.single(codes::SORTED_SET_LISTPACK, listpack.as_bytes());
        }
        self.counted(codes::SORTED_SET, set.len());
        // Highest first, which Redis loads fastest.
        for (member, score) in set.iter().rev() {
            self.output.string(&member.text());
            self.output.raw(&score.to_le_bytes());
        }
    }
}
