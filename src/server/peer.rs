//! Answers peers and read-only clients.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use tokio::{sync::mpsc, time::timeout};

use crate::{
    clock::within,
    cluster::{ForgetError, Membership, Purger, Relay, Replicator, holdings},
    fill::{Fills, Permission, Query},
    object::{CacheResult, Failure, FailureKind, Name, ObjectKey, ObjectMeta, Request, Want},
    peer::{
        Endpoint, Exchange, FrameError, Link, PeerError, Priority, Protocol, Role,
        wire::{Delete, Get, Message, Mode, ObjectGet, Pong, Put, SentMeta, VersionRule},
    },
    read::{Cursor, Delivery, Lookup, Lookups, Reader},
    site::{Registry, Site, tiles::Seeder},
    store::Store,
    task,
    telemetry::{Metrics, SpanKind, Tracer},
    worker,
};

/// An asker hears that its GET is being worked on this soon, and then this often.
const FIRST_SIGN_OF_LIFE: Duration = Duration::from_millis(20);
const SIGN_OF_LIFE: Duration = Duration::from_millis(200);

/// How long an asker may leave its stream unread. A relay is as slow as its client.
const WRITE_STALL: Duration = Duration::from_secs(600);

/// A cursor, and the metadata that its range was worked out from. The asker works it out again, so it must be sent
/// the very same, although the cursor may have learnt the object's length since.
type Positioned = (Arc<ObjectMeta>, Cursor);

pub struct PeerServer {
    pub reader: Reader,
    pub lookups: Lookups,
    pub fills: Arc<Fills>,
    pub sites: Arc<Registry>,
    pub seeder: Arc<Seeder>,
    pub membership: Arc<Membership>,
    pub replicator: Arc<Replicator>,
    pub purger: Arc<Purger>,
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Arc<Tracer>>,
}

impl PeerServer {
    /// Serves the connections that others dial to this worker, until the endpoint closes.
    pub async fn accept(self: Arc<Self>, endpoint: Arc<Endpoint>) {
        while let Some(incoming) = endpoint.incoming(worker::index()).await {
            let (server, endpoint, address) = (self.clone(), endpoint.clone(), incoming.address);
            task::spawn(async move {
                match endpoint.handshake(incoming).await {
                    Ok(link) => server.serve_link(link).await,
                    Err(error) => server.membership.note_failed_peering(address, &error),
                }
            });
        }
    }

    pub async fn serve_links(self: Arc<Self>, mut links: mpsc::Receiver<Arc<Link>>) {
        while let Some(link) = links.recv().await {
            task::spawn(self.clone().serve_link(link));
        }
    }

    async fn serve_link(self: Arc<Self>, link: Arc<Link>) {
        if link.is_lane() {
            self.membership.watch_lane(&link);
        }
        while let Some(mut exchange) = link.accept().await {
            let server = self.clone();
            let answering = Box::pin(async move {
                // It lasts until the asker has ended the exchange, and so has read all that it will.
                let mut relay = None;
                if let Err(error) = server.answer(&mut exchange, &mut relay).await {
                    Box::pin(server.refuse(&mut exchange, error)).await;
                }
                exchange.close().await;
            });
            task::begin_here(answering).await;
        }
    }

    /// Says what was wrong with a request. Only its own stream ends.
    async fn refuse(&self, exchange: &mut Exchange, error: PeerError) {
        let reason = match &error {
            PeerError::Refused(reason) => reason.clone(),
            PeerError::Frame(_) | PeerError::Unexpected => error.to_string(),
            _ => return,
        };
        self.metrics.refused_frames.inc();
        if matches!(error, PeerError::Frame(FrameError::Version(_) | FrameError::ForeignKey)) {
            self.membership.note_failed_peering(exchange.link.address(), &error);
        }
        let _ = timeout(SIGN_OF_LIFE, exchange.pong(Pong::Refused(reason))).await;
    }

    async fn answer(&self, exchange: &mut Exchange, relay: &mut Option<Relay>) -> Result<(), PeerError> {
        let request = exchange.request().await?;
        if exchange.link.role == Role::Reader && !matches!(request, Message::Get(Get::Object(_) | Get::Members)) {
            return Err(PeerError::Refused("a read-only client may only GET objects and members".into()));
        }
        let Message::Get(Get::Object(get)) = request else {
            // Boxed to keep the future of the commonest request small.
            return Box::pin(self.answer_other(exchange, request)).await;
        };
        if !exchange.has_asker_finished() {
            *relay = self.replicator.begin_relay(exchange.link.peer, &get.request.key, get.want);
        }
        self.send_object(exchange, get, relay.as_ref()).await
    }

