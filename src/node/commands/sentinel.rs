//! The commands of a sentinel: its own, and the few it shares with a server.

use crate::command::{Call, Command, Error, Flags, Group, Handler, Result};
use crate::config::Config;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::{control, waiting};
use crate::engine::state::report::Report;
use crate::sentinel::{Event, HELLO_CHANNEL};
use crate::{drivers, flags};

const SHARED: [&str; 12] = [
    "acl",
    "auth",
    "client",
    "command",
    "hello",
    "info",
    "ping",
    "psubscribe",
    "punsubscribe",
    "shutdown",
    "subscribe",
    "unsubscribe",
];

/// A server's commands as they are or, for a sentinel, cut down and extended.
pub fn commands_for<'a>(config: &Config, of_server: impl Iterator<Item = &'a Command>) -> Vec<&'a Command> {
    if !config.source.sentinel_mode {
        return of_server.collect();
    }
    of_server.filter(|command| SHARED.contains(&command.name)).chain(OWN).collect()
}

const OWN: &[Command] = &[
    Command {
        name: "sentinel",
        summary: "Inspects and controls the monitoring of masters.",
        subcommands: SUBCOMMANDS,
        run: Command::DEFAULT.run,
        ..SUBCOMMAND
    },
    Command {
        name: "role",
        summary: "Says that this is a sentinel, and which masters it monitors.",
        since: "2.8.12",
        group: Group::Server,
        arity: 1,
        flags: flags!(Flags: NOSCRIPT | LOADING | STALE | FAST),
        categories: flags!(Categories: ADMIN | DANGEROUS),
        run: Handler::Session(role),
        ..Command::DEFAULT
    },
    Command {
        name: "publish",
        syntax: "channel message",
        summary: "Takes in another sentinel's hello message.",
        since: "2.0.0",
        group: Group::PubSub,
        arity: 3,
        flags: flags!(Flags: PUBSUB | LOADING | STALE | FAST),
        run: Handler::Session(publish),
        ..Command::DEFAULT
    },
];

const SUBCOMMAND: Command = Command {
    since: "2.8.4",
    group: Group::Sentinel,
    flags: Flags::ADMIN,
    run: Handler::Session(sentinel),
    ..Command::DEFAULT
};

const SUBCOMMANDS: &[Command] = &[
    Command {
        name: "ckquorum",
        syntax: "master-name",
        summary: "Checks that enough sentinels are up to fail the master over.",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "config",
        syntax: "<GET pattern [pattern ...] | SET option value [option value ...]>",
        summary: "Reads or changes the sentinel's own settings.",
        since: "6.2.0",
        arity: -4,
        ..SUBCOMMAND
    },
    Command {
        name: "debug",
        syntax: "[period milliseconds [period milliseconds ...]]",
        summary: "Reads or changes the protocol's periods, until the next start.",
        since: "7.0.0",
        arity: -2,
        ..SUBCOMMAND
    },
    Command {
        name: "failover",
        syntax: "master-name [COORDINATED | FORCE]",
        summary: "Replaces the master without losing a write or, with FORCE, without asking anybody.",
        arity: -3,
        ..SUBCOMMAND
    },
    Command {
        name: "flushconfig",
        summary: "Writes the sentinel's state to its file.",
        arity: 2,
        ..SUBCOMMAND
    },
    Command {
        name: "get-master-addr-by-name",
        syntax: "master-name",
        summary: "Returns the host and port at which clients find the master.",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "get-primary-addr-by-name",
        syntax: "master-name",
        summary: "Valkey's name for GET-MASTER-ADDR-BY-NAME.",
        since: "8.0.0",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "info-cache",
        syntax: "master-name [master-name ...]",
        summary: "Returns the latest INFO reply of each master and its replicas, with its age.",
        since: "3.2.0",
        arity: -3,
        ..SUBCOMMAND
    },
    Command {
        name: "is-master-down-by-addr",
        syntax: "host port epoch candidate",
        summary: "Says whether a master is down here, and votes unless the candidate is *.",
        arity: 6,
        ..SUBCOMMAND
    },
    Command {
        name: "is-primary-down-by-addr",
        syntax: "host port epoch candidate",
        summary: "Valkey's name for IS-MASTER-DOWN-BY-ADDR.",
        since: "8.0.0",
        arity: 6,
        ..SUBCOMMAND
    },
    Command {
        name: "master",
        syntax: "master-name",
        summary: "Describes one master.",
        arity: 3,
        ..SUBCOMMAND
    },
    Command { name: "masters", summary: "Describes all masters.", arity: 2, ..SUBCOMMAND },
    Command {
        name: "monitor",
        syntax: "master-name host port quorum",
        summary: "Starts to monitor a master.",
        arity: 6,
        ..SUBCOMMAND
    },
    Command { name: "myid", summary: "Returns this sentinel's id.", since: "6.2.0", arity: 2, ..SUBCOMMAND },
    Command {
        name: "pending-scripts",
        summary: "Lists the scripts that are running or waiting to.",
        arity: 2,
        ..SUBCOMMAND
    },
    Command {
        name: "primaries",
        summary: "Valkey's name for MASTERS.",
        since: "8.0.0",
        arity: 2,
        ..SUBCOMMAND
    },
    Command {
        name: "primary",
        syntax: "master-name",
        summary: "Valkey's name for MASTER.",
        since: "8.0.0",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "remove",
        syntax: "master-name",
        summary: "Stops monitoring a master.",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "replicas",
        syntax: "master-name",
        summary: "Describes a master's replicas.",
        since: "5.0.0",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "reset",
        syntax: "pattern",
        summary: "Forgets the replicas, sentinels and failovers of the matching masters.",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "sentinels",
        syntax: "master-name",
        summary: "Describes the other sentinels that monitor a master.",
        arity: 3,
        ..SUBCOMMAND
    },
    Command {
        name: "set",
        syntax: "master-name option value [option value ...]",
        summary: "Changes a master's settings.",
        arity: -5,
        ..SUBCOMMAND
    },
    Command {
        name: "simulate-failure",
        syntax: "mode [mode ...]",
        summary: "Makes this sentinel exit at a chosen point of its next failover.",
        since: "3.2.0",
        arity: -3,
        ..SUBCOMMAND
    },
    Command {
        name: "slaves",
        syntax: "master-name",
        summary: "An older name for REPLICAS.",
        since: "2.8.0",
        arity: 3,
        ..SUBCOMMAND
    },
];

fn sentinel(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let args = call.args.rest(1).iter().map(|arg| arg.to_vec()).collect();
    let caller = waiting::defer_reply(session, shard.node);
    shard.node.post_to_control(|| drivers::sentinel::with(|driver| driver.command(caller, args)));
    Ok(())
}

fn role(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    control::answer(shard, call, session, |reply| {
        reply.array(2);
        reply.bulk("sentinel");
        drivers::sentinel::with(|driver| reply.bulks(driver.machine.master_names().collect::<Vec<_>>()));
        Ok(())
    })
}

fn publish(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if call.args.get(1) != HELLO_CHANNEL.as_bytes() {
        return Err(Error::plain("Only HELLO messages are accepted by Sentinel instances."));
    }
    let hello = Event::Hello(call.args.get(2).to_vec());
    control::answer(shard, call, session, |reply| {
        drivers::sentinel::with(|driver| driver.handle(hello));
        reply.integer(1);
        Ok(())
    })
}

/// The Sentinel section of `INFO`.
pub fn info_section(node: &Node, report: &mut Report) {
    for (name, value) in control::ask(node, || drivers::sentinel::with(|driver| driver.machine.info_fields()))
    {
        report.field(name, value);
    }
}
