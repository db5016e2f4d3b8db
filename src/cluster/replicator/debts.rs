//! What this node owes each owner, and when to try it next, as plain rules over events and the time.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use tokio::time::Instant;

use crate::peer::PeerKey;

/// One worker's debts to one owner. Beyond this they are not listed, and a sweep finds them once it has caught up.
const MAX_DEBTS: usize = 16_384;
const AT_ONCE: usize = 16;

/// Small copies that follow others this closely wait and go together, unless they fill a batch sooner.
const BATCH_PAUSE: Duration = Duration::from_millis(50);
pub const BATCH_BYTES: usize = 256 << 10;

/// The pause after a failed PUT. It doubles while they keep failing.
const FIRST_BACKOFF: Duration = Duration::from_millis(100);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

/// A member in one of its epochs. A new epoch is reseeded, which settles what the last was owed.
pub type Creditor = (PeerKey, u64);

pub trait Debt {
    /// The room that it takes in a batch, if it may go in one.
    fn batched_len(&self) -> Option<usize>;
}

pub struct Debts<T>(BTreeMap<Creditor, Account<T>>);

struct Account<T> {
    singles: VecDeque<T>,
    small: VecDeque<T>,
    small_bytes: usize,
    next_batch: Option<Instant>,
    puts_in_flight: usize,
    debts_in_flight: usize,
    /// While PUTs fail: the last pause, and its end. Only one is then tried at a time.
    backoff: Option<(Duration, Instant)>,
    /// Whether a batch goes before the next single debt, so that neither kind starves the other.
    is_batch_turn: bool,
    has_overflowed: bool,
}

impl<T: Debt> Account<T> {
    fn len(&self) -> usize {
        self.singles.len() + self.small.len() + self.debts_in_flight
    }

    fn push(&mut self, debt: T) {
        self.small_bytes += debt.batched_len().unwrap_or(0);
        if debt.batched_len().is_some() { &mut self.small } else { &mut self.singles }.push_back(debt);
    }

    fn batch_due(&self, now: Instant) -> Option<Instant> {
        let pause = self.next_batch.filter(|_| self.small_bytes < BATCH_BYTES);
        (!self.small.is_empty()).then(|| pause.unwrap_or(now))
    }

    /// When a PUT may next be sent, unless one must end first.
    fn due(&self, now: Instant) -> Option<Instant> {
        let has_room = self.puts_in_flight < if self.backoff.is_some() { 1 } else { AT_ONCE };
        let due = if self.singles.is_empty() { self.batch_due(now)? } else { now };
        has_room.then(|| self.backoff.map_or(due, |(_, until)| due.max(until)))
    }

    fn take(&mut self, now: Instant) -> Vec<T> {
        let is_batch_due = self.batch_due(now).is_some_and(|due| due <= now);
        self.is_batch_turn = !self.is_batch_turn;
        if !is_batch_due || !self.is_batch_turn && !self.singles.is_empty() {
            return self.singles.pop_front().into_iter().collect();
        }
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(debt) = self.small.pop_front()
        {
            bytes += debt.batched_len().unwrap_or(0);
            batch.push(debt);
        }
        (self.small_bytes, self.next_batch) = (self.small_bytes - bytes, Some(now + BATCH_PAUSE));
        batch
    }
}

impl<T> Default for Debts<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T: Debt> Debts<T> {
    /// Returns whether that brings the next PUT forward.
    pub fn add(&mut self, creditor: Creditor, debt: T, now: Instant) -> bool {
        let account = self.0.entry(creditor).or_insert_with(|| Account {
            singles: VecDeque::new(),
            small: VecDeque::new(),
            small_bytes: 0,
            next_batch: None,
            puts_in_flight: 0,
            debts_in_flight: 0,
            backoff: None,
            is_batch_turn: false,
            has_overflowed: false,
        });
        let before = account.due(now);
        if account.len() < MAX_DEBTS {
            account.push(debt)
        } else {
            account.has_overflowed = true
        }
        account.due(now) != before
    }

    /// Whether a single debt that is added now will be paid at once.
    pub fn is_prompt(&self, creditor: Creditor) -> bool {
        let has_room = |account: &Account<T>| account.singles.len() + account.puts_in_flight < AT_ONCE;
        self.0.get(&creditor).is_none_or(|account| account.backoff.is_none() && has_room(account))
    }

    /// One debt, or a batch of small ones, to pay now. The outcome must be given to [`settle`](Self::settle).
    pub fn take_due(&mut self, now: Instant) -> Option<(Creditor, Vec<T>)> {
        let (&creditor, account) =
            self.0.iter_mut().find(|(_, account)| account.due(now).is_some_and(|due| due <= now))?;
        let debts = account.take(now);
        account.puts_in_flight += 1;
        account.debts_in_flight += debts.len();
        Some((creditor, debts))
    }

