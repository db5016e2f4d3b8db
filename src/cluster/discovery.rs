//! Finds addresses to dial: from the config, DNS, directories and the last run.
//!
//! An address is only a hint. Whoever answers there becomes a member by its certificate alone.

use std::{
    collections::{BTreeMap, BTreeSet},
    io::Write,
    net::SocketAddr,
    path::PathBuf,
    pin::pin,
    sync::Arc,
    time::Duration,
};

use futures_util::{
    StreamExt,
    future::join_all,
    stream::{self, FuturesUnordered},
};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    catch_up::Hold,
    directory::{DirectoryClient, Listed},
    joining::Joining,
    membership::{Greeted, Membership},
};
use crate::{config::ClusterSettings, peer::Credential, store::data_dir, task};

/// Anyone may register with an open directory, so a long list is dialled a random part at a time.
const DIALS_AT_ONCE: usize = 256;

const DNS_TIMEOUT: Duration = Duration::from_secs(2);

/// How often names are looked up while the node joins.
const JOINING_RESOLVE_INTERVAL: Duration = Duration::from_millis(250);

/// How soon a directory that failed is asked again, unless its interval is shorter.
const DIRECTORY_RETRY: Duration = Duration::from_secs(10);

pub struct Discovery {
    pub membership: Arc<Membership>,
    pub settings: ClusterSettings,
    /// Without one, the node registers with no directory.
    pub credential: Option<Arc<Credential>>,
    /// Holds the members' addresses. With it, a node that lists no peers still catches up at start.
    pub remembered: Option<PathBuf>,
    /// Takes each layer list that a directory gives.
    pub on_layers: Box<dyn Fn(String) + Send + Sync>,
}

/// Each name or directory keeps its last good list when it fails.
struct Finder {
    resolved: BTreeMap<String, Vec<SocketAddr>>,
    next_resolve: Instant,
    directories: Vec<(DirectoryClient, Instant)>,
}

impl Finder {
    async fn refresh(&mut self, discovery: &Discovery) -> BTreeSet<SocketAddr> {
        let Self { resolved, next_resolve, directories } = self;
        let (Discovery { membership, settings, .. }, now) = (discovery, Instant::now());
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
            *due = now + if directory.refresh().await { interval } else { interval.min(DIRECTORY_RETRY) };
        });
        let ((), asked) = tokio::join!(resolving, join_all(due));
        // The first directory that answers decides, so that every node takes the same list.
        let mut answering = directories.iter().filter(|(directory, _)| !directory.failing && !asked.is_empty());
        if let Some(layers) = answering.find_map(|(directory, _)| directory.layers.as_ref()) {
            (discovery.on_layers)(layers.clone());
        }

        let listed = directories.iter().flat_map(|(directory, _)| directory.peers()).map(|peer| peer.address);
        resolved.values().flatten().copied().chain(listed).filter(|&address| membership.can_dial(address)).collect()
    }

    /// The addresses that the names in `peers` stand for; `None` while one of them has none.
    fn named(&self, Discovery { membership, settings, .. }: &Discovery) -> Option<BTreeSet<SocketAddr>> {
        let names = settings.peers.iter().filter(|peer| peer.0.parse::<SocketAddr>().is_err());
        let found: Vec<_> = names.map(|name| self.resolved.get(&name.0)).collect::<Option<_>>()?;
        Some(found.into_iter().flatten().copied().filter(|&address| membership.can_dial(address)).collect())
    }
}

impl Discovery {
    /// Clients wait until this node has met its peers, or has given up waiting for them.
    pub fn start(self) {
        let starting = self.membership.catch_up().hold();
        task::spawn(self.run(starting));
    }

    /// Dials all that it finds, and goes on looking, for as long as [`Joining`] says.
    async fn join(&self, finder: &mut Finder, remembered: Vec<SocketAddr>) {
        let (membership, mut joining) = (&self.membership, Joining::new(self.settings.join_timeout.0, Instant::now()));
        let mut finds = pin!(stream::unfold((finder, Duration::ZERO), async |(finder, pause)| {
            sleep(pause).await;
            finder.next_resolve = Instant::now();
            let found = finder.refresh(self).await;
            Some(((found, finder.named(self)), (finder, JOINING_RESOLVE_INTERVAL)))
        }));
        let (mut greetings, mut next_find) = (FuturesUnordered::new(), finds.next().await);
        let greet = async |address| (address, membership.await_greeting(address).await);
        loop {
            if let Some((found, named)) = next_find.take() {
                let found = found.into_iter().chain(remembered.iter().copied()).take(DIALS_AT_ONCE);
                greetings.extend(joining.found(found, named).into_iter().map(greet));
            }
            let view = membership.view();
            joining.look(|key| view.peer(key).is_some_and(|peer| !peer.member.profile.is_joining), Instant::now());
            if joining.ends_at() <= Instant::now() {
                break;
            }
            tokio::select! {
                biased;
                Some((address, greeted)) = greetings.next() => joining.answered(address, greeted, Instant::now()),
                found = finds.next() => next_find = found,
                () = sleep_until(joining.ends_at()) => {}
            }
        }
        joining.complaint().inspect(|complaint| tracing::warn!("{complaint}; serving without them"));
        // A greeting that is no longer polled would hold up its link.
        drop(greetings);
        membership.complete_ring(joining.sponsor()).await;
    }

    async fn run(self, starting: Hold) {
        let membership = &self.membership;
        let own = Listed { key: membership.key(), address: membership.address(), weight: self.settings.weight };
        let directories = self.settings.directories.iter().filter_map(|url| {
            DirectoryClient::new(url.clone(), own.clone(), self.credential.clone()?, self.settings.directory_layers)
        });
        let directories = directories.map(|directory| (directory, Instant::now())).collect();
        let mut finder = Finder { resolved: BTreeMap::new(), next_resolve: Instant::now(), directories };

        let mut remembered = self.remembered.as_ref().and_then(|file| crate::text::read(file).ok()).unwrap_or_default();
        self.join(&mut finder, remembered.lines().filter_map(|line| line.parse().ok()).collect()).await;
        drop(starting);

        // Which key answered at an address that is not the one its owner advertises.
        let mut aliases = BTreeMap::new();
        loop {
            let (found, view) = (finder.refresh(&self).await, membership.view());
            aliases.retain(|address, greeted| {
                found.contains(address)
                    && match *greeted {
                        Greeted::Myself => true,
                        Greeted::Peer(key) => view.peer(key).is_some_and(|peer| peer.member.is_responsive()),
                    }
            });
            let members: BTreeSet<_> =
                view.everyone().filter(|peer| peer.key != membership.key()).map(|peer| peer.member.address).collect();
            let mut unknown: Vec<_> = found
                .into_iter()
                .filter(|address| !members.contains(address) && !aliases.contains_key(address))
                .collect();
            fastrand::shuffle(&mut unknown);
            unknown.truncate(DIALS_AT_ONCE);
            let greetings = join_all(unknown.iter().map(|&address| membership.greet(address)));
            let (answers, ()) = tokio::join!(greetings, sleep(self.settings.ping_interval.0));
            aliases.extend(unknown.into_iter().zip(answers).filter_map(|(address, greeted)| Some((address, greeted?))));

            let current: String = members.iter().map(|address| format!("{address}\n")).collect();
            if let Some(file) = self.remembered.clone().filter(|_| current != remembered && !current.is_empty()) {
                remembered.clone_from(&current);
                // Failing to save costs only the hint.
                task::spawn(task::blocking(move || {
                    data_dir::replace(&file, |file| file.write_all(current.as_bytes()))
                }));
            }
        }
    }
}
