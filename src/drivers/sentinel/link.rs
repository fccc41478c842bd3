//! The task behind one of the state machine's links: it connects, writes commands and decodes replies.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use async_channel::{Receiver, Sender};
use futures_lite::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, FutureExt};

use crate::client::Decoder;
use crate::engine::context::Node;
use crate::runtime::{self, net};
use crate::sentinel::{Event, LinkId, Words};
use crate::{resp, tls};

/// Well above the number of requests that the state machine leaves unanswered on a link.
const MAX_QUEUED_COMMANDS: usize = 1024;
const MAX_REPLY_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 8 << 10;
const WRITE_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns the link's queue of commands. Dropping it closes the link.
pub(super) fn open(node: &'static Node, link: LinkId, to: SocketAddr, dispatch: fn(Event)) -> Sender<Words> {
    let (queue, commands) = async_channel::bounded(MAX_QUEUED_COMMANDS);
    runtime::spawn(async move {
        if let Err(error) = serve(node, link, to, &commands, dispatch).await {
            tracing::trace!("the link to {to} failed: {error}");
        }
        dispatch(Event::Closed(link));
    });
    queue
}

async fn serve(
    node: &Node,
    link: LinkId,
    to: SocketAddr,
    commands: &Receiver<Words>,
    dispatch: fn(Event),
) -> io::Result<()> {
    let connect = async {
        let source = node.config().bind_source_addr.as_ref().and_then(|ip| ip.parse::<IpAddr>().ok());
        let socket = net::connect_from(source.filter(|ip| ip.is_ipv4() == to.is_ipv4()), to).await?;
        socket.set_nodelay(true)?;
        let local_ip = socket.local_addr()?.ip();
        Ok((
            tls::Stream::connect(socket, to.ip(), node.published.tls.get().replication.as_ref()).await?,
            local_ip,
        ))
    };
    // Nothing is queued before the link is open, so this ends only when the state machine gives up.
    let given_up = async {
        let _ = commands.recv().await;
        Err(io::Error::from(io::ErrorKind::TimedOut))
    };
    let (stream, local_ip) = connect.or(given_up).await?;
    dispatch(Event::Connected { link, local_ip });
    let (reader, writer) = futures_lite::io::split(stream);
    write_commands(writer, commands).or(read_replies(reader, link, dispatch)).await
}

async fn write_commands(mut writer: impl AsyncWrite + Unpin, commands: &Receiver<Words>) -> io::Result<()> {
    while let Ok(first) = commands.recv().await {
        let mut bytes = Vec::new();
        for command in [first].into_iter().chain(std::iter::from_fn(|| commands.try_recv().ok())) {
            resp::write_command(&mut bytes, &command);
        }
        let write = async {
            writer.write_all(&bytes).await?;
            writer.flush().await
        };
        runtime::timeout(WRITE_TIMEOUT, write).await.ok_or(io::ErrorKind::TimedOut)??;
    }
    Ok(())
}

async fn read_replies(
    mut reader: impl AsyncRead + Unpin,
    link: LinkId,
    dispatch: fn(Event),
) -> io::Result<()> {
    let mut decoder = Decoder::with_limit(MAX_REPLY_BYTES);
    let mut buffer = vec![0; READ_BYTES];
    while let len @ 1.. = reader.read(&mut buffer).await? {
        decoder.feed(&buffer[..len]);
        while let Some(value) = decoder.next_reply().map_err(io::Error::other)? {
            dispatch(Event::Received { link, value });
        }
        // A flooded hello channel must not keep the other links and the timer waiting.
        futures_lite::future::yield_now().await;
        runtime::yield_now().await;
    }
    Ok(())
}
