//! The front door: HTTP/1.1, and HTTP/2 over TLS.
//!
//! It is built on `actix-http` without a router, so that it can supply its own transport.

mod body;
mod cached;
mod connection;
mod gunzip;
mod handler;
mod joystream;
mod listeners;
mod pass;
pub mod plan;
mod record;
mod reply;
mod socket;
mod tiles;
mod tls;
mod transport;

use std::{convert::Infallible, io, rc::Rc, sync::Arc, time::Instant};

use actix_http::{Extensions, HttpService, KeepAlive};
use actix_server::Server;
use actix_service::{ServiceFactoryExt, fn_service};
use connection::Admission;
use listeners::Listener;
pub use listeners::{Listeners, SwitchError};
pub use tls::Certificates;
use tokio::net::TcpStream;
use transport::Transport;

use super::family::Family;
use crate::{
    cluster::{Membership, Purger, Replicator},
    config::{HttpSettings, NodeSettings},
    fill::Fills,
    read::{Lookups, Reader},
    site::Registry,
    telemetry::{Metrics, Tracer, access_log::AccessLog},
};

/// Threads for each worker that wait for the disk on its behalf.
const DISK_THREADS: usize = 8;

/// Larger pieces of a body go to the socket without being copied into this first.
const WRITE_BUFFER: usize = 8 << 10;
const _: () = assert!(WRITE_BUFFER as u64 <= socket::MIN_UNCOPIED);
/// Connections beyond the limit that a worker takes on in order to refuse them in words.
const REFUSALS_AT_ONCE: usize = 1024;

/// What the public routes use of their node.
pub struct FrontParts {
    pub sites: Arc<Registry>,
    pub reader: Reader,
    pub lookups: Lookups,
    pub fills: Arc<Fills>,
    pub membership: Arc<Membership>,
    pub replicator: Arc<Replicator>,
    pub purger: Arc<Purger>,
    pub family: Family,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Arc<Tracer>>,
    pub started: Instant,
}

/// What every worker shares.
pub struct Front {
    node: FrontParts,
    settings: HttpSettings,
    access_log: Option<AccessLog>,
    admission: Arc<Admission>,
}

impl Front {
    pub fn new(node: FrontParts, settings: HttpSettings, access_log: Option<AccessLog>) -> Self {
        Self { admission: Admission::new(&settings), node, settings, access_log }
    }

    fn serve(self: &Arc<Self>, listeners: Vec<Listener>, node: &NodeSettings) -> io::Result<Server> {
        let mut server = Server::build()
            .workers(node.workers)
            .worker_max_blocking_threads(DISK_THREADS)
            .max_concurrent_connections(self.settings.max_connections + REFUSALS_AT_ONCE)
            .shutdown_timeout(node.drain_timeout.0.as_secs())
            .disable_signals();
        let stopping = server.graceful_shutdown_signal();
        for (listener, certificates) in listeners {
            let tls = certificates.map(Certificates::acceptor).transpose()?;
            let (front, stopping) = (self.clone(), stopping.clone());
            server = server.listen("http", listener, move || {
                let (front, tls, stopping) = (front.clone(), tls.clone(), stopping.clone());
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
                    .graceful_shutdown_signal(move || {
                        let stopping = stopping.clone();
                        async move { stopping.notified().await }
                    })
                    .on_connect_ext(|transport: &Transport, extensions: &mut Extensions| {
                        drop(extensions.insert(transport.connection().clone()))
                    })
                    .finish(fn_service(move |request| {
                        let front = handling.clone();
                        async move { Ok::<_, Infallible>(handler::handle(&front, request).await) }
                    }));
                fn_service(move |stream: TcpStream| Transport::accept(front.clone(), stream, tls.clone()))
                    .and_then(http)
            })?;
        }
        Ok(server.run())
    }
}
