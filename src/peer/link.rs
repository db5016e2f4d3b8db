//! One connection, which either side may send requests on, and one exchange on it.

use std::{
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::{BufMut, Bytes, BytesMut};
use parking_lot::Mutex;
use tokio::{
    io::AsyncReadExt,
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep_until, timeout},
};

use super::{
    FrameError, PeerError, PeerKey, Role,
    frame::{self, HEADER_LEN, Header},
    replay::ReplayWindow,
    streams::{MAX_STREAMS, OpenStream, StreamLimit},
    wire::{Message, Pong, Put},
};

/// Streams that object transfers leave free, so that a PING can always open one. quinn holds back
/// the credit for ended streams until it is an eighth of the limit.
const CONTROL_STREAMS: u32 = MAX_STREAMS / 8 + 256;

/// The longest wait for one stream of a peer that is otherwise alive. A working peer says so.
const STREAM_STALL: Duration = Duration::from_secs(10);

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
    connection: quinn::Connection,
    own_key: PeerKey,
    next_sequence: AtomicU64,
    replays: Mutex<ReplayWindow>,
    transfers: Arc<Semaphore>,
    answering: Arc<StreamLimit>,
    hearing: Mutex<Hearing>,
}

#[derive(Clone, Copy)]
struct Hearing {
    last_heard: Instant,
    /// When a wait was given up, if nothing has been heard since.
    silent_since: Option<Instant>,
}

impl Link {
    pub(super) fn new(connection: quinn::Connection, own_key: PeerKey, peer: PeerKey, role: Role) -> Arc<Self> {
        Arc::new(Self {
            peer,
            role,
            answering: StreamLimit::new(connection.clone()),
            connection,
            own_key,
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

    pub fn is_open(&self) -> bool {
        self.connection.close_reason().is_none()
    }

    pub fn close(&self) {
        self.connection.close(0u8.into(), b"");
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
        self.connection.rtt()
    }

    /// Runs `wait` unless the peer sends nothing, on any stream, for `timeout`.
    ///
    /// Other streams count because a busy peer's answer may queue behind its own bulk transfers.
    pub async fn unless_silent<T>(
        &self,
        timeout: Duration,
        wait: impl Future<Output = Result<T, PeerError>>,
    ) -> Result<T, PeerError> {
        let mut wait = pin!(wait);
        let mut since = Instant::now();
        let stalled = since + STREAM_STALL.max(timeout);
        loop {
            let deadline = (since + timeout).min(stalled);
            tokio::select! {
                biased;
                result = &mut wait => return result,
                () = sleep_until(deadline) => {}
            }
            let now = Instant::now();
            let mut hearing = self.hearing.lock();
            if now >= stalled {
                return Err(PeerError::Silent);
            } else if now > deadline + timeout / 4 {
                // This process was not running, so the answer may lie unread in its socket.
                since = now;
            } else if hearing.last_heard > since {
                since = hearing.last_heard;
            } else {
                hearing.silent_since.get_or_insert(now);
                return Err(PeerError::Silent);
            }
        }
    }

    /// Opens an exchange with its request.
    pub async fn call(self: &Arc<Self>, request: Message, priority: Priority) -> Result<Exchange, PeerError> {
        let transfer = match priority {
            Priority::Control => None,
            _ => Some(self.transfers.clone().try_acquire_owned().map_err(PeerError::broken)?),
        };
        let (send, receive) = self.connection.open_bi().await?;
        let sequence = self.next_sequence.fetch_add(1, Relaxed);
        let mut exchange =
            Exchange { link: self.clone(), send, receive, sequence, _transfer: transfer, _answered: None };
        // A GET is small and a client waits for it; only its answer is bulk.
        exchange.set_priority(if priority == Priority::Client { Priority::Control } else { priority });
        exchange.send(request).await?;
        Ok(exchange)
    }

    /// A request that has one answer.
    pub async fn ask(self: &Arc<Self>, request: Message, timeout: Duration) -> Result<Message, PeerError> {
        self.unless_silent(timeout, async { self.call(request, Priority::Control).await?.receive().await }).await
    }

    /// The next exchange that the peer opens; `None` once the connection is over.
    pub async fn accept(self: &Arc<Self>) -> Option<Exchange> {
        let (send, receive) = self.connection.accept_bi().await.ok()?;
        Some(Exchange {
            link: self.clone(),
            send,
            receive,
            sequence: 0,
            _transfer: None,
            _answered: Some(self.answering.count()),
        })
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
    send: quinn::SendStream,
    receive: quinn::RecvStream,
    sequence: u64,
    _transfer: Option<OwnedSemaphorePermit>,
    _answered: Option<OpenStream>,
}

impl Exchange {
    pub fn set_priority(&self, priority: Priority) {
        // Fails only on a closed stream, which the next write reports.
        let _ = self.send.set_priority(priority as i32);
    }

    pub async fn send(&mut self, message: Message) -> Result<(), PeerError> {
        let frame = frame::encode(self.link.own_key, self.sequence, &message);
        self.send.write_chunk(frame.into()).await.map_err(PeerError::broken)
    }

    pub async fn pong(&mut self, pong: Pong) -> Result<(), PeerError> {
        self.send(Message::Pong(pong)).await
    }

    pub async fn send_bytes(&mut self, bytes: Bytes) -> Result<(), PeerError> {
        let frame = frame::encode(self.link.own_key, self.sequence, &Message::Put(Put::Bytes(bytes.len() as u32)));
        self.send.write_all_chunks(&mut [frame.into(), bytes]).await.map_err(PeerError::broken)
    }

    /// Reads the request that opens an accepted exchange.
    pub async fn request(&mut self) -> Result<Message, PeerError> {
        let (sequence, message) =
            timeout(STREAM_STALL, self.read_frame(true)).await.map_err(|_| PeerError::Silent)??;
        if self.link.replays.lock().admit(sequence) { Ok(message) } else { Err(FrameError::Sequence.into()) }
    }

    /// Ends an accepted exchange. QUIC counts its stream until the asker has ended its half too, which
    /// a relay with a slow client does late; uncounted, such streams would leave none for a PING.
    /// So the wait ends only with the stream or the connection.
    pub async fn close(mut self) {
        let _ = self.send.finish();
        let _ = self.receive.read_chunk(1, true).await;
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
        if self.receive.read_buf(&mut (&mut buffer).limit(most)).await.map_err(PeerError::broken)? == 0 {
            return Err(PeerError::Broken("the stream ended early".into()));
        }
        self.link.heard();
        Ok(buffer.freeze())
    }

    /// Fills `buffer` with raw bytes.
    pub async fn receive_exact(&mut self, buffer: &mut [u8]) -> Result<(), PeerError> {
        self.receive.read_exact(buffer).await.map_err(|error| match error {
            quinn::ReadExactError::ReadError(quinn::ReadError::ConnectionLost(cause)) => cause.into(),
            error => PeerError::broken(error),
        })?;
        self.link.heard();
        Ok(())
    }

    async fn read_frame(&mut self, opens_exchange: bool) -> Result<(u64, Message), PeerError> {
        let mut header = [0; HEADER_LEN];
        self.receive_exact(&mut header).await?;
        let header = Header::parse(&header)?;
        if opens_exchange {
            self.sequence = header.sequence;
        }
        if header.sender != self.link.peer {
            return Err(FrameError::ForeignKey.into());
        }
        let mut payload = vec![0; header.payload_len];
        self.receive_exact(&mut payload).await?;
        Ok((header.sequence, header.decode(&payload)?))
    }
}
