//! The system calls that need `unsafe` or that only Linux has, with what stands in for those elsewhere.

#![allow(unsafe_code)]

use std::{
    io::{self, IoSliceMut},
    net::UdpSocket,
};

use bytes::BytesMut;
#[cfg(not(target_os = "linux"))]
pub use elsewhere::*;
#[cfg(target_os = "linux")]
pub use linux::*;
use quinn_udp::{BATCH_SIZE, RecvMeta, UdpSocketState};
use tokio::io::{Interest, unix::AsyncFd};

pub const CAN_SEND_FILE: bool = cfg!(target_os = "linux");

/// Tokio's own socket is always watched for both reading and writing.
pub fn watch(socket: UdpSocket, interest: Interest) -> io::Result<AsyncFd<UdpSocket>> {
    // SAFETY: the socket owns its descriptor, and nobody swaps it for another.
    Ok(unsafe { AsyncFd::register_with_interest(socket, interest) }?)
}

/// Receives a batch of packets into each of the first `buffers`, which must be empty. Unlike quinn's call, it needs them not zeroed.
pub fn receive_batches(
    state: &UdpSocketState,
    socket: &UdpSocket,
    buffers: &mut [BytesMut],
    metas: &mut [RecvMeta],
) -> io::Result<usize> {
    let room = |buffer: &mut BytesMut| {
        let room = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.capacity() };
        // SAFETY: the two have one layout, and quinn only passes it on to the kernel.
        unsafe { std::mem::transmute::<libc::iovec, IoSliceMut<'_>>(room) }
    };
    let mut rooms: smallvec::SmallVec<[_; BATCH_SIZE]> = buffers.iter_mut().map(room).collect();
    let count = state.recv(socket.into(), &mut rooms, metas)?;
    for (buffer, meta) in buffers.iter_mut().zip(&metas[..count]) {
        // SAFETY: the kernel has written that many bytes.
        unsafe { buffer.set_len(meta.len.min(buffer.capacity())) };
    }
    Ok(count)
}

#[cfg(target_os = "linux")]
mod linux {
    use std::{
        fs::File,
        io,
        ops::Range,
        os::fd::{AsFd, AsRawFd},
        path::Path,
    };

    use rustix::{
        fs::{CWD, FallocateFlags, Mode, OFlags, ResolveFlags, openat2},
        net::SendFlags,
    };

    /// The same number on every architecture that Rust builds for. It came with Linux 6.5.
    const SYS_CACHESTAT: libc::c_long = 451;

    pub fn open_if_cached(path: &Path) -> Option<File> {
        openat2(CWD, path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok().map(File::from)
    }

    /// If it fails, the write finds its own room or says why not.
    pub fn preallocate(file: &File, len: u64) {
        let _ = rustix::fs::fallocate(file, FallocateFlags::KEEP_SIZE, 0, len);
    }

    /// Unlike rustix's call, it needs no zeroed buffer.
    pub fn read_if_cached(file: &File, offset: u64, len: usize) -> Option<Vec<u8>> {
        let mut bytes = Vec::<u8>::with_capacity(len);
        let room = libc::iovec { iov_base: bytes.as_mut_ptr().cast(), iov_len: len };
        // SAFETY: the vector has room for `len` bytes, and takes that length only if the kernel has written them all.
        unsafe {
            let read = libc::preadv2(file.as_raw_fd(), &room, 1, offset.try_into().ok()?, libc::RWF_NOWAIT);
            (usize::try_from(read) == Ok(len)).then(|| bytes.set_len(len))?;
        }
        Some(bytes)
    }

    /// The offset from which the page cache has the rest of a file. What cannot be told counts as there.
    pub fn cached_from(file: &File, len: u64) -> u64 {
        let page = rustix::param::page_size() as u64;
        let (range, mut counts) = ([0, len], [0u64; 5]);
        // SAFETY: the arrays have the layouts of `cachestat_range` and `cachestat`.
        unsafe { libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0) };
        if counts[0] == len.div_ceil(page) {
            return 0;
        }
        // This costs more, but works on older kernels and through an overlay, and says which pages are missing.
        // SAFETY: the mapping is never read.
        let Ok(view) = (unsafe { memmap2::MmapOptions::new().len(len as usize).map(file) }) else { return 0 };
        let mut pages = vec![1; len.div_ceil(page) as usize];
        // SAFETY: the mapping is whole and aligned, and `pages` has a byte for each of its pages.
        unsafe { libc::mincore(view.as_ptr().cast_mut().cast(), view.len(), pages.as_mut_ptr()) };
        pages.iter().rposition(|state| state & 1 == 0).map_or(0, |missing| (missing as u64 + 1) * page)
    }

    /// Holds `bytes` back for a moment, so that they share a packet with what follows.
    pub fn send_before_file(socket: impl AsFd, bytes: &[u8]) -> io::Result<usize> {
        Ok(rustix::net::send(socket, bytes, SendFlags::MORE | SendFlags::NOSIGNAL)?)
    }

    pub fn send_file(socket: impl AsFd, file: &File, Range { mut start, end }: Range<u64>) -> io::Result<u64> {
        let len = (end - start) as usize;
        Ok(rustix::fs::sendfile(socket, file, Some(&mut start), len)? as u64)
    }

    /// The bytes that were written to a TCP socket and that its other end has not acknowledged.
    pub fn unacknowledged(socket: &impl AsRawFd) -> Option<i32> {
        let mut bytes: libc::c_int = 0;
        // SAFETY: the descriptor is open, and this request writes one int.
        (unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) } == 0).then_some(bytes)
    }
}

#[cfg(not(target_os = "linux"))]
mod elsewhere {
    use std::{fs::File, io, ops::Range, os::fd::AsFd, path::Path};

    pub fn open_if_cached(_: &Path) -> Option<File> {
        None
    }

    pub fn preallocate(_: &File, _: u64) {}

    pub fn read_if_cached(_: &File, _: u64, _: usize) -> Option<Vec<u8>> {
        None
    }

    pub fn cached_from(_: &File, _: u64) -> u64 {
        0
    }

    pub fn send_before_file(_: impl AsFd, _: &[u8]) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn send_file(_: impl AsFd, _: &File, _: Range<u64>) -> io::Result<u64> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn unacknowledged(_: &impl AsFd) -> Option<i32> {
        None
    }
}