    /// When the next pause ends.
    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        self.0.values().filter_map(|account| account.due(now)).min()
    }

    /// Ends a PUT of `sent` debts. An unpaid one goes to the back, so that one that can never be paid holds up no other.
    pub fn settle(&mut self, creditor: Creditor, sent: usize, unpaid: Vec<T>, now: Instant) {
        let Some(account) = self.0.get_mut(&creditor) else { return };
        account.puts_in_flight = account.puts_in_flight.saturating_sub(1);
        account.debts_in_flight = account.debts_in_flight.saturating_sub(sent);
        account.backoff = match account.backoff {
            _ if unpaid.len() < sent => None,
            // Those that were sent together count as one failure.
            Some((pause, until)) if now < until => Some((pause, until)),
            earlier => {
                let pause = earlier.map_or(FIRST_BACKOFF, |(pause, _)| LONGEST_BACKOFF.min(pause * 2));
                Some((pause, now + pause))
            }
        };
        unpaid.into_iter().for_each(|debt| account.push(debt));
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

    pub fn has_overdue(&self) -> bool {
        self.0.values().any(|account| account.backoff.is_some() || account.has_overflowed)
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

    /// Numbers from 1000 up are small copies of that many bytes.
    impl Debt for usize {
        fn batched_len(&self) -> Option<usize> {
            (*self >= 1000).then_some(*self)
        }
    }

    #[test]
    fn a_lost_put_is_tried_again_by_itself_after_a_growing_pause() {
        let (mut debts, mut now) = (Debts::default(), Instant::now());
        debts.add(A, 7, now);
        for pause in [100, 200, 400, 800, 1600, 3200, 5000, 5000].map(Duration::from_millis) {
            assert_eq!(debts.take_due(now), Some((A, vec![7])));
            debts.settle(A, 1, vec![7], now);
            assert_eq!((debts.take_due(now), debts.next_due(now)), (None, Some(now + pause)));
            now += pause;
        }
        debts.take_due(now);
        debts.settle(A, 1, vec![], now);
        assert_eq!((debts.len(), debts.owed_a_sweep()), (0, vec![]));
    }

    #[test]
    fn a_failing_owner_gets_one_put_at_a_time_and_holds_up_no_other() {
        let (mut debts, now) = (Debts::default(), Instant::now());
        (0..3).for_each(|debt| _ = debts.add(A, debt, now));
        debts.take_due(now);
        debts.settle(A, 1, vec![0], now);
        debts.add(B, 9, now);
        let later = now + FIRST_BACKOFF;
        let taken = [now, now, later, later].map(|at| debts.take_due(at));
        assert_eq!(taken, [Some((B, vec![9])), None, Some((A, vec![1])), None]);
    }

    #[test]
    fn a_debt_is_prompt_only_while_a_put_is_free_for_it_and_none_fails() {
        let (mut debts, now) = (Debts::default(), Instant::now());
        for debt in 0..AT_ONCE {
            assert!(debts.is_prompt(A));
            debts.add(A, debt, now);
        }
        debts.take_due(now);
        assert_eq!([A, B].map(|to| debts.is_prompt(to)), [false, true]);
        debts.settle(A, 1, vec![], now);
        assert!(debts.is_prompt(A));
        debts.take_due(now);
        debts.settle(A, 1, vec![1], now);
        assert!(!debts.is_prompt(A));
    }

    #[test]
    fn a_lone_small_copy_goes_at_once_and_those_that_follow_go_together() {
        let (mut debts, now) = (Debts::default(), Instant::now());
        debts.add(A, 1000, now);
        assert_eq!(debts.take_due(now), Some((A, vec![1000])));
        assert_eq!([1001, 1002].map(|debt| debts.add(A, debt, now)), [true, false]);
        assert_eq!((debts.take_due(now), debts.next_due(now)), (None, Some(now + BATCH_PAUSE)));
        assert!(debts.add(A, BATCH_BYTES, now));
        assert_eq!(debts.take_due(now), Some((A, vec![1001, 1002, BATCH_BYTES])));
    }

    #[test]
    fn an_overflow_is_swept_once_the_list_has_been_paid() {
        let (mut debts, now) = (Debts::default(), Instant::now());
        (0..=MAX_DEBTS).for_each(|_| _ = debts.add(A, 0, now));
        assert_eq!((debts.len(), debts.owed_a_sweep()), (MAX_DEBTS, vec![]));
        while debts.take_due(now).is_some() {
            debts.settle(A, 1, vec![], now);
        }
        assert_eq!(debts.owed_a_sweep(), [A]);
    }
}
