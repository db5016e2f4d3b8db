//! The front door: HTTP/1.1, and HTTP/2 over TLS.

mod accept;
mod body;
mod cached;
mod compress;
mod connection;
mod guard;
mod gunzip;
mod handler;
mod http1;
mod http2;
mod joystream;
mod listeners;
mod pass;
pub mod plan;
mod prefetch;
mod proxy_protocol;
mod purge;
mod record;
mod reply;
mod response;
mod socket;
mod tiles;
mod tls;
mod transport;

use std::{net::IpAddr, sync::Arc, time::Instant};

use connection::{Admission, Connection};
pub use listeners::{Listeners, SwitchError};
pub use tls::Certificates;

use super::family::Family;
use crate::{
    budget::Budget,
    cluster::{Membership, Purger, Replicator},
    config::HttpSettings,
    fill::Fills,
    object::Headers,
    read::{Lookups, Reader},
    site::Registry,
    telemetry::{Metrics, Tracer, access_log::AccessLog},
};

/// What the public routes use of their node.
pub struct FrontParts {
    pub sites: Arc<Registry>,
    pub reader: Reader,
    pub lookups: Lookups,
    pub budget: Arc<Budget>,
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
    forms: compress::Forms,
    prefetcher: Arc<prefetch::Prefetcher>,
}

impl Front {
    pub fn new(node: FrontParts, settings: HttpSettings, access_log: Option<AccessLog>) -> Self {
        let prefetcher = prefetch::Prefetcher::new(node.reader.clone(), node.sites.clone(), node.budget.clone());
        let forms = compress::Forms::new(node.budget.clone(), node.metrics.compressions.clone());
        Self { admission: Admission::new(&settings), forms, prefetcher, node, settings, access_log }
    }

    fn is_proxy(&self, address: IpAddr) -> bool {
        self.settings.trusted_proxies.iter().any(|proxies| proxies.0.contains(&address))
    }

    /// The last address in `X-Forwarded-For` that is not a trusted proxy's, if such a proxy sent it.
    fn client_address(&self, connection: &Connection, headers: &Headers) -> IpAddr {
        let mut client = connection.address;
        if connection.is_proxy {
            let hops: Vec<_> = headers.list("x-forwarded-for").collect();
            for hop in hops.into_iter().rev().map_while(|hop| str::from_utf8(hop).ok()?.parse::<IpAddr>().ok()) {
                client = hop.to_canonical();
                if !self.is_proxy(client) {
                    break;
                }
            }
        }
        client
    }
}
