//! One connection, which either side may send requests on, and one exchange on it.

use std::{
    future::poll_fn,
    net::SocketAddr,
    pin::{Pin, pin},
    sync::{
        Arc, OnceLock, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::{
    io::AsyncReadExt,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until},
};

use super::{
    Connection, FrameError, Path, PeerError, PeerKey, Protocol, Role, Stream,
    lanes::Lanes,
    offset::ClockOffset,
    quic::MAX_STREAMS,
    replay::ReplayWindow,
    wire::{ClockReading, Message, Pong, Put, SentMeta},
};
use crate::{
    clock,
    format::frame::{self, HEADER_LEN, Header},
    object::ObjectMeta,
};

/// Streams that object transfers leave free, so that a PING can always open one. quinn holds back
/// the credit for ended streams until it is an eighth of the limit.
const CONTROL_STREAMS: u32 = MAX_STREAMS / 8 + 256;

/// The longest wait for one stream of a peer that is otherwise alive. A working peer says so.
const STREAM_STALL: Duration = Duration::from_secs(10);

/// Enough for one read to bring a usual request, or the frames before an object's bytes.
const READ_AHEAD: usize = 1 << 10;

/// Whose bytes go first when the connection is full.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Control = 1,
    Client = 0,
    Background = -1,
}

pub struct Link {
    pub peer: PeerKey,
    pub role: Role,
    connection: Box<dyn Connection>,
    protocol: Protocol,
    own_key: PeerKey,
    next_sequence: AtomicU64,
    replays: Mutex<ReplayWindow>,
    transfers: Arc<Semaphore>,
    offset: Mutex<ClockOffset>,
    hearing: Mutex<Hearing>,
    pub(super) lanes: Lanes,
    /// Set on a lane that this node has opened.
    pub(super) trunk: OnceLock<Weak<Link>>,
}

#[derive(Clone, Copy)]
struct Hearing {
    last_heard: Instant,
    /// When a wait was given up, if nothing has been heard since.
    silent_since: Option<Instant>,
}

impl Link {
    pub fn new(
        connection: Box<dyn Connection>,
        protocol: Protocol,
        own_key: PeerKey,
        peer: PeerKey,
        role: Role,
    ) -> Arc<Self> {
        Arc::new(Self {
            peer,
            role,
            lanes: Lanes::after_handshake(connection.path()),
            connection,
            protocol,
            offset: Mutex::default(),
            own_key,
            trunk: OnceLock::new(),
            next_sequence: AtomicU64::new(0),
            replays: Mutex::default(),
            transfers: Arc::new(Semaphore::new((MAX_STREAMS - CONTROL_STREAMS) as usize)),
            hearing: Mutex::new(Hearing { last_heard: Instant::now(), silent_since: None }),
        })
    }

    pub fn address(&self) -> SocketAddr {
        let address = self.connection.remote_address();
        SocketAddr::new(address.ip().to_canonical(), address.port())
    }

    /// The version of the protocol that both ends agreed on.
    pub fn version(&self) -> Protocol {
        self.protocol
    }

    /// Whether a round trip has bounded the peer's clock. Until then, the dates of a peer whose clock
    /// is slow are taken as they are, and so look older than they should.
    ///
    /// PINGs measure it in version 2. In version 1 only an answer with metadata does.
    pub fn is_clock_measured(&self) -> bool {
        self.offset.lock().is_measured()
    }

    pub fn is_lane(&self) -> bool {
        self.connection.is_lane()
    }

    pub(super) fn path(&self) -> Path {
        self.connection.path()
    }

    pub fn is_open(&self) -> bool {
        self.connection.is_open()
    }

    pub fn close(&self) {
        self.connection.close();
    }

    pub fn last_heard(&self) -> Instant {
        self.hearing.lock().last_heard
    }

