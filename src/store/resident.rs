//! Keeps what is in use ready: objects open within the memory budget, and chunk files within the descriptors.
//!
//! Both are CLOCK caches, so a hit only sets a bit.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
};

use hashlink::LinkedHashMap;
use parking_lot::Mutex;

use super::{Chunk, Content, OpenObject};
use crate::budget::{Budget, Need, Reservation};

/// Each keeps its inode in the kernel's memory.
const MAX_OPEN_FILES: u64 = 16_384;

/// The process's limit on descriptors.
pub fn descriptors() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}

pub struct Residents {
    tier: Mutex<MemoryTier>,
    files: Mutex<VecDeque<Weak<Chunk>>>,
    max_files: usize,
    budget: Arc<Budget>,
}

#[derive(Default)]
struct MemoryTier {
    /// By their addresses.
    objects: LinkedHashMap<usize, (Arc<OpenObject>, Reservation)>,
    used: u64,
}

impl MemoryTier {
    fn remove(&mut self, address: usize) -> Option<Arc<OpenObject>> {
        let (object, reservation) = self.objects.remove(&address)?;
        object.is_cached.store(false, Relaxed);
        self.used -= reservation.bytes();
        Some(object)
    }

    /// The oldest that has not been used since its last turn.
    fn evict(&mut self) -> Option<Arc<OpenObject>> {
        // Bounded, so that constant hits cannot keep the hand turning.
        for _ in 0..self.objects.len() {
            let (&address, (oldest, _)) = self.objects.front()?;
            if !oldest.referenced.swap(false, Relaxed) {
                break;
            }
            self.objects.to_back(&address);
        }
        self.remove(*self.objects.front()?.0)
    }
}

impl Residents {
    pub fn new(budget: Arc<Budget>) -> Self {
        let max_files = (descriptors() / 4).min(MAX_OPEN_FILES) as usize;
        Self { tier: Mutex::default(), files: Mutex::default(), max_files, budget }
    }

    /// What the memory tier has reserved.
    pub fn used(&self) -> u64 {
        self.tier.lock().used
    }

    #[cfg(test)]
    pub fn clear(&self) {
        while self.tier.lock().evict().is_some() {}
    }

    pub fn note_use(&self, object: &Arc<OpenObject>) {
        match object.is_cached.load(Relaxed) {
            true if object.referenced.load(Relaxed) => {}
            true => object.referenced.store(true, Relaxed),
            false => self.keep(object),
        }
    }

    /// Charges an object at its present size, if it is kept.
    pub fn recharge(&self, object: &Arc<OpenObject>) {
        if object.is_cached.load(Relaxed) {
            self.keep(object);
        }
    }

    /// Keeps an object open, unless it is empty or transfers need the memory.
    pub fn keep(&self, object: &Arc<OpenObject>) {
        let limit = self.budget.limit() / 2;
        let cost = object.cost().filter(|&cost| cost <= limit);
        if cost.is_none() && !object.is_cached.load(Relaxed) {
            return;
        }
        // These are dropped after the lock, since that may close files.
        let mut evicted = smallvec::SmallVec::<[_; 4]>::new();
        let (mut tier, address) = (self.tier.lock(), Arc::as_ptr(object).addr());
        tier.remove(address);
        let Some(cost) = cost else { return };
        while tier.used + cost > limit
            && let Some(oldest) = tier.evict()
        {
            evicted.push(oldest);
        }
        if let Some(reservation) = self.budget.try_reserve(cost, Need::Spare) {
            object.is_cached.store(true, Relaxed);
            tier.used += cost;
            tier.objects.insert(address, (object.clone(), reservation));
        }
    }

    /// The file stays open until its turn comes, its chunk is deleted, or its object closes.
    pub fn keep_file(&self, chunk: &Arc<Chunk>, content: Content) -> Arc<Content> {
        let (content, mut closed) = (Arc::new(content), Vec::new());
        let mut files = self.files.lock();
        let mut chances = files.len();
        while files.len() >= self.max_files
            && let Some(oldest) = files.pop_front()
        {
            match oldest.upgrade() {
                Some(used) if chances > 0 && used.referenced.swap(false, Relaxed) => {
                    chances -= 1;
                    files.push_back(oldest);
                }
                unused => closed.push(unused.and_then(|unused| unused.content.lock().take())),
            }
        }
        let mut slot = chunk.content.lock();
        // Checked under the slot's lock: the writer marks a chunk before it empties the slot.
        if !chunk.is_removed() {
            closed.push(slot.replace(content.clone()));
            files.push_back(Arc::downgrade(chunk));
        }
        drop((slot, files));
        content
    }
}
