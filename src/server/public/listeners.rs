//! The public ports, which an operator may close and open again.

use std::{
    io, mem,
    net::{Shutdown, SocketAddr, TcpListener},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use socket2::Socket;
use tokio::runtime::Handle;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{Certificates, Front, accept::Opening};
use crate::{config::Listen, server::listen, telemetry::access_log::AccessLog};

/// Earlier openings whose last transfers have yet to end.
const MAX_DRAINING: usize = 16;

/// A listener that comes with certificates speaks TLS.
pub type Listener = (TcpListener, Option<Arc<Certificates>>);

#[derive(Debug, thiserror::Error)]
pub enum SwitchError {
    #[error("Already started")]
    AlreadyOpen,
    #[error("Already stopped")]
    AlreadyClosed,
    #[error("Already shutting down")]
    ClosedForGood,
    #[error(transparent)]
    System(#[from] io::Error),
}

enum State {
    Open { stopping: CancellationToken, sockets: Vec<Socket> },
    Closed,
    ClosedForGood,
}

pub struct Listeners {
    front: Arc<Front>,
    workers: Vec<Handle>,
    drain_timeout: Duration,
    /// As they were bound, so that a port that the system chose is taken again.
    addresses: Vec<(SocketAddr, Option<Arc<Certificates>>)>,
    state: Mutex<State>,
    runtime: Handle,
    servers: TaskTracker,
    aborted: CancellationToken,
}

impl Listeners {
    /// Accepts on the current runtime, and serves on `workers`.
    pub fn start(
        front: Front,
        listeners: Vec<Listener>,
        workers: Vec<Handle>,
        drain_timeout: Duration,
    ) -> io::Result<Self> {
        let address = |(listener, certificates): &Listener| Ok((listener.local_addr()?, certificates.clone()));
        let this = Self {
            front: Arc::new(front),
            workers,
            drain_timeout,
            addresses: listeners.iter().map(address).collect::<io::Result<_>>()?,
            state: Mutex::new(State::Closed),
            runtime: Handle::current(),
            servers: TaskTracker::new(),
            aborted: CancellationToken::new(),
        };
        *this.state.lock() = this.serve(listeners)?;
        Ok(this)
    }

    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.addresses.iter().map(|(address, _)| *address).collect()
    }

    pub fn connections(&self) -> usize {
        self.front.admission.open()
    }

    pub fn access_log(&self) -> Option<&AccessLog> {
        self.front.access_log.as_ref()
    }

    pub fn are_open(&self) -> bool {
        matches!(*self.state.lock(), State::Open { .. })
    }

    /// Binds all the addresses again, or none.
    pub fn open(&self) -> Result<(), SwitchError> {
        let mut state = self.state.lock();
        match *state {
            State::Open { .. } => return Err(SwitchError::AlreadyOpen),
            State::ClosedForGood => return Err(SwitchError::ClosedForGood),
            State::Closed if self.servers.len() >= MAX_DRAINING => {
                return Err(io::Error::other("too many earlier listeners are still draining").into());
            }
            State::Closed => {}
        }
        let bind = |(address, certificates): &(SocketAddr, Option<Arc<Certificates>>)| {
            let key = if certificates.is_some() { "http.tls_listen" } else { "http.listen" };
            Ok((listen(key, Listen(*address))?, certificates.clone()))
        };
        *state = self.serve(self.addresses.iter().map(bind).collect::<io::Result<_>>()?)?;
        Ok(())
    }

    /// Refuses connections from now on. Transfers get `drain_timeout` to finish.
    pub fn close(&self) -> Result<(), SwitchError> {
        let mut state = self.state.lock();
        if !matches!(*state, State::Open { .. }) {
            return Err(SwitchError::AlreadyClosed);
        }
        mem::replace(&mut *state, State::Closed).release();
        Ok(())
    }

    /// Closes for good, and completes when the last transfer has ended.
    pub async fn drain(&self) {
        mem::replace(&mut *self.state.lock(), State::ClosedForGood).release();
        self.servers.close();
        self.servers.wait().await;
    }

    /// Cuts off every transfer, also those that are draining.
    pub fn abort(&self) {
        self.aborted.cancel();
    }

    fn serve(&self, listeners: Vec<Listener>) -> io::Result<State> {
        let sockets = listeners.iter().map(|(listener, _)| listener.try_clone().map(Socket::from));
        let sockets = sockets.collect::<io::Result<_>>()?;
        let (front, stopping, cut_off) = (self.front.clone(), self.aborted.child_token(), self.aborted.child_token());
        let opening = Opening { front, stopping: stopping.clone(), cut_off };
        let _entered = self.runtime.enter();
        self.servers.spawn(opening.serve(listeners, &self.workers, self.drain_timeout)?);
        Ok(State::Open { stopping, sockets })
    }
}

impl State {
    fn release(self) {
        let Self::Open { stopping, sockets } = self else { return };
        stopping.cancel();
        // The sockets are closed a moment later. This frees the ports now.
        for socket in sockets {
            let _ = socket.shutdown(Shutdown::Read);
        }
    }
}
