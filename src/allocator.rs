//! Gives a worker back the block that it has freed last, which the processor's cache still has.
//!
//! mimalloc hands out the rest of a page before anything that was freed in it, so each of a request's allocations
//! would touch cold memory. glibc's allocator does reuse blocks, but keeps much of what other threads free.

#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout},
    cell::Cell,
    ffi::c_long,
    ptr,
};

use libmimalloc_sys::{mi_collect, mi_option_set, mi_option_t};
use mimalloc::MiMalloc;

const ALIGN: usize = 16;
const MAX_SIZE: usize = 256 << 10;
const CLASSES: usize = class_of(MAX_SIZE) + 1;

/// What a thread keeps of each small class, which comes to less than a megabyte in all.
const MAX_BLOCKS: usize = 32;
const MAX_BYTES: usize = 32 << 10;

/// Of larger blocks it keeps only those that video passes through: 1 MiB for batches of packets, and 2 MiB for pieces.
const BUFFERS: [(usize, usize); 2] = [(64 << 10, 16), (MAX_SIZE, 8)];

/// mimalloc gives all free pages back this often, and each then faults again. Its own second costs a busy node 2 to 4%.
const PURGE_DELAY_MS: c_long = 10_000;
/// `mi_option_purge_delay`, which the crate does not name.
const PURGE_DELAY_OPTION: mi_option_t = 15;

thread_local! {
    /// It has no destructor, so it can be used until the thread's very end.
    static FREED: [FreeList; CLASSES] = const { [const { FreeList::closed() }; CLASSES] };
}

/// Blocks of one class, each of which begins with the address of the next.
struct FreeList {
    first: Cell<*mut u8>,
    room: Cell<usize>,
}

impl FreeList {
    const fn closed() -> Self {
        Self { first: Cell::new(ptr::null_mut()), room: Cell::new(0) }
    }

    fn pop(&self) -> Option<*mut u8> {
        let block = Some(self.first.get()).filter(|block| !block.is_null())?;
        // SAFETY: the list owns the block, and `push` has written the address.
        self.first.set(unsafe { block.cast::<*mut u8>().read() });
        self.room.update(|room| room + 1);
        Some(block)
    }

    /// Returns whether there was room.
    ///
    /// # Safety
    /// The caller gives the block up, and it has the layout of this list's class.
    unsafe fn push(&self, block: *mut u8) -> bool {
        let Some(room) = self.room.get().checked_sub(1) else { return false };
        // SAFETY: every class has the size and the alignment for an address.
        unsafe { block.cast::<*mut u8>().write(self.first.replace(block)) };
        self.room.set(room);
        true
    }
}

/// Steps of 16 bytes, and then four to each doubling, as mimalloc rounds sizes itself.
const fn class_of(size: usize) -> usize {
    let steps = size.saturating_sub(1) / ALIGN;
    let doublings = (steps | 4).ilog2() as usize - 2;
    4 * doublings + (steps >> doublings)
}

fn layout_of(class: usize) -> Layout {
    let doublings = (class / 4).saturating_sub(1);
    Layout::from_size_align(((class - 4 * doublings + 1) * ALIGN) << doublings, ALIGN).expect("a class is small")
}

fn room_for(size: usize) -> usize {
    BUFFERS.iter().find(|buffer| buffer.0 == size).map_or((MAX_BYTES / size).min(MAX_BLOCKS), |buffer| buffer.1)
}

fn class_for(layout: Layout) -> Option<usize> {
    (layout.size() <= MAX_SIZE && layout.align() <= ALIGN).then(|| class_of(layout.size()))
}

/// The `ringside` program's allocator. Not covered by any promise of stability.
pub struct Allocator;

impl Allocator {
    /// To be called before any thread is started.
    pub fn tune() {
        // SAFETY: it only stores a number.
        unsafe { mi_option_set(PURGE_DELAY_OPTION, PURGE_DELAY_MS) }
    }
}

// SAFETY: every block comes from mimalloc and goes back to it, with its class's layout if it has a class. That layout is
// at least as large and as aligned as any that maps to it. A block on a list belongs to that list alone.
unsafe impl GlobalAlloc for Allocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class_for(layout) else { return unsafe { MiMalloc.alloc(layout) } };
        FREED.with(|lists| lists[class].pop()).unwrap_or_else(|| unsafe { MiMalloc.alloc(layout_of(class)) })
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = class_for(layout) else { return unsafe { MiMalloc.dealloc(block, layout) } };
        if !FREED.with(|lists| unsafe { lists[class].push(block) }) {
            unsafe { MiMalloc.dealloc(block, layout_of(class)) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { MiMalloc.alloc_zeroed(class_for(layout).map_or(layout, layout_of)) }
    }

    #[inline(never)]
    unsafe fn realloc(&self, block: *mut u8, old: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller vouches for the size.
        let new = unsafe { Layout::from_size_align_unchecked(size, old.align()) };
        match (class_for(old), class_for(new)) {
            (None, None) => unsafe { MiMalloc.realloc(block, old, size) },
            (before, after) if before == after => block,
            _ => unsafe {
                let moved = self.alloc(new);
                if !moved.is_null() {
                    moved.copy_from_nonoverlapping(block, old.size().min(size));
                    self.dealloc(block, old);
                }
                moved
            },
        }
    }
}

