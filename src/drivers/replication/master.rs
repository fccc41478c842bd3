//! The thread that opens a replica's link: it connects, takes a snapshot if it must, and hands the socket to a shard.

use std::io;
use std::io::{BufRead, BufReader, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::divergence::Backoff;
use super::link::Opened;
use super::protection::REFUSAL;
use super::restart::{STANDING_OPTION, Standing};
use super::wire::{Transport, Wire};
use super::{LinkState, link};
use crate::client::Request;
use crate::config::Config;
use crate::drivers::persistence::loading::Staged;
use crate::drivers::persistence::saving;
use crate::engine::context::Node;
use crate::engine::work::barrier;
use crate::persistence::Problem;
use crate::replication::handshake::{END_MARK_BYTES, Framing, Handshake, Introduction, Resync, Step};
use crate::replication::{History, Position};
use crate::request;
use crate::sentinel::DATA_LOST;
use crate::store::ShardId;

const FIRST_RETRY: Duration = Duration::from_millis(20);
const LONGEST_RETRY: Duration = Duration::from_secs(1);
/// Each attempt costs the master a snapshot.
const RETRY_AFTER_REFUSAL: Duration = Duration::from_secs(5);
const MAX_LINE_BYTES: u64 = 4096;
const OBSOLETE: &str = "the node no longer follows it";
const UNLOADABLE: &str = "its snapshot cannot be loaded";

type Attempt<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// A link that was up and has closed.
#[derive(Clone, Copy, Default)]
struct Closed {
    up_for: Duration,
    began_with_full_sync: bool,
}

/// Keeps a link to the master of this epoch open until the epoch ends.
pub(crate) fn connect_in_background(node: &'static Node, epoch: u64) {
    if let Err(error) = crate::base::threads::spawn("replica", move || keep_linked(node, epoch)) {
        tracing::warn!("cannot start a thread to replicate with: {error}");
    }
}

fn keep_linked(node: &'static Node, epoch: u64) {
    let (mut retry, mut last_failure) = (FIRST_RETRY, String::new());
    let mut backoff = Backoff::default();
    while node.status().is_loading {
        std::thread::sleep(FIRST_RETRY);
    }
    loop {
        let started = Instant::now();
        let outcome = run_link(node, epoch);
        let mut state = node.replication.state.lock();
        let Some(master) = state.master_in(epoch) else { return };
        if matches!(std::mem::replace(&mut master.link, LinkState::Waiting), LinkState::Up(_)) {
            master.down_since = master.stuck_since(node).or(Some(Instant::now()));
            node.update_status(|status| status.is_stale = true);
        }
        master.socket = None;
        let closed = outcome.as_ref().ok().copied();
        let failure = outcome.map_or_else(|error| error.to_string(), |_| "the connection was lost".into());
        if failure != last_failure || started.elapsed() > LONGEST_RETRY {
            tracing::warn!("no link to the master {}:{}: {failure}", master.host, master.port);
        }
        master.protection.master_admits_loss = failure.contains(DATA_LOST);
        state.abort_handover(node, &failure);
        // Merely trying the same write again costs the master next to nothing.
        let is_costly = closed.is_some_and(|link| link.began_with_full_sync || state.diverged_at.is_some());
        let has_failed = is_costly && state.is_at_failed_write(node) || failure.starts_with(UNLOADABLE);
        drop(state);
        if has_failed {
            let pause = backoff.after_failure(closed.unwrap_or_default().up_for);
            if !pause.is_zero() {
                tracing::warn!("waiting {} s before asking the master again", pause.as_secs());
            }
            std::thread::sleep(pause);
        }
        if failure == REFUSAL {
            tell_cluster(node);
            std::thread::sleep(RETRY_AFTER_REFUSAL);
        }
        last_failure = failure;
        retry = if started.elapsed() > LONGEST_RETRY { FIRST_RETRY } else { (retry * 2).min(LONGEST_RETRY) };
        std::thread::sleep(retry);
    }
}

/// The rest of the cluster is to hear at once what has become of this replica's data.
fn tell_cluster(node: &Node) {
    node.on_control(|control| _ = control.with_bus(|_| {}));
}

/// Returns once the link has been up and has closed.
fn run_link(node: &'static Node, epoch: u64) -> Attempt<Closed> {
    // From here on the log holds only the master's stream, and all of that which has been applied.
    let opening = barrier::with_all_shards(node, move |_, _| {
        let mut state = node.replication.state.lock();
        let master = state.master_in(epoch)?;
        master.link = LinkState::Connecting;
        let address = (master.host.clone(), master.port);
        if !node.status().is_relaying {
            node.update_status(|status| status.is_relaying = true);
        }
        // A node may learn that it is a replica only after it has loaded.
        if std::mem::take(&mut state.is_branch_unseen) {
            state.history.undo_empty_branch(node.log.end());
        }
        Some((address, state.position(node), state.is_handing_over()))
    });
    let (address, position, hands_over) = opening.ok_or(OBSOLETE)?;
    let config = node.config();
    let socket = connect(&address, &config)?;
    node.replication.state.lock().master_in(epoch).ok_or(OBSOLETE)?.socket = Some(socket.try_clone()?);
    let transport = match &node.published.tls.get().replication {
        Some(connector) => Transport::Encrypted(Box::new(connector.wrap(socket)?)),
        None => Transport::Plain(socket),
    };
    let (last_sign_of_life, stats) = (Instant::now(), &node.replication);
    let mut wire = BufReader::new(Wire { transport, is_loading: false, last_sign_of_life, stats });
    node.replication.transfer.begin(0, 0);

    let introduction = Introduction {
        user: config.masteruser.as_deref(),
        password: config.masterauth.as_deref(),
        port: match config.replica_announce_port {
            0 if config.tls_replication && config.tls_port != 0 => config.tls_port,
            0 => config.port,
            port => port,
        },
        address: config.replica_announce_ip.as_deref(),
        position: position.as_ref(),
        hands_over,
        takes_setslot: config.cluster_enabled,
    };
    let (resync, standing) = shake_hands(node, &mut wire, &introduction)?;
    {
        let mut state = node.replication.state.lock();
        state.master_in(epoch).ok_or(OBSOLETE)?.link = LinkState::Syncing;
        state.end_handover(node);
        if let Resync::Continue { id: Some(id) } = &resync
            && *id != state.history.id
        {
            state.history.branch(id.clone(), node.log.end());
            state.drop_replicas(node);
        }
    }
    let began_with_full_sync = matches!(resync, Resync::Full { .. });
    let mut early_input = match resync {
        Resync::Continue { .. } => {
            tracing::info!("continuing the master's stream from offset {}", node.log.end());
            Vec::new()
        }
        Resync::Full { id, offset } => {
            take_snapshot(node, epoch, &mut wire, Position { id, offset, db: 0 }, standing)?
        }
    };
    node.replication.state.lock().master_in(epoch).ok_or(OBSOLETE)?.protection.note_sync();
    early_input.extend_from_slice(wire.buffer());

    let (on_close, closed) = mpsc::channel();
    let (socket, tls) = wire.into_inner().transport.into_parts(&mut early_input);
    let opened = Opened { epoch, socket: socket.into(), tls, early_input, on_close };
    node.post(ShardId(0), move |shard, _| {
        link::adopt_master(shard, opened);
        tell_cluster(node);
    });
    // Nothing is ever sent: the link holds the sender, and drops it as it closes.
    let up_since = Instant::now();
    let _ = closed.recv();
    Ok(Closed { up_for: up_since.elapsed(), began_with_full_sync })
}

fn connect(address: &(String, u16), config: &Config) -> io::Result<TcpStream> {
    let open = |address: std::net::SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if let Some(source) = &config.bind_source_addr {
            let source =
                (source.as_str(), 0).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
            socket.bind(&source.into())?;
        }
        socket.connect_timeout(&address.into(), config.repl_timeout)?;
        socket.set_read_timeout(Some(config.repl_timeout))?;
        socket.set_write_timeout(Some(config.repl_timeout))?;
        socket.set_tcp_nodelay(true)?;
        Ok(socket.into())
    };
    let unresolved = Err(io::Error::other("its name has no address"));
    address.to_socket_addrs()?.fold(unresolved, |opened, address| opened.or_else(|_| open(address)))
}

