//! Answers peers and read-only clients.

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::{
    sync::mpsc,
    time::{sleep, timeout},
};

use crate::{
    cluster::Cluster,
    object::{CacheResult, Failure, FailureKind, Name, Request, Want},
    peer::{
        Exchange, FrameError, Link, PeerError, Priority, Role,
        wire::{Delete, Get, Message, Mode, ObjectGet, Pong, Put, SentMeta, VersionRule},
    },
    read::{Asker, Cursor, Delivery, Lookup, Query, Reader},
    telemetry::SpanKind,
};

/// An asker hears that its GET is being worked on this soon, and then this often.
const FIRST_SIGN_OF_LIFE: Duration = Duration::from_millis(20);
const SIGN_OF_LIFE: Duration = Duration::from_millis(200);

/// How long an asker may leave its stream unread. A relay is as slow as its client.
const WRITE_STALL: Duration = Duration::from_secs(600);

/// Serves every connection, whichever side dialled it, until the endpoint closes.
pub async fn serve(reader: Arc<Reader>, mut dialled: mpsc::Receiver<Arc<Link>>) {
    let Some(network) = &reader.cluster.network else { return };
    loop {
        tokio::select! {
            Some(link) = dialled.recv() => drop(tokio::spawn(serve_link(reader.clone(), link))),
            incoming = network.endpoint.incoming() => match incoming {
                Some(incoming) => drop(tokio::spawn(admit(reader.clone(), incoming))),
                None => return,
            },
        }
    }
}

async fn admit(reader: Arc<Reader>, incoming: quinn::Incoming) {
    let Some(network) = &reader.cluster.network else { return };
    let address = incoming.remote_address();
    match network.endpoint.handshake(incoming).await {
        Ok(link) => serve_link(reader.clone(), link).await,
        Err(error) => reader.cluster.note_failed_peering(address, &error),
    }
}

async fn serve_link(reader: Arc<Reader>, link: Arc<Link>) {
    while let Some(mut exchange) = link.accept().await {
        let reader = reader.clone();
        tokio::spawn(async move {
            if let Err(error) = answer(&reader, &mut exchange).await {
                refuse(&reader.cluster, &mut exchange, error).await;
            }
            exchange.close().await;
        });
    }
}

/// Says what was wrong with a request. Only its own stream ends.
async fn refuse(cluster: &Cluster, exchange: &mut Exchange, error: PeerError) {
    let reason = match &error {
        PeerError::Refused(reason) => reason.clone(),
        PeerError::Frame(_) | PeerError::Unexpected => error.to_string(),
        _ => return,
    };
    cluster.local.metrics.refused_frames.inc();
    if matches!(error, PeerError::Frame(FrameError::Version(_) | FrameError::ForeignKey)) {
        cluster.note_failed_peering(exchange.link.address(), &error);
    }
    let _ = timeout(SIGN_OF_LIFE, exchange.pong(Pong::Refused(reason))).await;
}

async fn answer(reader: &Arc<Reader>, exchange: &mut Exchange) -> Result<(), PeerError> {
    let cluster = &reader.cluster;
    let request = exchange.request().await?;
    if exchange.link.role == Role::Reader && !matches!(request, Message::Get(Get::Object(_) | Get::Members)) {
        return Err(PeerError::Refused("a read-only client may only GET objects and members".into()));
    }
    let reply = match request {
        Message::Get(Get::Object(get)) => return send_object(reader, exchange, get).await,
        Message::Put(Put::Offer { meta, chunk_size, chunks }) => {
            return cluster.accept_offer(exchange, meta, chunk_size, chunks).await;
        }
        Message::Put(_) | Message::Pong(_) => return Err(PeerError::Unexpected),
        Message::Ping(hello) => {
            tokio::spawn(cluster.meet(&exchange.link, hello));
            Message::Pong(Pong::Hello(cluster.hello()))
        }
        Message::Get(Get::Chunks(key)) => Message::Pong(Pong::Chunks(cluster.holding(&key))),
        Message::Get(Get::Members) => Message::Pong(Pong::Members(cluster.contacts())),
        Message::Get(Get::Purges { after }) => Message::Delete(cluster.purges_after(after).await),
        Message::Get(Get::Seed(keys)) => {
            let site = keys.first().and_then(|key| cluster.local.sites.load().in_space(key.space()).cloned());
            let site =
                site.filter(|site| keys.iter().all(|key| key.space() == site.space)).ok_or(PeerError::Unexpected)?;
            let seeded = while_working(exchange, FIRST_SIGN_OF_LIFE, reader.seed_here(&site, &keys)).await?;
            Message::Pong(seeded.map_or_else(Pong::Failed, |fetched| Pong::Seeded { fetched }))
        }
        Message::Get(Get::Meta(key)) => {
            let site = cluster.local.sites.load().in_space(key.space()).cloned();
            match site.map(|site| reader.look_up_here(&site, &Request::internal(key))) {
                Some(Lookup::Stored(meta, _)) => {
                    let meta = SentMeta::new(cluster.local.store.tombstones().with_current_vector(&meta));
                    Message::Put(Put::Meta { meta, result: CacheResult::Hit })
                }
                Some(Lookup::Fetching) => Message::Pong(Pong::Done),
                Some(Lookup::Nowhere) | None => Message::Pong(Pong::Miss),
            }
        }
        Message::Get(Get::Holds(key)) => {
            let held =
                cluster.local.sites.load().in_space(key.space()).is_some_and(|site| reader.downloads.holds(site, &key));
            Message::Pong(if held { Pong::Done } else { Pong::Miss })
        }
        Message::Delete(Delete::Superseded { key, version }) => {
            cluster.drop_version(&key, version);
            Message::Pong(Pong::Done)
        }
        Message::Delete(Delete::Purges { after, purges }) => {
            Message::Pong(match cluster.apply_purges(after, purges).await {
                Ok(()) => Pong::Seen(cluster.local.store.tombstones().seen()),
                Err(error) => {
                    Pong::Failed(Failure::new(FailureKind::Status(507), format!("cannot write the purge log: {error}")))
                }
            })
        }
    };
    exchange.set_priority(Priority::Control);
    exchange.send(reply).await
}

