//! What tells a chunk's bytes from damaged ones, and from those of any other place in their object.

use blake3::hazmat::HasherExt;
use bytes::Bytes;
use twox_hash::XxHash3_128;

use super::{ChunkSize, ObjectMeta, Verification};

/// The weaker comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Algorithm {
    /// The 128-bit hash, seeded with the chunk's offset. It finds damage at a fraction of BLAKE3's cost.
    Xxh3,
    /// The chunk's subtree value, or the plain hash if it is the object's only chunk.
    ///
    /// Subtree values merge into the object's hash without the bytes being read again. Format 1 and protocol 1 know no other.
    Blake3,
}

/// An XXH3 is followed by sixteen zeros, which tell it from a BLAKE3.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checksum(pub [u8; 32]);

impl Checksum {
    pub fn algorithm(&self) -> Algorithm {
        if self.0.ends_with(&[0; 16]) { Algorithm::Xxh3 } else { Algorithm::Blake3 }
    }

    /// Whether a peer's `pieces` are what it says they are, by an algorithm that is strong enough for the object.
    pub fn vouches_for(&self, pieces: &[Bytes], size: ChunkSize, index: u32, meta: &ObjectMeta) -> bool {
        self.algorithm().max(Algorithm::needed_by(meta)).sum(pieces, size, index, meta.length) == *self
    }
}

impl Algorithm {
    pub fn needed_by(meta: &ObjectMeta) -> Self {
        if meta.verification == Verification::NotRequired { Self::Xxh3 } else { Self::Blake3 }
    }

    /// The checksum of chunk `index`, which `pieces` must not overrun.
    pub fn sum(self, pieces: &[Bytes], size: ChunkSize, index: u32, object_length: Option<u64>) -> Checksum {
        let is_only_chunk = index == 0 && object_length.is_some_and(|length| length <= size.bytes());
        Checksum(match self {
            Self::Xxh3 => xxh3(pieces, size.start(index)),
            Self::Blake3 => blake3(pieces, size.start(index), is_only_chunk),
        })
    }
}

fn xxh3(pieces: &[Bytes], offset: u64) -> [u8; 32] {
    let hash = if let [only] = pieces {
        XxHash3_128::oneshot_with_seed(offset, only)
    } else {
        let mut hasher = XxHash3_128::with_seed(offset);
        pieces.iter().for_each(|piece| hasher.write(piece));
        hasher.finish_128()
    };
    let mut padded = [0; 32];
    padded[..16].copy_from_slice(&hash.to_be_bytes());
    padded
}

fn blake3(pieces: &[Bytes], offset: u64, is_root: bool) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new();
    hasher.set_input_offset(offset);
    if let [only] = pieces {
        hasher.update(only);
    } else {
        update_aligned(&mut hasher, pieces);
    }
    match hasher.count() {
        _ if is_root => hasher.finalize().into(),
        0 => [0; 32],
        _ => hasher.finalize_non_root(),
    }
}

/// BLAKE3 is several times slower on bytes that do not fill its vector lanes, so the ends of pieces are joined.
fn update_aligned(hasher: &mut blake3::Hasher, pieces: &[Bytes]) {
    const LANES: usize = 16 * blake3::CHUNK_LEN;
    let mut joined = Vec::with_capacity(LANES);
    for piece in pieces {
        let (front, rest) = piece.split_at(((LANES - joined.len()) % LANES).min(piece.len()));
        joined.extend_from_slice(front);
        if joined.len() == LANES {
            hasher.update(&joined);
            joined.clear();
        }
        let (aligned, end) = rest.split_at(rest.len() / LANES * LANES);
        hasher.update(aligned);
        joined.extend_from_slice(end);
    }
    hasher.update(&joined);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn size() -> ChunkSize {
        ChunkSize::new(1 << 20).unwrap()
    }

    /// They are on disk and on the wire. The XXH3 values are the reference library's.
    #[test]
    fn checksums_are_the_specified_ones_and_say_which_they_are() {
        let sum =
            |algorithm: Algorithm, index, length| algorithm.sum(&["hello world".into()], size(), index, Some(length));
        assert_eq!(sum(Algorithm::Blake3, 0, 11).0, *blake3::hash(b"hello world").as_bytes());
        for (index, expected) in [(0, "df8d09e93f874900a99b8775cc15b6c7"), (3, "57bf76b0e098df4a66e468bad0aa2049")] {
            let length = size().start(index) + 11;
            assert_eq!(hex::encode(sum(Algorithm::Xxh3, index, length).0), format!("{expected:0<64}"));
            for algorithm in [Algorithm::Xxh3, Algorithm::Blake3] {
                assert_eq!(sum(algorithm, index, length).algorithm(), algorithm);
            }
        }
    }

    #[test]
    fn a_peer_must_give_the_right_checksum_and_blake3_for_an_object_that_has_a_hash() {
        let plain = ObjectMeta::sample("/", 5);
        let hashed = ObjectMeta { verification: Verification::Pending(Box::new([1; 32])), ..plain.clone() };
        for (algorithm, bytes, expected) in [
            (Algorithm::Xxh3, "right", [true, false]),
            (Algorithm::Blake3, "right", [true, true]),
            (Algorithm::Xxh3, "wrong", [false, false]),
            (Algorithm::Blake3, "wrong", [false, false]),
        ] {
            let offered = algorithm.sum(&["right".into()], size(), 0, Some(5));
            assert_eq!([&plain, &hashed].map(|meta| offered.vouches_for(&[bytes.into()], size(), 0, meta)), expected);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded(256))]
        #[test]
        fn a_checksum_does_not_depend_on_how_the_bytes_came(
            lens in prop::collection::vec(prop_oneof![0..300usize, 0..40_000usize], 0..8), index in 0..3u32,
        ) {
            let pieces: Vec<Bytes> = lens.iter().map(|&len| (0..len).map(|at| (at % 251) as u8).collect()).collect();
            let whole = Bytes::from(pieces.concat());
            let alone = Algorithm::Blake3.sum(&pieces, size(), 0, Some(whole.len() as u64));
            prop_assert_eq!(alone.0, *blake3::hash(&whole).as_bytes());
            let length = Some(size().start(index) + whole.len() as u64);
            for algorithm in [Algorithm::Xxh3, Algorithm::Blake3] {
                let expected = algorithm.sum(std::slice::from_ref(&whole), size(), index, length);
                prop_assert_eq!(algorithm.sum(&pieces, size(), index, length), expected);
            }
        }
    }
}
