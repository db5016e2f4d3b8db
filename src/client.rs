//! A client that caches nothing: it computes an object's owners and reads from them over QUIC.

use std::{
    collections::HashMap,
    io,
    net::{SocketAddr, UdpSocket},
    ops::{Bound, RangeBounds},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::{Instant, timeout};

use crate::{
    cluster::{Member, Peer, View},
    object::{ObjectKey, ObjectMeta, Request, Want},
    peer::{
        Credential, Dialer, Endpoint, Link, ObjectReply, PeerBody, PeerError, PeerKey, Role,
        wire::{Get, Message, Mode, ObjectGet, Pong, VersionRule},
    },
};

/// How long one node may be silent before the next is tried.
const TIMEOUT: Duration = Duration::from_secs(1);

/// The member list is asked for again when it is older than this.
const MEMBERS_FRESH_FOR: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    #[error("unusable credential: {0}")]
    Credential(io::Error),
    #[error("no node answered: {0}")]
    Unreachable(String),
    /// The site, path or range names nothing, or the object may not be cached.
    #[error("{0}")]
    Refused(String),
    /// The origin failed; a node would have answered with this HTTP status.
    #[error("{message} ({status})")]
    Origin { status: u16, message: String },
}

/// Reads from a cluster with a read-only credential. Clones share their connections.
///
/// It must be made and used on a Tokio runtime.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    endpoint: Endpoint,
    seeds: Vec<SocketAddr>,
    view: Mutex<(Arc<View>, Instant)>,
    links: Mutex<HashMap<SocketAddr, Arc<Link>>>,
}

impl Client {
    /// Learns the members from the first of `nodes` that answers.
    ///
    /// `credential` is PEM, as `ringside credential` prints it: a private key, its certificate
    /// and the certificate of the cluster's authority.
    pub async fn connect(nodes: &[SocketAddr], credential: &str) -> Result<Self, ClientError> {
        let socket = UdpSocket::bind(if nodes.iter().any(SocketAddr::is_ipv6) { "[::]:0" } else { "0.0.0.0:0" });
        let socket = socket.map_err(|error| ClientError::Unreachable(format!("cannot open a socket: {error}")))?;
        let endpoint = || {
            Endpoint::new(
                vec![socket],
                &[tokio::runtime::Handle::current()],
                &Credential::from_bundle(credential)?,
                Role::Reader,
                Vec::new(),
            )
        };
        let view = Mutex::new((Arc::new(View::new(Vec::new(), 1, None)), Instant::now()));
        let client = Self(Arc::new(Shared {
            endpoint: endpoint().map_err(ClientError::Credential)?,
            seeds: nodes.to_vec(),
            view,
            links: Mutex::default(),
        }));
        client.refresh_members().await?;
        Ok(client)
    }

