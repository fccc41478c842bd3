//! Handing pending entries from one consumer to another.

use super::group::{GroupChanges, no_key_or_group};
use super::ids;
use super::read::{write_array, write_entry};
use crate::command::{Call, Error, Options, Result};
use crate::resp::Reply;
use crate::store::stream::{ConsumerGroup, StreamEntry, StreamId, StreamLog};
use crate::store::{Db, Stream, UnixMs};

/// How many pending entries `XAUTOCLAIM` looks at for each that it is asked for.
const ATTEMPTS_PER_ENTRY: usize = 10;

pub fn xclaim(call: &mut Call) -> Result {
    let (args, now) = (call.args, call.db.now);
    let mut changes = GroupChanges::new(call, args.key(), args.get(2), args.get(3));
    let (log, group) = existing_group(call.db, args.key(), args.get(2))?;
    let min_idle_ms =
        args.integer(4).map_err(|_| Error::plain("Invalid min-idle-time argument for XCLAIM"))?;
    let wanted: Vec<_> = args.rest(5).iter().map_while(|text| ids::exact(text).ok()).collect();
    let mut claim = Claim::new(min_idle_ms, now);
    let last_id = claim.read_options(args.options(5 + wanted.len()), now)?;

    if last_id > group.last_delivered {
        group.last_delivered = last_id;
        changes.moved(group);
    }
    changes.see_consumer(group);
    let claimed = wanted.into_iter().filter_map(|id| claim.apply(log, group, id, &mut changes));
    write_array(call.reply, claimed, |reply, entry| claim.write(reply, entry));
    changes.note_activity(group);
    changes.report(call);
    Ok(())
}

pub fn xautoclaim(call: &mut Call) -> Result {
    let args = call.args;
    let min_idle_ms =
        args.integer(4).map_err(|_| Error::plain("Invalid min-idle-time argument for XAUTOCLAIM"))?;
    let mut cursor = Some(ids::range_start(args.get(5))?);
    let (mut options, mut count, mut claim) = (args.options(6), 100, Claim::new(min_idle_ms, call.db.now));
    while !options.is_empty() {
        if options.take_with("COUNT", 1) {
            let valid = options.integer().ok().filter(|count| (1..=i64::MAX / 16).contains(count));
            count = valid.ok_or(Error::plain("COUNT must be > 0"))? as usize;
        } else if options.take("JUSTID") {
            claim.is_just_id = true;
        } else {
            return Err(Error::Syntax);
        }
    }
    let mut changes = GroupChanges::new(call, args.key(), args.get(2), args.get(3));
    let (log, group) = existing_group(call.db, args.key(), args.get(2))?;
    changes.see_consumer(group);

    let next_pending = |group: &ConsumerGroup, from| Some(group.pending(from?, StreamId::MAX).next()?.0);
    let (mut claimed, mut attempts) = (Vec::new(), 0..count * ATTEMPTS_PER_ENTRY);
    while claimed.len() + changes.dropped.len() < count
        && attempts.next().is_some()
        && let Some(id) = next_pending(group, cursor)
    {
        claimed.extend(claim.apply(log, group, id, &mut changes));
        cursor = id.next();
    }
    call.reply.array(3);
    call.reply.bulk(next_pending(group, cursor).unwrap_or_default().text());
    write_array(call.reply, claimed, |reply, entry| claim.write(reply, entry));
    call.reply.bulks(changes.dropped.iter().map(|id| id.text()));
    changes.note_activity(group);
    changes.report(call);
    Ok(())
}

fn existing_group<'a>(
    db: &'a mut Db,
    key: &[u8],
    name: &[u8],
) -> Result<(&'a StreamLog, &'a mut ConsumerGroup)> {
    db.write::<Stream>(key)?
        .and_then(|stream| stream.group_mut(name))
        .ok_or_else(|| no_key_or_group(key, name, ""))
}

struct Claim {
    min_idle_ms: i64,
    time: UnixMs,
    delivery_count: Option<u64>,
    /// An entry that is not pending is claimed too.
    is_forced: bool,
    /// Only IDs are sent, which does not count as a delivery.
    is_just_id: bool,
}

impl Claim {
    fn new(min_idle_ms: i64, time: UnixMs) -> Claim {
        Claim { min_idle_ms, time, delivery_count: None, is_forced: false, is_just_id: false }
    }

    /// Returns the value of `LASTID`.
    fn read_options(&mut self, mut options: Options, now: UnixMs) -> Result<StreamId> {
        let integer = |options: &mut Options, name: &str| {
            options.integer().map_err(|_| Error::plain(format!("Invalid {name} option argument for XCLAIM")))
        };
        let mut last_id = StreamId::MIN;
        while let [option, ..] = options.remaining() {
            if options.take("FORCE") {
                self.is_forced = true;
            } else if options.take("JUSTID") {
                self.is_just_id = true;
            } else if options.take_with("IDLE", 1) {
                self.time = now.saturating_sub(integer(&mut options, "IDLE")?);
            } else if options.take_with("TIME", 1) {
                self.time = integer(&mut options, "TIME")?;
            } else if options.take_with("RETRYCOUNT", 1) {
                self.delivery_count = integer(&mut options, "RETRYCOUNT")?.try_into().ok();
            } else if options.take_with("LASTID", 1) {
                last_id = ids::exact(options.value()?)?;
            } else {
                return Err(Error::quoting("ERR Unrecognized XCLAIM option '", option, "'"));
            }
        }
        // The client's clock may be ahead of this one, so a time that cannot be is no error.
        if !(0..=now).contains(&self.time) {
            self.time = now;
        }
        Ok(last_id)
    }

    /// The entry, if it is claimed. A pending ID whose entry is gone is dropped.
    fn apply<'a>(
        &self,
        log: &'a StreamLog,
        group: &mut ConsumerGroup,
        id: StreamId,
        changes: &mut GroupChanges,
    ) -> Option<StreamEntry<'a>> {
        let Some(entry) = log.get(id) else {
            changes.drop_pending(group, id);
            return None;
        };
        let deliveries = match group.delivery(id) {
            Some(delivery) => {
                (delivery.idle_ms(changes.now) >= self.min_idle_ms).then_some(delivery.count)?
            }
            None => self.is_forced.then_some(1)?,
        };
        let count = self.delivery_count.unwrap_or(deliveries.wrapping_add(u64::from(!self.is_just_id)));
        changes.assign(group, id, self.time, count);
        Some(entry)
    }

    fn write(&self, reply: &mut Reply, entry: StreamEntry) {
        if self.is_just_id { reply.bulk(entry.id.text()) } else { write_entry(reply, entry) }
    }
}
