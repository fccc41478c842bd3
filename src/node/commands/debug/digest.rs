//! `DEBUG DIGEST` and `DIGEST-VALUE`: checksums of data that do not depend on its encoding or its shard.
//!
//! They equal those of Redis and Valkey, so nodes of all three can be compared.

use std::collections::BTreeMap;

use crate::base::number::FloatText;
use crate::command::{Call, Result};
use crate::store::{DbIndex, Entry, Keyed, Value};

#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    /// Adds bytes whose place among the others does not matter.
    fn add(&mut self, bytes: impl AsRef<[u8]>) {
        self.merge(Digest(sha1_smol::Sha1::from(bytes).digest().bytes()));
    }

    /// Adds bytes whose place does.
    fn append(&mut self, bytes: impl AsRef<[u8]>) {
        self.add(bytes);
        self.0 = sha1_smol::Sha1::from(self.0).digest().bytes();
    }

    fn merge(&mut self, other: Digest) {
        self.0.iter_mut().zip(other.0).for_each(|(byte, other)| *byte ^= other);
    }

    fn of_pair(first: impl AsRef<[u8]>, second: impl AsRef<[u8]>) -> Digest {
        let mut digest = Digest::default();
        digest.append(first);
        digest.append(second);
        digest
    }

    /// Appends a key's type and value, and whether it has a TTL.
    fn append_value(&mut self, entry: &Entry) {
        self.append(type_number(entry).to_be_bytes());
        match entry.value() {
            None | Some(Value::String(_)) => self.append(&*entry.text().expect("it is a string")),
            Some(Value::List(list)) => list.iter().for_each(|item| self.append(item.text())),
            Some(Value::Set(set)) => set.iter().for_each(|member| self.add(member.text())),
            Some(Value::SortedSet(set)) => {
                for (member, score) in set.iter() {
                    self.add(Digest::of_pair(member.text(), FloatText::new(score).as_bytes()).0);
                }
            }
            Some(Value::Hash(hash)) => {
                for (field, value) in hash.iter() {
                    let mut of_field = Digest::of_pair(field.text(), value.text());
                    if hash.has_ttls() && hash.deadline(&field.text()).is_some() {
                        of_field.add("!!hexpire!!");
                    }
                    self.add(of_field.0);
                }
            }
            Some(Value::Stream(stream)) => {
                for item in stream.log().iter() {
                    self.append(format!("{}.{}", item.id.ms, item.id.seq));
                    for (name, value) in item.fields() {
                        self.append(name.text());
                        self.append(value.text());
                    }
                }
            }
        }
        if entry.deadline().is_some() {
            self.add("!!expire!!");
        }
    }

    fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// The number by which Redis knows the type.
fn type_number(entry: &Entry) -> u32 {
    match entry.value() {
        None | Some(Value::String(_)) => 0,
        Some(Value::List(_)) => 1,
        Some(Value::Set(_)) => 2,
        Some(Value::SortedSet(_)) => 3,
        Some(Value::Hash(_)) => 4,
        Some(Value::Stream(_)) => 6,
    }
}

pub(super) fn of_all_data(call: &mut Call) -> Result {
    let mut by_database = BTreeMap::<DbIndex, Digest>::new();
    for (index, database) in call.db.keyspaces().flat_map(|keyspace| keyspace.databases()) {
        for entry in database.iter() {
            let mut of_key = Digest::default();
            of_key.append(entry.key());
            of_key.append_value(entry);
            by_database.entry(index).or_default().add(of_key.0);
        }
    }
    let mut digest = Digest::default();
    for (index, of_keys) in by_database {
        digest.append(u32::from(index).to_be_bytes());
        digest.merge(of_keys);
    }
    call.reply.simple(digest.hex());
    Ok(())
}

pub(super) fn of_values(call: &mut Call) -> Result {
    call.reply.array(call.args.rest(2).len());
    for key in call.args.rest(2) {
        let mut digest = Digest::default();
        call.db.peek(key).into_iter().for_each(|entry| digest.append_value(entry));
        call.reply.simple(digest.hex());
    }
    Ok(())
}
