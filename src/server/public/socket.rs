//! A client's TCP socket, with `sendfile` and the timeout for a stalled reader.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    ops::Range,
    pin::Pin,
    rc::Rc,
    sync::Arc,
    task::{Context, Poll, ready},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
    time::{Instant, Interval, MissedTickBehavior, interval_at},
};

use super::connection::Connection;
use crate::{store::ChunkFile, system};

pub struct Socket {
    stream: TcpStream,
    pub connection: Rc<Connection>,
    watchdog: Interval,
    /// What the kernel had yet to deliver at the last look.
    queued: Option<i32>,
    has_stalled: bool,
}

impl Socket {
    pub fn new(stream: TcpStream, connection: Rc<Connection>) -> Self {
        let mut watchdog = interval_at(Instant::now() + connection.tick(), connection.tick());
        watchdog.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { stream, connection, watchdog, queued: None, has_stalled: false }
    }

    /// Sends `head`, and then has the kernel send `range` from the file. `sent` counts the file's bytes.
    pub async fn send_file(
        &mut self,
        mut head: &[u8],
        file: &Arc<ChunkFile>,
        mut range: Range<u64>,
        sent: &mut u64,
    ) -> io::Result<()> {
        while !range.is_empty() {
            poll_fn(|context| {
                let polled = self.stream.poll_write_ready(context);
                self.watch_write(context, polled)
            })
            .await?;
            // `sendfile` would wait for the disk, and so would every other client of this worker.
            if !file.is_cached(range.start) {
                Box::pin(file.clone().prefetch(range.start)).await?;
            }
            let send = || {
                while !head.is_empty() {
                    head = &head[system::send_before_file(&self.stream, head)?..];
                }
                system::send_file(&self.stream, &file.file, range.clone())
            };
            match self.stream.try_io(Interest::WRITABLE, send) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(len) => (range.start, *sent) = (range.start + len, *sent + len),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    fn watch_write<T>(&mut self, context: &mut Context<'_>, polled: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        self.connection.note_write(polled.is_pending());
        if polled.is_pending() { self.wait(context) } else { polled }
    }

    /// Stands in for `Poll::Pending`, and ends the connection once its client has stalled.
    fn wait<T>(&mut self, context: &mut Context<'_>) -> Poll<io::Result<T>> {
        while !self.has_stalled {
            ready!(self.watchdog.poll_tick(context));
            self.has_stalled = self.connection.has_stalled(|| {
                let now = system::unacknowledged(&self.stream);
                std::mem::replace(&mut self.queued, now) != now
            });
        }
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        if self.connection.must_reset.get() || self.has_stalled && self.queued.is_some() {
            let _ = socket2::SockRef::from(&self.stream).set_linger(Some(std::time::Duration::ZERO));
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let polled = Pin::new(&mut self.stream).poll_read(context, buffer);
        // An HTTP/2 client can stall with an empty socket, by granting no window.
        if polled.is_pending() && self.connection.is_multiplexed.get() { self.wait(context) } else { polled }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.watch_write(context, polled)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let polled = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.watch_write(context, polled)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