    async fn answer_other(&self, exchange: &mut Exchange, request: Message) -> Result<(), PeerError> {
        let reply = match request {
            Message::Put(Put::Batch(copies)) => {
                Message::Pong(Pong::Wanted(self.replicator.accept_batch(&exchange.link, copies).await?))
            }
            Message::Put(Put::Offer { meta, chunk_size, chunks }) => {
                return self.replicator.accept_offer(exchange, meta, chunk_size, chunks).await;
            }
            Message::Get(Get::Object(_)) | Message::Put(_) | Message::Pong(_) => return Err(PeerError::Unexpected),
            Message::Ping(hello) => {
                task::spawn(self.membership.meet(&exchange.link, hello));
                Message::Pong(Pong::Hello(self.membership.hello()))
            }
            Message::Get(Get::Chunks(key)) => Message::Pong(Pong::Chunks(match self.site_of(&key) {
                Some(site) => holdings::here(site.backend.zone(), &key).await,
                None => None,
            })),
            Message::Get(Get::Members) => Message::Pong(Pong::Members(self.membership.contacts())),
            Message::Get(Get::Purges { after }) => Message::Delete(self.purger.purges_after(after).await),
            Message::Get(Get::Seed(keys)) => {
                let site = keys.first().and_then(|key| self.site_of(key));
                let site = site
                    .filter(|site| keys.iter().all(|key| key.space() == site.space))
                    .ok_or(PeerError::Unexpected)?;
                let seeded =
                    while_working(exchange, FIRST_SIGN_OF_LIFE, pin!(self.seeder.seed_here(&site.backend, &keys)))
                        .await?;
                Message::Pong(seeded.map_or_else(Pong::Failed, |fetched| Pong::Seeded { fetched }))
            }
            Message::Get(Get::Meta(key)) => {
                let Some(site) = self.site_of(&key) else { return exchange.pong(Pong::Miss).await };
                match self.lookups.here(&site.backend, &Request::internal(key)).await {
                    Lookup::Stored(meta, _) => self.meta_message(&meta, CacheResult::Hit),
                    Lookup::Fetching => Message::Pong(Pong::Done),
                    Lookup::Nowhere => Message::Pong(Pong::Miss),
                }
            }
            Message::Get(Get::Holds(key)) => match self.site_of(&key) {
                Some(site) if self.fills.holds(&site.backend, &key).await => Message::Pong(Pong::Done),
                _ => Message::Pong(Pong::Miss),
            },
            Message::Delete(Delete::Superseded { key, version }) => {
                self.store.drop_version_and_wait(&key, version).await;
                Message::Pong(Pong::Done)
            }
            Message::Delete(Delete::Listed { playlist, folders }) => {
                self.store.tombstones().listings.note_change(&playlist, &folders);
                Message::Pong(Pong::Done)
            }
            Message::Delete(Delete::Member(name)) => Message::Pong(match self.membership.forget(&name) {
                Ok(()) => Pong::Done,
                Err(ForgetError::Unknown(_)) => Pong::Miss,
                Err(answers) => Pong::Failed(Failure::new(FailureKind::Status(409), answers.to_string())),
            }),
            Message::Delete(Delete::Purges { after, purges }) => {
                Message::Pong(match self.purger.accept(after, purges).await {
                    Ok(seen) => Pong::Seen(seen),
                    Err(error) => Pong::Failed(Failure::new(
                        FailureKind::Status(507),
                        format!("cannot write the purge log: {error}"),
                    )),
                })
            }
        };
        exchange.set_priority(Priority::Control);
        exchange.send(reply).await
    }

