//! Subscribing, publishing, `PUBSUB` and `MONITOR`.

use bytes::Bytes;

use crate::base::glob;
use crate::cluster::message::Publication;
use crate::command::{Call, CallerFlags, Command, Error, Group, Handler, KeySpec, Reach, Result, Scope};
use crate::drivers::cluster::bus::publications;
use crate::engine::connection::push::{PendingPush, Push};
use crate::engine::connection::session::{ReplyMode, Session};
use crate::engine::context::Shard;
use crate::engine::features::{monitor, pubsub};
use crate::engine::state::channels::Kind;
use crate::engine::work::notify;
use crate::flags;
use crate::resp::Reply;

const QUERY: Command = Command {
    group: Group::PubSub,
    since: "2.8.0",
    flags: flags!(Flags: PUBSUB | LOADING | STALE),
    ..Command::DEFAULT
};

const SUBSCRIPTION: Command = Command {
    since: "2.0.0",
    flags: flags!(Flags: PUBSUB | NOSCRIPT | LOADING | STALE | WHILE_SUBSCRIBED),
    ..QUERY
};

const SHARD_SUBSCRIPTION: Command =
    Command { since: "7.0.0", keys: &[KeySpec::range(1, -1, 1, flags!(KeyFlags: NOT_KEY))], ..SUBSCRIPTION };

const PUBLICATION: Command =
    Command { arity: 3, flags: flags!(Flags: PUBSUB | LOADING | STALE | FAST | MAY_REPLICATE), ..QUERY };

pub const COMMANDS: &[Command] = &[
    Command {
        name: "subscribe",
        syntax: "channel [channel ...]",
        summary: "Starts receiving the messages of some channels.",
        run: Handler::Session(|call, shard, session| subscribe(call, shard, session, Kind::Channel)),
        ..SUBSCRIPTION
    },
    Command {
        name: "psubscribe",
        syntax: "pattern [pattern ...]",
        summary: "Starts receiving the messages of every channel that fits a pattern.",
        run: Handler::Session(|call, shard, session| subscribe(call, shard, session, Kind::Pattern)),
        ..SUBSCRIPTION
    },
    Command {
        name: "ssubscribe",
        syntax: "shardchannel [shardchannel ...]",
        summary: "Starts receiving the messages of some channels that belong to a slot.",
        run: Handler::Session(|call, shard, session| subscribe(call, shard, session, Kind::ShardChannel)),
        ..SHARD_SUBSCRIPTION
    },
    Command {
        name: "unsubscribe",
        syntax: "[channel [channel ...]]",
        summary: "Leaves some channels, or all.",
        arity: -1,
        run: Handler::Session(|call, shard, session| unsubscribe(call, shard, session, Kind::Channel)),
        ..SUBSCRIPTION
    },
    Command {
        name: "punsubscribe",
        syntax: "[pattern [pattern ...]]",
        summary: "Gives up some patterns, or all.",
        arity: -1,
        run: Handler::Session(|call, shard, session| unsubscribe(call, shard, session, Kind::Pattern)),
        ..SUBSCRIPTION
    },
    Command {
        name: "sunsubscribe",
        syntax: "[shardchannel [shardchannel ...]]",
        summary: "Leaves some sharded channels, or all.",
        arity: -1,
        run: Handler::Session(|call, shard, session| unsubscribe(call, shard, session, Kind::ShardChannel)),
        ..SHARD_SUBSCRIPTION
    },
    Command {
        name: "publish",
        syntax: "channel message",
        summary: "Sends a message to a channel's subscribers on every node.",
        since: "2.0.0",
        run: Handler::Shard(|call, shard| publish(call, shard, Kind::Channel)),
        ..PUBLICATION
    },
    Command {
        name: "spublish",
        syntax: "shardchannel message",
        summary: "Sends a message to a sharded channel's subscribers on its slot's master and replicas.",
        since: "7.0.0",
        keys: &[KeySpec::at(1, flags!(KeyFlags: NOT_KEY))],
        // Not the shortcut for one key: a channel needs no shard, and one client's messages must stay in order.
        reach: Reach::Chosen(|_, _| Scope::Keys),
        run: Handler::Shard(|call, shard| publish(call, shard, Kind::ShardChannel)),
        ..PUBLICATION
    },
    Command {
        name: "pubsub",
        summary: "Reports on this node's subscriptions.",
        group: Group::PubSub,
        since: "2.8.0",
        subcommands: QUERIES,
        ..Command::DEFAULT
    },
    Command {
        name: "monitor",
        summary: "Streams every command that the node runs to this connection.",
        group: Group::Server,
        arity: 1,
        flags: flags!(Flags: ADMIN | NOSCRIPT | LOADING | STALE),
        run: Handler::Session(monitor),
        ..Command::DEFAULT
    },
];

