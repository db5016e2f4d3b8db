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

pub use system::without_copying;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Interval, MissedTickBehavior, interval_at},
};

use super::connection::Connection;

/// Smaller pieces are read. actix-http would copy the smallest, and touching the mapping of a truncated file is fatal.
pub const MIN_UNCOPIED: u64 = 32 << 10;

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
        let sent = if self.connection.is_secure { None } else { system::poll_send_file(&self.stream, context, slices) };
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
        collections::BTreeMap,
        fs::File,
        io::{self, IoSlice},
        ops::Range,
        os::fd::AsRawFd,
        sync::Arc,
        task::{Context, Poll, ready},
    };

    use bytes::Bytes;
    use memmap2::{Mmap, MmapOptions};
    use parking_lot::RwLock;
    use rustix::net::SendFlags;
    use tokio::{io::Interest, net::TcpStream};

    use super::MIN_UNCOPIED;
    use crate::store::ChunkFile;

    /// The length and file of each live mapping, by its address.
    static MAPPINGS: RwLock<BTreeMap<usize, (usize, Arc<File>)>> = RwLock::new(BTreeMap::new());

    struct Mapping(Mmap);

    impl AsRef<[u8]> for Mapping {
        fn as_ref(&self) -> &[u8] {
            &self.0
        }
    }

    /// Runs before the address is unmapped, and so before anything else can be given it.
    impl Drop for Mapping {
        fn drop(&mut self) {
            MAPPINGS.write().remove(&self.0.as_ptr().addr());
        }
    }

    /// Only for a sized body on a plain HTTP/1 connection: anything else would read the piece.
    pub fn without_copying(chunk: &ChunkFile, range: Range<u64>) -> Option<Bytes> {
        if range.end - range.start < MIN_UNCOPIED {
            return None;
        }
        let view = chunk.view.get_or_init(|| {
            // SAFETY: chunk files are written once and never changed, and the mapping is not read.
            let map = unsafe { MmapOptions::new().len(chunk.len as usize).map(&*chunk.file) }.ok()?;
            MAPPINGS.write().insert(map.as_ptr().addr(), (map.len(), chunk.file.clone()));
            Some(Bytes::from_owner(Mapping(map)))
        });
        Some(view.as_ref()?.slice(range.start as usize..range.end as usize))
    }

    fn file_behind(slice: &[u8]) -> Option<(Arc<File>, u64)> {
        let address = slice.as_ptr().addr();
        let mappings = MAPPINGS.read();
        let (start, (len, file)) = mappings.range(..=address).next_back()?;
        (address - start < *len).then(|| (file.clone(), (address - start) as u64))
    }

    /// `None` unless `slices` is a piece of a file, with or without a head before it.
    pub fn poll_send_file(
        stream: &TcpStream,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        let (head, piece) = match slices {
            [piece] => (&[][..], piece),
            [head, piece] if piece.len() as u64 >= MIN_UNCOPIED => (&**head, piece),
            _ => return None,
        };
        let (file, mut offset) = file_behind(piece)?;
        let mut send = || match head {
            [] => Ok(rustix::fs::sendfile(stream, &file, Some(&mut offset), piece.len())?),
            // The piece follows in the next call, and `MORE` lets the two share a packet.
            head => Ok(rustix::net::send(stream, head, SendFlags::MORE | SendFlags::NOSIGNAL)?),
        };
        let mut poll = || loop {
            ready!(stream.poll_write_ready(context))?;
            match stream.try_io(Interest::WRITABLE, &mut send) {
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

    pub fn without_copying(_: &crate::store::ChunkFile, _: Range<u64>) -> Option<bytes::Bytes> {
        None
    }

    pub fn poll_send_file(_: &TcpStream, _: &mut Context<'_>, _: &[IoSlice<'_>]) -> Option<Poll<io::Result<usize>>> {
        None
    }

    pub fn queued(_: &TcpStream) -> Option<i32> {
        None
    }
}
