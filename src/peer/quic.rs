//! The transport on quinn.

use std::{
    io,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, ReadBuf};

use super::{
    Connection, PeerError, Priority, Stream,
    streams::{OpenStream, StreamLimit},
};

pub struct QuicConnection {
    quic: quinn::Connection,
    answering: Arc<StreamLimit>,
}

impl QuicConnection {
    pub fn new(quic: quinn::Connection) -> Self {
        Self { answering: StreamLimit::new(quic.clone()), quic }
    }
}

impl Connection for QuicConnection {
    fn open(&self) -> BoxFuture<'_, Result<Box<dyn Stream>, PeerError>> {
        Box::pin(async {
            let (send, receive) = self.quic.open_bi().await?;
            Ok(Box::new(QuicStream { send, receive, _answered: None }) as _)
        })
    }

    fn accept(&self) -> BoxFuture<'_, Option<Box<dyn Stream>>> {
        Box::pin(async {
            let (send, receive) = self.quic.accept_bi().await.ok()?;
            Some(Box::new(QuicStream { send, receive, _answered: Some(self.answering.count()) }) as _)
        })
    }

    fn remote_address(&self) -> SocketAddr {
        self.quic.remote_address()
    }

    fn round_trip(&self) -> Duration {
        self.quic.rtt()
    }

    fn is_open(&self) -> bool {
        self.quic.close_reason().is_none()
    }

    fn close(&self) {
        self.quic.close(0u8.into(), b"");
    }
}

struct QuicStream {
    send: quinn::SendStream,
    receive: quinn::RecvStream,
    _answered: Option<OpenStream>,
}

impl AsyncRead for QuicStream {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.receive.poll_read_buf(context, into).map_err(|error| match error {
            // A dialler first hears here that its certificate was refused.
            quinn::ReadError::ConnectionLost(cause) => io::Error::other(PeerError::from(cause)),
            error => error.into(),
        })
    }
}

impl Stream for QuicStream {
    fn poll_write(&mut self, context: &mut Context<'_>, pieces: &mut [Bytes]) -> Poll<Result<(), PeerError>> {
        // The stream holds the waker and the future holds nothing, so each poll may make a new one.
        pin!(self.send.write_chunks(pieces)).poll(context).map_ok(drop).map_err(PeerError::broken)
    }

    // Both of these fail only on a closed stream, which the next read or write reports.
    fn finish(&mut self) {
        let _ = self.send.finish();
    }

    fn set_priority(&self, priority: Priority) {
        let _ = self.send.set_priority(priority as i32);
    }
}