    /// How long ago the peer was found silent, if it has been so ever since.
    pub fn silent_for(&self) -> Option<Duration> {
        self.hearing.lock().silent_since.map(|since| since.elapsed())
    }

    /// How long silence is borne: a few round trips, and at least `floor`.
    pub fn timeout(&self, floor: Duration) -> Duration {
        floor.max(self.round_trip() * 4)
    }

    pub fn round_trip(&self) -> Duration {
        self.connection.round_trip()
    }

    /// Runs `wait` unless the peer sends nothing, on any stream, for `timeout`.
    ///
    /// Other streams count because a busy peer's answer may queue behind its own bulk transfers.
    pub async fn unless_silent<T>(
        &self,
        timeout: Duration,
        wait: Pin<&mut impl Future<Output = Result<T, PeerError>>>,
    ) -> Result<T, PeerError> {
        tokio::select! {
            biased;
            result = wait => result,
            () = self.silence(timeout) => Err(PeerError::Silent),
        }
    }

    async fn silence(&self, timeout: Duration) {
        let mut since = Instant::now();
        let stalled = since + STREAM_STALL.max(timeout);
        loop {
            let deadline = (since + timeout).min(stalled);
            sleep_until(deadline).await;
            let now = Instant::now();
            let mut hearing = self.hearing.lock();
            if now >= stalled {
                return;
            } else if now > deadline + timeout / 4 {
                // This process was not running, so the answer may lie unread in its socket.
                since = now;
            } else if hearing.last_heard > since {
                since = hearing.last_heard;
            } else {
                hearing.silent_since.get_or_insert(now);
                // Requests choose a peer by its trunk. A PING soon clears that, if only the lane is at fault.
                if let Some(trunk) = self.trunk.get().and_then(Weak::upgrade) {
                    trunk.hearing.lock().silent_since.get_or_insert(now);
                }
                return;
            }
        }
    }

    /// Opens an exchange with its request.
    pub async fn call(self: &Arc<Self>, request: Message, priority: Priority) -> Result<Exchange, PeerError> {
        let transfer = match priority {
            Priority::Control => None,
            _ => Some(self.transfers.clone().try_acquire_owned().map_err(PeerError::broken)?),
        };
        let stream = self.connection.open().await?;
        let sequence = self.next_sequence.fetch_add(1, Relaxed);
        let asked_ms = Some(clock::unix_millis());
        let mut exchange = Exchange { sequence, asked_ms, _transfer: transfer, ..self.exchange_on(stream) };
        // A GET is small and a client waits for it; only its answer is bulk.
        exchange.set_priority(if priority == Priority::Client { Priority::Control } else { priority });
        exchange.send(request).await?;
        Ok(exchange)
    }

    /// A request that has one answer.
    pub async fn ask(self: &Arc<Self>, request: Message, timeout: Duration) -> Result<Message, PeerError> {
        let asking = async {
            let mut exchange = self.call(request, Priority::Control).await?;
            exchange.finish();
            exchange.receive().await
        };
        self.unless_silent(timeout, pin!(asking)).await
    }

    /// The next exchange that the peer opens; `None` once the connection is over.
    pub async fn accept(self: &Arc<Self>) -> Option<Exchange> {
        Some(self.exchange_on(self.connection.accept().await?))
    }

    fn exchange_on(self: &Arc<Self>, stream: Box<dyn Stream>) -> Exchange {
        let (unsent, unread) = Default::default();
        Exchange { link: self.clone(), stream, sequence: 0, asked_ms: None, unsent, unread, _transfer: None }
    }

    fn heard(&self) {
        *self.hearing.lock() = Hearing { last_heard: Instant::now(), silent_since: None };
    }
}

/// A request and its answers, on a stream of their own. Dropping it ends that stream only.
///
/// No method may be cancelled and then followed by another, except `close`.
pub struct Exchange {
    pub link: Arc<Link>,
    stream: Box<dyn Stream>,
    sequence: u64,
    /// When this node sent the request, if it did.
    asked_ms: Option<u64>,
    /// Frames that go out with the next write.
    unsent: Vec<u8>,
    /// What came after the last frame, in the same read.
    unread: BytesMut,
    _transfer: Option<OwnedSemaphorePermit>,
}

