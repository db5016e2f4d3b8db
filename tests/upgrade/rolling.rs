//! Three nodes of the first release become nodes of this checkout, one by one and under load.

use std::{
    fs,
    net::SocketAddr,
    process::Command,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
};

use crate::{
    load::{Backend, Load},
    release::Release,
    support::*,
};

/// A node as the load balancer sees it.
struct Entry {
    address: SocketAddr,
    is_ready: AtomicBool,
}

impl Backend for Entry {
    fn ready_at(&self) -> Option<SocketAddr> {
        self.is_ready.load(SeqCst).then_some(self.address)
    }
}

struct Upgrade<'a> {
    origin: &'a Server,
    cluster: Cluster,
    /// Every object as it now is.
    objects: Vec<(String, Vec<u8>)>,
    /// The size of every version that there has been, each of which leaves the origin once.
    published: usize,
}

impl Upgrade<'_> {
    fn publish(&mut self, path: &str, len: usize) -> Vec<u8> {
        let bytes = self.origin.file(path, len);
        self.objects.retain(|object| object.0 != path);
        self.objects.push((path.into(), bytes.clone()));
        self.published += len;
        bytes
    }

    /// Gives `path` new bytes, and purges it through `issuer`. Returns them and the pending nodes.
    fn change(&mut self, path: &str, issuer: usize, what: &str) -> (Vec<u8>, Vec<String>) {
        let bytes = self.publish(path, 2 * CHUNK + 5);
        let [applied, pending] = self.cluster[issuer].purge(what, path);
        assert_eq!(applied.len() + pending.len(), 3);
        (bytes, pending)
    }

    #[track_caller]
    fn read_everywhere(&self, first: usize, path: &str, bytes: &[u8]) {
        (first..first + 3).for_each(|n| drop(self.cluster[n % 3].get(path).has_body(bytes)));
    }

    /// The node must catch up with a purge that it misses meanwhile.
    fn restart(&mut self, n: usize, binary: &str, entry: &Entry, load: &Load) {
        let path = format!("/missed/{}", self.published);
        let bytes = self.publish(&path, CHUNK);
        self.read_everywhere(n, &path, &bytes);
        self.cluster.settle();

        entry.is_ready.store(false, SeqCst);
        // Requests that chose the node before it was taken out must have reached it.
        drop(load.in_flight.write().unwrap());
        self.cluster[n].stop().binary = binary.into();
        let (bytes, pending) = self.change(&path, (n + 2) % 3, "path");
        assert_eq!(pending, [self.cluster[n].name.clone()]);
        load.await_more_answers();

        self.cluster[n].run();
        entry.is_ready.store(true, SeqCst);
        self.cluster.await_whole();
        self.read_everywhere(n, &path, &bytes);
        load.await_more_answers();
    }

    /// Each node fills an object, and purges it from the others by path and by prefix.
    fn fill_and_purge_through_each(&mut self) {
        for n in 0..3 {
            let path = format!("/changing/{}/clip", self.published);
            let bytes = self.publish(&path, 2 * CHUNK);
            self.read_everywhere(n, &path, &bytes);
            for what in ["path", "prefix"] {
                self.cluster.settle();
                let (bytes, pending) = self.change(&path, n, what);
                assert!(pending.is_empty(), "{pending:?} did not take a purge from {}", self.cluster[n].name);
                self.read_everywhere(n + 1, &path, &bytes);
            }
        }
    }

    #[track_caller]
    fn assert_nothing_is_fetched_again(&self) {
        self.cluster.settle();
        self.objects
            .iter()
            .enumerate()
            .for_each(|(n, (path, bytes))| drop(self.cluster[n % 3].get(path).has_body(bytes)));
        assert_eq!(self.origin.bytes_sent(), self.published);
    }
}

