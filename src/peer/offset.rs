//! How far a peer's clock is from this node's, and its dates by this node's clock.
//!
//! One reading cannot tell a slow clock from a slow message. It proves only that the peer's clock
//! showed that time no later than the message was read, and no earlier than the request that it
//! answers was sent. So a link keeps bounds, which a delay can fail to narrow but cannot make false.

use tokio::time::Instant;

use crate::object::Freshness;

/// Two clocks are taken to drift apart by at most one part in this many.
const DRIFT: u128 = 5000;

/// Bounds on the peer's clock minus this node's, in microseconds. They are wide enough for any reading.
#[derive(Clone, Copy, Default)]
pub struct ClockOffset {
    lo: Option<i128>,
    hi: Option<i128>,
    learnt: Option<Instant>,
}

impl ClockOffset {
    /// The peer's clock showed `theirs_ms` before this node's showed `read_ms`. `most_ms` is an upper bound, if any.
    pub fn learn(&mut self, theirs_ms: u64, read_ms: u64, most_ms: Option<i128>) {
        // Each reading is rounded down to a millisecond.
        let lo = (i128::from(theirs_ms) - i128::from(read_ms) - 1) * 1000;
        let hi = most_ms.map(|most| (most + 1) * 1000).filter(|&hi| hi >= lo);
        let known = self.now();
        let narrowed = (known.lo.max(Some(lo)), known.hi.into_iter().chain(hi).min());
        (self.lo, self.hi) = match narrowed {
            // A clock has been set, so what was known is void.
            (Some(least), Some(most)) if least > most => (Some(lo), hi),
            narrowed => narrowed,
        };
        self.learnt = Some(Instant::now());
    }

    pub fn is_measured(&self) -> bool {
        self.hi.is_some()
    }

    /// The lower bound, which is an upper bound from the peer's side.
    pub fn least_ms(&self) -> Option<i64> {
        self.now().lo?.div_euclid(1000).try_into().ok()
    }

    /// Changes dates only if the clocks are proved to differ, so copies on nodes that agree have equal dates.
    ///
    /// The request then gets the earliest date that it can have had, and its answer the latest.
    pub fn convert(&self, freshness: &mut Freshness) {
        let Self { lo: Some(lo), hi, .. } = self.now() else { return };
        if lo <= 0 && hi.is_none_or(|hi| hi >= 0) {
            return;
        }
        let (lo_ms, hi_ms) = (lo.div_euclid(1000), (hi.unwrap_or(lo) + 999).div_euclid(1000));
        freshness.requested_ms = (i128::from(freshness.requested_ms) - hi_ms).clamp(0, u64::MAX.into()) as u64;
        freshness.latency_ms = freshness.latency_ms.saturating_add((hi_ms - lo_ms).try_into().unwrap_or(u32::MAX));
    }

    /// The bounds, widened by the drift that there may have been since they were learnt.
    fn now(&self) -> Self {
        let drift = self.learnt.map_or(0, |learnt| learnt.elapsed().as_micros().div_ceil(DRIFT)) as i128;
        Self { lo: self.lo.map(|lo| lo - drift), hi: self.hi.map(|hi| hi + drift), learnt: self.learnt }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    const NOW: u64 = 1_700_000_000_000;

    /// A round trip that begins at `NOW`, to a peer whose clock is `ahead`. All are milliseconds.
    fn round_trip(offset: &mut ClockOffset, ahead: i64, there: u64, back: u64) {
        let theirs = (NOW + there).strict_add_signed(ahead);
        offset.learn(theirs, NOW + there + back, Some(i128::from(theirs) - i128::from(NOW)));
    }

    /// The dates, counted from `NOW`, that this node gives to a request that such a peer made at `NOW`.
    fn dates(offset: &ClockOffset, ahead: i64) -> [i64; 2] {
        let mut freshness = Freshness { requested_ms: NOW.strict_add_signed(ahead), ..Freshness::default() };
        offset.convert(&mut freshness);
        [freshness.requested_ms, freshness.answered_ms()].map(|date| date as i64 - NOW as i64)
    }

    #[tokio::test(start_paused = true)]
    async fn a_late_message_is_not_taken_for_a_slow_clock() {
        let mut offset = ClockOffset::default();
        offset.learn(NOW, NOW + 3000, None);
        assert_eq!((dates(&offset, 0), offset.is_measured()), ([0, 0], false));
        for (there, back) in [(3000, 1), (1, 3000), (0, 0)] {
            round_trip(&mut offset, 0, there, back);
            offset.learn(NOW, NOW + 3000, None);
            assert_eq!((dates(&offset, 0), offset.is_measured()), ([0, 0], true));
        }
    }

    #[tokio::test(start_paused = true)]
    async fn with_another_clock_the_true_date_lies_between_the_converted_ones_whatever_the_delays() {
        for ahead in [-3_600_000, -10_000, 10_000, 3_600_000] {
            let mut offset = ClockOffset::default();
            for (there, back, expected) in [(5000, 4000, [-5001, 4001]), (2, 7000, [-3, 4001]), (6000, 3, [-3, 4])] {
                round_trip(&mut offset, ahead, there, back);
                assert_eq!(dates(&offset, ahead), expected);
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_date_from_the_future_is_brought_back_without_a_round_trip() {
        let mut offset = ClockOffset::default();
        offset.learn(NOW + 60_000, NOW + 5, None);
        assert_eq!(dates(&offset, 60_000), [6, 6]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_clock_that_is_set_is_learnt_again() {
        let mut offset = ClockOffset::default();
        for ahead in [-60_000, 60_000, -5000] {
            round_trip(&mut offset, ahead, 1, 1);
            assert_eq!(dates(&offset, ahead), [-2, 2]);
        }
        offset.learn(NOW, NOW + 1, None);
        assert_eq!((dates(&offset, 0), offset.is_measured()), ([0, 0], false));
    }

    #[tokio::test(start_paused = true)]
    async fn bounds_widen_as_clocks_may_drift() {
        let mut offset = ClockOffset::default();
        round_trip(&mut offset, -60_000, 1, 1);
        tokio::time::advance(Duration::from_secs(500)).await;
        assert_eq!(dates(&offset, -60_000), [-102, 102]);
    }

    #[tokio::test(start_paused = true)]
    async fn absurd_readings_saturate() {
        for (theirs, most, requested_ms, expected) in
            [(u64::MAX, u64::MAX.into(), 5, 0), (0, -1000, u64::MAX, u64::MAX)]
        {
            let mut offset = ClockOffset::default();
            offset.learn(theirs, NOW, Some(most));
            let mut freshness = Freshness { requested_ms, ..Freshness::default() };
            offset.convert(&mut freshness);
            assert_eq!((freshness.requested_ms, freshness.latency_ms), (expected, u32::MAX));
        }
    }
}
