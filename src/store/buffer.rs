//! Buffers for reading files, used again by the thread that is done with them, since a new one must be zeroed.

use std::cell::RefCell;

use bytes::Bytes;

/// Shorter reads get a buffer of their own length, which may be held for long.
pub const POOLED_LEN: usize = 256 << 10;
const POOLED_PER_THREAD: usize = 16;

thread_local! {
    static POOL: RefCell<Vec<Vec<u8>>> = const { RefCell::new(Vec::new()) };
}

pub struct Buffer(Vec<u8>);

impl Buffer {
    /// Its content is arbitrary.
    pub fn new(len: usize) -> Self {
        Self(POOL.with_borrow_mut(|pool| pool.pop_if(|spare| spare.len() == len)).unwrap_or_else(|| vec![0; len]))
    }

    pub fn freeze(mut self) -> Bytes {
        if self.0.len() == POOLED_LEN { Bytes::from_owner(self) } else { std::mem::take(&mut self.0).into() }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // It fails only while the thread ends.
        let _ = POOL.try_with(|pool| {
            if self.0.len() == POOLED_LEN && pool.borrow().len() < POOLED_PER_THREAD {
                pool.borrow_mut().push(std::mem::take(&mut self.0));
            }
        });
    }
}
