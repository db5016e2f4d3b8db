//! Links and exchanges of the production code, on the simulated network.

use bytes::Bytes;
use futures_util::future::join_all;
use tokio::time::Instant;

use super::*;
use crate::{
    clock,
    object::{CacheResult, ObjectMeta, PurgeVector},
    peer::{Exchange, Priority, STREAM_WINDOW, wire::*},
};

const A: SocketAddr = address(1);
const B: SocketAddr = address(2);
const SECOND: Duration = Duration::from_secs(1);
const BLOCKED: Conditions = Conditions { delay: Duration::from_millis(1), loss: 0.0, blocked: true };
const MEMBERS: Message = Message::Get(Get::Members);

const fn address(n: u8) -> SocketAddr {
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::new(192, 0, 2, n)), 3336)
}

/// A network, and both ends of a link that A has dialled to B.
async fn linked(seed: u64, version_of_b: Protocol) -> (Network, Arc<Link>, Arc<Link>) {
    let network = Network::new(fastrand::Rng::with_seed(seed));
    let (dialer, _) = network.attach(A, PeerKey([1; 20]), Protocol::V2);
    let (_, mut incoming) = network.attach(B, PeerKey([2; 20]), version_of_b);
    let a = dialer.dial(B, 0).await.unwrap();
    (network, a, incoming.recv().await.unwrap())
}

/// Both ends of a new exchange, and its request as it arrived.
async fn exchange(from: &Arc<Link>, to: &Arc<Link>, request: Message) -> (Exchange, Exchange, Message) {
    let asking = from.call(request, Priority::Client).await.unwrap();
    let mut answering = to.accept().await.unwrap();
    let request = answering.request().await.unwrap();
    (asking, answering, request)
}

fn meta() -> ObjectMeta {
    let mut meta = ObjectMeta::sample("/clip", 1);
    (meta.freshness.requested_ms, meta.freshness.latency_ms) = (clock::unix_millis() - 5000, 40);
    meta
}

fn hello() -> Hello {
    let (name, sites, card) = (String::new(), Vec::new(), Card::default());
    let profile = Profile {
        name,
        advertise: None,
        incarnation: 1,
        weight: 1.0,
        replicas: 2,
        leaving: false,
        is_settled: false,
        is_joining: false,
        domain: Default::default(),
        sites,
        card,
    };
    Hello { profile: Arc::new(profile), seen: PurgeVector::default(), roster: [0; 8] }
}

#[tokio::test(start_paused = true)]
async fn a_link_uses_the_lower_version_and_an_answer_with_metadata_measures_the_clock() {
    for (version, latency_ms) in [(Protocol::V1, 0), (Protocol::V2, 40)] {
        let (_network, a, b) = linked(1, version).await;
        assert_eq!([a.version(), b.version()], [version; 2]);
        assert_eq!((a.peer, a.address(), b.peer, b.address()), (PeerKey([2; 20]), B, PeerKey([1; 20]), A));
        let (mut asking, mut answering, _) = exchange(&a, &b, MEMBERS).await;
        let mut sent = meta();
        let answer = Put::Meta { meta: SentMeta::new(sent.clone().into()), result: CacheResult::Hit };
        answering.send(Message::Put(answer)).await.unwrap();
        assert!(!a.is_clock_measured());
        let Ok(Message::Put(Put::Meta { meta, .. })) = asking.receive().await else { panic!("no metadata") };
        sent.freshness.latency_ms = latency_ms;
        assert_eq!((&*meta.receive(&a).unwrap(), a.is_clock_measured()), (&sent, true));
    }
}

#[tokio::test(start_paused = true)]
async fn pings_from_one_side_measure_the_clock_for_both() {
    let (_network, a, b) = linked(1, Protocol::V2).await;
    for expected in [[true, false], [true, true]] {
        let (mut asking, mut answering, _) = exchange(&a, &b, Message::Ping(hello())).await;
        answering.pong(Pong::Hello(hello())).await.unwrap();
        asking.receive().await.unwrap();
        assert_eq!([a.is_clock_measured(), b.is_clock_measured()], expected);
    }
}

#[tokio::test(start_paused = true)]
async fn an_offer_that_is_read_three_seconds_late_keeps_its_date() {
    for version in Protocol::ALL {
        let (_network, a, b) = linked(1, version).await;
        let mut late = SentMeta::new(meta().into());
        late.sent_ms -= 3000;
        let date = late.meta.freshness.requested_ms;
        let offer = Message::Put(Put::Offer { meta: late, chunk_size: 1 << 20, chunks: Vec::new() });
        let (_, _, Message::Put(Put::Offer { meta, .. })) = exchange(&a, &b, offer).await else { panic!("no offer") };
        assert_eq!(meta.receive(&b).unwrap().freshness.requested_ms, date);
    }
}

