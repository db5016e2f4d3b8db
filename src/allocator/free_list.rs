//! Freed blocks of one layout, last in and first out.

use std::{cell::Cell, ptr};

/// Each block begins with the address of the next.
pub struct FreeList {
    first: Cell<*mut u8>,
    pub room: Cell<usize>,
}

// SAFETY: it owns its blocks, and any thread may use or free them.
unsafe impl Send for FreeList {}

impl FreeList {
    pub const fn with_room(blocks: usize) -> Self {
        Self { first: Cell::new(ptr::null_mut()), room: Cell::new(blocks) }
    }

    pub fn pop(&self) -> Option<*mut u8> {
        let block = Some(self.first.get()).filter(|block| !block.is_null())?;
        // SAFETY: the list owns the block, and `push` has written the address.
        self.first.set(unsafe { block.cast::<*mut u8>().read() });
        self.room.update(|room| room + 1);
        Some(block)
    }

    /// Returns whether there was room.
    ///
    /// # Safety
    /// The caller gives the block up, and it has the size and the alignment for an address.
    pub unsafe fn push(&self, block: *mut u8) -> bool {
        let Some(room) = self.room.get().checked_sub(1) else { return false };
        unsafe { block.cast::<*mut u8>().write(self.first.replace(block)) };
        self.room.set(room);
        true
    }
}

#[cfg(test)]
impl FreeList {
    pub fn count(&self) -> usize {
        let next = |&block: &*mut u8| (!block.is_null()).then(|| unsafe { block.cast::<*mut u8>().read() });
        std::iter::successors(Some(self.first.get()), next).count() - 1
    }
}
