//! What this node owes each owner, and when to try it next, as plain rules over events and the time.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use crate::peer::PeerKey;

/// Debts to one owner. Beyond this they are not listed, and a sweep finds them once it has caught up.
const MAX_DEBTS: usize = 16_384;
const AT_ONCE: usize = 16;

/// The pause after a failed PUT. It doubles while they keep failing.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// A member in one of its epochs. A new epoch is reseeded, which settles what the last was owed.
pub type Creditor = (PeerKey, u64);

pub struct Debts<T>(BTreeMap<Creditor, Account<T>>);

struct Account<T> {
    queue: VecDeque<T>,
    in_flight: usize,
    /// While PUTs fail: the last pause, and its end. Only one is then tried at a time.
    backoff: Option<(Duration, Instant)>,
    has_overflowed: bool,
}

impl<T> Account<T> {
    fn len(&self) -> usize {
        self.queue.len() + self.in_flight
    }

    fn has_room_in_flight(&self) -> bool {
        !self.queue.is_empty() && self.in_flight < if self.backoff.is_some() { 1 } else { AT_ONCE }
    }
}

impl<T> Default for Debts<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> Debts<T> {
    pub fn add(&mut self, creditor: Creditor, debt: T) {
        let new = || Account { queue: VecDeque::new(), in_flight: 0, backoff: None, has_overflowed: false };
        let account = self.0.entry(creditor).or_insert_with(new);
        if account.len() < MAX_DEBTS { account.queue.push_back(debt) } else { account.has_overflowed = true }
    }

    /// A debt to pay now. Its outcome must be given to [`settle`](Self::settle).
    pub fn take_due(&mut self, now: Instant) -> Option<(Creditor, T)> {
        let is_due = |account: &Account<T>| account.has_room_in_flight() && account.backoff.is_none_or(|b| b.1 <= now);
        let (&creditor, account) = self.0.iter_mut().find(|(_, account)| is_due(account))?;
        account.in_flight += 1;
        Some((creditor, account.queue.pop_front()?))
    }

    /// When the next pause ends.
    pub fn next_due(&self) -> Option<Instant> {
        let waiting = self.0.values().filter(|account| account.has_room_in_flight());
        waiting.filter_map(|account| Some(account.backoff?.1)).min()
    }

    /// An unpaid debt goes to the back, so that one that can never be paid holds up no other.
    pub fn settle(&mut self, creditor: Creditor, unpaid: Option<T>, now: Instant) {
        let Some(account) = self.0.get_mut(&creditor) else { return };
        account.in_flight = account.in_flight.saturating_sub(1);
        account.backoff = match (&unpaid, account.backoff) {
            (None, _) => None,
            // Those that were sent together count as one failure.
            (Some(_), Some((pause, until))) if now < until => Some((pause, until)),
            (Some(_), earlier) => {
                let pause = earlier.map_or(FIRST_BACKOFF, |(pause, _)| LONGEST_BACKOFF.min(pause * 2));
                Some((pause, now + pause))
            }
        };
        account.queue.extend(unpaid);
    }

    /// Writes off what is owed to those that are gone.
    pub fn retain(&mut self, mut is_present: impl FnMut(Creditor) -> bool) {
        self.0.retain(|&creditor, _| is_present(creditor));
    }

    /// Those whose list overflowed, and who have taken all that was on it.
    pub fn owed_a_sweep(&self) -> Vec<Creditor> {
        self.0.iter().filter(|(_, account)| account.has_overflowed && account.len() == 0).map(|(&to, _)| to).collect()
    }

    pub fn begin_sweep(&mut self, creditor: Creditor) {
        self.0.entry(creditor).and_modify(|account| account.has_overflowed = false);
    }

    pub fn has_overflowed(&self) -> bool {
        self.0.values().any(|account| account.has_overflowed)
    }

    pub fn is_failing(&self, creditor: Creditor) -> bool {
        self.0.get(&creditor).is_some_and(|account| account.backoff.is_some())
    }

    pub fn len(&self) -> usize {
        self.0.values().map(Account::len).sum()
    }

    /// Whether anything is owed to an owner that is taking what it is sent.
    pub fn is_paying(&self) -> bool {
        self.0.values().any(|account| account.len() > 0 && account.backoff.is_none())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Creditor = (PeerKey([1; 20]), 1);
    const B: Creditor = (PeerKey([2; 20]), 1);

    #[test]
    fn a_lost_put_is_tried_again_by_itself_after_a_growing_pause() {
        let (mut debts, mut now) = (Debts::default(), Instant::now());
        debts.add(A, "lost");
        for pause in [100, 200, 400, 800, 1600, 3200, 5000, 5000].map(Duration::from_millis) {
            assert_eq!(debts.take_due(now), Some((A, "lost")));
            debts.settle(A, Some("lost"), now);
            assert_eq!((debts.take_due(now), debts.next_due()), (None, Some(now + pause)));
            now += pause;
        }
        debts.take_due(now);
        debts.settle(A, None, now);
        assert_eq!((debts.len(), debts.owed_a_sweep()), (0, vec![]));
    }

    #[test]
    fn a_failing_owner_gets_one_put_at_a_time_and_holds_up_no_other() {
        let (mut debts, now) = (Debts::default(), Instant::now());
        (0..3).for_each(|debt| debts.add(A, debt));
        debts.take_due(now);
        debts.settle(A, Some(0), now);
        debts.add(B, 9);
        let later = now + FIRST_BACKOFF;
        assert_eq!([now, now, later, later].map(|at| debts.take_due(at)), [Some((B, 9)), None, Some((A, 1)), None]);
    }

    #[test]
    fn an_overflow_is_swept_once_the_list_has_been_paid() {
        let (mut debts, now) = (Debts::default(), Instant::now());
        (0..=MAX_DEBTS).for_each(|debt| debts.add(A, debt));
        assert_eq!((debts.len(), debts.owed_a_sweep()), (MAX_DEBTS, vec![]));
        while debts.take_due(now).is_some() {
            debts.settle(A, None, now);
        }
        assert_eq!(debts.owed_a_sweep(), [A]);
    }
}