#[test]
fn three_nodes_are_upgraded_in_turn_with_no_failure_no_fetch_and_no_lost_purge() {
    let (release, origin) = (Release::get(), Origin::start());
    let mut cluster = Cluster::new(3, &origin.url(), "");
    cluster.iter_mut().for_each(|node| node.binary = release.ringside.clone());
    let entries: Vec<_> = cluster.iter().map(|node| Entry { address: node.http, is_ready: true.into() }).collect();
    let films = origin.files(12, 2 * MIB);
    let published = films.iter().map(|film| film.1.len()).sum();
    let mut upgrade = Upgrade { origin: &origin, cluster: cluster.run(), objects: films.clone(), published };
    upgrade.fill_and_purge_through_each();
    upgrade.assert_nothing_is_fetched_again();

    Load::during(&entries.iter().collect::<Vec<_>>(), &films, |load| {
        // The second step restarts an old node as it is, so that it too catches up with a new node's purge.
        for (n, binary) in [(0, BINARY), (1, &release.ringside), (1, BINARY), (2, BINARY)] {
            let relayed = load.relayed.load(SeqCst);
            upgrade.restart(n, binary, &entries[n], load);
            upgrade.fill_and_purge_through_each();
            upgrade.assert_nothing_is_fetched_again();
            assert!(load.relayed.load(SeqCst) > relayed, "the load no longer needs the peers");
        }
    });
    assert_eq!(origin.bytes_sent(), upgrade.published);
}

#[test]
fn the_first_releases_get_command_and_client_read_from_new_nodes() {
    let (release, origin) = (Release::get(), Origin::start());
    let [by_command, by_client] = ["/command", "/client"].map(|path| origin.file(path, 3 * CHUNK + 5));
    let cluster = Cluster::start(3, &origin, "");
    let output = |program: &str, arguments: &[&str]| {
        let output = Command::new(program).args(arguments).output().unwrap();
        assert!(output.status.success(), "{arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    };
    let credential = cluster[0].path("reader.pem").to_str().unwrap().to_owned();
    fs::write(&credential, output(&release.ringside, &["credential", "--config", &cluster[0].config()])).unwrap();

    // The first node's reads are misses, and the others' are hits.
    for node in cluster.iter() {
        let peer = node.peer.to_string();
        let get = ["get", "--peer", &peer, "--site", "media", "--credential", &credential, "/command"];
        assert!(output(&release.ringside, &get) == by_command);
        let range = output(&release.ringside, &[&get[..], &["--range", "70000-70009"]].concat());
        assert_eq!(range, by_command[70_000..70_010]);
        assert!(output(&release.reader, &[&peer, &credential, "/client"]) == by_client);
    }
    assert_eq!(origin.bytes_sent(), by_command.len() + by_client.len());
}

#[test]
fn what_a_member_of_the_first_release_cannot_honour_is_widened_or_shown() {
    let (release, origin) = (Release::get(), Origin::start());
    origin.script(|request, reply| _ = reply.set("surrogate-key", &request.target));
    let mut cluster = Cluster::new(3, &origin.url(), "cluster.replicas = 3");
    cluster[2].binary = release.ringside.clone();
    let cluster = cluster.run();
    for order in [serde_json::json!({ "tags": ["/a"] }), serde_json::json!({ "path": "/a", "soft": true })] {
        let other = origin.file(&format!("/other/{}", origin.requests().len()), 10);
        let path = format!("/other/{}", origin.requests().len());
        cluster.iter().for_each(|node| _ = (node.get("/a"), node.get(&path).has_body(&other)));
        cluster.settle();
        let (changed, sent) = (origin.file("/a", 1000 + origin.requests().len()), origin.bytes_sent());
        assert_eq!(cluster[0].order_purge(order)[0], ["a", "b", "c"]);
        cluster.iter().rev().for_each(|node| _ = node.get("/a").has_body(&changed));
        cluster[..2].iter().for_each(|node| _ = node.get(&path).has_body(&other));
        assert_eq!(origin.bytes_sent() - sent, changed.len());
    }

    assert_eq!(cluster[0].metric("problems"), 0);
    let text = b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n0.ts\n";
    for number in 0..6 {
        origin.put(&format!("/{number}.m3u8"), text);
        cluster.iter().for_each(|node| _ = node.get(&format!("/{number}.m3u8")).has_body(text));
    }
    assert!(
        cluster[0].json("/api/v1/cluster")["problems"][0].as_str().unwrap().starts_with("c runs the first release")
    );
    assert_eq!(cluster.total("refused_frames_total"), 0);
}