fn shake_hands(
    node: &Node,
    wire: &mut BufReader<Wire>,
    introduction: &Introduction,
) -> Attempt<(Resync, Standing)> {
    let (mut handshake, mut request) = Handshake::start(introduction);
    // The master is asked only where its answer can matter, and is otherwise trusted.
    let mut standing = Standing::Confirmed;
    let is_protecting = || {
        node.replication.state.lock().master.as_ref().is_some_and(|it| it.protected_source(node).is_some())
    };
    let has_copy = introduction.position.is_some() || node.replication.state.lock().diverged_at.is_some();
    let may_protect = has_copy && (node.config().cluster_enabled || is_protecting());
    loop {
        if may_protect && request.0[0] == b"PSYNC" {
            standing = Standing::from_reply(&ask(node, wire, request!["REPLCONF", STANDING_OPTION, "?"])?);
        }
        match handshake.answered(&ask(node, wire, request)?)? {
            Step::Send(next) => request = next,
            Step::Done(resync) => return Ok((resync, standing)),
        }
    }
}

/// Returns the master's answer. If it does not know the command, it may have this node's `rename-command` lines.
fn ask(node: &Node, wire: &mut BufReader<Wire>, mut request: Request) -> Attempt<String> {
    wire.get_mut().send(&request)?;
    let answer = read_line(wire)?;
    if !answer.starts_with("-ERR unknown command") {
        return Ok(answer);
    }
    match node.commands.new_name(&request.0[0]) {
        // It is only asked for a sign of life, and has given one.
        _ if request.0[0] == b"PING" => Ok("+PONG".into()),
        Some(name) => {
            request.0[0] = name.to_vec();
            wire.get_mut().send(&request)?;
            read_line(wire)
        }
        None => Ok(answer),
    }
}

