//! One simulated connection: its two ends, their streams, and the task that carries packets between them.

use std::{
    collections::{BTreeMap, VecDeque},
    future::poll_fn,
    io,
    net::SocketAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio::{
    io::{AsyncRead, ReadBuf},
    sync::Notify,
    time::{Instant, timeout_at},
};

use super::{Network, Paths, World};
use crate::peer::{Connection, IDLE_TIMEOUT, PeerError, Priority, STREAM_WINDOW, Stream};

/// A reader grants more of the window each time that it has read this much, as quinn does.
const CREDIT_STEP: usize = STREAM_WINDOW as usize / 8;

enum Packet {
    Stream(u64, Event),
    Close,
}

enum Event {
    Open,
    Data(Bytes),
    Finish,
    Stop,
    Credit(usize),
}

pub struct Pair {
    ends: [End; 2],
    /// Wakes the task that carries the packets.
    changed: Arc<Notify>,
    last_stream: u64,
    last_packet: u64,
}

struct End {
    address: SocketAddr,
    /// Why it is closed, if it is.
    closed: Option<&'static str>,
    last_heard: Instant,
    /// What it has sent, by time of arrival and then of sending.
    in_flight: BTreeMap<(Instant, u64), Packet>,
    streams: BTreeMap<u64, Half>,
    unaccepted: VecDeque<u64>,
    acceptor: Option<Waker>,
}

/// One end's state of one stream.
#[derive(Default)]
struct Half {
    inbox: VecDeque<Bytes>,
    /// Bytes that were read and not yet granted to the peer again.
    consumed: usize,
    /// Bytes that were written and not yet granted by the peer again.
    outstanding: usize,
    /// Whether the peer has been told of the stream.
    is_announced: bool,
    is_finished: bool,
    peer_finished: bool,
    peer_stopped: bool,
    /// No packet of a stream overtakes an earlier one.
    last_arrival: Option<Instant>,
    waker: Option<Waker>,
}

impl End {
    fn close(&mut self, reason: &'static str) {
        self.closed.get_or_insert(reason);
        let waiting = self.streams.values_mut().filter_map(|half| half.waker.take());
        waiting.chain(self.acceptor.take()).for_each(Waker::wake);
    }

    fn check(&self) -> Result<(), PeerError> {
        self.closed.map_or(Ok(()), |reason| Err(PeerError::Broken(reason.into())))
    }

    fn receive(&mut self, packet: Packet) {
        self.last_heard = Instant::now();
        let Packet::Stream(id, event) = packet else { return self.close("closed by the peer") };
        if matches!(event, Event::Open) {
            self.streams.insert(id, Half { is_announced: true, ..Half::default() });
            self.unaccepted.push_back(id);
            self.acceptor.take().into_iter().for_each(Waker::wake);
        }
        let Some(half) = self.streams.get_mut(&id) else { return };
        match event {
            Event::Open => {}
            Event::Data(bytes) => half.inbox.push_back(bytes),
            Event::Finish => half.peer_finished = true,
            Event::Stop => half.peer_stopped = true,
            Event::Credit(bytes) => half.outstanding -= bytes,
        }
        half.waker.take().into_iter().for_each(Waker::wake);
    }
}

impl Pair {
    pub fn wake(&self) {
        self.changed.notify_one();
    }

    pub fn crash(&mut self, address: SocketAddr) {
        self.ends.iter_mut().filter(|end| end.address == address).for_each(|end| end.close("this node has crashed"));
        self.wake();
    }

    fn send(&mut self, paths: &mut Paths, side: usize, packet: Packet) {
        let mut arrival = Instant::now() + paths.transit(self.ends[side].address, self.ends[1 - side].address);
        let end = &mut self.ends[side];
        if let Packet::Stream(id, _) = &packet
            && let Some(half) = end.streams.get_mut(id)
        {
            arrival = arrival.max(half.last_arrival.unwrap_or(arrival));
            half.last_arrival = Some(arrival);
        }
        self.last_packet += 1;
        end.in_flight.insert((arrival, self.last_packet), packet);
        self.wake();
    }

    /// Delivers what is due and ends what is idle. Returns when to look again, unless both ends are closed.
    fn advance(&mut self, paths: &mut Paths, is_up: [bool; 2]) -> Option<Instant> {
        let now = Instant::now();
        let addresses = self.ends.each_ref().map(|end| end.address);
        let is_clear = [0, 1].map(|from| !paths.get(addresses[from], addresses[1 - from]).blocked);
        for (from, to) in [(0, 1), (1, 0)].into_iter().filter(|&(from, _)| is_clear[from]) {
            while let Some(due) = self.ends[from].in_flight.first_entry().filter(|first| first.key().0 <= now) {
                let packet = due.remove();
                if self.ends[to].closed.is_none() {
                    self.ends[to].receive(packet);
                    // The acknowledgement keeps the sender's end alive.
                    if is_clear[to] {
                        self.ends[from].last_heard = now;
                    }
                } else if is_up[to] && !matches!(packet, Packet::Close) {
                    // A node resets a connection that it has forgotten, even across a restart.
                    self.send(paths, to, Packet::Close);
                }
            }
        }
        let is_idle = |end: &&mut End| end.closed.is_none() && now >= end.last_heard + IDLE_TIMEOUT;
        self.ends.iter_mut().filter(is_idle).for_each(|end| end.close("timed out"));

        let idle =
            self.ends.iter().filter(|end| end.closed.is_none()).map(|end| end.last_heard + IDLE_TIMEOUT).min()?;
        let moving = self.ends.iter().zip(is_clear).filter(|(_, is_clear)| *is_clear);
        Some(moving.filter_map(|(end, _)| Some(end.in_flight.first_key_value()?.0.0)).fold(idle, Instant::min))
    }
}

/// Makes a connection between two addresses, and gives its ends in the same order.
pub fn connect(network: &Network, addresses: [SocketAddr; 2]) -> [Box<dyn Connection>; 2] {
    let changed = Arc::new(Notify::new());
    let ends = addresses.map(|address| End {
        address,
        closed: None,
        last_heard: Instant::now(),
        in_flight: BTreeMap::new(),
        streams: BTreeMap::new(),
        unaccepted: VecDeque::new(),
        acceptor: None,
    });
    let mut world = network.0.lock();
    let id = world.next_id();
    world.pairs.insert(id, Pair { ends, changed: changed.clone(), last_stream: 0, last_packet: 0 });
    let entry = Arc::new(Entry { network: network.clone(), id });
    drop(world);
    tokio::spawn(carry(entry.clone(), addresses, changed));
    [0, 1].map(|side| Box::new(SimConnection(Arc::new(Side { entry: entry.clone(), side }))) as _)
}

async fn carry(entry: Arc<Entry>, addresses: [SocketAddr; 2], changed: Arc<Notify>) {
    let advance = || {
        let World { paths, hosts, pairs, .. } = &mut *entry.network.0.lock();
        pairs.get_mut(&entry.id)?.advance(paths, addresses.map(|address| hosts.contains_key(&address)))
    };
    while let Some(next) = advance() {
        let _ = timeout_at(next, changed.notified()).await;
    }
}

/// Keeps a pair in the world for as long as an end or the carrying task needs it.
struct Entry {
    network: Network,
    id: u64,
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.network.0.lock().pairs.remove(&self.id);
    }
}

