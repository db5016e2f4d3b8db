//! Distance on loopback: a delay for each round trip, and one rate that all connections share.
//! TCP's slow start and losses are not modelled.

use std::{
    fmt,
    io::{self, Write},
    thread,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

const PIECE: usize = 32 << 10;

/// A sender that oversleeps by up to this much makes up for it.
const SLACK: Duration = Duration::from_millis(4);

pub struct Link {
    round_trip: Duration,
    megabits: u32,
    free_at: Mutex<Instant>,
}

impl Link {
    pub fn new(round_trip: Duration, megabits: u32) -> Self {
        Self { round_trip, megabits, free_at: Mutex::new(Instant::now()) }
    }

    pub fn round_trip(&self) {
        thread::sleep(self.round_trip);
    }

    pub fn carry(&self, bytes: &[u8], mut to: impl Write) -> io::Result<()> {
        bytes.chunks(PIECE).try_for_each(|piece| {
            thread::sleep(self.book(piece.len()).saturating_duration_since(Instant::now()));
            to.write_all(piece)
        })
    }

    /// When `length` more bytes will have arrived.
    fn book(&self, length: usize) -> Instant {
        let mut free_at = self.free_at.lock();
        *free_at = (*free_at).max(Instant::now() - SLACK) + Duration::from_micros(8 * length as u64) / self.megabits;
        *free_at
    }
}

impl fmt::Display for Link {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        write!(formatter, "{:?} away at {} Mbit/s", self.round_trip, self.megabits)
    }
}