async fn send_object(reader: &Arc<Reader>, exchange: &mut Exchange, mut get: ObjectGet) -> Result<(), PeerError> {
    let cluster = &reader.cluster;
    let mut span = cluster.local.trace("answer peer", SpanKind::Server, &mut get.request);
    let role = exchange.link.role;
    let mut cursor = match while_working(exchange, FIRST_SIGN_OF_LIFE, open(reader, get, role)).await? {
        Ok(Some(cursor)) => cursor,
        Ok(None) => return exchange.pong(Pong::Pass).await,
        Err(failure) => {
            span.iter_mut().filter(|_| failure.kind != FailureKind::NotCached).for_each(|span| span.fail(&failure));
            return exchange.pong(failed(failure)).await;
        }
    };
    span.iter_mut().for_each(|span| span.set("ringside.result", cursor.outcome().result.name()));
    let meta = SentMeta::new(cluster.local.store.tombstones().with_current_vector(cursor.meta()));
    exchange.send(Message::Put(Put::Meta { meta, result: cursor.outcome().result })).await?;
    loop {
        let next = async {
            let piece = cursor.next(Delivery::COPIED).await?;
            cluster.pace_serving(piece.as_ref().map_or(0, |piece| piece.len() as u64)).await;
            Ok(piece)
        };
        match while_working(exchange, SIGN_OF_LIFE, next).await? {
            Ok(Some(piece)) => {
                timeout(WRITE_STALL, exchange.send_bytes(piece)).await.map_err(|_| PeerError::Silent)??
            }
            Ok(None) => return exchange.pong(Pong::Done).await,
            Err(failure) => return exchange.pong(failed(failure)).await,
        }
    }
}

/// A cursor on the bytes that `get` asks for; `None` if the asker must go to the origin itself.
async fn open(reader: &Arc<Reader>, get: ObjectGet, role: Role) -> Result<Option<Cursor>, Failure> {
    let ObjectGet { site, mut request, want, mode, version } = get;
    let sites = reader.cluster.local.sites.load_full();
    let space = request.key.space();
    let site = sites.named(&site).filter(|site| site.space == space).or_else(|| sites.in_space(space));
    let site = site.ok_or_else(Failure::not_cached)?.clone();
    if role == Role::Reader {
        if matches!(request.key.name(), Name::Path(target) if !site.covers(target)) {
            return Err(Failure::new(FailureKind::Status(404), "the path lies outside the site"));
        }
        // It must not be able to shape what is stored for everyone, nor read what was purged.
        request = Arc::new(Request::internal(request.key.clone()));
        reader.cluster.catch_up.wait().await;
    }
    let query = Query { site, request, asker: if mode == Mode::Fill { Asker::Peer } else { Asker::CachedOnly } };
    match position(reader, &query, want, version).await {
        // The stored version turned out to be gone, and the asker has seen nothing of it yet.
        Err(Failure { kind: FailureKind::Changed, .. }) if !matches!(version, VersionRule::Exactly(_)) => {
            position(reader, &query, want, version).await
        }
        positioned => positioned,
    }
}

async fn position(
    reader: &Arc<Reader>,
    query: &Query,
    want: Want,
    version: VersionRule,
) -> Result<Option<Cursor>, Failure> {
    let cursor = match version {
        VersionRule::Exactly(version) => Some(reader.open_version(query, version, want).await?),
        VersionRule::Current | VersionRule::MetaIf(_) => reader.open(query, want).await?,
    };
    let Some(mut cursor) = cursor else { return Ok(None) };
    let range = version.bytes(want, cursor.meta());
    if !cursor.can_seek(&range) {
        return Ok(None);
    }
    cursor.seek(range).await?;
    Ok(Some(cursor))
}

/// Runs `work`, and tells the asker meanwhile that this node is alive.
async fn while_working<T>(
    exchange: &mut Exchange,
    mut pause: Duration,
    work: impl Future<Output = T>,
) -> Result<T, PeerError> {
    let mut work = pin!(work);
    loop {
        tokio::select! {
            biased;
            done = &mut work => return Ok(done),
            () = sleep(pause) => timeout(WRITE_STALL, exchange.pong(Pong::Working)).await.map_err(|_| PeerError::Silent)??,
        }
        pause = SIGN_OF_LIFE;
    }
}

fn failed(failure: Failure) -> Pong {
    if failure.kind == FailureKind::NotCached { Pong::Miss } else { Pong::Failed(failure) }
}
