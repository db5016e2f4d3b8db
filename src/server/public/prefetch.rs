//! Fetches the segments that a playlist names after the one that a client has asked for.

use std::{sync::Arc, time::Duration};

use tokio::sync::Semaphore;
use url::Position;

use super::{handler::Incoming, response::Response};
use crate::{
    budget::Budget,
    fill::{Permission, Query},
    object::{Failure, KeyDigest, Name, ObjectKey, Request, Want},
    read::{Delivery, Reader},
    recent::Recent,
    site::{
        Registry, Site,
        http::{live, playlist},
    },
    task,
};

/// Segments for which a node looks ahead at once. Beyond that it does not.
const AT_ONCE: usize = 8;

/// The viewers of one segment cause one look ahead in this time, and a segment is fetched ahead once in this.
const LOOK_PAUSE: Duration = Duration::from_secs(1);
const FETCH_PAUSE: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 16_384;

/// For one look ahead with all its fetches.
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Prefetcher {
    reader: Reader,
    sites: Arc<Registry>,
    budget: Arc<Budget>,
    turns: Arc<Semaphore>,
    looked_from: Recent<KeyDigest, ()>,
    fetched: Recent<KeyDigest, ()>,
}

/// One client's request for a segment.
struct Lead {
    site: Arc<Site>,
    host: String,
    request: Request,
    count: usize,
}

impl Prefetcher {
    pub fn new(reader: Reader, sites: Arc<Registry>, budget: Arc<Budget>) -> Arc<Self> {
        let (looked_from, fetched) = (Recent::new(MAX_REMEMBERED), Recent::new(MAX_REMEMBERED));
        Arc::new(Self { reader, sites, budget, turns: Arc::new(Semaphore::new(AT_ONCE)), looked_from, fetched })
    }

    /// Sees a reply of a site with `prefetch`, and does its work in the background.
    pub fn follow(self: &Arc<Self>, incoming: &Incoming<'_>, request: Request, response: &Response, count: usize) {
        let (listings, key) = (&incoming.front.node.lookups.tombstones.listings, request.key.digest());
        if !response.status.is_success() || self.looked_from.get_within(&key, LOOK_PAUSE).is_some() {
            return;
        }
        self.looked_from.set(key, ());
        let media_type = response.get("content-type").and_then(|field| field.split(';').next()).unwrap_or("");
        if playlist::is_named_so(incoming.target) || playlist::is_media_type(&media_type.to_ascii_lowercase()) {
            return listings.note_use(&request.key);
        }
        let playlists = listings.playlists_of(&request.key);
        let Some(turn) = self.turns.clone().try_acquire_owned().ok().filter(|_| !playlists.is_empty()) else { return };
        let (prefetcher, lead) =
            (self.clone(), Lead { site: incoming.site.clone(), host: incoming.host.into(), request, count });
        task::spawn(tokio::time::timeout(TIMEOUT, async move {
            let _turn = turn;
            for playlist in playlists {
                if let Some(next) = prefetcher.following(&lead, playlist).await {
                    return prefetcher.fetch(&lead, next).await;
                }
            }
        }));
    }

    /// `None` if the playlist does not name the lead's segment.
    async fn following(&self, lead: &Lead, playlist: ObjectKey) -> Option<Vec<ObjectKey>> {
        let Name::Path(target) = playlist.name() else { return None };
        let (url, mut text) = (live::url_of(&lead.host, target), Vec::new());
        self.read(lead, playlist, playlist::MAX_LEN, |piece| text.extend_from_slice(piece)).await.ok()?;
        let (sites, site, host) = (self.sites.load().clone(), lead.site.clone(), lead.host.clone());
        let (asked, count) = (lead.request.key.clone(), lead.count);
        task::blocking(move || {
            let key_of = |url: url::Url| {
                let is_here = url.host_str().is_some_and(|named| {
                    named.eq_ignore_ascii_case(&host) || site.settings.hosts.iter().any(|own| own == named)
                });
                let is_own = is_here && sites.route(url.host_str()?, url.path())?.name == site.name;
                site.key(&url[Position::BeforePath..Position::AfterQuery]).filter(|_| is_own)
            };
            live::parse(&text, url).ok()?.tracks.iter().find_map(|track| {
                let mut keys = track.segments().map(key_of);
                keys.find(|key| key.as_ref().is_some_and(|key| key.unescaped() == asked.unescaped()))?;
                Some(keys.take(count).flatten().collect())
            })
        })
        .await
    }

    /// One at a time, and only while the site's slots and the memory have room to spare for clients.
    async fn fetch(&self, lead: &Lead, segments: Vec<ObjectKey>) {
        for key in segments {
            let is_busy = lead.site.backend.slots_taken() * 2 >= lead.site.settings.max_downloads;
            if is_busy || !self.budget.has_spare() {
                return;
            }
            if self.fetched.get_within(&key.digest(), FETCH_PAUSE).is_none() {
                self.fetched.set(key.digest(), ());
                let _ = self.read(lead, key, u64::MAX, |_| {}).await;
            }
        }
    }

    /// Reads as the lead's client would, so the owners fill and keep it.
    async fn read(&self, lead: &Lead, key: ObjectKey, limit: u64, mut take: impl FnMut(&[u8])) -> Result<(), Failure> {
        let request = Arc::new(Request { key, headers: lead.request.headers.clone(), client: lead.request.client });
        let query = Query { backend: lead.site.backend.clone(), request, permission: Permission::Client };
        let mut cursor = self.reader.open(&query, Want::Whole).await?.ok_or_else(Failure::not_cached)?;
        cursor.seek(0..cursor.meta().length.unwrap_or(limit).min(limit)).await?;
        while let Some(piece) = cursor.next(Delivery::COPIED).await? {
            take(&piece);
        }
        Ok(())
    }
}