/// Gives free pages back to the system without waiting for the next purge.
pub fn trim() {
    // SAFETY: any thread may call it at any time.
    unsafe { mi_collect(true) }
}

/// Runs `work` with this thread keeping what it frees. Other threads keep nothing, since there may be hundreds.
pub fn reusing_blocks(work: impl FnOnce()) {
    FREED.with(|lists| {
        lists.iter().enumerate().for_each(|(class, list)| list.room.set(room_for(layout_of(class).size())));
        work();
        for (class, list) in lists.iter().enumerate() {
            // SAFETY: the list has given the block up.
            std::iter::from_fn(|| list.pop()).for_each(|block| unsafe { MiMalloc.dealloc(block, layout_of(class)) });
            list.room.set(0);
        }
    });
}

#[cfg(test)]
mod tests {
    use std::slice;

    use super::*;

    fn kept_bytes() -> usize {
        let next = |&block: &*mut u8| (!block.is_null()).then(|| unsafe { block.cast::<*mut u8>().read() });
        let count = |list: &FreeList| std::iter::successors(Some(list.first.get()), next).count() - 1;
        FREED.with(|lists| lists.iter().enumerate().map(|(class, list)| count(list) * layout_of(class).size()).sum())
    }

    #[test]
    fn every_size_has_the_least_class_that_holds_it() {
        for size in 1..=MAX_SIZE {
            let class = class_of(size);
            assert!(class < CLASSES && layout_of(class).size() >= size, "{size}");
            assert!(class == 0 || layout_of(class - 1).size() < size, "{size}");
        }
    }

    /// A new version of mimalloc may number its options anew. No other has this default.
    #[test]
    fn the_option_that_is_tuned_is_the_purge_delay() {
        assert_eq!(unsafe { libmimalloc_sys::mi_option_get(PURGE_DELAY_OPTION) }, 1000);
    }

    #[test]
    fn the_last_block_comes_back_first_and_little_is_kept_and_only_for_a_while() {
        let churn = |class| unsafe {
            let blocks = [(); 2 * MAX_BLOCKS].map(|()| Allocator.alloc(layout_of(class)));
            blocks.into_iter().for_each(|block| Allocator.dealloc(block, layout_of(class)));
        };
        reusing_blocks(|| unsafe {
            let blocks = [(); 2].map(|()| Allocator.alloc(Layout::new::<[u8; 100]>()));
            blocks.into_iter().for_each(|block| Allocator.dealloc(block, Layout::new::<[u8; 100]>()));
            assert_eq!(Allocator.alloc(Layout::new::<[u64; 14]>()), blocks[1]);
            (0..CLASSES).for_each(churn);
            assert!((7 << 19..4 << 20).contains(&kept_bytes()));
        });
        (0..CLASSES).for_each(churn);
        assert_eq!(kept_bytes(), 0);
    }

    #[test]
    fn blocks_keep_their_bytes_and_their_alignment_through_any_use() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut live = [None::<(*mut u8, Layout, u8)>; 64];
        let has_only = |block, len, byte| unsafe { slice::from_raw_parts(block, len) }.iter().all(|&at| at == byte);
        reusing_blocks(|| unsafe {
            for turn in 0..20_000 {
                let (place, scale) = (random.usize(..live.len()), random.u32(..=19));
                let mut layout = Layout::from_size_align(random.usize(1..=1 << scale), 1 << random.u32(..7)).unwrap();
                let block = match live[place].take() {
                    Some((block, old, byte)) if random.bool() => {
                        assert!(has_only(block, old.size(), byte));
                        Allocator.dealloc(block, old);
                        continue;
                    }
                    Some((block, old, byte)) => {
                        layout = Layout::from_size_align(layout.size(), old.align()).unwrap();
                        let moved = Allocator.realloc(block, old, layout.size());
                        assert!(has_only(moved, old.size().min(layout.size()), byte));
                        moved
                    }
                    None if random.bool() => Allocator.alloc(layout),
                    None => {
                        Some(Allocator.alloc_zeroed(layout)).filter(|&new| has_only(new, layout.size(), 0)).unwrap()
                    }
                };
                assert_eq!(block.addr() % layout.align(), 0);
                block.write_bytes(turn as u8, layout.size());
                live[place] = Some((block, layout, turn as u8));
            }
        });
    }
}
