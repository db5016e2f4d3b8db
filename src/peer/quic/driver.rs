//! The task that sends one connection's packets and keeps its timers.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use parking_lot::MutexGuard;
use quinn_proto::{ConnectionHandle, Transmit};
use tokio::time::{Sleep, sleep, timeout};

use super::{
    now,
    routes::Routes,
    socket::BUFFER_LEN,
    state::{Shared, State},
};

/// About two megabytes, after which the worker's other tasks have their turn.
const BATCHES_PER_TURN: usize = 32;

/// A batch for which the socket has no room within this time counts as lost.
const FULL_SOCKET_TIMEOUT: Duration = Duration::from_secs(1);

/// Dropping it ends the connection, as happens when its runtime stops.
pub struct Driver {
    pub connection: Arc<Shared>,
    pub handle: ConnectionHandle,
    pub routes: Arc<Routes>,
}

/// Why sending has stopped.
enum Stop {
    NothingToSend,
    TurnOver,
    SocketFull(Batch),
}

type Batch = (Transmit, Vec<u8>);

impl Driver {
    pub async fn run(self) {
        let mut timer = pin!(sleep(Duration::ZERO));
        while let Some((transmit, packets)) = poll_fn(|context| self.poll_turn(context, timer.as_mut())).await {
            let _ = timeout(FULL_SOCKET_TIMEOUT, self.routes.socket.send(&transmit, &packets)).await;
        }
    }

    /// Is ready with a batch that has to wait for room, or with `None` once the connection is over.
    fn poll_turn(&self, context: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<Option<Batch>> {
        let (now, mut state) = (now(), self.connection.state.lock());
        if state.is_abandoned {
            return Poll::Ready(None);
        }
        if state.quic.poll_timeout().is_some_and(|deadline| deadline <= now) {
            state.quic.handle_timeout(now);
        }
        let stop = self.send(&mut state);
        self.connection.wake_streams(&mut state);
        match stop {
            _ if state.is_abandoned || state.quic.is_drained() => return Poll::Ready(None),
            Stop::SocketFull(batch) => return Poll::Ready(Some(batch)),
            Stop::TurnOver => {}
            Stop::NothingToSend => {
                state.driver = Some(context.waker().clone());
                let Some(deadline) = state.quic.poll_timeout().map(Into::into) else { return Poll::Pending };
                if timer.deadline() != deadline {
                    timer.as_mut().reset(deadline);
                }
                ready!(timer.poll(context));
            }
        }
        context.waker().wake_by_ref();
        Poll::Pending
    }

    fn send(&self, state: &mut MutexGuard<'_, State>) -> Stop {
        // The allocator has this block at hand, so connections share one that the core's cache holds.
        let (socket, mut packets) = (&self.routes.socket, Vec::with_capacity(BUFFER_LEN));
        for _ in 0..BATCHES_PER_TURN {
            let most = socket.packets_per_batch(state.quic.current_mtu());
            let Some(transmit) = state.quic.poll_transmit(now(), most, &mut packets) else {
                return Stop::NothingToSend;
            };
            // Other threads use the connection too, and must not wait for the kernel.
            if !MutexGuard::unlocked(state, || socket.try_send(&transmit, &packets)) {
                return Stop::SocketFull((transmit, packets));
            }
            packets.clear();
        }
        Stop::TurnOver
    }
}

impl Drop for Driver {
    fn drop(&mut self) {
        self.connection.abandon(&mut self.connection.state.lock());
        self.routes.remove(self.handle);
    }
}
