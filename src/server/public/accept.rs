//! Accepts connections, and deals them out to the workers.

use std::{convert::Infallible, io, net, rc::Rc, sync::Arc, time::Duration};

use actix_http::{Extensions, HttpService, KeepAlive};
use actix_service::{Service, ServiceFactory, fn_service};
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

use super::{Certificates, Front, connection, handler, listeners::Listener, socket, transport::Transport};
use crate::worker;

/// Larger pieces of a body go to the socket without being copied into this first.
const WRITE_BUFFER: usize = 8 << 10;
const _: () = assert!(WRITE_BUFFER as u64 <= socket::MIN_UNCOPIED);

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
        let Self { front, stopping, cut_off, .. } = self;
        // Requests on one worker then share a count that no other core touches.
        let handling = Rc::new(front.clone());
        let http = HttpService::build()
            .keep_alive(KeepAlive::Timeout(front.settings.keep_alive.0))
            .client_request_timeout(front.settings.read_timeout.0)
            .client_disconnect_timeout(connection::LINGER)
            // Otherwise a handler would outlive a client that has left.
            .h1_allow_half_closed(false)
            .h1_write_buffer_size(WRITE_BUFFER)
            .h2_max_concurrent_streams(128)
            .graceful_shutdown_signal(move || stopping.child_token().cancelled_owned())
            .on_connect_ext(|transport: &Transport, extensions: &mut Extensions| {
                drop(extensions.insert(transport.connection().clone()))
            })
            .finish(fn_service(move |request| {
                let front = handling.clone();
                async move { Ok::<_, Infallible>(handler::handle(&front, request).await) }
            }));
        let Ok(http) = http.new_service(()).await.map(Rc::new) else { return };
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
            let (front, http) = (front.clone(), http.clone());
            let serving = async move {
                let _place = _place;
                http.call(Transport::accept(front, TcpStream::from_std(stream)?, tls).await?).await
            };
            connections.spawn_local(serving);
        }
        cut_off.run_until_cancelled(async { while connections.join_next().await.is_some() {} }).await;
    }
}
