//! An asynchronous link to another node, with or without TLS.

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_lite::{AsyncRead, AsyncWrite};
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};

use super::{Acceptor, Connector};

/// With TLS a write may stay in a buffer: flush after each.
pub enum Stream<S> {
    Plain(S),
    Tls(Box<TlsStream<S>>),
}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream<S> {
    /// Shakes hands if there is a connector. The caller limits the time.
    pub async fn connect(socket: S, peer: IpAddr, tls: Option<&Connector>) -> io::Result<Stream<S>> {
        let Some(Connector(config)) = tls else { return Ok(Stream::Plain(socket)) };
        let stream = TlsConnector::from(config.clone()).connect(peer.into(), socket).await?;
        Ok(Stream::Tls(Box::new(stream.into())))
    }

    /// Shakes hands if there is an acceptor. The caller limits the time.
    pub async fn accept(socket: S, tls: Option<&Acceptor>) -> io::Result<Stream<S>> {
        let Some(Acceptor(config)) = tls else { return Ok(Stream::Plain(socket)) };
        let stream = TlsAcceptor::from(config.clone()).accept(socket).await?;
        Ok(Stream::Tls(Box::new(stream.into())))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Stream<S> {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context, buffer: &mut [u8]) -> Poll<io::Result<usize>> {
        match self.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).poll_read(context, buffer),
            Stream::Tls(stream) => Pin::new(stream).poll_read(context, buffer),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Stream<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        match self.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).poll_write(context, bytes),
            Stream::Tls(stream) => Pin::new(stream).poll_write(context, bytes),
        }
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).poll_flush(context),
            Stream::Tls(stream) => Pin::new(stream).poll_flush(context),
        }
    }

    fn poll_close(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Stream::Plain(socket) => Pin::new(socket).poll_close(context),
            Stream::Tls(stream) => Pin::new(stream).poll_close(context),
        }
    }
}
