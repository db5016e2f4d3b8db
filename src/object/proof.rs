//! Objects whose BLAKE3 hash is known beforehand: confirming it, and keeping it true afterwards.

use blake3::hazmat::{Mode, merge_subtrees_non_root, merge_subtrees_root};
use bytes::Bytes;

use super::{Checksum, Failure, FailureKind, ObjectMeta};

const MARK_LEN: usize = 8;
/// Says in a multihash that 32 bytes of BLAKE3 follow.
const MULTIHASH_PREFIX: [u8; 2] = [0x1e, 0x20];

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verification {
    NotRequired,
    /// The hash that the object should have.
    Pending(Box<[u8; 32]>),
    Verified(Box<Proof>),
}

/// A mark for each chunk of a verified object, so that one fetched again can be checked by itself.
///
/// It travels with every metadata. Marks can be a quarter of a checksum because no origin learns the key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Proof {
    pub key: [u8; 32],
    pub marks: Bytes,
}

impl Proof {
    /// The marks of more chunks would not fit a frame, so a longer object stays unverified.
    pub const MAX_CHUNKS: u32 = 100_000;

    pub fn chunks(&self) -> usize {
        self.marks.len() / MARK_LEN
    }

    fn mark(key: &[u8; 32], checksum: &Checksum) -> [u8; MARK_LEN] {
        blake3::keyed_hash(key, &checksum.0).as_bytes().as_chunks().0[0]
    }
}

impl ObjectMeta {
    /// The hash that has yet to be confirmed.
    pub fn awaited_hash(&self) -> Option<&[u8; 32]> {
        if let Verification::Pending(hash) = &self.verification { Some(hash) } else { None }
    }

    pub fn proof(&self) -> Option<&Proof> {
        if let Verification::Verified(proof) = &self.verification { Some(proof) } else { None }
    }

    /// False only if the object is verified and this is not its chunk.
    pub fn may_have_chunk(&self, index: u32, checksum: &Checksum) -> bool {
        self.proof().is_none_or(|Proof { key, marks }| {
            marks.as_chunks().0.get(index as usize) == Some(&Proof::mark(key, checksum))
        })
    }

    /// Takes the checksum of every chunk, in order. Gives the verified metadata, or the hash found instead.
    pub fn judge(&self, checksums: &[Checksum]) -> Result<Self, [u8; 32]> {
        let found = merged(checksums);
        if self.awaited_hash() != Some(&found) {
            return Err(found);
        }
        let mut meta = self.clone();
        if let (Ok(key), true) = (crate::tls::random(), checksums.len() <= Proof::MAX_CHUNKS as usize) {
            let marks = checksums.iter().flat_map(|checksum| Proof::mark(&key, checksum)).collect();
            meta.verification = Verification::Verified(Box::new(Proof { key, marks }));
            meta.freshness.requested_ms += 1;
        }
        Ok(meta)
    }
}

impl Failure {
    /// Opening the object again begins another attempt.
    pub fn mismatch(expected: &[u8; 32], found: &[u8; 32]) -> Self {
        let (expected, found) = (multihash(expected), multihash(found));
        Self::new(FailureKind::Changed, format!("the object's hash should be {expected}, but its bytes have {found}"))
    }
}

/// A hash in base58, as catalogues spell it.
pub fn multihash(hash: &[u8; 32]) -> String {
    bs58::encode([&MULTIHASH_PREFIX[..], hash].concat()).into_string()
}

pub fn from_multihash(text: &str) -> Option<[u8; 32]> {
    let mut bytes = [0; 34];
    // Decoding is quadratic, and the text is a stranger's.
    let len = bs58::decode(Some(text).filter(|text| text.len() < 64)?).onto(&mut bytes[..]).ok()?;
    bytes[..len].strip_prefix(&MULTIHASH_PREFIX)?.try_into().ok()
}

fn merged(checksums: &[Checksum]) -> [u8; 32] {
    fn halves(checksums: &[Checksum]) -> [[u8; 32]; 2] {
        let (left, right) = checksums.split_at(checksums.len().next_power_of_two() / 2);
        [left, right].map(|half| match half {
            [only] => only.0,
            _ => {
                let [left, right] = halves(half);
                merge_subtrees_non_root(&left, &right, Mode::Hash)
            }
        })
    }
    match checksums {
        [] => blake3::hash(b"").into(),
        [only] => only.0,
        _ => {
            let [left, right] = halves(checksums);
            merge_subtrees_root(&left, &right, Mode::Hash).into()
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::object::{Algorithm, ChunkSize};

    #[test]
    fn hashes_are_spelt_as_joystream_spells_them() {
        for (bytes, spelt) in [
            (&[][..], "gW9T5gSXhgQB5LaqmnJrLVVpHawhM7youzHnuY6HyGBDy3"),
            (b"hello world", "gWCA3wX5Rz16W3wimxKgbqsjNgmMSxohnXVDHnZY8dTVk7"),
            (&vec![0; 1 << 20], "gW2Yt7REe1H7N3935GxEhJUbKmTwaknD7vPpCeDL5WGpRu"),
        ] {
            let hash = blake3::hash(bytes).into();
            assert_eq!((&*multihash(&hash), from_multihash(spelt)), (spelt, Some(hash)));
        }
        for wrong in ["", "gW9T", "QmYwAPJzv5CZsnA625s3Xf2nemtYgPpHdWEz79ojWnPbdG", "0OIl", &"g".repeat(5000)] {
            assert_eq!(from_multihash(wrong), None);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(32))]

        #[test]
        fn checksums_verify_their_object_and_the_proof_tells_its_chunks_apart(length in 1..900_000u64) {
            let size = ChunkSize::new(64 << 10).unwrap();
            let object: Bytes = (0..length).map(|n| (n % 251) as u8).collect();
            let sum = |(index, chunk)| Algorithm::Blake3.sum(&[object.slice_ref(chunk)], size, index, Some(length));
            let mut checksums: Vec<_> = (0..).zip(object.chunks(64 << 10)).map(sum).collect();
            let verification = Verification::Pending(Box::new(blake3::hash(&object).into()));
            let meta = ObjectMeta { verification, ..ObjectMeta::sample("/", length) };

            let verified = meta.judge(&checksums).unwrap();
            assert!((0..).zip(&checksums).all(|(index, checksum)| verified.may_have_chunk(index, checksum)));
            assert!(!verified.may_have_chunk(checksums.len() as u32, &checksums[0]));
            checksums[0].0[0] ^= 1;
            assert!(!verified.may_have_chunk(0, &checksums[0]) && meta.judge(&checksums).is_err());
        }
    }
}
