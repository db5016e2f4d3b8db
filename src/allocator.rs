//! Gives a worker back the block that it has freed last, which the processor's cache still has.
//!
//! mimalloc hands out the rest of a page before anything that was freed in it, so each of a request's allocations
//! would touch cold memory. glibc's allocator does reuse blocks, but keeps much of what other threads free.

#![allow(unsafe_code)]

mod free_list;
mod pool;

use std::alloc::{GlobalAlloc, Layout};

use free_list::FreeList;
use mimalloc::MiMalloc;
use pool::Pool;

/// The two sizes of buffer that video passes through. A block of just that size is reused best.
pub const SMALL_BUFFER: usize = 64 << 10;
pub const LARGE_BUFFER: usize = 256 << 10;

const ALIGN: usize = 16;
const MAX_SMALL: usize = 32 << 10;
const SMALL_CLASSES: usize = class_of(MAX_SMALL) + 1;
const CLASSES: usize = SMALL_CLASSES + BUFFERS.len();

/// What a worker keeps of each small class, which comes to less than a megabyte in all.
const MAX_BLOCKS: usize = 32;
const MAX_BYTES: usize = 32 << 10;

/// Each is a class, after the small ones.
const BUFFERS: [Buffer; 2] =
    [Buffer { len: SMALL_BUFFER, per_worker: 16 }, Buffer { len: LARGE_BUFFER, per_worker: 4 }];

struct Buffer {
    len: usize,
    per_worker: usize,
}

/// For a program that has no budget to set it.
const FIRST_POOL_LIMIT: usize = 8 << 20;

static POOL: Pool = Pool::new(FIRST_POOL_LIMIT);

thread_local! {
    /// It has no destructor, so it can be used until the thread's very end.
    static FREED: [FreeList; CLASSES] = const { [const { FreeList::with_room(0) }; CLASSES] };
}

/// Steps of 16 bytes, and then four to each doubling, as mimalloc rounds sizes itself.
const fn class_of(size: usize) -> usize {
    let steps = size.saturating_sub(1) / ALIGN;
    let doublings = (steps | 4).ilog2() as usize - 2;
    4 * doublings + (steps >> doublings)
}

fn layout_of(class: usize) -> Layout {
    let doublings = (class / 4).saturating_sub(1);
    let small = || ((class - 4 * doublings + 1) * ALIGN) << doublings;
    let size = buffer_kind(class).map_or_else(small, |kind| BUFFERS[kind].len);
    Layout::from_size_align(size, ALIGN).expect("a class is small")
}

fn buffer_kind(class: usize) -> Option<usize> {
    class.checked_sub(SMALL_CLASSES)
}

fn room_for(class: usize) -> usize {
    buffer_kind(class).map_or((MAX_BYTES / layout_of(class).size()).min(MAX_BLOCKS), |kind| BUFFERS[kind].per_worker)
}

fn class_for(layout: Layout) -> Option<usize> {
    match layout.size() {
        _ if layout.align() > ALIGN => None,
        size @ ..=MAX_SMALL => Some(class_of(size)),
        size => Some(
            SMALL_CLASSES + BUFFERS.iter().position(|buffer| (buffer.len / 8 * 7 + 1..=buffer.len).contains(&size))?,
        ),
    }
}

/// # Safety
/// The caller gives the block up, and it has the layout of its class.
unsafe fn pass_on(class: usize, block: *mut u8) {
    match buffer_kind(class) {
        Some(kind) => unsafe { POOL.give(kind, block) },
        None => unsafe { MiMalloc.dealloc(block, layout_of(class)) },
    }
}

/// The `ringside` program's allocator. Not covered by any promise of stability.
pub struct Allocator;

// SAFETY: every block comes from mimalloc and goes back to it, with its class's layout if it has a class. That layout is
// at least as large and as aligned as any that maps to it. A block on a list belongs to that list alone.
unsafe impl GlobalAlloc for Allocator {
    #[inline(never)]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let Some(class) = class_for(layout) else { return unsafe { MiMalloc.alloc(layout) } };
        let freed = FREED.with(|lists| lists[class].pop()).or_else(|| POOL.take(buffer_kind(class)?));
        freed.unwrap_or_else(|| unsafe { MiMalloc.alloc(layout_of(class)) })
    }

    #[inline(never)]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        let Some(class) = class_for(layout) else { return unsafe { MiMalloc.dealloc(block, layout) } };
        if !FREED.with(|lists| unsafe { lists[class].push(block) }) {
            unsafe { pass_on(class, block) }
        }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        if class_for(layout).is_none() {
            return unsafe { MiMalloc.alloc_zeroed(layout) };
        }
        let block = unsafe { self.alloc(layout) };
        if !block.is_null() {
            unsafe { block.write_bytes(0, layout.size()) }
        }
        block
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

/// Limits the free buffers that are kept beyond each worker's own few.
pub fn keep_buffers_within(bytes: usize) {
    POOL.set_limit(bytes);
}

/// Gives free pages back to the system. mimalloc does that by itself only when it is next used, however late that is.
pub fn trim() {
    // SAFETY: any thread may call it at any time.
    unsafe { libmimalloc_sys::mi_collect(true) }
}

/// Runs `work` with this thread keeping what it frees. Other threads have only the pool, since there may be hundreds.
pub fn reusing_blocks(work: impl FnOnce()) {
    FREED.with(|lists| {
        lists.iter().enumerate().for_each(|(class, list)| list.room.set(room_for(class)));
        work();
        for (class, list) in lists.iter().enumerate() {
            // SAFETY: the list has given the block up.
            std::iter::from_fn(|| list.pop()).for_each(|block| unsafe { pass_on(class, block) });
            list.room.set(0);
        }
    });
}

#[cfg(test)]
mod tests {
    use std::slice;

    use super::*;

    fn kept_bytes() -> usize {
        FREED.with(|lists| lists.iter().enumerate().map(|(class, list)| list.count() * layout_of(class).size()).sum())
    }

    #[test]
    fn a_size_has_the_least_class_that_holds_it_unless_that_would_waste_much() {
        for size in 1..=2 * LARGE_BUFFER {
            let class = class_for(Layout::from_size_align(size, 1).unwrap());
            assert!(class.is_some() || size > MAX_SMALL && size != SMALL_BUFFER && size != LARGE_BUFFER, "{size}");
            let Some(class) = class else { continue };
            assert!(
                class < CLASSES && (size..=size + ALIGN.max(size / 4)).contains(&layout_of(class).size()),
                "{size}"
            );
            assert!(class == 0 || layout_of(class - 1).size() < size, "{size}");
        }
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
            assert!((5 << 19..3 << 20).contains(&kept_bytes()));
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
