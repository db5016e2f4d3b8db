//! Keeps the buffers of origin connections small, but for a few whose replies come faster than they are read.
//!
//! hyper doubles its buffer whenever a read fills it, and halves it when reads are short. A fast reply has three in use at once.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use futures_util::{TryFutureExt, future::MapOk};
use hyper_util::{
    client::legacy::connect::{Connected, Connection},
    rt::TokioIo,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf, Take},
    sync::{OwnedSemaphorePermit, Semaphore},
};
use tower_service::Service;

use super::MAX_BUFFER;
use crate::allocator::SMALL_BUFFER;

/// Never fills a small buffer, and goes on to a peer in one batch of packets.
const SHORT_READ: usize = 58 << 10;

/// On each worker. Their buffers come to about 6 MiB.
const LONG_READERS: usize = 8;

thread_local! {
    static LONG_READS: Arc<Semaphore> = Arc::new(Semaphore::new(LONG_READERS));
}

/// It goes around TLS, which would fill a buffer from many short reads.
#[derive(Clone)]
pub struct Connector<C>(pub C);

pub struct Stream<T> {
    io: Take<T>,
    /// Held until its reads and its room are small again, and so also while it is idle.
    long_reads: Option<OwnedSemaphorePermit>,
}

impl<T: AsyncRead> Stream<T> {
    fn new(io: T) -> Self {
        Self { io: io.take(0), long_reads: None }
    }
}

impl<C: Service<http::Uri, Response: hyper::rt::Read>> Service<http::Uri> for Connector<C> {
    type Response = TokioIo<Stream<TokioIo<C::Response>>>;
    type Error = C::Error;
    type Future = MapOk<C::Future, fn(C::Response) -> Self::Response>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), C::Error>> {
        self.0.poll_ready(context)
    }

    fn call(&mut self, uri: http::Uri) -> Self::Future {
        self.0.call(uri).map_ok(|io| TokioIo::new(Stream::new(TokioIo::new(io))))
    }
}

impl<T: Connection + hyper::rt::Read> Connection for Stream<TokioIo<T>> {
    fn connected(&self) -> Connected {
        self.io.get_ref().inner().connected()
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Stream<T> {
    fn poll_read(mut self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (room, limit) = (into.remaining(), if self.long_reads.is_some() { MAX_BUFFER } else { SHORT_READ });
        self.io.set_limit(limit as u64);
        ready!(Pin::new(&mut self.io).poll_read(context, into))?;
        match room - into.remaining() {
            SHORT_READ.. if self.long_reads.is_none() => {
                self.long_reads = LONG_READS.with(|turns| turns.clone().try_acquire_owned().ok());
            }
            ..SHORT_READ if room <= SMALL_BUFFER => self.long_reads = None,
            _ => {}
        }
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Stream<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(self.io.get_mut()).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.io.get_mut()).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(self.io.get_mut()).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{Repeat, repeat};

    use super::*;

    async fn read(stream: &mut Stream<Take<Repeat>>, waiting: usize, room: usize) -> usize {
        stream.io.get_mut().set_limit(waiting as u64);
        stream.read(&mut vec![0; room]).await.unwrap()
    }

    #[tokio::test]
    async fn only_a_few_fast_connections_read_much_at_once_and_only_until_their_buffer_is_small_again() {
        let mut streams = [(); LONG_READERS + 1].map(|()| Stream::new(repeat(7).take(0)));
        let mut lengths = Vec::new();
        for stream in &mut streams {
            assert_eq!(read(stream, 1 << 20, SMALL_BUFFER).await, SHORT_READ);
            lengths.push(read(stream, 1 << 20, 1 << 20).await);
        }
        assert_eq!((&lengths[..LONG_READERS], lengths[LONG_READERS]), (&[MAX_BUFFER; LONG_READERS][..], SHORT_READ));

        let [first, .., last] = &mut streams;
        for (room, expected) in [(MAX_BUFFER, SHORT_READ), (SMALL_BUFFER, MAX_BUFFER)] {
            read(first, 100, room).await;
            read(last, 1 << 20, SMALL_BUFFER).await;
            assert_eq!(read(last, 1 << 20, MAX_BUFFER).await, expected);
        }
    }
}
