//! `CLIENT INFO`, `LIST` and `KILL`.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::acl::UserId;
use crate::command::{Call, CallerFlags, Error, Options, Result};
use crate::node::pubsub::Kind;
use crate::node::tracking::Mode;
use crate::node::{ClientCard, ClientDetails, Session, Shard};
use crate::number::parse_integer;
use crate::resp::Protocol;
use crate::runtime::clock;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    Normal,
    Master,
    Replica,
    PubSub,
}

impl Class {
    fn named(name: &[u8]) -> Result<Class> {
        match &name.to_ascii_lowercase()[..] {
            b"normal" => Ok(Class::Normal),
            b"master" => Ok(Class::Master),
            b"replica" | b"slave" => Ok(Class::Replica),
            b"pubsub" => Ok(Class::PubSub),
            _ => Err(Error::quoting("ERR Unknown client type '", name, "'")),
        }
    }

    fn of(flags: CallerFlags) -> Class {
        let marks = [
            (CallerFlags::REPLAYED, Class::Master),
            (CallerFlags::REPLICA, Class::Replica),
            (CallerFlags::SUBSCRIBED, Class::PubSub),
        ];
        marks.into_iter().find(|(flag, _)| flags.contains(*flag)).map_or(Class::Normal, |(_, class)| class)
    }
}

#[derive(Default)]
struct Filter<'a> {
    ids: Vec<u64>,
    class: Option<Class>,
    user: Option<UserId>,
    peer: Option<&'a [u8]>,
    local: Option<&'a [u8]>,
    min_age_seconds: i64,
    skips_caller: bool,
}

