//! One task for each connection of the bus, which reads whole messages and writes what is queued.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};

use super::queue::SendQueue;
use crate::cluster::message::Body;
use crate::cluster::{Event, LinkId, wire};
use crate::engine::context::Node;
use crate::runtime::{self, Task, TcpStream, net};
use crate::tls::Stream;

/// The buffer starts this large, and grows only as a longer message really arrives.
const READ_BYTES: usize = 8 * 1024;
const KEPT_BYTES: usize = 256 * 1024;
/// The kernels hold about this many unsent and unread bytes, so a heartbeat never queues behind more there.
const UNSENT_BYTES: u32 = 128 * 1024;
const UNREAD_BYTES: usize = 256 * 1024;
/// A busy link lets the others have a turn after this many bytes.
const BYTES_PER_TURN: usize = 64 * 1024;

/// How a link's task reaches the bus.
#[derive(Clone, Copy)]
pub(super) struct Callbacks {
    pub on_event: fn(Event),
    /// Is given the frame too, before the event.
    pub on_heartbeat: fn(LinkId, &crate::cluster::message::Message, &[u8]),
    pub is_awaiting_disk: fn() -> bool,
}

/// One connection of the bus. Dropping it closes the connection.
pub(super) struct Link {
    pub queue: SendQueue,
    task: Task<()>,
}

impl Link {
    pub fn dial(
        node: &'static Node,
        id: LinkId,
        source: Option<IpAddr>,
        to: SocketAddr,
        callbacks: Callbacks,
    ) -> Link {
        Link::start(id, callbacks, async move {
            let socket = net::connect_from(source, to).await?;
            tune(&socket)?;
            let tls = node.published.tls.get();
            let stream = Stream::connect(socket, to.ip(), tls.cluster.as_ref().map(|tls| &tls.1)).await?;
            (callbacks.on_event)(Event::Connected(id));
            Ok(stream)
        })
    }

    /// The socket must have been [tuned](tune).
    pub fn accept(node: &'static Node, id: LinkId, socket: TcpStream, callbacks: Callbacks) -> Link {
        Link::start(id, callbacks, async move {
            let tls = node.published.tls.get();
            Stream::accept(socket, tls.cluster.as_ref().map(|tls| &tls.0)).await
        })
    }

    /// Lets the link's task run to its end.
    pub fn detach(self) {
        drop(self.task.detach());
    }

    /// The state machine closes a link that takes too long to open.
    fn start(
        id: LinkId,
        callbacks: Callbacks,
        open: impl Future<Output = io::Result<Stream<TcpStream>>> + 'static,
    ) -> Link {
        let queue = SendQueue::default();
        let to_send = queue.clone();
        let task = runtime::spawn_task(async move {
            let run = async {
                let (reader, writer) = futures_lite::io::split(open.await?);
                write_all(writer, &to_send).or(read_all(reader, id, callbacks)).await
            };
            let refused = run.await.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused);
            (callbacks.on_event)(if refused { Event::Refused(id) } else { Event::Closed(id) });
        });
        Link { queue, task }
    }
}

pub(super) fn tune(socket: &TcpStream) -> io::Result<()> {
    net::with_options(socket, |options| {
        options.set_tcp_nodelay(true)?;
        options.set_recv_buffer_size(UNREAD_BYTES)?;
        options.set_tcp_notsent_lowat(UNSENT_BYTES)
    })
}

async fn write_all(mut writer: impl AsyncWrite + Unpin, queue: &SendQueue) -> io::Result<()> {
    let mut written = 0;
    loop {
        for piece in queue.pop().await.chunks(BYTES_PER_TURN) {
            writer.write_all(piece).await?;
            written += piece.len();
            if written >= BYTES_PER_TURN {
                written = 0;
                runtime::yield_now().await;
            }
        }
        writer.flush().await?;
    }
}

async fn read_all(mut reader: impl AsyncRead + Unpin, id: LinkId, callbacks: Callbacks) -> io::Result<()> {
    let mut buffer = vec![0; READ_BYTES];
    let mut filled = 0;
    loop {
        if filled == buffer.len() {
            buffer.resize(filled + filled.min(KEPT_BYTES), 0);
        }
        match reader.read(&mut buffer[filled..]).await? {
            0 => return Ok(()),
            len => filled += len,
        }
        let used = deliver(&buffer[..filled], id, callbacks).await.map_err(|error| {
            tracing::warn!("closing a cluster link that carried a bad message: {error}");
            ErrorKind::InvalidData
        })?;
        if used > 0 {
            buffer.copy_within(used..filled, 0);
            filled -= used;
            if buffer.len() > KEPT_BYTES {
                buffer.truncate(filled.max(KEPT_BYTES));
                buffer.shrink_to_fit();
            }
        }
        runtime::yield_now().await;
    }
}

/// Hands over the whole messages at the start of `input`, and returns their length.
async fn deliver(input: &[u8], id: LinkId, callbacks: Callbacks) -> Result<usize, wire::WireError> {
    let mut rest = input;
    while let Some(frame) = wire::frame_len(rest)?.and_then(|len| rest.split_off(..len)) {
        let message = wire::decode(frame)?;
        // While the state machine waits for the disk it would pile publications up.
        while matches!(message.body, Body::Publish(_) | Body::Custom { .. }) && (callbacks.is_awaiting_disk)()
        {
            runtime::sleep(Duration::from_millis(1)).await;
        }
        if matches!(message.body, Body::Heartbeat(..)) {
            (callbacks.on_heartbeat)(id, &message, frame);
        }
        (callbacks.on_event)(Event::Received(id, Box::new(message)));
    }
    Ok(input.len() - rest.len())
}
