//! Finds addresses to dial: from the config, DNS, directories and the last run.
//!
//! An address is only a hint. Whoever answers there becomes a member by its certificate alone.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
    net::SocketAddr,
    sync::Arc,
    time::Duration,
};

use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};

use super::{
    Cluster,
    catch_up::Hold,
    directory::DirectoryClient,
    heartbeat::{Greeted, hear_from},
};
use crate::store::data_dir;

/// Anyone may register with an open directory, so a long list is dialled a random part at a time.
const DIALS_AT_ONCE: usize = 256;

const DNS_TIMEOUT: Duration = Duration::from_secs(2);

/// How soon a directory that failed is asked again, unless its interval is shorter.
const DIRECTORY_RETRY: Duration = Duration::from_secs(10);

/// The members' addresses. With it, a node that lists no peers still catches up at start.
const REMEMBERED: &str = "peers";

/// Each name or directory keeps its last good list when it fails.
struct Finder {
    cluster: Arc<Cluster>,
    resolved: BTreeMap<String, Vec<SocketAddr>>,
    next_resolve: Instant,
    directories: Vec<(DirectoryClient, Instant)>,
}

impl Finder {
    async fn refresh(&mut self) -> BTreeSet<SocketAddr> {
        let Self { cluster, resolved, next_resolve, directories } = self;
        let (settings, now) = (&cluster.settings, Instant::now());
        let resolving = async {
            if now >= *next_resolve {
                *next_resolve = now + settings.resolve_interval.0;
                let resolve = async |name: String| {
                    let addresses = timeout(DNS_TIMEOUT, tokio::net::lookup_host(name.clone())).await.ok()?.ok()?;
                    Some((name, addresses.collect()))
                };
                resolved.extend(
                    join_all(settings.peers.iter().map(|name| resolve(name.0.clone()))).await.into_iter().flatten(),
                );
            }
        };
        let due = directories.iter_mut().filter(|(_, due)| now >= *due).map(async |(directory, due)| {
            let interval = settings.directory_interval.0;
            *due = now + if directory.refresh(cluster).await { interval } else { interval.min(DIRECTORY_RETRY) };
        });
        let ((), asked) = tokio::join!(resolving, join_all(due));
        // The first directory that answers decides, so that every node takes the same list.
        let mut answering = directories.iter().filter(|(directory, _)| !directory.failing && !asked.is_empty());
        if let Some(layers) = answering.find_map(|(directory, _)| directory.layers.as_ref()) {
            cluster.list_layers(layers.clone());
        }

        let listed = directories.iter().flat_map(|(directory, _)| directory.peers()).map(|peer| peer.address);
        // A socket bound to an IPv4 address cannot reach an IPv6 one.
        let dual = cluster.network.as_ref().is_some_and(|network| network.listen.is_ipv6());
        resolved.values().flatten().copied().chain(listed).filter(|address| dual || address.is_ipv4()).collect()
    }
}

impl Cluster {
    /// Releases `starting` once this node has met its peers, or has given up waiting for them.
    pub(super) async fn discover(self: Arc<Self>, starting: Hold) {
        let directories = self.settings.directories.iter().filter_map(|url| DirectoryClient::new(url.clone()));
        let directories = directories.map(|directory| (directory, Instant::now())).collect();
        let mut finder =
            Finder { cluster: self.clone(), resolved: BTreeMap::new(), next_resolve: Instant::now(), directories };

        let file = self.local.data_dir.file(REMEMBERED);
        let mut remembered = crate::text::read(&file).unwrap_or_default();
        let mut first = finder.refresh().await;
        first.extend(remembered.lines().filter_map(|line| line.parse::<SocketAddr>().ok()));
        hear_from(first.into_iter().take(DIALS_AT_ONCE), |address| self.greet(address)).await;
        drop(starting);

        // Which key answered at an address that is not the one its owner advertises.
        let mut aliases = BTreeMap::new();
        loop {
            let (found, view) = (finder.refresh().await, self.view());
            aliases.retain(|address, greeted| {
                found.contains(address)
                    && match *greeted {
                        Greeted::Myself => true,
                        Greeted::Peer(key) => view.peer(key).is_some_and(|peer| peer.member.is_responsive()),
                    }
            });
            let members: BTreeSet<_> =
                view.peers.iter().filter(|peer| peer.key != self.local.key).map(|peer| peer.member.address).collect();
            let mut unknown: Vec<_> = found
                .into_iter()
                .filter(|address| !members.contains(address) && !aliases.contains_key(address))
                .collect();
            fastrand::shuffle(&mut unknown);
            unknown.truncate(DIALS_AT_ONCE);
            let greetings = join_all(unknown.iter().map(|&address| self.greet(address)));
            let (answers, ()) = tokio::join!(greetings, sleep(self.settings.ping_interval.0));
            aliases.extend(unknown.into_iter().zip(answers).filter_map(|(address, greeted)| Some((address, greeted?))));

            let current: String = members.iter().map(|address| format!("{address}\n")).collect();
            if current != remembered && !current.is_empty() {
                remembered.clone_from(&current);
                let file = file.clone();
                // Failing to save costs only the hint.
                tokio::task::spawn_blocking(move || {
                    data_dir::replace(&file, |file| file.write_all(current.as_bytes()))
                });
            }
        }
    }
}