#[tokio::test(start_paused = true)]
async fn a_writer_waits_for_its_reader_and_bytes_keep_their_order_under_loss() {
    let (network, a, b) = linked(2, Protocol::V2).await;
    network.set(B, A, Conditions { loss: 0.2, ..Conditions::default() });
    let (mut asking, mut answering, _) = exchange(&a, &b, MEMBERS).await;
    let sent: Bytes = (0..3 * STREAM_WINDOW).map(|n| (n % 251) as u8).collect();
    let pieces: Vec<_> = sent.chunks(50_000).map(|piece| sent.slice_ref(piece)).collect();
    let writer = tokio::spawn(async move {
        for piece in pieces {
            answering.send_bytes(piece).await.unwrap();
        }
    });
    sleep(10 * SECOND).await;
    assert!(!writer.is_finished());

    let mut received = Vec::new();
    while let Ok(Message::Put(Put::Bytes(len))) = asking.receive().await {
        received.extend(asking.receive_all(len as usize).await.unwrap());
    }
    assert!(received == sent);
}

#[tokio::test(start_paused = true)]
async fn dropping_an_exchange_ends_its_stream_and_dropping_a_link_its_connection() {
    let (network, a, b) = linked(3, Protocol::V2).await;
    let (asking, mut answering, _) = exchange(&a, &b, MEMBERS).await;
    drop(asking);
    assert!(matches!(answering.receive().await, Err(PeerError::Broken(_))));
    assert!(matches!(answering.pong(Pong::Done).await, Err(PeerError::Broken(_))));
    assert_eq!(exchange(&b, &a, MEMBERS).await.2, MEMBERS);

    drop((a, answering));
    assert!(timeout(SECOND, b.accept()).await.unwrap().is_none());
    drop(b);
    sleep(SECOND).await;
    assert!(network.0.lock().pairs.is_empty());
}

#[tokio::test(start_paused = true)]
async fn a_short_block_delays_and_a_long_one_ends_the_connection() {
    let (network, a, b) = linked(4, Protocol::V2).await;
    network.set(A, B, BLOCKED);
    let _asking = a.call(MEMBERS, Priority::Control).await.unwrap();
    assert!(timeout(5 * SECOND, b.accept()).await.is_err());
    network.set(A, B, Conditions::default());
    assert_eq!(b.accept().await.unwrap().request().await.unwrap(), MEMBERS);

    network.set(A, B, BLOCKED);
    let began = Instant::now();
    assert!(b.accept().await.is_none());
    assert_eq!(began.elapsed(), IDLE_TIMEOUT);
}

#[tokio::test(start_paused = true)]
async fn a_crashed_node_is_silent_and_resets_its_old_connections_once_restarted() {
    let (network, a, b) = linked(5, Protocol::V2).await;
    network.crash(B);
    assert!(matches!(a.ask(MEMBERS, SECOND).await, Err(PeerError::Silent)));
    assert_eq!([a.is_open(), b.is_open()], [true, false]);
    let (dialer, _incoming) = network.attach(B, PeerKey([2; 20]), Protocol::V2);
    assert!(matches!(a.ask(MEMBERS, SECOND).await, Err(PeerError::Broken(_))));
    assert!(!a.is_open());

    let began = Instant::now();
    assert!(dialer.dial(address(3), 0).await.is_err());
    assert_eq!(began.elapsed(), IDLE_TIMEOUT);
    network.crash(B);
    assert!(timeout(SECOND, dialer.dial(B, 0)).await.unwrap().is_err());
}

#[tokio::test(start_paused = true)]
async fn one_seed_gives_the_same_arrivals_twice() {
    let arrivals = async |seed| {
        let (network, a, b) = linked(seed, Protocol::V2).await;
        network.set(A, B, Conditions { delay: Duration::from_millis(7), loss: 0.3, blocked: false });
        let began = Instant::now();
        let seeded = |n| a.call(Message::Pong(Pong::Wanted(vec![n])), Priority::Control);
        let _asking = join_all((0..20).map(seeded)).await;
        let mut arrivals = Vec::new();
        for _ in 0..20 {
            arrivals.push((b.accept().await.unwrap().request().await.unwrap(), began.elapsed()));
        }
        arrivals
    };
    assert_eq!(arrivals(6).await, arrivals(6).await);
    assert_ne!(arrivals(6).await, arrivals(7).await);
}
