//! What is known of one origin, as plain rules over events and the time.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

/// Response times that make the mean.
const SAMPLES: usize = 10;

/// What a new origin must pass to be vetted. Checks count only where there is a path to probe.
const TRANSFERS_TO_VET: u32 = 10;
const CHECKS_TO_VET: u32 = 3;

/// An origin not reached for this long is no longer taken to be up.
const RECENTLY: Duration = Duration::from_secs(600);

/// Distinct objects that must fail in a row, so that one bad URL condemns nobody.
const FAILURES_TO_SUSPEND: usize = 3;
const BAD_REPLIES_TO_DISQUALIFY: usize = 5;
/// Distinct objects in all.
const LIES_TO_DISQUALIFY: usize = 3;

/// A suspension doubles each time it is repeated, between these.
const FIRST_SUSPENSION: Duration = Duration::from_secs(1);
const LONGEST_SUSPENSION: Duration = Duration::from_secs(60);
const DISQUALIFICATION: Duration = Duration::from_secs(600);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// A reply's head arrived after this long.
    Answered(Duration),
    /// No head came in this long. Without it, an origin that never answers would look fastest.
    TimedOut(Duration),
    /// A probe was answered after this long.
    Checked(Duration),
    Transferred,
    /// No connection could be made, or a probe failed.
    Unreachable,
    /// The request for the object with this hash failed or timed out.
    Failed {
        object: u64,
    },
    WrongBytes {
        object: u64,
    },
    /// A hash has proved its bytes wrong. Unlike a malformed reply, no later transfer makes up for that.
    Lied {
        object: u64,
    },
}

/// Best first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    Vetted,
    New,
    /// Probes have not reached it recently.
    Absent,
    Suspended,
    Disqualified,
}

impl Standing {
    pub fn name(self) -> &'static str {
        ["vetted", "new", "absent", "suspended", "disqualified"][self as usize]
    }

    pub fn is_eligible(self) -> bool {
        self <= Self::New
    }
}

#[derive(Default)]
pub struct Health {
    response_times: VecDeque<Duration>,
    transfers: u32,
    checks: u32,
    last_reached: Option<Instant>,
    failed_objects: Vec<u64>,
    failures_in_a_row: usize,
    wrong_objects: Vec<u64>,
    false_objects: Vec<u64>,
    distrusted_until: Option<Instant>,
    suspensions: u32,
    /// From a suspension, or a few failures of any objects, until a probe or a transfer succeeds.
    pub is_failing: bool,
    /// What went wrong last, for an operator.
    pub cause: Option<String>,
    suspended_until: Option<Instant>,
    disqualified_until: Option<Instant>,
}

impl Health {
    pub fn record(&mut self, event: Event, now: Instant) {
        match event {
            Event::Answered(took) => self.reached(took, now),
            Event::TimedOut(took) => self.sample(took),
            Event::Checked(took) => {
                self.reached(took, now);
                (self.checks, self.is_failing, self.failures_in_a_row) = (self.checks.saturating_add(1), false, 0);
            }
            Event::Transferred => {
                self.transfers = self.transfers.saturating_add(1);
                self.failed_objects.clear();
                self.wrong_objects.clear();
                self.failures_in_a_row = 0;
                (self.suspensions, self.suspended_until, self.is_failing) = (0, None, false);
            }
            Event::Unreachable => self.suspend(now),
            Event::Failed { object } => {
                self.failures_in_a_row += 1;
                self.is_failing |= self.failures_in_a_row >= FAILURES_TO_SUSPEND;
                if is_repeated(&mut self.failed_objects, object, FAILURES_TO_SUSPEND) {
                    self.suspend(now);
                }
            }
            Event::Lied { object } => {
                (self.transfers, self.distrusted_until) = (0, Some(now + DISQUALIFICATION));
                if is_repeated(&mut self.false_objects, object, LIES_TO_DISQUALIFY) {
                    self.disqualified_until = self.distrusted_until;
                }
            }
            Event::WrongBytes { object } => {
                if is_repeated(&mut self.wrong_objects, object, BAD_REPLIES_TO_DISQUALIFY) {
                    (self.transfers, self.disqualified_until) = (0, Some(now + DISQUALIFICATION));
                }
            }
        }
    }

    fn reached(&mut self, took: Duration, now: Instant) {
        self.sample(took);
        self.last_reached = Some(now);
    }

