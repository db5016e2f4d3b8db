//! Drops requests whose sequence a connection has already seen.

use std::collections::VecDeque;

/// Well above the streams that may be open at once, which is how far requests can be reordered.
const WINDOW_WORDS: u64 = 1024;

#[derive(Default)]
pub struct ReplayWindow {
    /// One bit for each sequence, from `64 * first_word` on.
    words: VecDeque<u64>,
    first_word: u64,
}

impl ReplayWindow {
    /// True once for each sequence, and never for one that has fallen behind the window.
    pub fn admit(&mut self, sequence: u64) -> bool {
        let (word, bit) = (sequence / 64, 1 << (sequence % 64));
        let first_word = self.first_word.max(word.saturating_sub(WINDOW_WORDS - 1));
        self.words.drain(..(first_word - self.first_word).min(self.words.len() as u64) as usize);
        self.first_word = first_word;

        let Some(at) = word.checked_sub(first_word).map(|at| at as usize) else { return false };
        if at >= self.words.len() {
            self.words.resize(at + 1, 0);
        }
        let is_new = self.words[at] & bit == 0;
        self.words[at] |= bit;
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sequence_is_admitted_once_in_any_order() {
        let mut window = ReplayWindow::default();
        let verdicts = [5, 3, 5, 60_000, 4, 3, 200_000, 6, 199_999, u64::MAX, u64::MAX].map(|n| window.admit(n));
        assert_eq!(verdicts, [true, true, false, true, true, false, true, false, true, true, false]);
    }
}