/// The next line that is not empty. A master sends empty ones while it prepares a snapshot.
fn read_line(wire: &mut BufReader<Wire>) -> Attempt<String> {
    loop {
        let mut line = Vec::new();
        wire.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
        if !line.ends_with(b"\n") {
            return Err("the master closed the connection or sent an overlong line".into());
        }
        if !line.trim_ascii().is_empty() {
            return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
        }
    }
}

/// Replaces the data once the whole snapshot is here. Returns what was read beyond it.
fn take_snapshot(
    node: &'static Node,
    epoch: u64,
    wire: &mut BufReader<Wire>,
    mut position: Position,
    standing: Standing,
) -> Attempt<Vec<u8>> {
    let check = |position: &Position, keys| -> Attempt {
        let mut state = node.replication.state.lock();
        state.master_in(epoch).ok_or(OBSOLETE)?;
        if state.refuses_snapshot(node, position, standing, keys) { Err(REFUSAL.into()) } else { Ok(()) }
    };
    check(&position, None)?;
    let framing = Framing::parse(&read_line(wire)?)?;
    wire.get_mut().is_loading = true;
    let limit = if let Framing::Length(len) = framing { len } else { u64::MAX };
    node.replication.transfer.begin(if limit == u64::MAX { 0 } else { limit }, wire.buffer().len() as u64);
    let mut source = wire.take(limit);
    let staged = Staged::read(node, &mut source);
    let mut staged = staged.map_err(|error| match error.problem {
        Problem::Io(_) | Problem::Truncated => {
            format!("its snapshot broke off, so the old data stays: {error}")
        }
        _ => format!("{UNLOADABLE}, so the old data stays: {error}"),
    })?;
    let mut rest = std::mem::take(&mut staged.loaded.rest);
    let is_whole = match framing {
        Framing::Length(_) => source.limit() == 0 && rest.is_empty(),
        Framing::EndMark(mark) => {
            source.take(END_MARK_BYTES.saturating_sub(rest.len()) as u64).read_to_end(&mut rest)?;
            rest.starts_with(&mark) && rest.drain(..END_MARK_BYTES).count() == END_MARK_BYTES
        }
    };
    if !is_whole {
        return Err("its snapshot does not end where it should, so the old data stays".into());
    }
    let stream_db = staged.loaded.header.field("repl-stream-db").and_then(|db| db.parse().ok());
    position.db = stream_db.filter(|&db| usize::from(db) < node.config().databases).unwrap_or(0);
    let keys = staged.loaded.dataset.key_count();
    check(&position, Some(keys))?;
    let installed = barrier::with_all_shards(node, move |shard, db| {
        let mut state = node.replication.state.lock();
        state.master_in(epoch)?;
        staged.install(shard, db);
        saving::note_full_sync(node);
        node.log.restart(position.offset, Some(position.db));
        (state.history, state.is_recorded) = (History::new(position.id), true);
        state.forget_divergence(node);
        state.drop_replicas(node);
        Some(())
    });
    installed.ok_or(OBSOLETE)?;
    saving::mark_outdated_file(node);
    tracing::info!("loaded the master's snapshot of {keys} keys");
    Ok(rest)
}
