//! `CLIENT TRACKING`, `CACHING`, `GETREDIR` and `TRACKINGINFO`.

use std::collections::BTreeSet;
use std::ops::Bound::{Included, Unbounded};

use crate::command::{Call, CallerFlags, ClientRef, Error, Result};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::tracking;
use crate::engine::state::trackers::{Mode, Tracker};

#[derive(Default)]
struct Wishes<'a> {
    redirect: Option<ClientRef>,
    prefixes: Vec<&'a [u8]>,
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    skips_own_writes: bool,
}

pub fn tracking(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let wishes = Wishes::parse(call, shard)?;
    let tracker = is_on(call)?.then(|| wishes.apply_to(session)).transpose()?;
    tracking::set_tracking(session, shard.node, tracker);
    call.reply.ok();
    Ok(())
}

impl<'a> Wishes<'a> {
    fn parse(call: &Call<'a>, shard: &Shard) -> Result<Wishes<'a>> {
        let (mut wishes, mut options) = (Wishes::default(), call.args.options(3));
        while !options.is_empty() {
            match &options.value()?.to_ascii_lowercase()[..] {
                b"bcast" => wishes.broadcast = true,
                b"optin" => wishes.opt_in = true,
                b"optout" => wishes.opt_out = true,
                b"noloop" => wishes.skips_own_writes = true,
                b"prefix" => wishes.prefixes.push(options.value()?),
                b"redirect" if wishes.redirect.is_some() => {
                    return Err(Error::plain("A client can only redirect to a single other client"));
                }
                b"redirect" => {
                    let target = shard.node.clients.redirect_to(options.integer()? as u64);
                    let target =
                        target.ok_or(Error::plain("The client ID you want redirect to does not exist"))?;
                    wishes.redirect = Some(target);
                }
                _ => return Err(Error::Syntax),
            }
        }
        Ok(wishes)
    }

    fn apply_to(self, session: &Session) -> Result<Tracker> {
        let old = session.tracking.as_deref();
        let mode = self.mode(old.map(|old| old.mode)).map_err(Error::plain)?;
        let mut prefixes = old.map(|old| old.prefixes.clone()).unwrap_or_default();
        let mut added = BTreeSet::new();
        for &prefix in &self.prefixes {
            if let Some(known) = overlapping(&prefixes, prefix) {
                return Err(overlap(prefix, "an existing", known));
            }
            if let Some(earlier) = overlapping(&added, prefix) {
                return Err(overlap(earlier, "another provided", prefix));
            }
            added.insert(prefix.into());
        }
        if mode == Mode::Broadcast && added.is_empty() {
            added.insert(Box::default());
        }
        prefixes.append(&mut added);
        let Wishes { redirect, skips_own_writes, .. } = self;
        Ok(Tracker { client: session.caller.client, mode, redirect, skips_own_writes, prefixes })
    }

    fn mode(&self, old: Option<Mode>) -> std::result::Result<Mode, &'static str> {
        if !self.broadcast && !self.prefixes.is_empty() {
            return Err("PREFIX option requires BCAST mode to be enabled");
        }
        if old.is_some_and(|old| (old == Mode::Broadcast) != self.broadcast) {
            return Err(
                "You can't switch BCAST mode on/off before disabling tracking for this client, and then \
                re-enabling it with a different mode.",
            );
        }
        match (self.broadcast, self.opt_in, self.opt_out) {
            (true, false, false) => Ok(Mode::Broadcast),
            (true, _, _) => Err("OPTIN and OPTOUT are not compatible with BCAST"),
            (_, true, true) => Err("You can't specify both OPTIN mode and OPTOUT mode"),
            (_, true, _) if old != Some(Mode::OptOut) => Ok(Mode::OptIn),
            (_, _, true) if old != Some(Mode::OptIn) => Ok(Mode::OptOut),
            (_, false, false) => Ok(Mode::EveryRead),
            _ => {
                Err("You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then \
                re-enabling it with a different mode.")
            }
        }
    }
}

/// Among prefixes that do not overlap each other, only the neighbours of a new one can overlap it.
fn overlapping<'a>(prefixes: &'a BTreeSet<Box<[u8]>>, new: &[u8]) -> Option<&'a [u8]> {
    let shorter =
        prefixes.range::<[u8], _>((Unbounded, Included(new))).next_back().filter(|it| new.starts_with(it));
    let longer =
        prefixes.range::<[u8], _>((Included(new), Unbounded)).next().filter(|it| it.starts_with(new));
    shorter.or(longer).map(|found| &**found)
}

fn overlap(first: &[u8], relation: &str, second: &[u8]) -> Error {
    let middle = [first, b"' overlaps with ", relation.as_bytes(), b" prefix '", second].concat();
    Error::quoting("ERR Prefix '", &middle, "'. Prefixes for a single client must not overlap.")
}

pub fn caching(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    let tracker = session.tracking.as_ref().ok_or(Error::plain(
        "CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled",
    ))?;
    let (word, mode, mode_name) = match &call.args.get(2).to_ascii_lowercase()[..] {
        b"yes" => ("YES", Mode::OptIn, "OPTIN"),
        b"no" => ("NO", Mode::OptOut, "OPTOUT"),
        _ => return Err(Error::Syntax),
    };
    if tracker.mode != mode {
        let text =
            format!("CLIENT CACHING {word} is only valid when tracking is enabled in {mode_name} mode.");
        return Err(Error::plain(text));
    }
    session.caller.flags.insert(CallerFlags::CACHING);
    call.reply.ok();
    Ok(())
}

pub fn get_redirect(call: &mut Call, _: &mut Shard, session: &mut Session) -> Result {
    call.reply.integer(redirect_id(session));
    Ok(())
}

/// -1 without tracking, and 0 without a redirection.
fn redirect_id(session: &Session) -> i64 {
    session.tracking.as_ref().map_or(-1, |tracker| tracker.redirect.map_or(0, |target| target.id as i64))
}

pub fn describe(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let tracker = session.tracking.as_deref();
    let is_in = |mode| tracker.is_some_and(|tracker| tracker.mode == mode);
    let is_caching = session.caller.flags.contains(CallerFlags::CACHING);
    let redirect = tracker.and_then(|tracker| tracker.redirect);
    let flags = [
        (if tracker.is_some() { "on" } else { "off" }, true),
        ("bcast", is_in(Mode::Broadcast)),
        ("optin", is_in(Mode::OptIn)),
        ("caching-yes", is_in(Mode::OptIn) && is_caching),
        ("optout", is_in(Mode::OptOut)),
        ("caching-no", is_in(Mode::OptOut) && is_caching),
        ("noloop", tracker.is_some_and(|tracker| tracker.skips_own_writes)),
        ("broken_redirect", redirect.is_some_and(|target| shard.node.clients.get(target.id).is_none())),
    ];
    let flags = flags.iter().filter(|(_, is_set)| *is_set);
    let reply = &mut *call.reply;
    reply.map(3);
    reply.bulk("flags");
    reply.set(flags.clone().count());
    flags.for_each(|(name, _)| reply.bulk(name));
    reply.bulk("redirect");
    reply.integer(redirect_id(session));
    reply.bulk("prefixes");
    reply.bulks(tracker.map_or(&BTreeSet::new(), |tracker| &tracker.prefixes));
    Ok(())
}

/// Reads the `ON` or `OFF` after the subcommand.
pub fn is_on(call: &Call) -> Result<bool> {
    let is_on = call.args.is(2, "on");
    if is_on || call.args.is(2, "off") { Ok(is_on) } else { Err(Error::Syntax) }
}
