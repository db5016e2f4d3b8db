//! The UDP socket on which a node both listens and dials.

use std::{
    io,
    net::{SocketAddr, UdpSocket},
    sync::Arc,
    time::Duration,
};

use futures_util::future::BoxFuture;
use quinn::{
    ConnectionError,
    crypto::rustls::{HandshakeData, QuicClientConfig, QuicServerConfig},
};
use rustls::pki_types::CertificateDer;

use super::{
    Credential, Dialer, Link, PeerError, PeerKey, Protocol, Role, quic::QuicConnection, streams::FIRST_STREAMS,
    trust::Trust,
};

/// The most that one stream can have waiting for a stalled reader.
pub const STREAM_WINDOW: u32 = 1 << 20;

/// Unacknowledged bytes on one connection.
const SEND_WINDOW: u64 = 8 << 20;

/// Asked of the kernel, which grants up to `net.core.rmem_max` and `wmem_max`.
const SOCKET_BUFFER: usize = 8 << 20;

/// A connection that neither side pings any more ends after this.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// Further connections are refused.
const MAX_CONNECTIONS: usize = 4096;

pub struct Endpoint {
    quic: quinn::Endpoint,
    trust: Arc<Trust>,
    key: PeerKey,
}

impl Endpoint {
    /// Must be called on the runtime that is to drive the connections. Only a peer listens.
    pub fn new(socket: UdpSocket, credential: &Credential, role: Role, whitelist: Vec<PeerKey>) -> io::Result<Self> {
        let options = socket2::SockRef::from(&socket);
        // Smaller buffers only cost throughput.
        let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = options.set_send_buffer_size(SOCKET_BUFFER);

        let mut transport = quinn::TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(if role == Role::Peer { FIRST_STREAMS } else { 0 }.into())
            .max_concurrent_uni_streams(0u8.into())
            .datagram_receive_buffer_size(None)
            .stream_receive_window(STREAM_WINDOW.into())
            .send_window(SEND_WINDOW)
            .initial_rtt(Duration::from_millis(30))
            .max_idle_timeout(IDLE_TIMEOUT.try_into().ok())
            .keep_alive_interval((role == Role::Reader).then_some(IDLE_TIMEOUT / 3));
        let transport = Arc::new(transport);

        let trust = Trust::new(credential, whitelist)?;
        if trust.role(&credential.chain[0], &credential.chain[1..]) != Role::Peer && role == Role::Peer {
            return Err(io::Error::other(
                "the certificate must be current, signed by the CA, and good for both server and client use",
            ));
        }
        let tls = trust.server_config(credential).map_err(io::Error::other)?;
        let mut server =
            quinn::ServerConfig::with_crypto(Arc::new(QuicServerConfig::try_from(tls).map_err(io::Error::other)?));
        server.transport_config(transport.clone());
        let tls = trust.client_config(credential).map_err(io::Error::other)?;
        let mut client = quinn::ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).map_err(io::Error::other)?));
        client.transport_config(transport);

        // With both keys the same after a restart, this node resets its peers' old connections at
        // their first packet, instead of leaving them to time out.
        let reset_key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &credential.derive("ringside stateless reset"));
        let id_key = u64::from_be_bytes(credential.derive("ringside connection ids").as_chunks().0[0]);
        let mut config = quinn::EndpointConfig::new(Arc::new(reset_key));
        config.cid_generator(move || Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(id_key)));

        let server = (role == Role::Peer).then_some(server);
        let mut quic = quinn::Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))?;
        quic.set_default_client_config(client);
        Ok(Self { quic, trust, key: credential.key })
    }

    /// The next attempt to connect; `None` once the endpoint is closed.
    pub async fn incoming(&self) -> Option<quinn::Incoming> {
        loop {
            let incoming = self.quic.accept().await?;
            match self.quic.open_connections() {
                MAX_CONNECTIONS.. => incoming.refuse(),
                // Under a flood of handshakes, forged source addresses must not fill the table.
                open if open > MAX_CONNECTIONS / 2 && !incoming.remote_address_validated() => drop(incoming.retry()),
                _ => return Some(incoming),
            }
        }
    }

    pub async fn handshake(&self, incoming: quinn::Incoming) -> Result<Arc<Link>, PeerError> {
        self.link(incoming.await)
    }

    fn link(&self, connection: Result<quinn::Connection, ConnectionError>) -> Result<Arc<Link>, PeerError> {
        let connection = connection?;
        let identity = connection.peer_identity().and_then(|chain| chain.downcast::<Vec<CertificateDer>>().ok());
        let (own, intermediates) =
            identity.as_ref().and_then(|chain| chain.split_first()).ok_or(PeerError::Unexpected)?;
        let key = PeerKey::of_certificate(own).map_err(PeerError::broken)?;
        let handshake = connection.handshake_data().and_then(|data| data.downcast::<HandshakeData>().ok());
        let agreed = handshake.and_then(|handshake| handshake.protocol).ok_or(PeerError::Unexpected)?;
        let protocol = Protocol::ALL.into_iter().find(|known| known.alpn() == agreed).ok_or(PeerError::Unexpected)?;
        let role = self.trust.role(own, intermediates);
        Ok(Link::new(Box::new(QuicConnection::new(connection)), protocol, self.key, key, role))
    }

    /// Tells every peer that the connection is over, and gives the packets a moment to leave.
    pub async fn close(&self) {
        self.quic.close(0u8.into(), b"stopped");
        let _ = tokio::time::timeout(Duration::from_millis(200), self.quic.wait_idle()).await;
    }
}

impl Dialer for Endpoint {
    fn dial(&self, address: SocketAddr) -> BoxFuture<'_, Result<Arc<Link>, PeerError>> {
        Box::pin(async move { self.link(self.quic.connect(address, "ringside").map_err(PeerError::broken)?.await) })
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
