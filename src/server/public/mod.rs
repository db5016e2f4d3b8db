//! The front door: HTTP/1.1, and HTTP/2 over TLS.
//!
//! It is built on `actix-http` without a router, so that it can supply its own transport.

mod accept;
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

use std::{sync::Arc, time::Instant};

use connection::Admission;
pub use listeners::{Listeners, SwitchError};
pub use tls::Certificates;

use super::family::Family;
use crate::{
    cluster::{Membership, Purger, Replicator},
    config::HttpSettings,
    fill::Fills,
    read::{Lookups, Reader},
    site::Registry,
    telemetry::{Metrics, Tracer, access_log::AccessLog},
};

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
}
