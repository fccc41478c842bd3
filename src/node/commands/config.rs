//! `CONFIG`: reading and changing the settings of a running node.

use std::collections::HashSet;

use crate::command::{Call, Command, Error, Flags, Group, Handler, Result};
use crate::config::{NodeConfig, SetError};
use crate::drivers::cluster::bus;
use crate::drivers::persistence;
use crate::engine::connection::session::Session;
use crate::engine::context::{Node, Shard};
use crate::engine::features::{security, slot_stats, waiting};
use crate::engine::work::batch;
use crate::tls::Tls;
use crate::{flags, process};

const CONFIG: Command = Command {
    group: Group::Server,
    since: "2.0.0",
    flags: flags!(Flags: ADMIN | NOSCRIPT | LOADING | STALE),
    tips: &["request_policy:all_nodes", "response_policy:all_succeeded"],
    ..Command::DEFAULT
};

pub const COMMANDS: &[Command] = &[Command {
    name: "config",
    summary: "Reads and changes the server's settings.",
    flags: Flags::empty(),
    tips: &[],
    subcommands: &[
        Command {
            name: "get",
            syntax: "pattern [pattern ...]",
            summary: "Gives the directives whose names match, with their values.",
            arity: -3,
            tips: &[],
            run: Handler::Shard(get),
            ..CONFIG
        },
        Command {
            name: "set",
            syntax: "directive value [directive value ...]",
            summary: "Changes all of these directives or, after an error, none.",
            arity: -4,
            run: Handler::Session(set),
            ..CONFIG
        },
        Command {
            name: "resetstat",
            summary: "Starts the counts in INFO afresh.",
            arity: 2,
            run: Handler::Shard(reset_statistics),
            ..CONFIG
        },
        Command {
            name: "rewrite",
            summary: "Writes the current settings to the configuration file, keeping its comments.",
            since: "2.8.0",
            arity: 2,
            run: Handler::Session(rewrite),
            ..CONFIG
        },
    ],
    ..CONFIG
}];

/// What must be done, given the old and the new settings, once a change is published. Most directives need
/// nothing here, because they are read where they are used.
const FOLLOWERS: &[fn(&'static Node, &NodeConfig, &NodeConfig)] = &[
    follow_requirepass, // One to a line.
    |node, _, _| persistence::keeper::follow_config(node),
];

fn get(call: &mut Call, shard: &mut Shard) -> Result {
    let mut seen = HashSet::new();
    let mut found = Vec::new();
    for &pattern in call.args.rest(2) {
        for (name, value) in shard.view.config.get(pattern).into_iter().filter(|(name, _)| seen.insert(*name))
        {
            // A name without wildcards comes back as the client spelt it.
            let name = name.as_bytes();
            found.push((if name.eq_ignore_ascii_case(pattern) { pattern } else { name }, value));
        }
    }
    call.reply.map(found.len());
    for (name, value) in found {
        call.reply.bulk(name);
        call.reply.bulk(value);
    }
    Ok(())
}

fn set(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    let (pairs, []) = call.args.rest(2).as_chunks() else { return Err(Error::Syntax) };
    let pairs: Vec<_> = pairs.iter().map(|&[name, value]| (name, value)).collect();
    let node = shard.node;
    let changed = node.update_config(|config| {
        let mut new = config.clone();
        new.set(&pairs, config.enable_protected_configs.allows(session.is_local()))?;
        // Setting any of them, even to what it was, reads the certificates again: that is how they are renewed.
        let tls_name =
            pairs.iter().map(|(name, _)| name.to_ascii_lowercase()).find(|name| name.starts_with(b"tls-"));
        let load = |name: Vec<u8>| {
            Tls::load(&new).map_err(|why| SetError::failed(&String::from_utf8_lossy(&name), why))
        };
        let tls = tls_name.map(load).transpose()?;
        if new.maxclients > config.maxclients {
            check_maxclients(new.maxclients, node.shards.len())
                .map_err(|why| SetError::failed("maxclients", why))?;
        }
        process::reconfigure(config, &new).map_err(|(name, why)| SetError::failed(name, why))?;
        process::configure_log(&new);
        if let Some(tls) = tls {
            node.published.tls.set(tls);
        }
        Ok((std::mem::replace(config, new.clone()), new))
    });
    let (old, new) = changed.map_err(|error: SetError| Error::plain(error.to_string()))?;
    FOLLOWERS.iter().for_each(|follow| follow(node, &old, &new));
    call.reply.ok();
    Ok(())
}

fn follow_requirepass(node: &'static Node, old: &NodeConfig, new: &NodeConfig) {
    if old.requirepass != new.requirepass {
        // Read again, so that of two changes at once the later one wins here too.
        security::update_users(node, |users, rulebook| {
            users.require_password(node.config().requirepass.as_deref(), rulebook)
        });
    }
}

fn reset_statistics(call: &mut Call, shard: &mut Shard) -> Result {
    batch::publish_stats(shard, call.db);
    reset_node_statistics(shard.node);
    call.reply.ok();
    Ok(())
}

fn check_maxclients(clients: usize, shards: usize) -> std::result::Result<(), String> {
    match process::raise_open_file_limit(clients, shards).map_err(|error| error.to_string())? {
        fitting if fitting < clients => Err(format!(
            "The operating system is not able to handle the specified number of clients, try with {fitting}"
        )),
        _ => Ok(()),
    }
}

fn rewrite(call: &mut Call, shard: &mut Shard, session: &mut Session) -> Result {
    if shard.view.config.source.file.is_none() {
        return Err(Error::plain("The server is running without a config file"));
    }
    let node = shard.node;
    waiting::answer_in_background(shard, call, session, |reply| {
        security::rewrite_config(node, &[])
            .map_err(|error| Error::plain(format!("Rewriting config file: {error}")))?;
        reply.ok();
        Ok(())
    })
}

/// What `CONFIG RESETSTAT` does.
fn reset_node_statistics(node: &'static Node) {
    node.shards.iter().for_each(|shard| shard.stats.reset());
    node.diagnostics.samples.lock().reset();
    node.diagnostics.acl_log.lock().reset_totals();
    node.replication.reset_statistics();
    slot_stats::reset_slot_stats(node, &crate::base::slot::Slot::all().collect());
    node.post_to_control(bus::reset_traffic);
}
