//! A client's TCP socket, with `sendfile` and stall timeouts. All of the crate's `unsafe` is here.
//!
//! actix-http hands large pieces of a sized body to its transport without copying them. A piece
//! made by [`without_copying`] is a slice of a mapped chunk file; the socket recognises it by its
//! address and has the kernel send from the file. The mapping is never read, unless actix-http
//! should copy the piece after all, which would be slower but still right.

#![allow(unsafe_code)]

use std::{
    io::{self, IoSlice},
    pin::Pin,
    rc::Rc,
    task::{Context, Poll},
};

use futures_util::future::BoxFuture;
pub use system::without_copying;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Interval, MissedTickBehavior, interval_at},
};

use super::connection::Connection;

/// Smaller pieces are read. actix-http would copy the smallest, and touching the mapping of a truncated file is fatal.
pub const MIN_UNCOPIED: u64 = 32 << 10;

/// A read of what is to be sent next, which the page cache lacks.
type Prefetch = Option<BoxFuture<'static, io::Result<()>>>;

pub struct Socket {
    stream: TcpStream,
    pub connection: Rc<Connection>,
    watchdog: Interval,
    /// What the kernel had yet to deliver at the last look.
    queued: Option<i32>,
    has_stalled: bool,
    prefetch: Prefetch,
}

impl Socket {
    pub fn new(stream: TcpStream, connection: Rc<Connection>) -> Self {
        let mut watchdog = interval_at(Instant::now() + connection.tick(), connection.tick());
        watchdog.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { stream, connection, watchdog, queued: None, has_stalled: false, prefetch: None }
    }

    /// Stands in for `Poll::Pending`, and ends the connection once its client has stalled.
    fn wait<T>(&mut self, context: &mut Context<'_>) -> Poll<io::Result<T>> {
        while !self.has_stalled && self.watchdog.poll_tick(context).is_ready() {
            self.has_stalled = self.connection.has_stalled(|| {
                let now = system::queued(&self.stream);
                std::mem::replace(&mut self.queued, now) != now
            });
        }
        if self.has_stalled { Poll::Ready(Err(io::ErrorKind::TimedOut.into())) } else { Poll::Pending }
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
        if polled.is_pending() {
            return self.wait(context);
        }
        self.connection.note_read();
        polled
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, connection, prefetch, .. } = &mut *self;
        let sent = if connection.is_secure { None } else { system::poll_send_file(stream, prefetch, context, slices) };
        // It is not the client that is slow.
        if prefetch.is_some() {
            return Poll::Pending;
        }
        let polled = sent.unwrap_or_else(|| match slices {
            [only] => Pin::new(&mut self.stream).poll_write(context, only),
            _ => Pin::new(&mut self.stream).poll_write_vectored(context, slices),
        });
        self.connection.note_write(polled.is_pending());
        if polled.is_pending() { self.wait(context) } else { polled }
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

#[cfg(target_os = "linux")]
mod system {
    use std::{
        cell::RefCell,
        collections::BTreeMap,
        io::{self, IoSlice},
        ops::Range,
        os::fd::AsRawFd,
        sync::{Arc, Weak, atomic::Ordering::Relaxed},
        task::{Context, Poll, ready},
    };

    use bytes::Bytes;
    use futures_util::FutureExt;
    use memmap2::MmapOptions;
    use rustix::net::SendFlags;
    use tokio::{io::Interest, net::TcpStream};

    use super::{MIN_UNCOPIED, Prefetch};
    use crate::{clock, store::ChunkFile};

    /// Pages that have just been seen in the page cache, and sent, are taken to stay there for this long.
    const CACHED_FOR_MS: u64 = 250;

    /// The smallest that any machine has.
    const PAGE: usize = 4096;

    thread_local! {
        /// The files of which this worker has made pieces, by the address of their mapping. One that is still alive
        /// still has that address.
        static MAPPINGS: RefCell<Mappings> = RefCell::default();
    }

    #[derive(Default)]
    struct Mappings {
        files: BTreeMap<usize, Weak<ChunkFile>>,
        prune_at: usize,
    }

    /// Keeps the file open for as long as a part of it may be sent.
    struct Piece(Arc<ChunkFile>, Range<usize>);

    impl AsRef<[u8]> for Piece {
        fn as_ref(&self) -> &[u8] {
            &view(&self.0).unwrap_or_default()[self.1.clone()]
        }
    }

