//! Who has an interest in which key: watchers, blocked clients and the like, in order of arrival.

use std::collections::VecDeque;

use super::{DbIndex, Keyed, Map};

#[derive(Clone)]
struct Interested<T> {
    key: Box<[u8]>,
    parties: VecDeque<T>,
}

impl<T: Clone> Keyed for Interested<T> {
    fn key(&self) -> &[u8] {
        &self.key
    }
}

pub struct KeyIndex<T> {
    databases: Vec<Map<Interested<T>>>,
    keys: usize,
}

impl<T> Default for KeyIndex<T> {
    fn default() -> Self {
        KeyIndex { databases: Vec::new(), keys: 0 }
    }
}

impl<T: Clone> KeyIndex<T> {
    /// How many keys somebody is interested in.
    pub fn len(&self) -> usize {
        self.keys
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.keys == 0
    }

    pub fn get(&self, db: DbIndex, key: &[u8]) -> Option<&VecDeque<T>> {
        Some(&self.databases.get(usize::from(db))?.get(key)?.parties)
    }

    pub fn add(&mut self, db: DbIndex, key: &[u8], party: T) {
        if self.databases.len() <= db.into() {
            self.databases.resize_with(usize::from(db) + 1, Map::default);
        }
        let keys = &mut self.databases[usize::from(db)];
        match keys.get_mut(key) {
            Some(interested) => interested.parties.push_back(party),
            None => {
                keys.insert(Interested { key: key.into(), parties: [party].into() });
                self.keys += 1;
            }
        }
    }

    /// Removes the first party that `is_it` picks.
    pub fn remove(&mut self, db: DbIndex, key: &[u8], is_it: impl FnMut(&T) -> bool) {
        let Some(interested) = self.databases.get_mut(usize::from(db)).and_then(|keys| keys.get_mut(key))
        else {
            return;
        };
        if let Some(position) = interested.parties.iter().position(is_it) {
            interested.parties.remove(position);
        }
        if interested.parties.is_empty() {
            self.take(db, key);
        }
    }

    pub fn take(&mut self, db: DbIndex, key: &[u8]) -> Option<VecDeque<T>> {
        let interested = self.databases.get_mut(usize::from(db))?.remove(key)?;
        self.keys -= 1;
        Some(interested.parties)
    }

    pub fn iter(&self) -> impl Iterator<Item = (DbIndex, &[u8], &VecDeque<T>)> {
        self.databases.iter().zip(0..).flat_map(|(keys, db)| {
            keys.iter().map(move |interested| (db, &interested.key[..], &interested.parties))
        })
    }
}
