//! The further connections to a peer, one for each worker that has work for it.
//!
//! The link on which two nodes have met is their trunk. It carries the PINGs, the first worker's transfers, and those
//! of any worker that has no lane.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::Duration,
};

use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use super::{Link, Path};

/// The least time between two attempts to open one worker's lane.
const DIAL_PAUSE: Duration = Duration::from_secs(10);

/// How long it takes a lost packet to count for half.
const LOSS_HALF_LIFE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Lanes {
    /// By worker: when it last dialled, and its lane if that worked.
    dialled: RwLock<BTreeMap<usize, (Instant, Weak<Link>)>>,
    record: Mutex<Record>,
}

#[derive(Default)]
struct Record {
    /// The lanes of both sides, each as it was last seen.
    watched: Vec<(Weak<Link>, Path)>,
    trunk: Path,
    sent: f64,
    lost: f64,
}

impl Lanes {
    /// What the trunk lost in its handshake does not count, since the peer may have been starting.
    pub fn after_handshake(trunk: Path) -> Self {
        Self { record: Record { trunk, ..Record::default() }.into(), ..Self::default() }
    }
}

pub enum Choice {
    Lane(Arc<Link>),
    Trunk,
    /// The trunk this time, and the caller is to open a lane.
    Dial,
}

/// Of all the connections to one peer.
pub struct Quality {
    pub packet_size: u16,
    /// The part of the packets sent lately that was lost.
    pub loss: f64,
}

impl Link {
    pub fn choose(&self, worker: usize) -> Choice {
        match self.lanes.dialled.read().get(&worker).map(|(at, lane)| (at, lane.upgrade())) {
            Some((_, Some(lane))) if lane.is_open() && lane.silent_for().is_none() => return Choice::Lane(lane),
            Some((at, _)) if at.elapsed() < DIAL_PAUSE => return Choice::Trunk,
            _ => {}
        }
        self.lanes.dialled.write().insert(worker, (Instant::now(), Weak::new()));
        Choice::Dial
    }

    /// Takes a lane that `worker` has opened.
    pub fn add_lane(self: &Arc<Self>, worker: usize, lane: &Arc<Link>) {
        let _ = lane.trunk.set(Arc::downgrade(self));
        self.lanes.dialled.write().insert(worker, (Instant::now(), Arc::downgrade(lane)));
    }

    /// Counts another connection to the same peer towards [`quality`](Self::quality).
    pub fn watch(&self, other: &Arc<Link>) {
        let watched = &mut self.lanes.record.lock().watched;
        if !std::ptr::eq(self, &**other) && !watched.iter().any(|(known, _)| known.as_ptr() == Arc::as_ptr(other)) {
            watched.push((Arc::downgrade(other), other.path()));
        }
    }

    /// Must be called once in each `period`.
    pub fn sample_loss(&self, period: Duration) {
        let Record { watched, trunk, sent, lost } = &mut *self.lanes.record.lock();
        let decay = 0.5f64.powf(period.div_duration_f64(LOSS_HALF_LIFE));
        (*sent, *lost) = (*sent * decay, *lost * decay);
        let mut count = |link: &Link, last: &mut Path| {
            let before = std::mem::replace(last, link.path());
            *sent += (last.sent_packets - before.sent_packets) as f64;
            *lost += (last.lost_packets - before.lost_packets) as f64;
        };
        count(self, trunk);
        watched.retain_mut(|(lane, last)| lane.upgrade().map(|lane| count(&lane, last)).is_some());
    }

    pub fn quality(&self) -> Quality {
        let record = self.lanes.record.lock();
        let lanes = record.watched.iter().filter_map(|(lane, _)| lane.upgrade());
        let packet_size = lanes.map(|lane| lane.path().packet_size).fold(self.path().packet_size, u16::min);
        Quality { packet_size, loss: (record.lost / record.sent.max(1.0)).min(1.0) }
    }
}