    async fn send_object(
        &self,
        exchange: &mut Exchange,
        mut get: ObjectGet,
        relay: Option<&Relay>,
    ) -> Result<(), PeerError> {
        let mut span =
            self.tracer.as_ref().and_then(|tracer| tracer.step("answer peer", SpanKind::Server, &mut get.request));
        let role = exchange.link.role;
        // Version 1 cannot be told that metadata answers only a HEAD, and would take the object to be empty.
        let protocol = exchange.link.version();
        let misleads = |meta: &ObjectMeta| protocol == Protocol::V1 && meta.is_from_head && meta.length == Some(0);
        let opened = while_working(exchange, FIRST_SIGN_OF_LIFE, pin!(self.open(get, role))).await?;
        let (meta, mut cursor) = match opened {
            Ok(Some((meta, cursor))) if !misleads(&meta) => (meta, cursor),
            Ok(_) => return exchange.pong(Pong::Pass).await,
            Err(failure) => {
                span.iter_mut().filter(|_| failure.kind != FailureKind::NotCached).for_each(|span| span.fail(&failure));
                return exchange.pong(failed(failure)).await;
            }
        };
        span.iter_mut().for_each(|span| span.set("ringside.result", cursor.outcome().result.name()));
        exchange.queue(self.meta_message(&meta, cursor.outcome().result));
        if !cursor.is_in_memory() || self.replicator.is_paced() {
            exchange.write(Bytes::new()).await?;
        }
        loop {
            let next = async {
                let piece = cursor.next(Delivery::TO_PEER).await?;
                self.replicator.pace_serving(piece.as_ref().map_or(0, |piece| piece.len() as u64)).await;
                Ok(piece)
            };
            let next = while_working(exchange, SIGN_OF_LIFE, pin!(next)).await?;
            match next {
                Ok(Some(piece)) => {
                    relay.inspect(|relay| relay.advance(cursor.position()));
                    within(WRITE_STALL, pin!(exchange.send_bytes(piece))).await.ok_or(PeerError::Silent)??
                }
                // The asker knows where it ends, so only a frame that is still queued has to go out.
                Ok(None) if meta.length.is_some() && protocol > Protocol::V1 => {
                    return exchange.write(Bytes::new()).await;
                }
                Ok(None) => return exchange.pong(Pong::Done).await,
                Err(failure) => return exchange.pong(failed(failure)).await,
            }
        }
    }

    /// A cursor on the bytes that `get` asks for; `None` if the asker must go to the origin itself.
    async fn open(&self, get: ObjectGet, role: Role) -> Result<Option<Positioned>, Failure> {
        let ObjectGet { site, mut request, want, mode, version } = get;
        let sites = self.sites.load().clone();
        let space = request.key.space();
        let site = sites.named(&site).filter(|site| site.space == space).or_else(|| sites.in_space(space));
        let site = site.ok_or_else(Failure::not_cached)?.clone();
        if role == Role::Reader {
            if matches!(request.key.name(), Name::Path(target) if !site.covers(target)) {
                return Err(Failure::new(FailureKind::Status(404), "the path lies outside the site"));
            }
            // It must not be able to shape what is stored for everyone, nor read what was purged.
            request = Arc::new(Request::internal(request.key.clone()));
            self.membership.catch_up().wait().await;
        }
        let permission = if mode == Mode::Fill { Permission::Fill } else { Permission::OnlyIfCached };
        let query = Query { backend: site.backend.clone(), request, permission };
        match self.position(&query, want, version).await {
            // The stored version turned out to be gone, and the asker has seen nothing of it yet.
            Err(Failure { kind: FailureKind::Changed, .. }) if !matches!(version, VersionRule::Exactly(_)) => {
                self.position(&query, want, version).await
            }
            positioned => positioned,
        }
    }

    async fn position(&self, query: &Query, want: Want, version: VersionRule) -> Result<Option<Positioned>, Failure> {
        let cursor = match version {
            VersionRule::Exactly(version) => Some(self.reader.open_version(query, version, want).await?),
            VersionRule::Current | VersionRule::MetaIf(_) => self.reader.open(query, want).await?,
        };
        let Some(mut cursor) = cursor else { return Ok(None) };
        let meta = cursor.meta().clone();
        let range = version.bytes(want, &meta);
        if !cursor.can_seek(&range) {
            return Ok(None);
        }
        cursor.seek(range).await?;
        Ok(Some((meta, cursor)))
    }

    fn site_of(&self, key: &ObjectKey) -> Option<Arc<Site>> {
        self.sites.load().in_space(key.space()).cloned()
    }

    fn meta_message(&self, meta: &Arc<ObjectMeta>, result: CacheResult) -> Message {
        Message::Put(Put::Meta { meta: SentMeta::new(self.store.tombstones().with_current_vector(meta)), result })
    }
}

/// Runs `work`, and tells the asker meanwhile that this node is alive.
async fn while_working<T>(
    exchange: &mut Exchange,
    mut pause: Duration,
    mut work: Pin<&mut impl Future<Output = T>>,
) -> Result<T, PeerError> {
    loop {
        if let Some(done) = within(pause, work.as_mut()).await {
            return Ok(done);
        }
        within(WRITE_STALL, pin!(exchange.pong(Pong::Working))).await.ok_or(PeerError::Silent)??;
        pause = SIGN_OF_LIFE;
    }
}

fn failed(failure: Failure) -> Pong {
    if failure.kind == FailureKind::NotCached { Pong::Miss } else { Pong::Failed(failure) }
}
