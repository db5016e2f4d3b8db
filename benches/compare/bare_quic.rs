//! quinn with nothing on top: one connection on loopback, over which a path is sent and its object comes back.

use std::{
    fs::File,
    io::{self, IoSliceMut},
    net::{SocketAddr, UdpSocket},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::future::try_join_all;
use quinn::{
    AsyncUdpSocket, ClientConfig, Connection, Endpoint, EndpointConfig, MtuDiscoveryConfig, Runtime as _, ServerConfig,
    TokioRuntime, TransportConfig, UdpPoller,
    udp::{RecvMeta, Transmit},
};
use rustls::{RootCertStore, pki_types::PrivatePkcs8KeyDer};
use tokio::runtime::{Builder, Runtime};

use crate::{
    fetch::Fetch,
    network,
    support::{Result, origin},
};

// As in src/peer/.
const MAX_PACKET: u16 = 8952;
const BATCH: usize = 7;
const STREAM_WINDOW: u32 = 1 << 20;
const SEND_WINDOW: u64 = 8 << 20;
const SOCKET_BUFFER: usize = 8 << 20;
const INITIAL_RTT: Duration = Duration::from_millis(30);

const FILE_READ: usize = 256 << 10;

const TIMEOUT: Duration = Duration::from_secs(60);

/// Where the sender has its bytes.
#[derive(Clone)]
pub enum Source {
    Memory,
    /// Holds [`origin::NOISE`].
    File(Arc<File>),
}

/// Each end has one thread, which spares quinn all hand-offs.
pub struct BareQuic {
    pub connection: Connection,
    pub receiver: Runtime,
    _sender: Runtime,
}

impl BareQuic {
    pub fn connect(source: Source) -> Result<Self> {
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
        sender.spawn(serve(listener, source));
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
    let batch = if network::has_ethernet_packets() { usize::MAX } else { BATCH };
    let socket = Arc::new(ShortBatches(TokioRuntime.wrap_udp_socket(socket)?, batch));
    Ok(Endpoint::new_with_abstract_socket(config, server, socket, Arc::new(TokioRuntime))?)
}

/// quinn's own socket, whose usual batch of such packets would be more than the kernel takes in one call.
#[derive(Debug)]
struct ShortBatches(Arc<dyn AsyncUdpSocket>, usize);

impl AsyncUdpSocket for ShortBatches {
    fn max_transmit_segments(&self) -> usize {
        self.0.max_transmit_segments().min(self.1)
    }

    fn max_receive_segments(&self) -> usize {
        self.0.max_receive_segments()
    }

    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        self.0.clone().create_io_poller()
    }

    fn try_send(&self, transmit: &Transmit<'_>) -> io::Result<()> {
        self.0.try_send(transmit)
    }

    fn poll_recv(
        &self,
        context: &mut Context<'_>,
        buffers: &mut [IoSliceMut<'_>],
        found: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        self.0.poll_recv(context, buffers, found)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.0.local_addr()
    }

    fn may_fragment(&self) -> bool {
        self.0.may_fragment()
    }
}

/// A failure here shows at the other end.
async fn serve(listener: Endpoint, source: Source) -> Option<()> {
    let connection = listener.accept().await?.await.ok()?;
    loop {
        let (mut reply, mut request) = connection.accept_bi().await.ok()?;
        let source = source.clone();
        tokio::spawn(async move {
            let path = String::from_utf8(request.read_to_end(1024).await.ok()?).ok()?;
            let Source::File(file) = source else {
                return reply.write_chunk(origin::content(&path)?.into()).await.ok();
            };
            for offset in origin::extent(&path)?.step_by(FILE_READ) {
                let mut piece = Vec::with_capacity(FILE_READ);
                rustix::io::pread(&file, rustix::buffer::spare_capacity(&mut piece), offset as u64).ok()?;
                reply.write_chunk(piece.into()).await.ok()?;
            }
            Some(())
        });
    }
}