/// One end, shared by the connection and its streams. It closes with the last of them.
struct Side {
    entry: Arc<Entry>,
    side: usize,
}

impl Side {
    fn with<T>(&self, act: impl FnOnce(&mut Pair, &mut Paths) -> T) -> T {
        let World { paths, pairs, .. } = &mut *self.entry.network.0.lock();
        act(pairs.get_mut(&self.entry.id).expect("the entry keeps it"), paths)
    }

    fn end<T>(&self, act: impl FnOnce(&mut End) -> T) -> T {
        self.with(|pair, _| act(&mut pair.ends[self.side]))
    }

    fn send(&self, packet: Packet) {
        self.with(|pair, paths| {
            if pair.ends[self.side].closed.is_none() {
                pair.send(paths, self.side, packet);
            }
        });
    }

    fn close(&self) {
        self.send(Packet::Close);
        self.end(|end| end.close("closed"));
    }
}

impl Drop for Side {
    fn drop(&mut self) {
        self.close();
    }
}

struct SimConnection(Arc<Side>);

impl Connection for SimConnection {
    fn open(&self) -> BoxFuture<'_, Result<Box<dyn Stream>, PeerError>> {
        Box::pin(async {
            let id = self.0.with(|pair, _| {
                let end = &mut pair.ends[self.0.side];
                end.check()?;
                pair.last_stream += 1;
                end.streams.insert(pair.last_stream, Half::default());
                Ok::<_, PeerError>(pair.last_stream)
            })?;
            Ok(Box::new(SimStream { side: self.0.clone(), id }) as _)
        })
    }

    fn accept(&self) -> BoxFuture<'_, Option<Box<dyn Stream>>> {
        Box::pin(poll_fn(|context| {
            let id = self.0.end(|end| match end.unaccepted.pop_front() {
                None if end.closed.is_none() => {
                    end.acceptor = Some(context.waker().clone());
                    Poll::Pending
                }
                id => Poll::Ready(id),
            });
            id.map(|id| Some(Box::new(SimStream { side: self.0.clone(), id: id? }) as _))
        }))
    }

    fn remote_address(&self) -> SocketAddr {
        self.0.with(|pair, _| pair.ends[1 - self.0.side].address)
    }

    fn round_trip(&self) -> Duration {
        self.0.with(|pair, paths| paths.round_trip(pair.ends[0].address, pair.ends[1].address))
    }

    fn path(&self) -> crate::peer::Path {
        Default::default()
    }

    fn is_lane(&self) -> bool {
        false
    }

    fn is_open(&self) -> bool {
        self.0.end(|end| end.closed.is_none())
    }

    fn close(&self) {
        self.0.close();
    }
}

