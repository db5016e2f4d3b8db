//! quinn with nothing on top: one connection on loopback, over which a path is sent and its object comes back.

use std::{net::UdpSocket, sync::Arc, time::Duration};

use futures_util::future::try_join_all;
use quinn::{ClientConfig, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, ServerConfig, TransportConfig};
use rustls::{RootCertStore, pki_types::PrivatePkcs8KeyDer};
use tokio::runtime::{Builder, Runtime};

use crate::{
    fetch::Fetch,
    support::{Result, origin},
};

// As in src/peer/.
const MAX_PACKET: u16 = 6500;
const STREAM_WINDOW: u32 = 1 << 20;
const SEND_WINDOW: u64 = 8 << 20;
const SOCKET_BUFFER: usize = 8 << 20;
const INITIAL_RTT: Duration = Duration::from_millis(30);

const TIMEOUT: Duration = Duration::from_secs(60);

/// Each end has one thread, which spares quinn all hand-offs.
pub struct BareQuic {
    connection: Connection,
    receiver: Runtime,
    _sender: Runtime,
}

impl BareQuic {
    pub fn connect() -> Result<Self> {
        let mut transport = TransportConfig::default();
        transport.stream_receive_window(STREAM_WINDOW.into()).send_window(SEND_WINDOW).initial_rtt(INITIAL_RTT);
        transport.mtu_discovery_config(Some(MtuDiscoveryConfig::default().upper_bound(MAX_PACKET).clone()));
        // Stands for a node's pings while the other contender has its turn.
        transport.datagram_receive_buffer_size(None).keep_alive_interval(Some(Duration::from_secs(1)));
        let transport = Arc::new(transport);

        let made = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let mut server = ServerConfig::with_single_cert(vec![made.cert.der().clone()], key.into())?;
        server.transport_config(transport.clone());
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone())?;
        let mut client = ClientConfig::with_root_certificates(Arc::new(roots))?;
        client.transport_config(transport);

        let sender = Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
        let listener = sender.block_on(async { endpoint(Some(server)) })?;
        let address = listener.local_addr()?;
        sender.spawn(serve(listener));
        let receiver = Builder::new_current_thread().enable_all().build()?;
        let dial = async { Result::<_>::Ok(endpoint(None)?.connect_with(client, address, "localhost")?.await?) };
        Ok(Self { connection: receiver.block_on(dial)?, receiver, _sender: sender })
    }

    /// Checks each of `fetches` once, over several streams at a time.
    pub fn check_all(&self, fetches: &[Fetch], streams: usize) -> Result {
        let readers = fetches.chunks(fetches.len().div_ceil(streams)).map(|share| self.check_in_turn(share));
        self.receiver.block_on(async { tokio::time::timeout(TIMEOUT, try_join_all(readers)).await?.map(drop) })
    }

    async fn check_in_turn(&self, fetches: &[Fetch]) -> Result {
        for fetch in fetches {
            let (mut request, mut reply) = self.connection.open_bi().await?;
            request.write_all(fetch.path.as_bytes()).await?;
            request.finish()?;
            let mut expected = fetch.expected();
            while !expected.is_empty() {
                let piece = reply.read_chunk(usize::MAX, true).await?.ok_or("a stream was cut short")?;
                expected = expected.strip_prefix(&piece.bytes[..]).ok_or("wrong bytes")?;
            }
        }
        Ok(())
    }
}

fn endpoint(server: Option<ServerConfig>) -> Result<Endpoint> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    let options = socket2::SockRef::from(&socket);
    options.set_recv_buffer_size(SOCKET_BUFFER)?;
    options.set_send_buffer_size(SOCKET_BUFFER)?;
    let mut config = EndpointConfig::default();
    config.max_udp_payload_size(MAX_PACKET)?;
    Ok(Endpoint::new(config, server, socket, Arc::new(quinn::TokioRuntime))?)
}

/// A failure here shows at the other end.
async fn serve(listener: Endpoint) -> Option<()> {
    let connection = listener.accept().await?.await.ok()?;
    loop {
        let (mut reply, mut request) = connection.accept_bi().await.ok()?;
        tokio::spawn(async move {
            let path = String::from_utf8(request.read_to_end(1024).await.ok()?).ok()?;
            reply.write_chunk(origin::content(&path)?.into()).await.ok()
        });
    }
}
