//! How clients and nodes are described to clients.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::atomic::Ordering::Relaxed;

use crate::cluster::{EndpointKind, Viewer};
use crate::command::{Caller, CallerFlags};
use crate::config::EndpointType;
use crate::engine::context::Shard;
use crate::engine::state::channels::Kind;
use crate::engine::state::clients::{ClientDetails, ClientInfo};
use crate::engine::state::trackers::Mode;
use crate::resp::Protocol;
use crate::runtime::clock;

/// A client's line in `CLIENT LIST`. Buffers that Redis has and Ringshard has not are shown as empty.
pub(crate) fn describe_client(shard: &Shard, info: &ClientInfo) -> String {
    let details = info.details.lock().clone();
    let (now, ends) = (clock::unix_ms(), info.endpoints);
    let (input, output) = (info.input_bytes.load(Relaxed), info.output_bytes.load(Relaxed));
    let last_command = info.last_command.load(Relaxed);
    let command = shard.node.commands.all().find(|command| command.id == last_command);
    let seconds_since = |time: i64| (now - time).max(0) / 1000;
    let fields: [(&str, &dyn std::fmt::Display); 32] = [
        ("id", &info.client.id),
        ("addr", &address_text(shard, ends.peer)),
        ("laddr", &address_text(shard, ends.local)),
        ("fd", &ends.fd),
        ("name", &details.name.as_deref().unwrap_or_default()),
        ("age", &seconds_since(info.connected)),
        ("idle", &seconds_since(info.last_active.load(Relaxed))),
        ("flags", &flag_letters(shard, info, &details)),
        ("capa", &if details.flags.contains(CallerFlags::FOLLOWS_REDIRECTS) { "r" } else { "" }),
        ("db", &details.db),
        ("sub", &details.subscriptions[Kind::Channel]),
        ("psub", &details.subscriptions[Kind::Pattern]),
        ("ssub", &details.subscriptions[Kind::ShardChannel]),
        ("multi", &details.queued.map_or(-1, |count| count as i64)),
        ("watch", &details.watched),
        ("qbuf", &input),
        ("qbuf-free", &0),
        ("argv-mem", &0),
        ("multi-mem", &details.queued_bytes),
        ("rbs", &0),
        ("rbp", &0),
        ("obl", &0),
        ("oll", &0),
        ("omem", &output),
        ("tot-mem", &info.memory_bytes()),
        ("events", &if output > 0 { "rw" } else { "r" }),
        ("cmd", &command.map_or("NULL", |command| &command.full_name)),
        ("user", &one_word(&String::from_utf8_lossy(shard.view.users.name_of(details.user)))),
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

fn flag_letters(shard: &Shard, info: &ClientInfo, details: &ClientDetails) -> String {
    let has = |flag| details.flags.contains(flag);
    let (mode, redirect) = details.tracking.unzip();
    let letters = [
        ('O', has(CallerFlags::MONITORING)),
        ('S', has(CallerFlags::REPLICA)),
        ('M', has(CallerFlags::REPLAYED)),
        ('P', has(CallerFlags::SUBSCRIBED)),
        ('x', details.queued.is_some()),
        ('b', info.is_blocked.load(Relaxed) || info.is_paused.load(Relaxed)),
        ('t', mode.is_some()),
        ('R', redirect.flatten().is_some_and(|id| shard.node.clients.get(id).is_none())),
        ('B', mode == Some(Mode::Broadcast)),
        ('U', info.endpoints.peer.is_none() && info.endpoints.is_local),
        ('r', has(CallerFlags::READ_ONLY)),
        ('e', has(CallerFlags::NO_EVICT)),
        ('T', has(CallerFlags::NO_TOUCH)),
    ];
    let letters: String = letters.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect();
    if letters.is_empty() { "N".into() } else { letters }
}

/// One end of a connection, which has no address of its own on the Unix socket.
pub(crate) fn address_text(shard: &Shard, end: Option<SocketAddr>) -> String {
    match (end, &shard.view.config.unixsocket) {
        (Some(address), _) => address.to_string(),
        (None, Some(path)) => one_word(&path.to_string_lossy()) + ":0",
        (None, None) => "?:0".into(),
    }
}

fn one_word(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() || letter.is_whitespace(), "_")
}

pub(crate) fn endpoint_kind(shard: &Shard) -> EndpointKind {
    match shard.view.config.cluster_preferred_endpoint_type {
        EndpointType::Ip => EndpointKind::Ip,
        EndpointType::Hostname => EndpointKind::Hostname,
        EndpointType::Unknown => EndpointKind::Unknown,
    }
}

/// What decides the addresses that a client is told: it gets those of the kind, TLS or plain, by which it came.
pub(crate) fn viewer_of(shard: &Shard, caller: &Caller) -> Viewer {
    let local = shard.node.clients.get(caller.client.id).and_then(|info| info.endpoints.local);
    let by_default = Viewer { tls: shard.view.config.tls_cluster, ..Viewer::default() };
    local.map_or(by_default, |local| Viewer {
        tls: is_tls_port(shard, local.port()),
        ipv6: local.is_ipv6(),
        reached_at: Some(local.ip().to_canonical()),
    })
}

/// Whether a port of this node speaks TLS. The per-core ports do if the cluster's client port does.
pub(crate) fn is_tls_port(shard: &Shard, port: u16) -> bool {
    port == shard.view.config.tls_port
        || shard.view.config.tls_cluster && shard.node.process.core_ports.contains(&port)
}