impl Exchange {
    pub fn set_priority(&self, priority: Priority) {
        self.stream.set_priority(priority);
    }

    pub async fn send(&mut self, message: Message) -> Result<(), PeerError> {
        self.queue(message);
        self.write(Bytes::new()).await
    }

    /// Says that no more frames follow. The word goes in the same packet as the last one.
    pub fn finish(&mut self) {
        self.stream.finish();
    }

    pub async fn pong(&mut self, pong: Pong) -> Result<(), PeerError> {
        self.send(Message::Pong(pong)).await
    }

    pub async fn send_bytes(&mut self, bytes: Bytes) -> Result<(), PeerError> {
        self.queue(Message::Put(Put::Bytes(bytes.len() as u32)));
        self.write(bytes).await
    }

    /// Has a frame go out with the next, which must follow at once.
    pub fn queue(&mut self, mut message: Message) {
        let link = &self.link;
        let mut reading = None;
        match &mut message {
            Message::Ping(_) | Message::Pong(Pong::Hello(_)) => {
                let least_offset_ms = link.offset.lock().least_ms();
                reading = Some(ClockReading { now_ms: clock::unix_millis(), least_offset_ms });
            }
            // The asker counts on this reading being later than its request.
            Message::Put(Put::Meta { meta, .. }) => meta.sent_ms = clock::unix_millis(),
            _ => {}
        }
        frame::append(&mut self.unsent, (link.version(), link.own_key, self.sequence), &message, reading);
    }

    /// The frames that are queued, and then `bytes`.
    pub async fn write(&mut self, bytes: Bytes) -> Result<(), PeerError> {
        let pieces = &mut [std::mem::take(&mut self.unsent).into(), bytes];
        while let Some(first) = pieces.iter().position(|piece| !piece.is_empty()) {
            poll_fn(|context| self.stream.poll_write(context, &mut pieces[first..])).await?;
        }
        Ok(())
    }

    /// Reads the request that opens an accepted exchange.
    pub async fn request(&mut self) -> Result<Message, PeerError> {
        let (sequence, message) =
            clock::within(STREAM_STALL, pin!(self.read_frame(true))).await.ok_or(PeerError::Silent)??;
        if self.link.replays.lock().admit(sequence) { Ok(message) } else { Err(FrameError::Sequence.into()) }
    }

    /// Whether the asker has already ended its half, as one does that stores nothing of the answer.
    pub fn has_asker_finished(&mut self) -> bool {
        matches!(self.stream.read(&mut [0]).now_or_never(), Some(Ok(0)))
    }

    /// Ends an accepted exchange. QUIC counts its stream until the asker has ended its half too, which
    /// a relay with a slow client does late; uncounted, such streams would leave none for a PING.
    /// So the wait ends only with the stream or the connection.
    pub async fn close(mut self) {
        self.stream.finish();
        let _ = self.stream.read(&mut [0]).await;
    }

    pub async fn receive(&mut self) -> Result<Message, PeerError> {
        match self.read_frame(false).await? {
            (_, Message::Pong(Pong::Refused(reason))) => Err(PeerError::Refused(reason)),
            (sequence, _) if sequence != self.sequence => Err(FrameError::Sequence.into()),
            (_, message) => Ok(message),
        }
    }

    /// Reads from one up to `most` of the raw bytes that a [`Put::Bytes`] announced.
    pub async fn receive_bytes(&mut self, most: usize) -> Result<Bytes, PeerError> {
        let mut buffer = BytesMut::with_capacity(most);
        self.receive_into(&mut buffer, most).await?;
        Ok(buffer.freeze())
    }

