//! A stand-in Joystream network: a squid, storage nodes, and real nodes in front of them.

mod chain;
mod colossus;
mod squid;

pub use self::{chain::*, colossus::*, squid::*};
use super::{Cluster, Node, pattern};

/// The distribution bucket that nodes serve, unless a test sets others.
pub const BUCKET: &str = "0:1";
/// The active operator of [`BUCKET`].
pub const WORKER: u32 = 3;
/// The bag of new objects: on every storage node, and in [`BUCKET`].
pub const BAG: &str = "dynamic:channel:1";

/// The public path of an object.
pub fn asset(id: u64) -> String {
    format!("/api/v1/assets/{id}")
}

pub fn ipfs_hash(bytes: &[u8]) -> String {
    bs58::encode([&[0x1e, 0x20][..], blake3::hash(bytes).as_bytes()].concat()).into_string()
}

pub struct Network {
    pub squid: Squid,
    /// Each operates the storage bucket whose id is its index.
    pub storage: Vec<Colossus>,
}

impl Network {
    pub fn start(storage_nodes: usize) -> Self {
        let (squid, storage) = (Squid::start(), (0..storage_nodes).map(|_| Colossus::start()).collect::<Vec<_>>());
        squid.edit(|catalogue| {
            catalogue.storage_buckets = storage.iter().map(|node| StorageBucket::active(&node.endpoint())).collect();
            catalogue
                .bags
                .insert(BAG.into(), Bag { storage: (0..storage_nodes).collect(), buckets: vec![BUCKET.into()] });
            catalogue.operators.insert(BUCKET.into(), vec![(WORKER, "ACTIVE")]);
        });
        Self { squid, storage }
    }

    /// Lists an accepted object in [`BAG`], gives it to every storage node, and returns its public path.
    pub fn put(&self, id: u64, bytes: &[u8]) -> String {
        self.storage.iter().for_each(|node| node.hold(id, bytes));
        self.squid.edit(|catalogue| catalogue.objects.insert(id, DataObject::of(bytes)));
        asset(id)
    }

    /// Puts an object of new bytes of no known type, and returns its public path and the bytes.
    pub fn object(&self, id: u64, len: usize) -> (String, Vec<u8>) {
        let mut bytes = pattern(id, len);
        bytes.iter_mut().take(16).for_each(|byte| *byte = 0xa5);
        (self.put(id, &bytes), bytes)
    }

    /// Moves an object to a bag of its own, on these storage buckets and in these distribution buckets.
    pub fn place(&self, id: u64, storage: &[usize], buckets: &[&str]) {
        let name = format!("dynamic:member:{id}");
        let bag = Bag { storage: storage.into(), buckets: buckets.iter().map(|&bucket| bucket.into()).collect() };
        self.squid.edit(|catalogue| {
            catalogue.bags.insert(name.clone(), bag);
            catalogue.object(id).bag = name;
        });
    }

    /// How many GETs for an object all storage nodes have had.
    pub fn downloads(&self, id: u64) -> usize {
        self.storage.iter().map(|node| node.requests_for("GET", id).len()).sum()
    }

    /// How many HEADs and GETs for an object all storage nodes have had.
    pub fn storage_requests(&self, id: u64) -> usize {
        self.downloads(id) + self.storage.iter().map(|node| node.requests_for("HEAD", id).len()).sum::<usize>()
    }

    /// Makes `assets`, which distributes [`BUCKET`], the node's only site. Then merges `settings`.
    pub fn configure<'a>(&self, node: &'a mut Node, settings: &str) -> &'a mut Node {
        let site = format!(
            "[sites.assets]
             kind = 'joystream'
             squid = '{}'
             buckets = ['{BUCKET}']
             allow_private_origins = true
             lookup_timeout = '30s'
             origin_timeout = '2m'",
            self.squid.url()
        );
        node.unconfigure("sites", "media").configure(&site).configure(settings)
    }

    /// A cluster of one, not yet running.
    pub fn new_node(&self, settings: &str) -> Node {
        let mut node = Node::new("a", [127, 0, 0, 1].into(), &self.squid.url());
        self.configure(&mut node, settings);
        node
    }

    /// A running cluster of one.
    pub fn node(&self, settings: &str) -> Node {
        let mut node = self.new_node(settings);
        node.run();
        node
    }

    /// Nodes a, b and c, not yet running.
    pub fn new_cluster(&self, settings: &str) -> Cluster {
        let mut cluster = Cluster::new(3, &self.squid.url(), "");
        cluster.iter_mut().for_each(|node| _ = self.configure(node, settings));
        cluster
    }

    /// Nodes a, b and c, running.
    pub fn cluster(&self, settings: &str) -> Cluster {
        self.new_cluster(settings).run()
    }
}

impl Node {
    /// Waits until the object's hash is known to match. Starts no download.
    #[track_caller]
    pub fn await_verified(&self, path: &str) {
        super::eventually(&format!("{} finds {path} verified", self.name), || {
            self.request("HEAD", path, &[]).header("x-cache") == "hit"
        });
    }
}
