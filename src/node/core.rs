//! Builds what a node is without its sockets, files and threads. The simulation builds the very same.

use std::{path::PathBuf, sync::Arc};

use tokio::{runtime::Handle, sync::mpsc};

use crate::{
    budget::Budget,
    cluster::{Discovery, Identity, Membership, Network, PurgeLog, Purger, Replicator, Spaces},
    config::{ConfigError, FamilySettings, Settings},
    fill::{FillParts, Fills, Mailbox},
    peer::{Credential, PeerKey, wire::Card},
    read::{Lookups, Reader},
    server::peer::PeerServer,
    site::{
        Registry, SiteParts,
        joystream::{VerifierParts, Verifiers},
        tiles::Seeder,
    },
    store::{LostChunk, Store},
    task,
    telemetry::{Metrics, Tracer},
    upstream::transport::Transport,
};

/// Files in the data directory.
const PEERS_FILE: &str = "peers";
const LAYERS_FILE: &str = "layers";

/// All that the core reaches the world through.
pub(crate) struct Platform {
    pub key: PeerKey,
    pub network: Option<Network>,
    pub credential: Option<Arc<Credential>>,
    pub workers: Vec<Handle>,
    /// Absent for TCP.
    pub origins: Option<Arc<dyn Transport>>,
    /// Where hints for the next start are kept.
    pub directory: Option<PathBuf>,
    pub store: Arc<Store>,
    pub lost: mpsc::Receiver<LostChunk>,
    pub purge_log: Arc<PurgeLog>,
    pub budget: Arc<Budget>,
    pub metrics: Arc<Metrics>,
    pub tracer: Option<Arc<Tracer>>,
}

/// The parts, for the node to hand each listener those that it uses. No part is given the whole.
pub(crate) struct Core {
    pub membership: Arc<Membership>,
    pub replicator: Arc<Replicator>,
    pub purger: Arc<Purger>,
    pub fills: Arc<Fills>,
    pub reader: Reader,
    pub lookups: Lookups,
    pub sites: Arc<Registry>,
    pub seeder: Arc<Seeder>,
    pub peer_server: Arc<PeerServer>,
}

impl Core {
    /// Its tasks end with the current runtime. Each mailbox must be run by its worker.
    pub fn start(settings: &Settings, platform: Platform) -> Result<(Self, Vec<Mailbox>), ConfigError> {
        let Platform {
            key,
            network,
            credential,
            workers,
            origins,
            directory,
            store,
            lost,
            purge_log,
            budget,
            metrics,
            tracer,
        } = platform;
        let (cluster, read_ahead) = (settings.cluster.clone().unwrap_or_default(), settings.node.read_ahead.0);
        let (spaces, tombstones) = (Arc::new(Spaces::default()), store.tombstones().clone());
        let identity = Identity {
            name: settings.node.name.clone(),
            key,
            card: settings.family.as_ref().map(card).unwrap_or_default(),
        };
        let (membership, behind) =
            Membership::start(identity, cluster.clone(), network, spaces.clone(), tombstones.clone(), metrics.clone());
        let purger =
            Purger::start(purge_log, membership.clone(), behind, store.clone(), settings.node.purge_retention.0);
        let replicator = Replicator::start(
            &cluster,
            &workers,
            membership.clone(),
            spaces.clone(),
            store.clone(),
            budget.clone(),
            metrics.clone(),
        );

        let parts = FillParts {
            membership: membership.clone(),
            replicator: replicator.clone(),
            purger: purger.clone(),
            tombstones: tombstones.clone(),
            budget: budget.clone(),
            metrics: metrics.clone(),
            tracer: tracer.clone(),
            read_ahead,
        };
        let (fills, mailboxes) = Fills::new(parts, workers.len());
        let reader = Reader::new(fills.clone(), membership.catch_up());
        let lookups = Lookups { fills: fills.clone(), membership: membership.clone(), tombstones: tombstones.clone() };
        let seeder = Seeder::new(fills.clone(), membership.clone(), replicator.clone());
        let verifiers = Verifiers::new(VerifierParts {
            reader: reader.clone(),
            fills: fills.clone(),
            membership: membership.clone(),
            replicator: replicator.clone(),
            purger: purger.clone(),
            tombstones,
            budget,
            read_ahead,
            runtime: Handle::current(),
        });

        let file = |name| directory.as_ref().map(|directory| directory.join(name));
        let parts = SiteParts {
            store: store.clone(),
            verifiers,
            purger: purger.clone(),
            metrics: metrics.clone(),
            transport: origins,
        };
        let layers = file(LAYERS_FILE).filter(|_| cluster.directory_layers);
        let sites = Registry::new(settings.sites.clone(), parts, spaces, membership.clone(), layers)?;
        let registry = sites.clone();
        task::spawn(fills.clone().repair(lost, move |space| Some(registry.load().in_space(space)?.backend.clone())));
        if membership.has_peers() {
            let registry = sites.clone();
            let on_layers = Box::new(move |listed| registry.list_layers(listed));
            Discovery {
                membership: membership.clone(),
                settings: cluster,
                credential,
                remembered: file(PEERS_FILE),
                on_layers,
            }
            .start();
        }

        let peer_server = Arc::new(PeerServer {
            reader: reader.clone(),
            lookups: lookups.clone(),
            fills: fills.clone(),
            sites: sites.clone(),
            seeder: seeder.clone(),
            membership: membership.clone(),
            replicator: replicator.clone(),
            purger: purger.clone(),
            store,
            metrics,
            tracer,
        });
        Ok((Self { membership, replicator, purger, fills, reader, lookups, sites, seeder, peer_server }, mailboxes))
    }
}

fn card(family: &FamilySettings) -> Card {
    Card {
        endpoint: family.endpoint.as_ref().map(|url| format!("{url}/")),
        country_code: family.country_code.as_deref().map(str::to_ascii_uppercase),
        city: family.city.clone(),
        coordinates: family.coordinates,
        extra: family.extra.clone(),
    }
}
