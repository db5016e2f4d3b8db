//! The transport on quinn.

use std::{
    io,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, ReadBuf};

use super::{
    Connection, Path, PeerError, Priority, Stream,
    streams::{OpenStream, StreamLimit},
};

pub struct QuicConnection {
    quic: quinn::Connection,
    answering: Arc<StreamLimit>,
    is_lane: bool,
}

impl QuicConnection {
    pub fn new(quic: quinn::Connection, is_lane: bool) -> Self {
        Self { answering: StreamLimit::new(quic.clone()), quic, is_lane }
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

    fn path(&self) -> Path {
        let path = self.quic.stats().path;
        Path { packet_size: path.current_mtu, sent_packets: path.sent_packets, lost_packets: path.lost_packets }
    }

    fn is_lane(&self) -> bool {
        self.is_lane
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

/// A stream that is dropped before its end has been read costs a packet to say so.
impl Drop for QuicStream {
    fn drop(&mut self) {
        let (mut context, mut rest) = (Context::from_waker(Waker::noop()), [0; 128]);
        for _ in 0..2 {
            if !matches!(self.receive.poll_read(&mut context, &mut rest), Poll::Ready(Ok(1..))) {
                break;
            }
        }
    }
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
