//! The free buffers that all threads share.
//!
//! mimalloc would give them back to the system every second, to be faulted in again. Yet it gives back nothing of a run
//! of buffers while one of them is in use, as a stalled client's is.

use std::{
    alloc::{GlobalAlloc, Layout},
    sync::{
        Mutex, MutexGuard, PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use mimalloc::MiMalloc;

use super::{ALIGN, BUFFERS, free_list::FreeList};

pub struct Pool {
    limit: AtomicUsize,
    /// The standard lock, which never allocates.
    kept: Mutex<Kept>,
}

struct Kept {
    lists: [FreeList; BUFFERS.len()],
    bytes: usize,
}

impl Pool {
    pub const fn new(limit: usize) -> Self {
        let lists = [const { FreeList::with_room(usize::MAX) }; BUFFERS.len()];
        Self { limit: AtomicUsize::new(limit), kept: Mutex::new(Kept { lists, bytes: 0 }) }
    }

    pub fn take(&self, kind: usize) -> Option<*mut u8> {
        self.lock().pop(kind)
    }

    /// # Safety
    /// The caller gives the buffer up, and it came from mimalloc with the layout of its kind.
    pub unsafe fn give(&self, kind: usize, buffer: *mut u8) {
        let mut kept = self.lock();
        if kept.bytes + BUFFERS[kind].len <= self.limit.load(Relaxed) && unsafe { kept.lists[kind].push(buffer) } {
            kept.bytes += BUFFERS[kind].len;
        } else {
            drop(kept);
            unsafe { release(kind, buffer) }
        }
    }

    /// The largest go first.
    pub fn set_limit(&self, bytes: usize) {
        if self.limit.load(Relaxed) == bytes {
            return;
        }
        self.limit.store(bytes, Relaxed);
        for kind in (0..BUFFERS.len()).rev() {
            let surplus = || Some(self.lock()).filter(|kept| kept.bytes > bytes)?.pop(kind);
            // SAFETY: the list has given the buffer up.
            std::iter::from_fn(surplus).for_each(|buffer| unsafe { release(kind, buffer) });
        }
    }

    fn lock(&self) -> MutexGuard<'_, Kept> {
        self.kept.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Kept {
    fn pop(&mut self, kind: usize) -> Option<*mut u8> {
        self.lists[kind].pop().inspect(|_| self.bytes -= BUFFERS[kind].len)
    }
}

/// # Safety
/// As for [`Pool::give`].
unsafe fn release(kind: usize, buffer: *mut u8) {
    unsafe {
        discard(buffer, BUFFERS[kind].len);
        MiMalloc.dealloc(buffer, Layout::from_size_align_unchecked(BUFFERS[kind].len, ALIGN));
    }
}

/// Gives the whole pages among these bytes back to the system.
///
/// # Safety
/// The bytes are the caller's, who does not need them.
unsafe fn discard(bytes: *mut u8, len: usize) {
    let page = rustix::param::page_size();
    let skipped = bytes.addr().next_multiple_of(page) - bytes.addr();
    let whole = len.saturating_sub(skipped) / page * page;
    unsafe { libc::madvise(bytes.wrapping_add(skipped).cast(), whole, libc::MADV_DONTNEED) };
}

#[cfg(test)]
mod tests {
    use std::{slice, thread};

    use super::*;
    use crate::allocator::{LARGE_BUFFER, SMALL_BUFFER};

    fn filled(kind: usize) -> *mut u8 {
        let buffer = unsafe { MiMalloc.alloc(Layout::from_size_align(BUFFERS[kind].len, ALIGN).unwrap()) };
        unsafe { buffer.write_bytes(7, BUFFERS[kind].len) };
        buffer
    }

    #[test]
    fn buffers_pass_between_threads_and_stay_within_the_limit_as_it_falls() {
        let pool = Pool::new(2 * LARGE_BUFFER + 3 * SMALL_BUFFER);
        let counts = || pool.lock().lists.each_ref().map(FreeList::count);
        thread::scope(|scope| {
            scope.spawn(|| [1, 0, 1, 1, 0, 0, 0].into_iter().for_each(|kind| unsafe { pool.give(kind, filled(kind)) }));
        });
        assert_eq!(counts(), [3, 2]);
        let taken = pool.take(0).unwrap();
        assert_eq!(counts(), [2, 2]);
        unsafe { pool.give(0, taken) };
        for (limit, expected) in [(2 * LARGE_BUFFER, [3, 1]), (2 * SMALL_BUFFER, [2, 0]), (0, [0, 0])] {
            pool.set_limit(limit);
            assert_eq!(counts(), expected);
        }
        assert_eq!(pool.take(0), None);
    }

    #[cfg(target_os = "linux")]
    #[test]
    fn only_the_whole_pages_of_a_buffer_are_discarded() {
        let (buffer, page) = (filled(1), rustix::param::page_size());
        let first_page = buffer.addr().next_multiple_of(page) - buffer.addr();
        unsafe { discard(buffer.add(first_page + 1), 2 * page) };
        let bytes = unsafe { slice::from_raw_parts(buffer, LARGE_BUFFER) };
        let zeros: Vec<_> = (0..LARGE_BUFFER).filter(|&at| bytes[at] == 0).collect();
        assert_eq!(zeros, Vec::from_iter(first_page + page..first_page + 2 * page));
        unsafe { release(1, buffer) };
    }
}
