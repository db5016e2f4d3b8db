//! Asks the peers that may hold an object, before anyone goes to the origin.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream};

use crate::{
    clock,
    cluster::Cluster,
    object::{CacheResult, Failure, FailureKind, Want},
    peer::{
        Link, ObjectReply, PeerBody, PeerError,
        wire::{Mode, ObjectGet, VersionRule},
    },
    site::{Fetch, Known, Reply, Site},
};

/// A peer that has been silent for this long is not asked. One that has only just been passed over
/// still is: if it was merely slow, skipping it would cost an origin fetch.
const GIVEN_UP_AFTER: Duration = Duration::from_millis(350);

/// The links to ask, nearest on the ring first.
pub fn holders(cluster: &Cluster, site: &Site, fetch: &Fetch) -> Vec<Arc<Link>> {
    if cluster.network.is_none() {
        return Vec::new();
    }
    let (view, placement) = (cluster.view(), site.naming.placement(&fetch.request.key));
    view.holders(&placement).filter_map(|peer| peer.open_link().cloned()).collect()
}

/// One at a time: asking all at once would have every holder send the bytes.
pub async fn ask(
    cluster: Arc<Cluster>,
    site: Arc<Site>,
    links: Vec<Arc<Link>>,
    fetch: Fetch,
) -> Option<(Reply, CacheResult)> {
    let tombstones = cluster.local.store.tombstones();
    let known = if let Known::Version(meta) = &fetch.known { Some(meta) } else { None };
    let want = match fetch.span.clone() {
        None => Want::Head,
        // With no length to go by, the end of the reply must be the end of the object.
        Some(span) if known.is_some_and(|meta| meta.length.is_none()) => Want::From(span.start),
        Some(span) => span.into(),
    };
    let get = ObjectGet {
        site: site.name.clone(),
        request: fetch.request.clone(),
        want,
        mode: Mode::CachedOnly,
        version: known.map_or(VersionRule::Current, |meta| VersionRule::Exactly(meta.version)),
    };
    for link in links.iter().filter(|link| link.silent_for().is_none_or(|silence| silence < GIVEN_UP_AFTER)) {
        match ObjectReply::get(link, get.clone(), cluster.settings.hedge_after.0).await {
            Ok(ObjectReply::Found { meta, result, body }) => {
                // The peer may not have heard of a purge yet. A reader that began before it may finish.
                let purged = tombstones.is_dead(&meta) && known.is_none_or(|known| !tombstones.is_dead(known));
                let is_current = || meta.answers(&fetch.request) && meta.freshness.is_fresh(clock::unix_millis());
                if !purged && (known.is_some() || is_current()) {
                    let meta =
                        known.filter(|known| known.length.is_some() && meta.proof().is_none()).map_or(meta, Arc::clone);
                    return Some((
                        Reply { meta, span: body.span(), body: into_body(body, cluster.clone()), origin: None },
                        result,
                    ));
                }
            }
            Err(PeerError::Silent) => cluster.recheck(link),
            Ok(ObjectReply::Miss | ObjectReply::Pass) | Err(_) => {}
        }
    }
    None
}

fn into_body(body: Box<PeerBody>, cluster: Arc<Cluster>) -> crate::site::Body {
    let pieces = stream::try_unfold((body, cluster), |(mut body, cluster)| async move {
        let piece =
            body.next().await.map_err(|_| Failure::new(FailureKind::Unreachable, "a transfer from a peer broke"))?;
        cluster.local.metrics.peer_bytes_received.inc_by(piece.as_ref().map_or(0, |piece| piece.len() as u64));
        Ok(piece.map(|piece| (piece, (body, cluster))))
    });
    pieces.boxed()
}
