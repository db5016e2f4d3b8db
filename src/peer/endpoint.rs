//! The QUIC endpoints on which a node listens and dials, each driven by one worker.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use futures_util::future::{BoxFuture, join_all};
use quinn_proto::{
    ClientConfig, ConnectionError, EndpointConfig, HashedConnectionIdGenerator, MtuDiscoveryConfig, ServerConfig,
    TransportConfig,
    crypto::rustls::{QuicClientConfig, QuicServerConfig},
};
use tokio::runtime::Handle;

use super::{
    Credential, Dialer, Link, PeerError, PeerKey, Protocol, Role,
    port::{self, SteeredIds},
    quic::{Attempt, FIRST_STREAMS, Handshake, MAX_PACKET, QuicConnection, Router},
    trust::Trust,
};

/// The most that one stream can have waiting for a stalled reader.
pub const STREAM_WINDOW: u32 = 1 << 20;

/// Unacknowledged bytes on one connection.
const SEND_WINDOW: u64 = 8 << 20;

/// What a dialler calls the peer, which tells a member's first connection from a worker's own.
const TRUNK_NAME: &str = "ringside";
const LANE_NAME: &str = "lane.ringside";

/// A connection that neither side pings any more ends after this.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Once large packets have been lost, the smallest are sent for this long.
const PROBE_AGAIN_AFTER: Duration = Duration::from_secs(10);

pub struct Endpoint {
    /// All on the node's port. The first also dials.
    listeners: Vec<Router>,
    /// For the workers after the first, each on a port of its own. Their packets then differ to the network too, which
    /// spreads them over a card's queues.
    lane_dialers: Vec<Router>,
    client: ClientConfig,
    trust: Arc<Trust>,
    key: PeerKey,
}

