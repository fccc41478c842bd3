//! `CLIENT INFO`, `LIST` and `KILL`.

use std::sync::Arc;

use crate::acl::UserId;
use crate::base::number::parse_integer;
use crate::command::{Call, CallerFlags, Error, Options, Result};
use crate::engine::connection::session::Session;
use crate::engine::context::Shard;
use crate::engine::features::{addresses, disconnect};
use crate::engine::state::clients::ClientInfo;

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
    required_flags: CallerFlags,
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
            } else if options.take("capa") {
                let letters = options.value()?;
                if letters.iter().any(|&letter| letter != b'r') {
                    return Err(Error::quoting(
                        "ERR Unknown capa found in the provided filter: ",
                        letters,
                        "",
                    ));
                }
                filter.required_flags.set(CallerFlags::FOLLOWS_REDIRECTS, !letters.is_empty());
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

    fn select(&self, call: &Call, shard: &Shard) -> Vec<Arc<ClientInfo>> {
        let clients = &shard.node.clients;
        let mut clients = match &self.ids[..] {
            [] => clients.all(),
            ids => ids.iter().filter_map(|&id| clients.get(id)).collect(),
        };
        let is_at = |wanted: Option<&[u8]>, end| {
            wanted.is_none_or(|text| text == addresses::address_text(shard, end).as_bytes())
        };
        clients.retain(|info| {
            let details = info.details.lock();
            !(self.skips_caller && info.client == call.caller.client)
                && self.class.is_none_or(|class| class == Class::of(details.flags))
                && details.flags.contains(self.required_flags)
                && self.user.is_none_or(|user| user == details.user)
                && (call.db.now - info.connected).max(0) / 1000 >= self.min_age_seconds
                && is_at(self.peer, info.endpoints.peer)
                && is_at(self.local, info.endpoints.local)
        });
        clients
    }
}

pub fn info(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    call.reply.verbatim(b"txt", addresses::describe_client(shard, &session.info) + "\n");
    Ok(())
}

pub fn list(call: &mut Call, shard: &mut Shard, _: &mut Session) -> Result {
    let clients = Filter::parse(call.args.options(2), shard, false)?.select(call, shard);
    call.reply.verbatim(
        b"txt",
        clients.iter().map(|info| addresses::describe_client(shard, info) + "\n").collect::<String>(),
    );
    Ok(())
}

pub fn kill(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let is_old_form = call.args.count() == 3;
    let filter = match is_old_form {
        true => Filter { peer: call.args.optional(2), ..Filter::default() },
        false => Filter::parse(call.args.options(2), shard, true)?,
    };
    let clients = filter.select(call, shard);
    for client in clients.iter().map(|info| info.client) {
        // Its core closes it before running anything sent after this reply, so it is as good as gone.
        let client = shard.node.clients.remove(client.id).unwrap_or(client);
        if client == call.caller.client {
            session.is_quitting = true;
        } else {
            shard.node.post(client.shard, move |shard, db| disconnect::disconnect(shard, db, client));
        }
    }
    match (is_old_form, clients.len()) {
        (true, 0) => return Err(Error::plain("No such client")),
        (true, _) => call.reply.ok(),
        (false, killed) => call.reply.integer(killed),
    }
    Ok(())
}
