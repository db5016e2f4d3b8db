//! Remembers about the last so many chunks that were evicted, in two bytes each.
//!
//! Each falls into one of many short queues. One in four thousand strangers is taken for a ghost.

const QUEUE_LEN: usize = 16;

#[derive(Default)]
pub struct Ghosts(Vec<[u16; QUEUE_LEN]>);

impl Ghosts {
    pub fn add(&mut self, hash: u64, limit: usize) {
        let wanted = limit.div_ceil(QUEUE_LEN).max(1);
        // Resizing forgets everything, so it waits until the zone has changed much.
        if !(wanted * 2 / 3..=wanted * 3 / 2).contains(&self.0.len()) || self.0.is_empty() {
            self.0 = vec![[0; QUEUE_LEN]; wanted];
        }
        if let Some((queue, mark)) = self.place(hash) {
            queue.rotate_right(1);
            queue[0] = mark;
        }
    }

    /// Returns whether it was there.
    pub fn remove(&mut self, hash: u64) -> bool {
        let found = self.place(hash).and_then(|(queue, mark)| queue.iter_mut().find(|ghost| **ghost == mark));
        found.map(std::mem::take).is_some()
    }

    fn place(&mut self, hash: u64) -> Option<(&mut [u16; QUEUE_LEN], u16)> {
        let at = ((hash >> 16) as usize).checked_rem(self.0.len())?;
        Some((&mut self.0[at], (hash as u16).max(1)))
    }
}