struct SimStream {
    side: Arc<Side>,
    id: u64,
}

impl SimStream {
    fn half<T>(&self, act: impl FnOnce(&mut Half) -> T) -> T {
        self.side.end(|end| act(end.streams.get_mut(&self.id).expect("only this stream's drop removes it")))
    }

    fn send(&self, event: Event) {
        if !self.half(|half| std::mem::replace(&mut half.is_announced, true)) {
            self.side.send(Packet::Stream(self.id, Event::Open));
        }
        self.side.send(Packet::Stream(self.id, event));
    }

    fn wait<T>(&self, context: &Context<'_>) -> Poll<T> {
        self.half(|half| half.waker = Some(context.waker().clone()));
        Poll::Pending
    }
}

impl AsyncRead for SimStream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (is_ready, credit) = self.half(|half| {
            let is_ready = !half.inbox.is_empty() || half.peer_finished;
            while let Some(piece) = half.inbox.front_mut().filter(|_| into.remaining() > 0) {
                let read = piece.split_to(piece.len().min(into.remaining()));
                into.put_slice(&read);
                half.consumed += read.len();
                half.inbox.pop_front_if(|piece| piece.is_empty());
            }
            (is_ready, (half.consumed >= CREDIT_STEP).then(|| std::mem::take(&mut half.consumed)))
        });
        credit.into_iter().for_each(|bytes| self.send(Event::Credit(bytes)));
        if is_ready {
            return Poll::Ready(Ok(()));
        }
        self.side.end(|end| end.check()).map_err(io::Error::other)?;
        self.wait(context)
    }
}

impl Stream for SimStream {
    fn poll_write(&mut self, context: &mut Context<'_>, pieces: &mut [Bytes]) -> Poll<Result<(), PeerError>> {
        self.side.end(|end| end.check())?;
        let taken = self.half(|half| {
            if half.peer_stopped || half.is_finished {
                return Err(PeerError::Broken("the stream is closed for writing".into()));
            }
            let Some(piece) = pieces.iter_mut().find(|piece| !piece.is_empty()) else { return Ok(None) };
            let taken = piece.split_to(piece.len().min(STREAM_WINDOW as usize - half.outstanding));
            half.outstanding += taken.len();
            Ok(Some(taken))
        })?;
        match taken {
            Some(bytes) if bytes.is_empty() => return self.wait(context),
            Some(bytes) => self.send(Event::Data(bytes)),
            None => {}
        }
        Poll::Ready(Ok(()))
    }

    fn finish(&mut self) {
        if !self.half(|half| std::mem::replace(&mut half.is_finished, true)) {
            self.send(Event::Finish);
        }
    }

    fn set_priority(&self, _: Priority) {}
}

impl Drop for SimStream {
    fn drop(&mut self) {
        self.finish();
        self.send(Event::Stop);
        self.side.end(|end| end.streams.remove(&self.id));
    }
}
