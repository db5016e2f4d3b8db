//! An owner keeps what it relays, so a chunk that is on its way to it in a GET is not sent in a PUT as well.
//!
//! The debt waits until the GET has carried the chunk or has ended. The offer then only makes sure.

use std::{ops::Range, sync::Arc, time::Duration};

use dashmap::DashMap;
use tokio::time::{Instant, sleep};

use super::{Filled, Replicator};
use crate::{
    cluster::{Space, view::Peer},
    object::{ChunkSize, ObjectKey, Want},
    peer::{PeerKey, STREAM_WINDOW},
    task,
};

/// A relay that moves nothing for this long holds up no copy.
const STALL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Relays(DashMap<(PeerKey, ObjectKey), Carrying, foldhash::fast::RandomState>);

struct Carrying {
    relays: usize,
    /// From the first byte of any of them to the last. Chunks are filled only a little ahead, which bounds `waiting`.
    bytes: Range<u64>,
    waiting: Vec<Filled>,
    moved: Instant,
    is_watched: bool,
}

/// An owner's GET that is being answered.
pub struct Relay {
    replicator: Arc<Replicator>,
    name: (PeerKey, ObjectKey),
}

impl Relays {
    pub fn waiting(&self) -> usize {
        self.0.iter().map(|carrying| carrying.waiting.len()).sum()
    }
}

impl Replicator {
    /// Owes `filled` at once, unless a relay will carry it.
    pub(super) fn owe_unless_relayed(self: &Arc<Self>, owner: &Peer, filled: Filled) {
        let (name, size) = ((owner.key, filled.meta.key.clone()), filled.space.zone.chunk_size());
        let carries = |bytes: &Range<u64>| filled.index.is_none_or(|index| size.overlap(index, bytes) > 0);
        match self.relays.0.get_mut(&name).filter(|carrying| filled.is_stored() && carries(&carrying.bytes)) {
            Some(mut carrying) => {
                carrying.waiting.push(filled.put_off());
                if !std::mem::replace(&mut carrying.is_watched, true) {
                    task::spawn(self.clone().watch_relay(name));
                }
            }
            None => self.owe(owner, filled, false),
        }
    }

    async fn watch_relay(self: Arc<Self>, name: (PeerKey, ObjectKey)) {
        loop {
            sleep(STALL).await;
            let Some(mut carrying) = self.relays.0.get_mut(&name) else { return };
            if carrying.moved.elapsed() >= STALL {
                carrying.is_watched = false;
                return self.release(name.0, carrying.waiting.drain(..));
            }
        }
    }

    fn release(&self, owner: PeerKey, debts: impl Iterator<Item = Filled>) {
        for filled in debts {
            self.membership.view().peer(owner).inspect(|owner| self.owe(owner, filled, true));
        }
    }

    /// Keeps the object's relays on record until a chunk has been stored, although they may have read it before.
    pub fn prolong_relays(self: &Arc<Self>, space: &Space, key: &ObjectKey) -> Vec<Relay> {
        if self.relays.0.is_empty() {
            return Vec::new();
        }
        let prolong = |owner: &Peer| {
            let name = (owner.key, key.clone());
            self.relays.0.get_mut(&name)?.relays += 1;
            Some(Relay { replicator: self.clone(), name })
        };
        self.membership.view().owners(&space.naming.placement(key)).filter_map(prolong).collect()
    }

    /// `None` unless the asker owns the object.
    pub fn begin_relay(self: &Arc<Self>, asker: PeerKey, key: &ObjectKey, want: Want) -> Option<Relay> {
        let placement = self.spaces.named(key.space())?.naming.placement(key);
        self.membership.view().is_owner(asker, &placement).then(|| {
            let (name, bytes) = ((asker, key.clone()), want.within(ChunkSize::MAX_OBJECT));
            let new = || Carrying {
                relays: 0,
                bytes: bytes.clone(),
                waiting: Vec::new(),
                moved: Instant::now(),
                is_watched: false,
            };
            let mut carrying = self.relays.0.entry(name.clone()).or_insert_with(new);
            carrying.relays += 1;
            carrying.bytes = carrying.bytes.start.min(bytes.start)..carrying.bytes.end.max(bytes.end);
            Relay { replicator: self.clone(), name }
        })
    }
}

impl Relay {
    /// The bytes before `position` have been written, so those that no buffer can hold any longer have been read.
    pub fn advance(&self, position: u64) {
        let read = position.saturating_sub(2 * u64::from(STREAM_WINDOW));
        let is_read = |filled: &mut Filled| {
            filled.index.is_some_and(|index| filled.space.zone.chunk_size().start(index + 1) < read)
        };
        if let Some(mut carrying) = self.replicator.relays.0.get_mut(&self.name) {
            carrying.moved = Instant::now();
            self.replicator.release(self.name.0, carrying.waiting.extract_if(.., is_read));
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.replicator.relays.0.remove_if_mut(&self.name, |_, carrying| {
            carrying.relays -= 1;
            if carrying.relays == 0 {
                self.replicator.release(self.name.0, carrying.waiting.drain(..));
            }
            carrying.relays == 0
        });
    }
}
