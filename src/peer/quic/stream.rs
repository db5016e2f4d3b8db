//! A stream, as an exchange sees it.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use quinn_proto::{FinishError, ReadError, StreamId, WriteError};
use tokio::io::{AsyncRead, ReadBuf};

use super::{connection::ClosedOnDrop, state::State};
use crate::peer::{PeerError, Priority, Stream};

/// Enough for a last frame that nobody has waited for.
const LAST_WORDS: usize = 256;

pub struct QuicStream {
    connection: Arc<ClosedOnDrop>,
    id: StreamId,
}

impl QuicStream {
    pub(super) fn new(connection: Arc<ClosedOnDrop>, id: StreamId) -> Self {
        Self { connection, id }
    }

    /// Hands `take` what has come, up to `most` bytes, and returns how many that is. Zero means the end.
    fn read(&self, state: &mut State, most: usize, mut take: impl FnMut(Bytes)) -> Result<usize, ReadError> {
        let mut stream = state.quic.recv_stream(self.id);
        // quinn forgets a stream once its end has been read.
        let Ok(mut chunks) = stream.read(true) else { return Ok(0) };
        let (mut len, mut obstacle) = (0, None);
        while len < most {
            match chunks.next(most - len) {
                Ok(Some(chunk)) => {
                    len += chunk.bytes.len();
                    take(chunk.bytes);
                }
                last => {
                    obstacle = last.err().filter(|_| len == 0);
                    break;
                }
            }
        }
        if chunks.finalize().should_transmit() {
            state.wake_driver();
        }
        obstacle.map_or(Ok(len), Err)
    }
}

impl AsyncRead for QuicStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let state = &mut *self.connection.state.lock();
        Poll::Ready(match (self.read(state, into.remaining(), |bytes| into.put_slice(&bytes)), &state.error) {
            (Ok(_), _) => Ok(()),
            (Err(ReadError::Blocked), None) => {
                state.readers.insert(self.id, context.waker().clone());
                return Poll::Pending;
            }
            // A dialler first hears here that its certificate was refused.
            (Err(ReadError::Blocked), Some(error)) => Err(io::Error::other(PeerError::from(error.clone()))),
            (Err(reset), _) => Err(io::Error::new(io::ErrorKind::ConnectionReset, reset)),
        })
    }
}

impl Stream for QuicStream {
    fn poll_write(&mut self, context: &mut Context<'_>, pieces: &mut [Bytes]) -> Poll<Result<(), PeerError>> {
        let state = &mut *self.connection.state.lock();
        if let Some(error) = &state.error {
            return Poll::Ready(Err(PeerError::broken(error.clone())));
        }
        match state.quic.send_stream(self.id).write_chunks(pieces) {
            Err(WriteError::Blocked) => {
                state.writers.insert(self.id, context.waker().clone());
                Poll::Pending
            }
            written => {
                state.wake_driver();
                Poll::Ready(written.map(drop).map_err(PeerError::broken))
            }
        }
    }

    // Both of these fail only on a closed stream, which the next read or write reports.
    fn finish(&mut self) {
        let state = &mut *self.connection.state.lock();
        if state.quic.send_stream(self.id).finish().is_ok() {
            state.wake_driver();
        }
    }

    fn set_priority(&self, priority: Priority) {
        let _ = self.connection.state.lock().quic.send_stream(self.id).set_priority(priority as i32);
    }
}

impl Drop for QuicStream {
    fn drop(&mut self) {
        let state = &mut *self.connection.state.lock();
        state.readers.remove(&self.id);
        state.writers.remove(&self.id);
        if state.error.is_some() {
            return;
        }
        // A stream that is dropped before its end has been read costs a packet to say so.
        let _ = self.read(state, LAST_WORDS, drop);
        let is_stopped = state.quic.recv_stream(self.id).stop(0u8.into()).is_ok();
        let mut sending = state.quic.send_stream(self.id);
        let is_ended = match sending.finish() {
            Err(FinishError::Stopped(code)) => sending.reset(code).is_ok(),
            finished => finished.is_ok(),
        };
        if is_stopped || is_ended {
            state.wake_driver();
        }
        if self.id.initiator() != state.quic.side() {
            state.count_answering(-1);
        }
    }
}