impl<'a> Filter<'a> {
    fn parse(mut options: Options<'a>, shard: &Shard, skips_caller: bool) -> Result<Filter<'a>> {
        let mut filter = Filter { skips_caller, ..Filter::default() };
        while !options.is_empty() {
            if options.take_with("id", 1) {
                while let Some(id) = options.remaining().first().and_then(|id| parse_integer(id)) {
                    let id = u64::try_from(id).ok().filter(|&id| id > 0);
                    filter.ids.push(id.ok_or(Error::plain("client-id should be greater than 0"))?);
                    options.value()?;
                }
                if filter.ids.is_empty() {
                    return Err(Error::Syntax);
                }
            } else if options.take("type") {
                filter.class = Some(Class::named(options.value()?)?);
            } else if options.take("user") {
                let name = options.value()?;
                let user = shard
                    .view
                    .users
                    .get(name)
                    .ok_or_else(|| Error::quoting("ERR No such user '", name, "'"))?;
                filter.user = Some(user.id());
            } else if options.take("addr") {
                filter.peer = Some(options.value()?);
            } else if options.take("laddr") {
                filter.local = Some(options.value()?);
            } else if options.take_with("maxage", 1) {
                filter.min_age_seconds = match options.integer() {
                    Ok(seconds @ 1..) => seconds,
                    Ok(_) => return Err(Error::plain("maxage should be greater than 0")),
                    Err(_) => return Err(Error::plain("maxage is not an integer or out of range")),
                };
            } else if options.take("skipme") {
                filter.skips_caller = options.take("yes");
                if !filter.skips_caller && !options.take("no") {
                    return Err(Error::Syntax);
                }
            } else {
                return Err(Error::Syntax);
            }
        }
        Ok(filter)
    }

    fn select(&self, call: &Call, shard: &Shard) -> Vec<Arc<ClientCard>> {
        let clients = &shard.node.clients;
        let mut cards = match &self.ids[..] {
            [] => clients.all(),
            ids => ids.iter().filter_map(|&id| clients.get(id)).collect(),
        };
        let is_at =
            |wanted: Option<&[u8]>, end| wanted.is_none_or(|text| text == shard.address(end).as_bytes());
        cards.retain(|card| {
            let details = card.details.lock();
            !(self.skips_caller && card.client == call.caller.client)
                && self.class.is_none_or(|class| class == Class::of(details.flags))
                && self.user.is_none_or(|user| user == details.user)
                && (call.db.now - card.connected).max(0) / 1000 >= self.min_age_seconds
                && is_at(self.peer, card.endpoints.peer)
                && is_at(self.local, card.endpoints.local)
        });
        cards
    }
}

pub fn info(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    call.reply.verbatim(b"txt", shard.describe_client(&session.card) + "\n");
    Ok(())
}

pub fn list(call: &mut Call, shard: &mut Shard, _: &mut Session) -> Result {
    let cards = Filter::parse(call.args.options(2), shard, false)?.select(call, shard);
    call.reply
        .verbatim(b"txt", cards.iter().map(|card| shard.describe_client(card) + "\n").collect::<String>());
    Ok(())
}

pub fn kill(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let is_old_form = call.args.count() == 3;
    let filter = match is_old_form {
        true => Filter { peer: call.args.optional(2), ..Filter::default() },
        false => Filter::parse(call.args.options(2), shard, true)?,
    };
    let cards = filter.select(call, shard);
    for client in cards.iter().map(|card| card.client) {
        // Its core closes it before running anything sent after this reply, so it is as good as gone.
        let client = shard.node.clients.remove(client.id).unwrap_or(client);
        if client == call.caller.client {
            session.is_quitting = true;
        } else {
            shard.node.post(client.shard, move |shard, db| shard.disconnect(db, client));
        }
    }
    match (is_old_form, cards.len()) {
        (true, 0) => return Err(Error::plain("No such client")),
        (true, _) => call.reply.ok(),
        (false, killed) => call.reply.integer(killed),
    }
    Ok(())
}

impl Shard {
    /// A client's line in `CLIENT LIST`. Buffers that Redis has and Ringshard has not are shown as empty.
    pub fn describe_client(&self, card: &ClientCard) -> String {
        let details = card.details.lock().clone();
        let (now, ends) = (clock::unix_ms(), card.endpoints);
        let (input, output) = (card.input_bytes.load(Relaxed), card.output_bytes.load(Relaxed));
        let last_command = card.last_command.load(Relaxed);
        let command = self.node.commands.all().find(|command| command.id == last_command);
        let seconds_since = |time: i64| (now - time).max(0) / 1000;
        let fields: [(&str, &dyn std::fmt::Display); 30] = [
            ("id", &card.client.id),
            ("addr", &self.address(ends.peer)),
            ("laddr", &self.address(ends.local)),
            ("fd", &ends.fd),
            ("name", &details.name.as_deref().unwrap_or_default()),
            ("age", &seconds_since(card.connected)),
            ("idle", &seconds_since(card.last_active.load(Relaxed))),
            ("flags", &self.flag_letters(card, &details)),
            ("db", &details.db),
            ("sub", &details.subscriptions[Kind::Channel]),
            ("psub", &details.subscriptions[Kind::Pattern]),
            ("ssub", &details.subscriptions[Kind::ShardChannel]),
            ("multi", &details.queued.map_or(-1, |count| count as i64)),
            ("qbuf", &input),
            ("qbuf-free", &0),
            ("argv-mem", &0),
            ("multi-mem", &details.queued_bytes),
            ("rbs", &0),
            ("rbp", &0),
            ("obl", &0),
            ("oll", &0),
            ("omem", &output),
            ("tot-mem", &card.memory_bytes()),
            ("events", &if output > 0 { "rw" } else { "r" }),
            ("cmd", &command.map_or("NULL", |command| &command.full_name)),
            ("user", &one_word(&String::from_utf8_lossy(self.view.users.name_of(details.user)))),
            ("redir", &details.tracking.map_or(-1, |(_, redirect)| redirect.unwrap_or(0) as i64)),
            ("resp", &if details.protocol == Protocol::Resp3 { 3 } else { 2 }),
            ("lib-name", &details.library_name.as_deref().unwrap_or_default()),
            ("lib-ver", &details.library_version.as_deref().unwrap_or_default()),
        ];
        let mut line = String::new();
        fields.iter().for_each(|(name, value)| _ = write!(line, "{name}={value} "));
        line.pop();
        line
    }

    fn flag_letters(&self, card: &ClientCard, details: &ClientDetails) -> String {
        let has = |flag| details.flags.contains(flag);
        let (mode, redirect) = details.tracking.unzip();
        let letters = [
            ('O', has(CallerFlags::MONITORING)),
            ('S', has(CallerFlags::REPLICA)),
            ('M', has(CallerFlags::REPLAYED)),
            ('P', has(CallerFlags::SUBSCRIBED)),
            ('x', details.queued.is_some()),
            ('b', card.is_blocked.load(Relaxed)),
            ('t', mode.is_some()),
            ('R', redirect.flatten().is_some_and(|id| self.node.clients.get(id).is_none())),
            ('B', mode == Some(Mode::Broadcast)),
            ('U', card.endpoints.peer.is_none() && card.endpoints.is_local),
            ('r', has(CallerFlags::READ_ONLY)),
            ('e', has(CallerFlags::NO_EVICT)),
            ('T', has(CallerFlags::NO_TOUCH)),
        ];
        let letters: String =
            letters.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect();
        if letters.is_empty() { "N".into() } else { letters }
    }

    /// One end of a connection, which has no address of its own on the Unix socket.
    pub fn address(&self, end: Option<SocketAddr>) -> String {
        match (end, &self.view.config.unixsocket) {
            (Some(address), _) => address.to_string(),
            (None, Some(path)) => one_word(&path.to_string_lossy()) + ":0",
            (None, None) => "?:0".into(),
        }
    }
}

fn one_word(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() || letter.is_whitespace(), "_")
}
