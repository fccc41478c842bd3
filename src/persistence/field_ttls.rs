//! The TTLs of a hash's fields as commands, which Redis and Valkey both understand, unlike each other's payloads.

use smallvec::SmallVec;

use crate::store::{Element, Entry, Hash, Keyed};

const FIELDS_PER_COMMAND: usize = 64;

/// Calls `send` with each `HPEXPIREAT` that it takes to give an entry's fields their TTLs: none for most entries.
pub(crate) fn send_commands<E>(
    entry: &Entry,
    mut send: impl FnMut(&[&[u8]]) -> Result<(), E>,
) -> Result<(), E> {
    let mut deadlines = entry.hash_with_ttls().into_iter().flat_map(Hash::deadlines).peekable();
    while let Some(&(_, deadline)) = deadlines.peek() {
        let alike = std::iter::from_fn(|| deadlines.next_if(|&(_, next)| next == deadline));
        let fields: Vec<_> = alike.take(FIELDS_PER_COMMAND).map(|(field, _)| field.text()).collect();
        let [deadline, count] = [deadline, fields.len() as i64].map(|number| Element::Integer(number).text());
        let head: [&[u8]; 5] = [b"HPEXPIREAT", entry.key(), &deadline, b"FIELDS", &count];
        let words: SmallVec<[&[u8]; 8]> = head.into_iter().chain(fields.iter().map(|it| &it[..])).collect();
        send(&words)?;
    }
    Ok(())
}
