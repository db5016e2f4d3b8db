//! Objects whose bytes did not match their hash: whom to ask next, when to rest, and who lied.
//!
//! Nobody is blamed until an attempt matches. An uploader can publish a wrong hash, and must not be
//! able to have honest storage nodes disqualified with it.

use std::time::Duration;

use hashlink::LinkedHashMap;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    fill::Provenance,
    object::{Failure, FailureKind},
    upstream::origins::OriginId,
};

/// Beyond this many, the oldest dispute is forgotten.
const MAX_DISPUTES: usize = 4096;
const MAX_CLAIMS: usize = 32;
/// Attempts that may fail in a row before a rest, even if some nodes have not been tried alone.
const ATTEMPTS_PER_ROUND: u32 = 12;
/// A rest doubles each time, between these.
const FIRST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Disputes(Mutex<LinkedHashMap<u64, Dispute>>);

struct Dispute {
    record: Record,
    claims: Vec<Claim>,
    mismatch: Failure,
    attempts_since_rest: u32,
    rests: u32,
    resting_until: Option<Instant>,
}

/// What the next fetch must know.
#[derive(Clone, Default)]
pub struct Record {
    pub attempts: u32,
    /// Each of these sent all of a wrong object, and is not asked again before a rest.
    pub refuted: Vec<OriginId>,
    /// Each of these sent a part of one, and is asked after the others.
    pub suspects: Vec<OriginId>,
}

/// What one origin said that some chunks were.
struct Claim {
    origin: OriginId,
    chunks: Vec<u32>,
    digest: blake3::Hash,
}

impl Disputes {
    /// Fails while the object rests.
    pub fn record(&self, id: u64) -> Result<Record, Failure> {
        let disputes = self.0.lock();
        match disputes.get(&id) {
            Some(dispute) if dispute.resting_until.is_some_and(|until| until > Instant::now()) => {
                Err(dispute.failure())
            }
            dispute => Ok(dispute.map(|dispute| dispute.record.clone()).unwrap_or_default()),
        }
    }

    pub fn refute(&self, id: u64, mismatch: Failure, chunks: &[Provenance]) {
        let mut disputes = self.0.lock();
        let dispute = disputes.entry(id).or_insert_with(|| Dispute {
            record: Record::default(),
            claims: Vec::new(),
            mismatch: mismatch.clone(),
            attempts_since_rest: 0,
            rests: 0,
            resting_until: None,
        });
        dispute.mismatch = mismatch;
        dispute.note(chunks);
        if disputes.len() > MAX_DISPUTES {
            disputes.pop_front();
        }
    }

    /// Begins a rest, if the object is disputed, since no storage node is left to ask.
    pub fn give_up(&self, id: u64) -> Option<Failure> {
        let mut disputes = self.0.lock();
        let dispute = disputes.get_mut(&id).filter(|dispute| dispute.attempts_since_rest > 0)?;
        dispute.rest();
        Some(dispute.failure())
    }

    /// Ends a dispute with the true chunks, and returns those who claimed others.
    pub fn settle(&self, id: u64, truth: &[Provenance]) -> Vec<OriginId> {
        let claims = self.0.lock().remove(&id).map(|dispute| dispute.claims).unwrap_or_default();
        let false_claims = claims.iter().filter(|claim| claim.digest != digest(&claim.chunks, truth));
        let mut liars = Vec::new();
        false_claims.for_each(|claim| add(&mut liars, claim.origin));
        liars
    }
}

impl Dispute {
    fn note(&mut self, chunks: &[Provenance]) {
        let mut involved = Vec::new();
        chunks.iter().flat_map(|chunk| &chunk.origins).for_each(|&origin| add(&mut involved, origin));
        for origin in involved {
            let own: Vec<_> =
                (0..).zip(chunks).filter(|(_, chunk)| *chunk.origins == [origin]).map(|at| at.0).collect();
            add(if own.len() == chunks.len() { &mut self.record.refuted } else { &mut self.record.suspects }, origin);
            if self.claims.len() < MAX_CLAIMS {
                self.claims.push(Claim { origin, digest: digest(&own, chunks), chunks: own });
            }
        }
        self.record.attempts += 1;
        self.attempts_since_rest += 1;
        if self.attempts_since_rest >= ATTEMPTS_PER_ROUND {
            self.rest();
        }
    }

    fn rest(&mut self) {
        self.resting_until =
            Some(Instant::now() + FIRST_REST.saturating_mul(1 << self.rests.min(16)).min(LONGEST_REST));
        (self.rests, self.attempts_since_rest) = (self.rests + 1, 0);
        self.record.suspects = std::mem::take(&mut self.record.refuted);
    }

    fn failure(&self) -> Failure {
        Failure::new(FailureKind::BadReply, format!("no storage node has sent the right bytes: {}", self.mismatch))
    }
}

fn digest(indexes: &[u32], chunks: &[Provenance]) -> blake3::Hash {
    let mut digest = blake3::Hasher::new();
    for chunk in indexes.iter().filter_map(|&index| chunks.get(index as usize)) {
        digest.update(&chunk.checksum.0);
    }
    digest.finalize()
}

fn add(set: &mut Vec<OriginId>, origin: OriginId) {
    if !set.contains(&origin) {
        set.push(origin);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rests_double_up_to_an_hour() {
        let disputes = Disputes::default();
        for seconds in [10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600] {
            disputes.refute(1, Failure::mismatch(&[1; 32], &[2; 32]), &[]);
            let before = Instant::now();
            assert!(disputes.give_up(1).is_some() && disputes.record(1).is_err());
            let began = disputes.0.lock()[&1].resting_until.unwrap() - Duration::from_secs(seconds);
            assert!((before..=Instant::now()).contains(&began), "the rest is not of {seconds} s");
        }
    }
}