    fn view(chunk: &ChunkFile) -> Option<&[u8]> {
        // SAFETY: chunk files are written once and never changed, and the mapping is not read.
        let map = || unsafe { MmapOptions::new().len(chunk.len as usize).map(&chunk.file) }.ok().map(Bytes::from_owner);
        chunk.view.get_or_init(map).as_deref()
    }

    /// Only for a sized body on a plain HTTP/1 connection of this thread: anything else would read the piece.
    pub fn without_copying(chunk: &Arc<ChunkFile>, range: Range<u64>) -> Option<Bytes> {
        if range.end - range.start < MIN_UNCOPIED {
            return None;
        }
        let address = view(chunk)?.as_ptr().addr();
        MAPPINGS.with_borrow_mut(|Mappings { files, prune_at }| {
            files.insert(address, Arc::downgrade(chunk));
            if files.len() > *prune_at {
                files.retain(|_, file| file.strong_count() > 0);
                *prune_at = 2 * files.len() + 64;
            }
        });
        Some(Bytes::from_owner(Piece(chunk.clone(), range.start as usize..range.end as usize)))
    }

    fn file_behind(slice: &[u8]) -> Option<(Arc<ChunkFile>, u64)> {
        let address = slice.as_ptr().addr();
        MAPPINGS.with_borrow_mut(|Mappings { files, .. }| {
            loop {
                let (&start, file) = files.range(..=address).next_back()?;
                let offset = (address - start) as u64;
                match file.upgrade() {
                    Some(file) => return (offset < file.len).then_some((file, offset)),
                    None => drop(files.remove(&start)),
                }
            }
        })
    }

    /// Whether the page cache has the file from `offset` on. If that cannot be told, it counts as there.
    fn is_cached(chunk: &ChunkFile, offset: u64) -> bool {
        let now = clock::unix_millis();
        if now.abs_diff(chunk.cached_at.load(Relaxed)) < CACHED_FOR_MS {
            return true;
        }
        let Some(view) = view(chunk) else { return true };
        let (mut pages, page) = (vec![1; view.len().div_ceil(PAGE)], rustix::param::page_size());
        // SAFETY: the mapping is whole and aligned, and `pages` has a byte for each of its pages.
        unsafe { libc::mincore(view.as_ptr().cast_mut().cast(), view.len(), pages.as_mut_ptr()) };
        let last_missing = pages.iter().rposition(|page| page & 1 == 0);
        if last_missing.is_none() {
            chunk.cached_at.store(now, Relaxed);
        }
        last_missing.is_none_or(|missing| missing < offset as usize / page)
    }

    /// `None` unless `slices` is a piece of a file, with or without a head before it.
    pub fn poll_send_file(
        stream: &TcpStream,
        prefetch: &mut Prefetch,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        let (head, piece) = match slices {
            [piece] => (&[][..], piece),
            [head, piece] if piece.len() as u64 >= MIN_UNCOPIED => (&**head, piece),
            _ => return None,
        };
        let (chunk, offset) = file_behind(piece)?;
        let send = || match head {
            [] => Ok(rustix::fs::sendfile(stream, &chunk.file, Some(&mut { offset }), piece.len())?),
            // The piece follows in the next call, and `MORE` lets the two share a packet.
            head => Ok(rustix::net::send(stream, head, SendFlags::MORE | SendFlags::NOSIGNAL)?),
        };
        let mut poll = || loop {
            ready!(stream.poll_write_ready(context))?;
            // `sendfile` would wait for the disk, and so would every other client of this worker.
            if prefetch.is_none() && !is_cached(&chunk, offset) {
                *prefetch = Some(chunk.clone().prefetch(offset).boxed());
            }
            if let Some(reading) = prefetch {
                let read = ready!(reading.poll_unpin(context));
                *prefetch = None;
                read?;
            }
            match stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        };
        Some(poll())
    }

    /// The bytes that the client has not acknowledged.
    pub fn queued(stream: &TcpStream) -> Option<i32> {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open, and this request writes one int.
        (unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) } == 0).then_some(bytes)
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::{
        io::{self, IoSlice},
        ops::Range,
        task::{Context, Poll},
    };

    use tokio::net::TcpStream;

    pub fn without_copying(_: &std::sync::Arc<crate::store::ChunkFile>, _: Range<u64>) -> Option<bytes::Bytes> {
        None
    }

    pub fn poll_send_file(
        _: &TcpStream,
        _: &mut super::Prefetch,
        _: &mut Context<'_>,
        _: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        None
    }

    pub fn queued(_: &TcpStream) -> Option<i32> {
        None
    }
}