    /// Reads exactly `len` raw bytes.
    pub async fn receive_all(&mut self, len: usize) -> Result<Bytes, PeerError> {
        let mut buffer = BytesMut::with_capacity(len);
        while buffer.len() < len {
            self.receive_into(&mut buffer, len).await?;
        }
        Ok(buffer.freeze())
    }

    /// Adds at least one byte to `buffer`, and all that have come until it holds `most`.
    async fn receive_into(&mut self, buffer: &mut BytesMut, most: usize) -> Result<(), PeerError> {
        let at_hand = self.unread.len().min(most - buffer.len());
        if at_hand == 0 {
            return read_some(&mut self.stream, &self.link, buffer, most).await;
        }
        buffer.put((&mut self.unread).take(at_hand));
        if buffer.len() < most {
            // The next read fails too, if this one does.
            let _ = read_some(&mut self.stream, &self.link, buffer, most).now_or_never();
        }
        Ok(())
    }

    /// Waits until `len` bytes are unread.
    async fn read_ahead(&mut self, len: usize) -> Result<&[u8], PeerError> {
        while self.unread.len() < len {
            self.unread.reserve(len.max(READ_AHEAD) - self.unread.len());
            read_some(&mut self.stream, &self.link, &mut self.unread, len.max(READ_AHEAD)).await?;
        }
        Ok(&self.unread[..len])
    }

    async fn read_frame(&mut self, opens_exchange: bool) -> Result<(u64, Message), PeerError> {
        let header = self.read_ahead(HEADER_LEN).await?.as_chunks().0[0];
        let header = Header::parse(self.link.version(), &header)?;
        if opens_exchange {
            self.sequence = header.sequence;
        }
        if header.sender != self.link.peer {
            return Err(FrameError::ForeignKey.into());
        }
        let len = HEADER_LEN + header.payload_len;
        let (message, reading) = header.decode(&self.read_ahead(len).await?[HEADER_LEN..])?;
        if len < READ_AHEAD {
            self.unread.advance(len);
        } else {
            // Nothing was read beyond a long frame, and its buffer must not last as long as the exchange.
            self.unread = BytesMut::new();
        }
        self.learn_clock(&message, reading);
        Ok((header.sequence, message))
    }

    fn learn_clock(&self, message: &Message, reading: Option<ClockReading>) {
        let (theirs_ms, least_offset_ms) = match (message, reading) {
            (_, Some(reading)) => (reading.now_ms, reading.least_offset_ms),
            (Message::Put(Put::Meta { meta, .. } | Put::Offer { meta, .. }), None) => (meta.sent_ms, None),
            _ => return,
        };
        let most_ms = match self.asked_ms {
            Some(asked_ms) => Some(i128::from(theirs_ms) - i128::from(asked_ms)),
            // When both sides dial at once, one link carries only the peer's requests, so it does the measuring.
            None => least_offset_ms.map(|least| -i128::from(least)),
        };
        self.link.offset.lock().learn(theirs_ms, clock::unix_millis(), most_ms);
    }
}

async fn read_some(
    stream: &mut Box<dyn Stream>,
    link: &Link,
    buffer: &mut BytesMut,
    most: usize,
) -> Result<(), PeerError> {
    let room = most - buffer.len();
    match stream.read_buf(&mut buffer.limit(room)).await {
        Ok(0) => return Err(PeerError::Broken("the stream ended early".into())),
        Ok(_) => link.heard(),
        Err(error) => return Err(error.downcast().unwrap_or_else(PeerError::broken)),
    }
    Ok(())
}

impl SentMeta {
    /// The metadata by this node's clock; `None` if it is nonsense. `link` is the one that it came on.
    pub fn receive(self, link: &Link) -> Option<Arc<ObjectMeta>> {
        let mut meta = self.meta;
        link.offset.lock().convert(&mut Arc::make_mut(&mut meta).freshness);
        meta.is_sane().then_some(meta)
    }
}
