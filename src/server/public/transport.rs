//! Takes a new connection through admission and, on a TLS listener, the handshake.

use std::{
    io::{self, IoSlice},
    net::SocketAddr,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll},
};

use actix_http::{Protocol, error::DispatchError};
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{
    Front,
    connection::{Connection, LINGER},
    socket::Socket,
};

pub enum Transport {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

impl Transport {
    pub async fn accept(
        front: Arc<Front>,
        stream: TcpStream,
        tls: Option<TlsAcceptor>,
    ) -> Result<(Self, Protocol, Option<SocketAddr>), DispatchError> {
        let peer = stream.peer_addr()?;
        let address = peer.ip().to_canonical();
        let is_proxy = front.settings.trusted_proxies.iter().any(|proxies| proxies.0.contains(&address));
        let ticket = match front.admission.admit(address, is_proxy) {
            Ok(ticket) => ticket,
            Err((status, reason)) => {
                front.node.metrics.refused_connections.inc();
                // Over TLS, words would cost the handshake that the limit is there to spare.
                if tls.is_none() {
                    let _ = timeout(LINGER, refuse(stream, status, reason)).await;
                }
                return Err(io::Error::other(reason).into());
            }
        };
        stream.set_nodelay(true)?;
        let socket = Socket::new(stream, Connection::new(address, is_proxy, tls.is_some(), &front.settings, ticket));
        let Some(tls) = tls else { return Ok((Self::Plain(socket), Protocol::Http1, Some(peer))) };

        let handshake = Box::pin(timeout(front.settings.read_timeout.0, tls.accept(socket)));
        let stream = Box::new(handshake.await.map_err(io::Error::from)??);
        let (socket, session) = stream.get_ref();
        let is_http2 = session.alpn_protocol() == Some(b"h2");
        socket.connection.is_multiplexed.set(is_http2);
        drop(socket.connection.work());
        Ok((Self::Tls(stream), if is_http2 { Protocol::Http2 } else { Protocol::Http1 }, Some(peer)))
    }

    pub fn connection(&self) -> &Rc<Connection> {
        match self {
            Self::Plain(socket) => &socket.connection,
            Self::Tls(stream) => &stream.get_ref().0.connection,
        }
    }
}

async fn refuse(mut stream: TcpStream, status: &str, reason: &str) -> io::Result<u64> {
    let length = reason.len() + 1;
    let reply = format!(
        "HTTP/1.1 {status}\r\nretry-after: 1\r\nconnection: close\r\ncontent-type: text/plain\r\ncontent-length: {length}\r\n\r\n{reason}\n"
    );
    stream.write_all(reply.as_bytes()).await?;
    stream.shutdown().await?;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
}

macro_rules! delegate {
    ($transport:ident.$method:ident($($argument:ident),*)) => {
        match $transport.get_mut() {
            Transport::Plain(socket) => Pin::new(socket).$method($($argument),*),
            Transport::Tls(stream) => Pin::new(&mut **stream).$method($($argument),*),
        }
    };
}

impl AsyncRead for Transport {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        delegate!(self.poll_read(context, buffer))
    }
}

impl AsyncWrite for Transport {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        delegate!(self.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        delegate!(self.poll_shutdown(context))
    }
}
