//! The thread that opens a replica's link: it connects, takes a snapshot if it must, and hands the socket to a shard.

use std::io;
use std::io::{BufRead, BufReader, Read};
use std::net::{TcpStream, ToSocketAddrs};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, Type};

use super::link::Opened;
use super::wire::{Transport, Wire};
use super::{link, sentinels};
use crate::client::Request;
use crate::config::Config;
use crate::drivers::persistence::loading::Staged;
use crate::drivers::persistence::saving;
use crate::engine::context::Node;
use crate::engine::work::{barrier, replication};
use crate::persistence::Problem;
use crate::replication::Position;
use crate::replication::handshake::{END_MARK_BYTES, Framing, Handshake, Introduction, Resync, Step};
use crate::replication::machine::{
    Epoch, Event, FailoverState, KeyCounts, LinkFailure, SnapshotOffer, Standing,
};
use crate::request;
use crate::store::ShardId;

/// While the node loads its files, the thread looks this often whether it is done.
const LOADING_POLL_PERIOD: Duration = Duration::from_millis(20);
const MAX_LINE_BYTES: u64 = 4096;

type Attempt<T = ()> = Result<T, LinkFailure>;

/// Makes one attempt to open a link to the master of this epoch, and tells the machine when that has ended.
pub(super) fn connect_in_background(node: &'static Node, epoch: Epoch) {
    let attempt = move || {
        while node.status().is_loading {
            std::thread::sleep(LOADING_POLL_PERIOD);
        }
        report_closed(node, epoch, run_link(node, epoch).err().unwrap_or(LinkFailure::Lost));
    };
    if let Err(error) = crate::base::threads::spawn("replica", attempt) {
        let failure = format!("cannot start a thread to replicate with: {error}");
        node.post_to_control(move || report_closed(node, epoch, failure.into()));
    }
}

fn report_closed(node: &Node, epoch: Epoch, failure: LinkFailure) {
    let mut machine = replication::lock(node);
    if machine.master_in(epoch).is_ok() {
        machine.state().replace_opening_socket(None);
        machine.notify(Event::LinkClosed(epoch, failure));
    }
}

/// Returns once the link has been up and has closed.
fn run_link(node: &'static Node, epoch: Epoch) -> Attempt {
    let (address, position, hands_over) = barrier::with_all_shards(node, move |_, _| -> Attempt<_> {
        let mut machine = replication::lock(node);
        machine.handle(Event::Connecting(epoch))?;
        let master = machine.master_in(epoch)?;
        let hands_over = machine.failover_state() == Some(FailoverState::Swapping);
        Ok(((master.host.clone(), master.port), machine.position(), hands_over))
    })?;
    let config = node.config();
    let socket = connect(&address, &config, config.repl_timeout)?;
    {
        let mut machine = replication::lock(node);
        machine.master_in(epoch)?;
        machine.state().replace_opening_socket(Some(socket.try_clone()?));
    }
    let transport = match &node.published.tls.get().replication {
        Some(connector) => Transport::Encrypted(Box::new(connector.wrap(socket)?)),
        None => Transport::Plain(socket),
    };
    let (last_sign_of_life, download) = (Instant::now(), node.replication.download());
    let mut wire = BufReader::new(Wire { transport, is_loading: false, last_sign_of_life, download });
    download.begin_snapshot(0, 0);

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
    let continues_as = if let Resync::Continue { id } = &resync { id.clone() } else { None };
    replication::lock(node).handle(Event::PsyncAccepted { epoch, continues_as })?;
    let mut early_input = match resync {
        Resync::Continue { .. } => {
            tracing::info!("continuing the master's stream from offset {}", node.log.end());
            Vec::new()
        }
        Resync::Full { id, offset } => {
            take_snapshot(node, epoch, &mut wire, Position { id, offset, db: 0 }, standing)?
        }
    };
    replication::lock(node).handle(Event::Resynced(epoch))?;
    early_input.extend_from_slice(wire.buffer());

    let (on_close, closed) = mpsc::channel();
    let (socket, tls) = wire.into_inner().transport.into_parts(&mut early_input);
    let opened = Opened { epoch, socket: socket.into(), tls, early_input, on_close };
    node.post(ShardId(0), move |shard, _| link::adopt_master(shard, opened));
    // Nothing is ever sent: the link holds the sender, and drops it as it closes.
    let _ = closed.recv();
    Ok(())
}

pub(super) fn connect(address: &(String, u16), config: &Config, timeout: Duration) -> io::Result<TcpStream> {
    let open = |address: std::net::SocketAddr| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if let Some(source) = &config.bind_source_addr {
            let source =
                (source.as_str(), 0).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?;
            socket.bind(&source.into())?;
        }
        socket.connect_timeout(&address.into(), timeout)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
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
    let may_protect = replication::lock(node).needs_standing(sentinels::is_watched(node));
    loop {
        if may_protect && request.0[0] == b"PSYNC" {
            standing = Standing::from_reply(&ask(node, wire, request!["REPLCONF", Standing::OPTION, "?"])?);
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
        // The master is only asked for a sign of life, and has given one.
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
            return Err(LinkFailure::Other(
                "the master closed the connection or sent an overlong line".into(),
            ));
        }
        if !line.trim_ascii().is_empty() {
            return Ok(String::from_utf8_lossy(line.trim_ascii()).into_owned());
        }
    }
}

/// Replaces the data once the whole snapshot is here. Returns what was read beyond it.
fn take_snapshot(
    node: &'static Node,
    epoch: Epoch,
    wire: &mut BufReader<Wire>,
    mut position: Position,
    standing: Standing,
) -> Attempt<Vec<u8>> {
    let check = |position: &Position, keys| {
        let (id, offset, is_watched) = (position.id.clone(), position.offset, sentinels::is_watched(node));
        let offer = SnapshotOffer { id, offset, standing, keys, is_watched };
        replication::lock(node).handle(Event::SnapshotOffered(epoch, offer))
    };
    check(&position, None)?;
    let framing = Framing::parse(&read_line(wire)?)?;
    wire.get_mut().is_loading = true;
    let limit = if let Framing::Length(len) = framing { len } else { u64::MAX };
    node.replication
        .download()
        .begin_snapshot(if limit == u64::MAX { 0 } else { limit }, wire.buffer().len() as u64);
    let mut source = wire.take(limit);
    let staged = Staged::read(node, &mut source);
    let mut staged = staged.map_err(|error| match error.problem {
        Problem::Io(_) | Problem::Truncated => {
            LinkFailure::Other(format!("its snapshot broke off, so the old data stays: {error}"))
        }
        _ => LinkFailure::Unloadable(error.to_string()),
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
        return Err(LinkFailure::Other(
            "its snapshot does not end where it should, so the old data stays".into(),
        ));
    }
    let stream_db = staged.loaded.header.field("repl-stream-db").and_then(|db| db.parse().ok());
    position.db = stream_db.filter(|&db| usize::from(db) < node.config().database_count()).unwrap_or(0);
    let keys = staged.loaded.dataset.key_count();
    let own = node.shards.iter().map(|shard| shard.key_count()).sum();
    check(&position, Some(KeyCounts { offered: keys as u64, own }))?;
    barrier::with_all_shards(node, move |shard, db| {
        let mut machine = replication::lock(node);
        machine.master_in(epoch)?;
        staged.install(shard, db);
        saving::note_full_sync(node);
        machine.handle(Event::SnapshotLoaded(epoch, position))
    })?;
    saving::mark_outdated_file(node);
    tracing::info!("loaded the master's snapshot of {keys} keys");
    Ok(rest)
}
