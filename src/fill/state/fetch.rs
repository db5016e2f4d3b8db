//! One fetch: neighbouring chunks that come from one request to a source, or from the next if that one is lost.

use std::{
    ops::Range,
    sync::{Arc, Weak},
};

use crate::{
    fill::{
        request::{FillRequest, Permission, Query, Subject},
        route::{Route, Source, Stage},
    },
    object::{Failure, ObjectMeta, PurgeVector, Want},
    upstream::Known,
};

pub type FetchId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// For a slot at the origin.
    Waiting,
    LookingForSource,
    Downloading,
}

impl State {
    pub const ALL: [Self; 3] = [Self::Waiting, Self::LookingForSource, Self::Downloading];

    pub fn name(self) -> &'static str {
        ["waiting", "looking_for_source", "downloading"][self as usize]
    }
}

pub struct Fetch {
    pub state: State,
    pub(super) route: Route,
    /// The last source that the route named.
    pub source: Source,
    /// The request that sources are asked with.
    pub asker: Query,
    /// Absent if nobody waits for the fetch, and it goes on all the same.
    pub(super) presence: Option<Weak<()>>,
    /// [`Known::Version`] from the moment that the version is known.
    pub known: Known,
    /// The purges that had been seen when its version was asked for.
    pub purge_vector: PurgeVector,
    /// Those who wait for the source's answer. Those who wait for chunks hold claims instead.
    pub waiters: Vec<FillRequest>,
    /// Whether others may wait for the answer too.
    pub(super) is_joinable: bool,
    /// Whether the bytes go into chunks. If not, an owner's reply is handed to the one waiter.
    pub keeps: bool,
    /// What an owner is asked for, if not just `chunks`.
    pub want: Option<Want>,
    /// The chunks that it has yet to bring; none if only the metadata is wanted.
    pub chunks: Range<u32>,
    /// The chunks before this one are filled without waiting for a reader to ask.
    pub(super) wanted_until: u32,
    /// Whether its reply brings more than was asked for, or the whole of a version that cannot be resumed.
    pub is_stream: bool,
    pub(super) is_paused: bool,
    /// Whether it has had a reply before the present one.
    pub(super) is_resumed: bool,
    /// Whether a chunk could not be stored, which makes reading on without a reader pointless.
    pub(super) has_hole: bool,
}

impl Fetch {
    pub(super) fn new(route: Route, asker: Query, known: Known, purge_vector: PurgeVector, chunks: Range<u32>) -> Self {
        Self {
            state: State::LookingForSource,
            source: Source::Origin,
            presence: None,
            waiters: Vec::new(),
            is_joinable: true,
            keeps: true,
            want: None,
            wanted_until: chunks.end,
            is_stream: false,
            is_paused: false,
            is_resumed: false,
            has_hole: false,
            route,
            asker,
            known,
            purge_vector,
            chunks,
        }
    }

    /// More of a version that `reader` has begun.
    pub(super) fn of_version(route: Route, reader: &FillRequest, meta: &Arc<ObjectMeta>, chunks: Range<u32>) -> Self {
        let fetch =
            Self::new(route, reader.query.clone(), Known::Version(meta.clone()), meta.purge_vector.clone(), chunks);
        Self { presence: Some(reader.presence.clone()), wanted_until: fetch.chunks.start, ..fetch }
    }

    pub fn meta(&self) -> Option<&Arc<ObjectMeta>> {
        if let Known::Version(meta) = &self.known { Some(meta) } else { None }
    }

    pub fn is_relay(&self) -> bool {
        self.route.stage() == Stage::Owners
    }

    /// Whether this node, as the one that fills, is still finding out the version.
    pub(super) fn is_opening(&self) -> bool {
        self.meta().is_none() && !self.is_relay()
    }

    pub(super) fn is_background(&self) -> bool {
        self.presence.is_none() && self.meta().is_none()
    }

    /// An owner has tried everything that this node could, so what its origin said stands.
    pub(super) fn is_final(&self, failure: &Failure) -> bool {
        matches!(self.source, Source::Owner(_)) && failure.is_final()
    }

    /// Whether waiting for this fetch keeps to a request's permission.
    pub(super) fn is_open_to(&self, permission: Permission) -> bool {
        match permission {
            Permission::Client => true,
            Permission::Fill | Permission::PeersOnly => !self.is_relay(),
            Permission::OnlyIfCached => self.route.stage() == Stage::Origin && self.state != State::Waiting,
        }
    }

    /// An owner is asked anew for a chunk far ahead, since that costs less than reading up to it.
    pub(super) fn will_bring(&self, index: u32) -> bool {
        let is_within_reach = !self.is_relay() || index <= self.wanted_until;
        self.chunks.contains(&index) && (is_within_reach || self.meta().is_some_and(|meta| !meta.version.resumable))
    }

    /// A reader of its chunks becomes the asker, if the last one has left or may not go to the origin.
    pub(super) fn offer_asker(&mut self, reader: &FillRequest) {
        let is_stronger = self.asker.permission < Permission::Fill || !self.is_asker_present();
        if reader.query.permission >= Permission::Fill && is_stronger {
            (self.asker, self.presence) = (reader.query.clone(), Some(reader.presence.clone()));
        }
    }

    /// Makes the first waiter that is still there the asker. Returns whether there is an asker.
    pub(super) fn appoint_asker(&mut self) -> bool {
        if self.keeps && self.meta().is_some() {
            return self.is_asker_present();
        }
        self.waiters.retain(|waiter| !waiter.has_left());
        let may_lead = |waiter: &&mut FillRequest| {
            waiter.leads
                || matches!(waiter.subject, Subject::Open { .. }) && waiter.query.permission >= Permission::Fill
        };
        let Some(lead) = self.waiters.iter_mut().find(may_lead) else { return self.presence.is_none() };
        (lead.leads, self.asker, self.presence) = (true, lead.query.clone(), Some(lead.presence.clone()));
        if matches!(&self.known, Known::Stale(stale) if !stale.answers(&self.asker.request)) {
            self.known = Known::Nothing;
        }
        true
    }

    /// The next source may have ranges, so it is asked only for what is wanted.
    pub(super) fn lose_source(&mut self, gave_bytes: bool) {
        self.route.lose(self.source, gave_bytes);
        self.wanted_until = self.wanted_until.max(self.chunks.start + 1);
        if self.meta().is_some_and(|meta| meta.version.resumable) {
            (self.chunks.end, self.is_stream) = (self.wanted_until.min(self.chunks.end), false);
        }
        (self.want, self.is_resumed) = (None, true);
    }

    fn is_asker_present(&self) -> bool {
        self.presence.as_ref().is_none_or(|presence| presence.strong_count() > 0)
    }
}