impl Endpoint {
    /// `sockets` are those of [`bind`](port::bind), one for each of the first `workers`. Only a peer listens.
    pub fn new(
        sockets: Vec<UdpSocket>,
        workers: &[Handle],
        credential: &Credential,
        role: Role,
        whitelist: Vec<PeerKey>,
    ) -> io::Result<Self> {
        let (mut transport, mut probing) = (TransportConfig::default(), MtuDiscoveryConfig::default());
        probing.upper_bound(MAX_PACKET).black_hole_cooldown(PROBE_AGAIN_AFTER);
        transport
            .max_concurrent_bidi_streams(if role == Role::Peer { FIRST_STREAMS } else { 0 }.into())
            .max_concurrent_uni_streams(0u8.into())
            .datagram_receive_buffer_size(None)
            .stream_receive_window(STREAM_WINDOW.into())
            .send_window(SEND_WINDOW)
            .mtu_discovery_config(Some(probing))
            .initial_rtt(Duration::from_millis(30))
            .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
            .keep_alive_interval((role == Role::Reader).then_some(IDLE_TIMEOUT / 3));
        super::congestion::configure(&mut transport);
        let transport = Arc::new(transport);

        let trust = Trust::new(credential, whitelist)?;
        if trust.role(&credential.chain[0], &credential.chain[1..]) != Role::Peer && role == Role::Peer {
            return Err(io::Error::other(
                "the certificate must be current, signed by the CA, and good for both server and client use",
            ));
        }
        let tls = trust.server_config(credential).map_err(io::Error::other)?;
        let mut server =
            ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(io::Error::other)?));
        server.transport_config(transport.clone());
        let tls = trust.client_config(credential).map_err(io::Error::other)?;
        let mut client = ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(io::Error::other)?));
        client.transport_config(transport);

        // With both keys the same after a restart, this node resets its peers' old connections at
        // their first packet, instead of leaving them to time out.
        let reset_key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &credential.derive("ringside stateless reset"));
        let id_key = u64::from_be_bytes(credential.derive("ringside connection ids").as_chunks().0[0]);
        let mut config = EndpointConfig::new(Arc::new(reset_key));
        config.max_udp_payload_size(MAX_PACKET).map_err(io::Error::other)?;
        let drive = |socket, worker: usize, server, [index, count]: [usize; 2]| {
            let (mut config, ids) = (config.clone(), move || HashedConnectionIdGenerator::from_key(id_key));
            config.cid_generator(move || Box::new(SteeredIds { ids: ids(), index, count }));
            Router::new(socket, &workers[worker], config, server)
        };

        let (count, any_port) = (sockets.len(), SocketAddr::new(sockets[0].local_addr()?.ip(), 0));
        let listen = |(at, socket)| drive(socket, at, (role == Role::Peer).then(|| server.clone()), [at, count]);
        let dial = |worker| drive(UdpSocket::bind(any_port)?, worker, None, [0, 1]);
        Ok(Self {
            listeners: sockets.into_iter().enumerate().map(listen).collect::<io::Result<_>>()?,
            lane_dialers: (1..workers.len()).map(dial).collect::<io::Result<_>>()?,
            client,
            trust,
            key: credential.key,
        })
    }

    /// The next attempt to connect to one worker; `None` if it has no socket, or once the endpoint is closed.
    pub async fn incoming(&self, worker: usize) -> Option<Attempt> {
        self.listeners.get(worker)?.accept().await
    }

    pub async fn handshake(&self, incoming: Attempt) -> Result<Arc<Link>, PeerError> {
        self.link(incoming.connection?, false).await
    }

    async fn link(&self, mut connection: QuicConnection, dials_lane: bool) -> Result<Arc<Link>, PeerError> {
        let Handshake { data: handshake, chain } = connection.handshake().await?;
        let (own, intermediates) = chain.split_first().ok_or(PeerError::Unexpected)?;
        let key = PeerKey::of_certificate(own).map_err(PeerError::broken)?;
        let name = handshake.as_ref().and_then(|handshake| handshake.server_name.as_deref());
        connection.is_lane = dials_lane || name == Some(LANE_NAME);
        let agreed = handshake.and_then(|handshake| handshake.protocol).ok_or(PeerError::Unexpected)?;
        let protocol = Protocol::ALL.into_iter().find(|known| known.alpn() == agreed).ok_or(PeerError::Unexpected)?;
        let role = self.trust.role(own, intermediates);
        Ok(Link::new(Box::new(connection), protocol, self.key, key, role))
    }

    /// Tells every peer that the connection is over, and gives the packets a moment to leave.
    pub async fn close(&self) {
        let closing = join_all(self.listeners.iter().chain(&self.lane_dialers).map(Router::close));
        let _ = tokio::time::timeout(Duration::from_millis(200), closing).await;
    }
}

impl Dialer for Endpoint {
    fn dial(&self, address: SocketAddr, worker: usize) -> BoxFuture<'_, Result<Arc<Link>, PeerError>> {
        let lane = worker.checked_sub(1).and_then(|at| self.lane_dialers.get(at));
        let (router, name) = lane.map_or((&self.listeners[0], TRUNK_NAME), |lane| (lane, LANE_NAME));
        let mut client = self.client.clone();
        if lane.is_some() {
            client.initial_dst_cid_provider(Arc::new(move || port::first_id(worker)));
        }
        let connection = router.connect(client, address, name);
        Box::pin(async move { self.link(connection.map_err(PeerError::broken)?, lane.is_some()).await })
    }
}

impl From<ConnectionError> for PeerError {
    fn from(error: ConnectionError) -> Self {
        let code = match &error {
            ConnectionError::TransportError(local) => u64::from(local.code),
            ConnectionError::ConnectionClosed(remote) => u64::from(remote.error_code),
            _ => 0,
        };
        // QUIC carries TLS alerts in this range of codes.
        if (0x100..0x200).contains(&code) {
            Self::Untrusted(error.to_string().escape_debug().to_string())
        } else {
            Self::broken(error)
        }
    }
}
