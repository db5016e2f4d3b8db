//! Two routers on loopback.

use std::{
    future::poll_fn,
    net::{SocketAddr, UdpSocket},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::poll_immediate;
use quinn_proto::{
    ClientConfig, ConnectError, ConnectionError, EndpointConfig, ServerConfig, TransportConfig, TransportErrorCode,
    crypto::rustls::QuicClientConfig,
};
use quinn_udp::BATCH_SIZE;
use rustls::{RootCertStore, pki_types::PrivatePkcs8KeyDer};
use tokio::{io::AsyncReadExt, runtime::Handle};

use super::*;
use crate::{
    peer::{Connection, PeerError, Stream},
    worker::Workers,
};

const WINDOW: usize = 64 << 10;

struct Rig {
    dialer: Router,
    listener: Router,
    address: SocketAddr,
    tls: rustls::ClientConfig,
}

impl Rig {
    fn new() -> Self {
        Self::listening_on(&Handle::current())
    }

    fn listening_on(runtime: &Handle) -> Self {
        let made = rcgen::generate_simple_self_signed(["peer".to_owned()]).unwrap();
        let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
        let mut server = ServerConfig::with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap();
        let mut transport = TransportConfig::default();
        transport.max_concurrent_bidi_streams(FIRST_STREAMS.into()).stream_receive_window((WINDOW as u32).into());
        server.transport_config(transport.into());
        let mut roots = RootCertStore::empty();
        roots.add(made.cert.der().clone()).unwrap();
        let tls = rustls::ClientConfig::builder_with_provider(crate::tls::provider().into());
        let tls =
            tls.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();

        let [dialing, listening] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        Self {
            address: listening.local_addr().unwrap(),
            dialer: Router::new(dialing, &Handle::current(), EndpointConfig::default(), None).unwrap(),
            listener: Router::new(listening, runtime, EndpointConfig::default(), Some(server)).unwrap(),
            tls,
        }
    }

    fn dial_with(&self, tls: rustls::ClientConfig) -> Result<QuicConnection, ConnectError> {
        self.dialer.connect(config(tls), self.address, "peer")
    }

    fn dial(&self) -> QuicConnection {
        self.dial_with(self.tls.clone()).unwrap()
    }

    /// The dialler's end comes first.
    async fn pair(&self) -> [QuicConnection; 2] {
        let ends = [self.dial(), self.listener.accept().await.unwrap().connection.unwrap()];
        for end in &ends {
            end.handshake().await.unwrap();
        }
        ends
    }
}

fn config(tls: rustls::ClientConfig) -> ClientConfig {
    ClientConfig::new(Arc::new(QuicClientConfig::try_from(tls).unwrap()))
}

async fn write(stream: &mut Box<dyn Stream>, bytes: impl Into<Bytes>) -> Result<(), PeerError> {
    let pieces = &mut [bytes.into()];
    while !pieces[0].is_empty() {
        poll_fn(|context| stream.poll_write(context, pieces)).await?;
    }
    Ok(())
}

/// The opener's end comes first.
async fn stream(from: &QuicConnection, to: &QuicConnection) -> [Box<dyn Stream>; 2] {
    let mut opened = from.open().await.unwrap();
    write(&mut opened, "!").await.unwrap();
    let mut accepted = to.accept().await.unwrap();
    assert_eq!(accepted.read_u8().await.unwrap(), b'!');
    [opened, accepted]
}

/// Less than a connection may be idle for, since its end would wake everyone.
pub async fn bounded<T>(wait: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(25), wait).await.expect("it hangs")
}

#[tokio::test]
async fn bytes_cross_whole_between_threads_and_a_stream_keeps_its_connection() {
    let workers = Workers::start(1).unwrap();
    let rig = Rig::listening_on(&workers.runtimes[0]);
    bounded(async {
        let [near, far] = rig.pair().await;
        let [mut writer, mut reader] = stream(&near, &far).await;
        drop(near);
        let (sent, mut received) = (Bytes::from_iter((0..40 * WINDOW).map(|at| (at % 251) as u8)), Vec::new());
        let writing = async { write(&mut writer, sent.clone()).await.map(|()| writer.finish()).unwrap() };
        tokio::join!(writing, reader.read_to_end(&mut received)).1.unwrap();
        assert!(received == sent && far.is_open());
        drop(writer);
        assert!(far.accept().await.is_none() && !far.is_open());
    })
    .await;
}

#[tokio::test]
async fn a_writer_that_waits_for_a_stream_which_is_dropped_fails_and_others_go_on() {
    let rig = Rig::new();
    bounded(async {
        let [near, far] = rig.pair().await;
        let [mut writer, reader] = stream(&near, &far).await;
        let mut writing = pin!(write(&mut writer, vec![0; 2 * WINDOW]));
        assert!(poll_immediate(&mut writing).await.is_none());
        drop(reader);
        assert!(writing.await.unwrap_err().to_string().contains("stopped"));
        stream(&near, &far).await;
    })
    .await;
}

#[tokio::test]
async fn more_streams_may_be_opened_as_the_first_are_accepted() {
    let rig = Rig::new();
    bounded(async {
        let ([near, far], mut held) = (rig.pair().await, Vec::new());
        for _ in 0..FIRST_STREAMS {
            held.push(near.open().await.unwrap());
            write(held.last_mut().unwrap(), "!").await.unwrap();
        }
        let mut another = near.open();
        assert!(poll_immediate(&mut another).await.is_none());
        for _ in 0..FIRST_STREAMS {
            held.push(far.accept().await.unwrap());
        }
        assert!(another.await.is_ok());
    })
    .await;
}