    /// Begins to read `range` of the object at `path`; `..` is all of it.
    ///
    /// A range is cut to the object's end. It is ignored if the status is not 200.
    pub async fn get(&self, site: &str, path: &str, range: impl RangeBounds<u64>) -> Result<Download, ClientError> {
        let (mut view, fetched) = self.0.view.lock().clone();
        if fetched.elapsed() > MEMBERS_FRESH_FOR {
            view = self.refresh_members().await.unwrap_or(view);
        }
        let profile =
            view.peers.iter().flat_map(|peer| &peer.member.profile.sites).find(|profile| profile.name == site);
        let profile = profile.ok_or_else(|| ClientError::Refused(format!("no node has a site named {site:?}")))?;
        let key = profile
            .naming
            .key(&profile.space, &crate::text::as_browsers_spell(path))
            .ok_or_else(|| ClientError::Refused(format!("{path:?} is no path of this site")))?;

        let start = match range.start_bound() {
            Bound::Included(&first) => first,
            Bound::Excluded(&before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        };
        let get = ObjectGet {
            site: site.into(),
            request: Arc::new(Request::internal(key.clone())),
            want: (start..end).into(),
            mode: Mode::Fill,
            version: VersionRule::Current,
        };
        let mut owners = Owners { client: self.clone(), untried: owners(&view, &profile.naming.placement(&key)), get };
        let (meta, body) = owners.open().await?;
        if meta.length.is_none() && meta.status == 200 && (start, end) != (0, u64::MAX) {
            return Err(ClientError::Refused(
                "the origin does not state the object's length, so it must be read whole first".into(),
            ));
        }
        Ok(Download { owners, meta, body })
    }

    async fn refresh_members(&self) -> Result<Arc<View>, ClientError> {
        let known = self.0.view.lock().0.clone();
        let mut reason = "no address was given".to_owned();
        for address in self.0.seeds.iter().copied().chain(known.peers.iter().map(|peer| peer.member.address)) {
            let asking = async {
                let link = self.link(address).await?;
                Ok::<_, PeerError>((link.peer, link.ask(Message::Get(Get::Members), TIMEOUT).await?))
            };
            match asking.await {
                Ok((asked, Message::Pong(Pong::Members(contacts)))) => {
                    let replicas = contacts.first().map_or(1, |contact| contact.profile.replicas as usize);
                    // A node may know its own address only as the wildcard that it listens on.
                    let reachable = |key: PeerKey, listed| if key == asked { address } else { listed };
                    let peers = contacts.into_iter().map(|contact| Peer {
                        key: contact.key,
                        member: Member::new(reachable(contact.key, contact.address), contact.profile, Instant::now()),
                        link: None,
                    });
                    let view = Arc::new(View::new(peers.collect(), replicas, Some(&known)));
                    *self.0.view.lock() = (view.clone(), Instant::now());
                    self.0.links.lock().retain(|_, link| view.peer(link.peer).is_some());
                    return Ok(view);
                }
                Ok(_) => reason = format!("{address}: {}", PeerError::Unexpected),
                Err(error) => reason = format!("{address}: {error}"),
            }
        }
        Err(ClientError::Unreachable(reason))
    }

    async fn link(&self, address: SocketAddr) -> Result<Arc<Link>, PeerError> {
        let known =
            self.0.links.lock().get(&address).filter(|link| link.is_open() && link.silent_for().is_none()).cloned();
        if let Some(link) = known {
            return Ok(link);
        }
        let link = timeout(TIMEOUT, self.0.endpoint.dial(address, 0)).await.map_err(|_| PeerError::Silent)??;
        self.0.links.lock().insert(address, link.clone());
        Ok(link)
    }
}

/// Last first, so that they can be popped.
fn owners(view: &View, placement: &ObjectKey) -> Vec<SocketAddr> {
    let mut addresses: Vec<_> = view.fillers(placement).map(|peer| peer.member.address).collect();
    addresses.reverse();
    addresses
}

struct Owners {
    client: Client,
    untried: Vec<SocketAddr>,
    get: ObjectGet,
}

impl Owners {
    async fn open(&mut self) -> Result<(Arc<ObjectMeta>, Box<PeerBody>), ClientError> {
        let mut reason = "every owner has been tried".to_owned();
        while let Some(address) = self.untried.pop() {
            let asking =
                async { ObjectReply::get(&self.client.link(address).await?, self.get.clone(), TIMEOUT, false).await };
            match asking.await {
                Ok(ObjectReply::Found { meta, body, .. }) => return Ok((meta, body)),
                Ok(ObjectReply::Pass) => {
                    return Err(ClientError::Refused("the object may not be cached; ask a node over HTTP".into()));
                }
                Ok(ObjectReply::Miss) => reason = format!("{address} does not have it"),
                Err(error) => reason = format!("{address}: {}", unless_final(error)?),
            }
        }
        Err(ClientError::Unreachable(reason))
    }
}

/// Returns an error after which another owner is worth trying.
fn unless_final(error: PeerError) -> Result<PeerError, ClientError> {
    match error {
        PeerError::Relayed(failure) if failure.is_final() => {
            Err(ClientError::Origin { status: failure.http_status(), message: failure.detail.into() })
        }
        error => Ok(error),
    }
}

/// An object being read. If its owner fails, the next takes over at the byte reached.
pub struct Download {
    owners: Owners,
    meta: Arc<ObjectMeta>,
    body: Box<PeerBody>,
}

impl Download {
    /// The origin's HTTP status: 200, never 206, for an object that exists.
    pub fn status(&self) -> u16 {
        self.meta.status
    }

    /// The length of the whole object, if the origin stated it.
    pub fn object_length(&self) -> Option<u64> {
        self.meta.length
    }

    /// The first value of one of the origin's headers.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.meta.headers.get(&name.to_ascii_lowercase())
    }

    /// The next bytes, in the origin's `Content-Encoding`; `None` only after the last.
    /// Not safe to cancel and call again.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, ClientError> {
        loop {
            match self.body.next().await {
                Ok(piece) => return Ok(piece),
                Err(error) => drop(unless_final(error)?),
            }
            (self.owners.get.want, self.owners.get.version) =
                (Want::from(self.body.span()), VersionRule::Exactly(self.meta.version));
            self.body = self.owners.open().await?.1;
        }
    }
}