const QUERIES: &[Command] = &[
    Command {
        name: "channels",
        syntax: "[pattern]",
        summary: "Lists the channels that have subscribers.",
        run: Handler::Shard(|call, shard| list_channels(call, shard, Kind::Channel)),
        ..QUERY
    },
    Command {
        name: "numsub",
        syntax: "[channel [channel ...]]",
        summary: "Counts the subscribers of each channel, apart from those by pattern.",
        run: Handler::Shard(|call, shard| count_subscribers(call, shard, Kind::Channel)),
        ..QUERY
    },
    Command {
        name: "numpat",
        summary: "Counts the different patterns that have subscribers.",
        arity: 2,
        run: Handler::Shard(count_patterns),
        ..QUERY
    },
    Command {
        name: "shardchannels",
        syntax: "[pattern]",
        summary: "Lists the sharded channels that have subscribers.",
        since: "7.0.0",
        run: Handler::Shard(|call, shard| list_channels(call, shard, Kind::ShardChannel)),
        ..QUERY
    },
    Command {
        name: "shardnumsub",
        syntax: "[shardchannel [shardchannel ...]]",
        summary: "Counts the subscribers of each sharded channel.",
        since: "7.0.0",
        run: Handler::Shard(|call, shard| count_subscribers(call, shard, Kind::ShardChannel)),
        ..QUERY
    },
];

fn subscribe(call: &mut Call, shard: &mut Shard, session: &mut Session, kind: Kind) -> Result {
    let command = ["subscribe", "psubscribe", "ssubscribe"][kind as usize];
    if matches!(kind, Kind::Pattern) {
        call.args.rest(1).iter().try_for_each(|pattern| glob::checked(pattern).map(drop))?;
    }
    for name in call.args.rest(1) {
        pubsub::subscribe(session, shard, kind, name);
        confirm(call, shard, session, command, kind, Some(name));
    }
    Ok(())
}

fn unsubscribe(call: &mut Call, shard: &mut Shard, session: &mut Session, kind: Kind) -> Result {
    let command = ["unsubscribe", "punsubscribe", "sunsubscribe"][kind as usize];
    let named = call.args.rest(1);
    let all =
        if named.is_empty() { session.subscriptions[kind].iter().cloned().collect() } else { Vec::new() };
    if named.is_empty() && all.is_empty() {
        confirm(call, shard, session, command, kind, None);
    }
    for name in named.iter().copied().chain(all.iter().map(|name| &name[..])) {
        pubsub::unsubscribe(session, shard, kind, name);
        confirm(call, shard, session, command, kind, Some(name));
    }
    Ok(())
}

/// A confirmation is a push, so a client gets it even while its replies are off.
fn confirm(
    call: &mut Call,
    shard: &Shard,
    session: &Session,
    command: &str,
    kind: Kind,
    name: Option<&[u8]>,
) {
    if session.reply_mode == ReplyMode::On
        || session.caller.flags.intersects(CallerFlags::REPLICA | CallerFlags::REPLAYED)
    {
        return session.confirm(call.reply, command, kind, name);
    }
    let (mut encoded, client) = (Reply::new(session.caller.protocol), session.caller.client);
    session.confirm(&mut encoded, command, kind, name);
    notify::send_push(
        shard.node,
        client.shard,
        PendingPush::To(client, Push::Confirmation(encoded.to_vec().into())),
    );
}

fn publish(call: &mut Call, shard: &mut Shard, kind: Kind) -> Result {
    let (channel, message) = (call.args.get(1), call.args.get(2));
    // The events of a transaction's earlier commands come first.
    if !call.db.notices.is_empty() {
        pubsub::publish_keyspace_events(shard, call.db);
    }
    call.reply.integer(match kind {
        Kind::ShardChannel => pubsub::publish_sharded(shard.node, channel, message),
        Kind::Channel | Kind::Pattern => pubsub::publish(shard.node, channel, message),
    });
    if shard.view.config.cluster_enabled {
        let [channel, payload] = [channel, message].map(Bytes::copy_from_slice);
        publications::publish_to_cluster(
            shard.node,
            Publication { sharded: kind == Kind::ShardChannel, channel, payload },
        );
    } else {
        call.db.effects.push(None, call.args.0);
    }
    Ok(())
}

fn list_channels(call: &mut Call, shard: &mut Shard, kind: Kind) -> Result {
    if call.args.count() > 3 {
        let before = "ERR unknown subcommand or wrong number of arguments for '";
        return Err(Error::quoting(before, call.args.get(1), "'. Try PUBSUB HELP."));
    }
    call.reply
        .bulks(shard.node.pubsub.channels.names(kind, call.args.optional(2).map(glob::checked).transpose()?));
    Ok(())
}

fn count_subscribers(call: &mut Call, shard: &mut Shard, kind: Kind) -> Result {
    let names = call.args.rest(2);
    call.reply.array(names.len() * 2);
    for name in names {
        call.reply.bulk(name);
        call.reply.integer(shard.node.pubsub.channels.subscriber_count(kind, name));
    }
    Ok(())
}

fn count_patterns(call: &mut Call, shard: &mut Shard) -> Result {
    call.reply.integer(shard.node.pubsub.channels.count(Kind::Pattern));
    Ok(())
}

/// As in Redis, asking again gets no reply.
fn monitor(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if !call.caller.may_block() {
        return Err(Error::plain("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if !call.caller.flags.contains(CallerFlags::MONITORING) {
        monitor::set_monitoring(session, shard, true);
        call.reply.ok();
    }
    Ok(())
}
