//! Remembers which objects have had a chunk evicted or lost, since another owner may still have it.
//!
//! It is a Bloom filter in two generations. A false yes costs a question to the peers. An object is forgotten once as
//! many chunks as the zone holds have left after it.

use parking_lot::RwLock;

use super::slots::KeyHash;

const LEAST_CAPACITY: usize = 1 << 14;

/// Eight bits for each, of which three are set, err for about one key in twenty.
const KEYS_PER_WORD: usize = 8;

#[derive(Default)]
pub struct Departed(RwLock<Generations>);

#[derive(Default)]
struct Generations {
    young: Vec<u64>,
    old: Vec<u64>,
    added: usize,
}

impl Departed {
    /// `stored` is how many chunks the zone holds.
    pub fn add(&self, hash: KeyHash, stored: usize) {
        let Generations { young, old, added } = &mut *self.0.write();
        if *added >= young.len() * KEYS_PER_WORD {
            (*old, *added) = (std::mem::replace(young, vec![0; stored.max(LEAST_CAPACITY) / KEYS_PER_WORD]), 0);
        }
        let (word, bits) = place(hash, young.len());
        young[word] |= bits;
        *added += 1;
    }

    pub fn may_have(&self, hash: KeyHash) -> bool {
        let Generations { young, old, .. } = &*self.0.read();
        [young, old].into_iter().filter(|words| !words.is_empty()).any(|words| {
            let (word, bits) = place(hash, words.len());
            words[word] & bits == bits
        })
    }
}

fn place(hash: KeyHash, words: usize) -> (usize, u64) {
    let hash = hash.bits();
    ((hash >> 18) as usize % words, [0, 6, 12].iter().fold(0, |bits, shift| bits | 1 << (hash >> shift & 63)))
}