#[tokio::test]
async fn a_router_that_closes_tells_its_peers_and_takes_no_more() {
    let rig = Rig::new();
    bounded(async {
        let [near, far] = rig.pair().await;
        let [mut asking, _answering] = stream(&near, &far).await;
        let (read, attempt, ()) = tokio::join!(asking.read_u8(), rig.listener.accept(), rig.listener.close());
        assert!(read.unwrap_err().to_string().contains("stopped") && attempt.is_none());
        assert!(is_refusal(rig.dial().handshake().await.err()));
        rig.dialer.close().await;
        assert!(matches!(rig.dial_with(rig.tls.clone()), Err(ConnectError::EndpointStopping)));
    })
    .await;
}

#[tokio::test]
async fn nobody_is_left_waiting_when_a_router_s_runtime_stops() {
    let workers = Workers::start(1).unwrap();
    let rig = Rig::listening_on(&workers.runtimes[0]);
    bounded(async {
        let [near, far] = rig.pair().await;
        let [_asking, mut answering] = stream(&near, &far).await;
        let (read, accepted, attempt, ()) =
            tokio::join!(answering.read_u8(), far.accept(), rig.listener.accept(), async { drop(workers) });
        assert!(read.is_err() && accepted.is_none() && attempt.is_none() && far.open().await.is_err());
    })
    .await;
}

#[tokio::test]
async fn a_full_table_refuses_until_a_connection_has_left_it() {
    let mut rig = Rig::new();
    rig.listener.max_connections = 3;
    bounded(async {
        let mut held = vec![rig.pair().await, rig.pair().await, rig.pair().await];
        let mut accepting = pin!(rig.listener.accept());
        let mut is_accepted = async || {
            let dialled = rig.dial();
            tokio::select! {
                attempt = &mut accepting => attempt.unwrap().connection.is_ok(),
                handshake = dialled.handshake() => {
                    assert!(is_refusal(handshake.err()));
                    false
                }
            }
        };
        assert!(!is_accepted().await);
        held.pop();
        while !is_accepted().await {}
    })
    .await;
}

#[tokio::test]
async fn a_table_that_is_half_full_takes_nobody_who_has_not_proved_an_address() {
    let mut rig = Rig::new();
    rig.listener.max_connections = 3;
    bounded(async {
        let _held = [rig.pair().await, rig.pair().await];
        let (forger, mut packet) = (tokio::net::UdpSocket::bind("127.0.0.1:0").await.unwrap(), [0; 1500]);
        let _dialled = rig.dialer.connect(config(rig.tls.clone()), forger.local_addr().unwrap(), "peer");
        let len = forger.recv(&mut packet).await.unwrap();
        forger.send_to(&packet[..len], rig.address).await.unwrap();
        tokio::select! {
            _ = rig.listener.accept() => panic!("it was accepted"),
            // A long header, whose type is Retry.
            _ = forger.recv(&mut packet) => assert_eq!(packet[0] & 0xb0, 0xb0),
        }
    })
    .await;
}

/// The sender is a bare state machine with no timers, so no packet follows that could make up for a lost wake-up.
#[tokio::test]
async fn a_packet_is_heard_of_when_it_comes_in_a_read_that_is_just_full() {
    let rig = Rig::new();
    bounded(async {
        for count in [BATCH_SIZE, 2 * BATCH_SIZE] {
            let mut sender = quinn_proto::Endpoint::new(Arc::default(), None, false, None);
            let (_, mut quic) = sender.connect(now(), config(rig.tls.clone()), rig.address, "peer").unwrap();
            let (socket, mut first) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Vec::new());
            assert!(quic.poll_transmit(now(), 1, &mut first).is_some());
            socket.send_to(&first, rig.address).unwrap();
            let accepted = rig.listener.accept().await.unwrap().connection.unwrap();

            // The driver sends its answer, and then sleeps.
            socket.set_nonblocking(true).unwrap();
            while socket.recv(&mut [0]).is_err() {
                tokio::task::yield_now().await;
            }

            let accepted_at = std::time::Instant::now();
            let (mut farewell, mut handshake) = (Vec::new(), pin!(accepted.handshake()));
            assert!(poll_immediate(&mut handshake).await.is_none());
            quic.close(now(), 0u8.into(), Bytes::new());
            assert!(quic.poll_transmit(now(), 1, &mut farewell).is_some());
            // An initial packet must be long, and what follows it in the datagram is ignored.
            farewell.resize(first.len(), 0);
            std::iter::repeat_n(&[0][..], count - 1).chain([&farewell[..]]).for_each(|datagram| {
                socket.send_to(datagram, rig.address).unwrap();
            });
            // Time stands still while this task only yields, so no timer helps either.
            tokio::time::pause();
            while poll_immediate(&mut handshake).await.is_none() {
                assert!(accepted_at.elapsed() < Duration::from_secs(25), "it was not woken");
                tokio::task::yield_now().await;
            }
            tokio::time::resume();
        }
    })
    .await;
}

#[tokio::test]
async fn a_panic_over_one_connection_s_packet_leaves_the_others_alone() {
    #[derive(Debug)]
    struct Panics;

    impl rustls::KeyLog for Panics {
        fn log(&self, _: &str, _: &[u8], _: &[u8]) {
            panic!("on purpose");
        }
    }

    let rig = Rig::new();
    bounded(async {
        let ([near, far], mut tls) = (rig.pair().await, rig.tls.clone());
        tls.key_log = Arc::new(Panics);
        let (doomed, _accepted) = (rig.dial_with(tls).unwrap(), rig.listener.accept().await);
        assert!(doomed.handshake().await.is_err());
        stream(&far, &near).await;
    })
    .await;
}

fn is_refusal(error: Option<ConnectionError>) -> bool {
    matches!(error, Some(ConnectionError::ConnectionClosed(close)) if close.error_code == TransportErrorCode::CONNECTION_REFUSED)
}
