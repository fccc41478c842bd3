//! What clients are sent unasked: messages, invalidations and `MONITOR` lines.

use bytes::Bytes;

use super::session::Session;
use crate::command::{CallerFlags, ClientRef};
use crate::engine::state::channels::{ClientSet, Kind, Subscribers};
use crate::engine::state::trackers::ChangedKeys;
use crate::resp::Reply;

pub(crate) enum PendingPush {
    To(ClientRef, Push),
    ToSubscribers(Kind, Bytes, Push),
    ToMonitors(Push),
}

#[derive(Clone)]
pub(crate) enum Push {
    /// A pub/sub message: how many elements it has, and their encoding.
    Message(u8, Bytes),
    /// An encoded array of keys, or none for all keys.
    Invalidation(Option<Bytes>),
    /// The client with this id, to which invalidations were redirected, has gone.
    RedirectBroken(u64),
    MonitorLine(Bytes),
    /// The whole encoding of what `SUBSCRIBE` or one of its kin tells a client whose replies are off.
    Confirmation(Bytes),
}

/// The groups of a core's clients to which one push can be addressed.
#[derive(Default)]
pub(crate) struct PushTargets {
    pub subscribers: Subscribers,
    pub monitors: ClientSet,
    /// For the clients on any core that track by prefix.
    pub changed_keys: ChangedKeys,
}

impl Push {
    pub(crate) fn byte_len(&self) -> usize {
        match self {
            Push::Message(_, bytes)
            | Push::Invalidation(Some(bytes))
            | Push::MonitorLine(bytes)
            | Push::Confirmation(bytes) => bytes.len(),
            Push::Invalidation(None) | Push::RedirectBroken(_) => size_of::<Push>(),
        }
    }

    /// Encodes the push for a client. Writes nothing for one that would take it for a reply.
    pub(crate) fn write(&self, session: &Session, output: &mut Reply) {
        output.protocol = session.caller.protocol;
        let flags = session.caller.flags;
        match self {
            Push::Confirmation(encoded) => output.raw_shared(encoded),
            Push::MonitorLine(line) if flags.contains(CallerFlags::MONITORING) => output.raw_shared(line),
            Push::Message(len, elements) if output.is_resp3() || flags.contains(CallerFlags::SUBSCRIBED) => {
                output.push(usize::from(*len));
                output.raw_shared(elements);
            }
            Push::Invalidation(keys) if output.is_resp3() || flags.contains(CallerFlags::SUBSCRIBED) => {
                let words: &[&str] =
                    if output.is_resp3() { &["invalidate"] } else { &["message", "__redis__:invalidate"] };
                output.push(words.len() + 1);
                words.iter().for_each(|word| output.bulk(word));
                match keys {
                    Some(keys) => output.raw_shared(keys),
                    None => output.null(),
                }
            }
            Push::RedirectBroken(id) if output.is_resp3() => {
                output.push(2);
                output.bulk("tracking-redir-broken");
                output.integer(*id);
            }
            _ => {}
        }
    }
}

/// Bulk strings, with the header of their array or without it.
pub(crate) fn encode_bulks(elements: &[&[u8]], with_header: bool) -> Bytes {
    // A large message waits in subscribers' output by reference.
    let _scope = crate::memory::BufferScope::open();
    let mut encoded = Vec::with_capacity(elements.iter().map(|element| element.len() + 24).sum());
    crate::resp::write_command(&mut encoded, elements);
    let start = memchr::memchr(b'\n', &encoded).filter(|_| !with_header).map_or(0, |end| end + 1);
    Bytes::from(encoded).slice(start..)
}
