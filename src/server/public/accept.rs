//! Accepts connections, and deals them out to the workers.

use std::{io, net, sync::Arc, time::Duration};

use actix_http::ServiceConfig;
use futures_util::future::select_all;
use tokio::{
    net::{TcpListener, TcpStream},
    runtime::Handle,
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{Certificates, Front, http1, http2, listeners::Listener, transport::Transport};
use crate::worker;

/// Connections beyond the limit that are taken on in order to be refused in words. Further ones wait in the kernel.
const REFUSALS_AT_ONCE: usize = 1024;

/// The pause when the process is out of descriptors or memory.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

struct Accepted {
    stream: net::TcpStream,
    tls: Option<TlsAcceptor>,
    _place: OwnedSemaphorePermit,
}

/// One opening of the public ports.
#[derive(Clone)]
pub struct Opening {
    pub front: Arc<Front>,
    /// Ends the accepting, and each connection after its present request.
    pub stopping: CancellationToken,
    /// Ends every connection now.
    pub cut_off: CancellationToken,
}

impl Opening {
    /// The future ends with the last transfer, or `drain_timeout` after the order to stop.
    pub fn serve(
        self,
        listeners: Vec<Listener>,
        workers: &[Handle],
        drain_timeout: Duration,
    ) -> io::Result<impl Future<Output = ()> + use<>> {
        let register = |(listener, certificates): Listener| {
            listener.set_nonblocking(true)?;
            Ok((TcpListener::from_std(listener)?, certificates.map(Certificates::acceptor).transpose()?))
        };
        let listeners = listeners.into_iter().map(register).collect::<io::Result<Vec<_>>>()?;
        let working = TaskTracker::new();
        let start = |runtime| {
            let ((sender, receiver), opening) = (mpsc::unbounded_channel(), self.clone());
            let tracked = working.token();
            worker::spawn_local(runtime, async move || (opening.work(receiver).await, drop(tracked)).0);
            sender
        };
        let workers: Vec<_> = workers.iter().map(start).collect();
        Ok(async move {
            self.stopping.run_until_cancelled(self.deal(listeners, workers)).await;
            working.close();
            let _ = timeout(drain_timeout, working.wait()).await;
            self.cut_off.cancel();
        })
    }

    async fn deal(&self, listeners: Vec<(TcpListener, Option<TlsAcceptor>)>, to: Vec<mpsc::UnboundedSender<Accepted>>) {
        let most = self.front.settings.max_connections.saturating_add(REFUSALS_AT_ONCE);
        let (places, mut turns) = (Arc::new(Semaphore::new(most.min(Semaphore::MAX_PERMITS))), to.iter().cycle());
        let mut listeners: Vec<_> = listeners.iter().collect();
        while !listeners.is_empty()
            && let Ok(place) = places.clone().acquire_owned().await
        {
            let (accepted, at, _) = select_all(listeners.iter().map(|(listener, _)| Box::pin(listener.accept()))).await;
            match (accepted.and_then(|(stream, _)| stream.into_std()), turns.next()) {
                (Ok(stream), Some(worker)) => {
                    drop(worker.send(Accepted { stream, tls: listeners[at].1.clone(), _place: place }))
                }
                (Err(error), _) if error.kind() != io::ErrorKind::ConnectionAborted => {
                    tracing::debug!("cannot accept a connection: {error}");
                    sleep(ACCEPT_PAUSE).await;
                }
                _ => {}
            }
            // A busy port must not starve the others.
            listeners.rotate_left(1);
        }
    }

    async fn work(self, mut accepted: mpsc::UnboundedReceiver<Accepted>) {
        let Self { front, stopping, cut_off } = self;
        let config = ServiceConfig::default();
        // Dropping the set ends its connections.
        let mut connections = JoinSet::new();
        loop {
            let Accepted { stream, tls, _place } = tokio::select! {
                () = cut_off.cancelled() => return,
                Some(_) = connections.join_next() => continue,
                next = accepted.recv() => match next {
                    Some(next) => next,
                    None => break,
                },
            };
            // With a token of its own, a connection shares no lock with the others.
            let (front, config, stopping) = (front.clone(), config.clone(), stopping.child_token());
            connections.spawn_local(async move {
                let _place = _place;
                let transport = Transport::accept(&front, TcpStream::from_std(stream).ok()?, tls).await.ok()?;
                match transport.connection().is_multiplexed.get() {
                    true => Box::pin(http2::serve(&front, transport, stopping)).await,
                    false => http1::serve(&front, config, transport, stopping).await,
                }
            });
        }
        cut_off.run_until_cancelled(async { while connections.join_next().await.is_some() {} }).await;
    }
}