    fn sample(&mut self, took: Duration) {
        if self.response_times.len() == SAMPLES {
            self.response_times.pop_front();
        }
        self.response_times.push_back(took);
    }

    fn suspend(&mut self, now: Instant) {
        // The requests that were in flight together fail together, and count once.
        if self.suspended_until.is_none_or(|until| until <= now) {
            let period = FIRST_SUSPENSION.saturating_mul(1 << self.suspensions.min(16)).min(LONGEST_SUSPENSION);
            (self.suspensions, self.is_failing) = (self.suspensions + 1, true);
            self.suspended_until = Some(now + period);
        }
    }

    pub fn standing(&self, probed: bool, now: Instant) -> Standing {
        let recent = self.last_reached.is_some_and(|reached| now.duration_since(reached) < RECENTLY);
        let proven = self.transfers >= TRANSFERS_TO_VET && (!probed || self.checks >= CHECKS_TO_VET);
        if self.disqualified_until.is_some_and(|until| until > now) {
            Standing::Disqualified
        } else if self.suspended_until.max(self.distrusted_until).is_some_and(|until| until > now) {
            Standing::Suspended
        } else if probed && !recent {
            Standing::Absent
        } else if proven && recent && self.suspensions == 0 {
            Standing::Vetted
        } else {
            // Without probes, only a share of the fetches can show that it is there.
            Standing::New
        }
    }

    /// The mean of the last response times: zero if there are none, so that it gets tried.
    pub fn mean_response_time(&self) -> Duration {
        let total: Duration = self.response_times.iter().sum();
        total / self.response_times.len().max(1) as u32
    }
}

fn is_repeated(objects: &mut Vec<u64>, object: u64, times: usize) -> bool {
    if objects.len() < times && !objects.contains(&object) {
        objects.push(object);
    }
    objects.len() == times
}

#[cfg(test)]
mod tests {
    use super::*;

    const QUICKLY: Duration = Duration::from_millis(5);

    fn after(events: impl IntoIterator<Item = Event>, now: Instant) -> Health {
        let mut health = Health::default();
        events.into_iter().for_each(|event| health.record(event, now));
        health
    }

    fn transfers(count: usize) -> Vec<Event> {
        [Event::Answered(QUICKLY), Event::Transferred].repeat(count)
    }

    #[test]
    fn transfers_and_checks_vet_a_new_origin() {
        let now = Instant::now();
        assert_eq!(after(transfers(9), now).standing(false, now), Standing::New);
        let mut health = after(transfers(10), now);
        assert_eq!((health.standing(false, now), health.standing(true, now)), (Standing::Vetted, Standing::New));
        (0..3).for_each(|_| health.record(Event::Checked(QUICKLY), now));
        assert_eq!(health.standing(true, now), Standing::Vetted);
        assert_eq!(health.standing(true, now + RECENTLY), Standing::Absent);
    }

    #[test]
    fn one_bad_url_does_not_suspend_but_three_do() {
        let now = Instant::now();
        assert_eq!(after([Event::Failed { object: 1 }; 50], now).standing(false, now), Standing::New);
        assert_eq!(
            after([1, 2, 3].map(|object| Event::Failed { object }), now).standing(false, now),
            Standing::Suspended
        );
    }

    #[test]
    fn suspensions_back_off_up_to_a_minute() {
        let (mut health, mut now) = (Health::default(), Instant::now());
        for seconds in [1, 2, 4, 8, 16, 32, 60, 60] {
            health.record(Event::Unreachable, now);
            health.record(Event::Unreachable, now);
            now += Duration::from_secs(seconds);
            assert_eq!(health.standing(false, now - QUICKLY), Standing::Suspended);
            assert_eq!(health.standing(false, now), Standing::New);
        }
    }

    #[test]
    fn repeated_wrong_bytes_disqualify() {
        let now = Instant::now();
        let lies = |count| (0..count).map(|object| Event::WrongBytes { object });
        assert_eq!(after(lies(4), now).standing(false, now), Standing::New);
        assert_eq!(after(lies(5), now).standing(false, now), Standing::Disqualified);
    }

    #[test]
    fn the_response_time_is_the_mean_of_the_last_ten() {
        let times = (1..=20).map(|ms| Event::Answered(Duration::from_millis(ms)));
        assert_eq!(after(times, Instant::now()).mean_response_time(), Duration::from_micros(15_500));
    }
}
