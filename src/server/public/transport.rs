//! Takes a new connection through the PROXY protocol, admission and, on a TLS listener, the handshake.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use bytes::Buf;
use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf},
    net::TcpStream,
    time::timeout,
};
use tokio_rustls::{TlsAcceptor, server::TlsStream};

use super::{
    Front,
    connection::{Connection, LINGER},
    proxy_protocol,
    socket::Socket,
};
use crate::read::Piece;

pub enum Transport {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

impl Transport {
    pub async fn accept(front: &Front, mut stream: TcpStream, tls: Option<TlsAcceptor>) -> io::Result<Self> {
        let mut address = stream.peer_addr()?.ip().to_canonical();
        let mut is_proxy = front.is_proxy(address);
        if is_proxy && front.settings.proxy_protocol {
            match timeout(front.settings.read_timeout.0, proxy_protocol::read_client(&mut stream)).await? {
                // The balancer has not read the request, so its fields are the client's own.
                Ok(client) => {
                    (address, is_proxy) = client.map_or((address, false), |client| (client, front.is_proxy(client)))
                }
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    tracing::debug!("refused a connection from {address}: {error}");
                    return Err(refuse(front, stream, tls.is_some(), ("400 Bad Request", &error.to_string())).await);
                }
                Err(error) => return Err(error),
            }
        }
        let ticket = match front.admission.admit(address, is_proxy) {
            Ok(ticket) => ticket,
            Err(refusal) => return Err(refuse(front, stream, tls.is_some(), refusal).await),
        };
        stream.set_nodelay(true)?;
        let socket = Socket::new(stream, Connection::new(address, is_proxy, tls.is_some(), &front.settings, ticket));
        let Some(tls) = tls else { return Ok(Self::Plain(socket)) };

        let handshake = Box::pin(timeout(front.settings.read_timeout.0, tls.accept(socket)));
        let stream = Box::new(handshake.await.map_err(io::Error::from)??);
        let (socket, session) = stream.get_ref();
        socket.connection.is_multiplexed.set(session.alpn_protocol() == Some(b"h2"));
        Ok(Self::Tls(stream))
    }

    /// Writes `head` and then `piece`, whose bytes `sent` counts.
    pub async fn send(&mut self, head: &[u8], piece: Piece, sent: &mut u64) -> io::Result<()> {
        let mut unsent = match (piece, &mut *self) {
            (Piece::Bytes(bytes), _) => Buf::chain(head, bytes),
            (Piece::File(file, range), Self::Plain(socket)) => return socket.send_file(head, &file, range, sent).await,
            (Piece::File(..), Self::Tls(_)) => return Err(io::ErrorKind::Unsupported.into()),
        };
        while unsent.has_remaining() {
            let before = unsent.last_ref().len();
            if self.write_buf(&mut unsent).await? == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            *sent += (before - unsent.last_ref().len()) as u64;
        }
        self.flush().await
    }

    pub fn connection(&self) -> &Rc<Connection> {
        match self {
            Self::Plain(socket) => &socket.connection,
            Self::Tls(stream) => &stream.get_ref().0.connection,
        }
    }
}

async fn refuse(front: &Front, mut stream: TcpStream, is_secure: bool, (status, reason): (&str, &str)) -> io::Error {
    front.node.metrics.refused_connections.inc();
    let length = reason.len() + 1;
    let reply = format!(
        "HTTP/1.1 {status}\r\nRetry-After: 1\r\nConnection: close\r\nContent-Type: text/plain\r\nContent-Length: {length}\r\n\r\n{reason}\n"
    );
    let say_why = async {
        stream.write_all(reply.as_bytes()).await?;
        stream.shutdown().await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    // Over TLS, words would cost the handshake that a limit is there to spare.
    if !is_secure {
        let _ = timeout(LINGER, say_why).await;
    }
    io::Error::other(reason)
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
