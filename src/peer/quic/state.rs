//! One connection's protocol state, and the tasks that wait for it to change.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    task::Waker,
};

use bytes::Bytes;
use foldhash::HashMap;
use parking_lot::Mutex;
use quinn_proto::{ConnectionError, ConnectionEvent, Dir, EndpointEvent, Event, StreamEvent, StreamId};
use tokio::sync::Notify;

use super::now;

/// How many streams the other side may open. quinn keeps a slot for each, and in time each inherits the largest
/// reassembly buffer of any transfer. A fixed high limit would so cost hundreds of megabytes a peer.
pub const FIRST_STREAMS: u32 = 32;
pub const MAX_STREAMS: u32 = 8192;

pub struct Shared {
    pub state: Mutex<State>,
    /// The peer has opened a stream, or the connection has ended.
    pub acceptable: Notify,
    /// The handshake is done, more streams are allowed, or the connection has ended.
    pub changed: Notify,
}

pub struct State {
    pub quic: quinn_proto::Connection,
    pub is_established: bool,
    pub error: Option<ConnectionError>,
    /// Set once nothing more is to be sent or received.
    pub is_abandoned: bool,
    pub driver: Option<Waker>,
    pub readers: HashMap<StreamId, Waker>,
    pub writers: HashMap<StreamId, Waker>,
    /// Streams that the peer has opened, and that have not been dropped here.
    answering: u32,
}

impl Shared {
    pub fn new(quic: quinn_proto::Connection) -> Self {
        let (readers, writers, acceptable, changed) = Default::default();
        let state = State {
            quic,
            is_established: false,
            error: None,
            is_abandoned: false,
            driver: None,
            readers,
            writers,
            answering: 0,
        };
        Self { state: Mutex::new(state), acceptable, changed }
    }

    /// `ask_endpoint` issues and retires IDs. They have no lifetime, so only a packet calls for that.
    ///
    /// A panic ends this connection alone, although the caller serves all on its socket.
    pub fn receive(
        &self,
        packet: ConnectionEvent,
        mut ask_endpoint: impl FnMut(EndpointEvent) -> Option<ConnectionEvent>,
    ) {
        let state = &mut *self.state.lock();
        let take_in = AssertUnwindSafe(|| {
            state.quic.handle_event(packet);
            // The driver tells the endpoint of the end.
            while let Some(request) = state.quic.poll_endpoint_events().filter(|request| !request.is_drained()) {
                ask_endpoint(request).into_iter().for_each(|answer| state.quic.handle_event(answer));
            }
        });
        if !state.is_abandoned && catch_unwind(take_in).is_err() {
            self.abandon(state);
        }
    }

    /// The streams' tasks are woken first, so that what they have to say leaves with the acknowledgement.
    pub fn wake_all(&self) {
        let state = &mut *self.state.lock();
        self.wake_streams(state);
        state.wake_driver();
    }

    pub fn wake_streams(&self, state: &mut State) {
        let wake = |waiting: &mut HashMap<_, _>, id| waiting.remove(&id).into_iter().for_each(Waker::wake);
        while !state.is_abandoned
            && let Some(event) = state.quic.poll()
        {
            match event {
                Event::Stream(StreamEvent::Readable { id }) => wake(&mut state.readers, id),
                Event::Stream(StreamEvent::Writable { id } | StreamEvent::Stopped { id, .. }) => {
                    wake(&mut state.writers, id)
                }
                Event::Stream(StreamEvent::Opened { .. }) => self.acceptable.notify_waiters(),
                Event::Stream(StreamEvent::Available { .. }) => self.changed.notify_waiters(),
                Event::Connected => {
                    state.is_established = true;
                    self.changed.notify_waiters();
                }
                Event::ConnectionLost { reason } => self.end(state, reason),
                Event::Stream(StreamEvent::Finished { .. })
                | Event::HandshakeDataReady
                | Event::DatagramReceived
                | Event::DatagramsUnblocked => {}
            }
        }
    }

    pub fn close(&self, reason: &'static str) {
        let state = &mut *self.state.lock();
        if state.error.is_none() {
            state.quic.close(now(), 0u8.into(), Bytes::from_static(reason.as_bytes()));
            self.end(state, ConnectionError::LocallyClosed);
        }
    }

    /// Ends it without a word to the peer.
    pub fn abandon(&self, state: &mut State) {
        state.is_abandoned = true;
        self.end(state, ConnectionError::LocallyClosed);
    }

    fn end(&self, state: &mut State, error: ConnectionError) {
        state.error.get_or_insert(error);
        state.readers.drain().chain(state.writers.drain()).for_each(|(_, waker)| waker.wake());
        state.wake_driver();
        self.acceptable.notify_waiters();
        self.changed.notify_waiters();
    }

    /// Looks again after each `signal`, until there is a result or the connection has ended.
    pub async fn wait<T>(&self, signal: &Notify, look: impl Fn(&mut State) -> Option<T>) -> Result<T, ConnectionError> {
        loop {
            let signalled = signal.notified();
            if let Some(result) = {
                let state = &mut *self.state.lock();
                look(state).map(Ok).or_else(|| state.error.clone().map(Err))
            } {
                return result;
            }
            signalled.await;
        }
    }
}

impl State {
    /// There may be something to send, or a timer to set.
    pub fn wake_driver(&mut self) {
        self.driver.take().into_iter().for_each(Waker::wake);
    }

    /// Keeps the peer's limit at twice the streams that it has open.
    pub fn count_answering(&mut self, change: i32) {
        let limit = |open: u32| (2 * open).next_power_of_two().clamp(FIRST_STREAMS, MAX_STREAMS);
        let before = limit(self.answering);
        self.answering = self.answering.saturating_add_signed(change);
        if limit(self.answering) != before {
            self.quic.set_max_concurrent_streams(Dir::Bi, limit(self.answering).into());
            self.wake_driver();
        }
    }
}
