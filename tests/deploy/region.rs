//! The regional overlay's three pods through a rolling restart and a partition.

use std::{collections::BTreeSet, path::PathBuf, sync::atomic::Ordering::SeqCst};

use serde_json::Value;

use crate::{
    docker::Network,
    image::Image,
    load::{Load, repeating},
    manifests::{Manifests, REGION, list, named},
    pod::{Pod, Template},
    support::*,
};

/// Objects that nobody reads once they are stored. Their chunk files are known by this length.
const RESTING_LEN: usize = 100_001;
const RESTING: usize = 30;

type Files = [(String, Vec<u8>)];

#[test]
fn a_rolling_restart_and_a_partition_go_unnoticed() {
    let _machine = whole_machine();
    let (image, network) = (Image::build(), Network::create());
    let origin = Origin::start_on(network.gateway().into(), None);
    let template =
        Template { manifests: Manifests::render(REGION), image: &image, network: &network, origin: origin.url() };
    assert_eq!(template.manifests.stateful_set()["replicas"], 3);
    let pods = [0, 1, 2].map(|ordinal| Pod::create(&template, ordinal));
    let pods = pods.each_ref();

    let scenario = || {
        await_whole(&pods);
        let films = origin.files(24, 4 * MIB);
        let resting: Vec<_> = (0..RESTING)
            .map(|n| format!("/resting/{n}"))
            .map(|path| (path.clone(), origin.file(&path, RESTING_LEN)))
            .collect();
        for (path, bytes) in films.iter().chain(&resting) {
            // An owner is asked, so that no third copy is made.
            let owners = pods[0].get("admin", &format!("/api/v1/locate?site=media&path={path}")).json();
            pods.iter().find(|pod| owners["owners"][0] == *pod.name).unwrap().get("http", path).has_body(bytes);
        }
        eventually("each has two copies", || resting_chunks(&pods).len() == 2 * RESTING);
        settle(&pods);
        let fetched = (origin.requests().len(), origin.bytes_sent());

        restart_in_turn(&pods, &network, &films);
        assert_eq!((origin.requests().len(), origin.bytes_sent()), fetched);

        let (purged, _) = &resting[0];
        let new_bytes = origin.file(purged, 1000);
        cut_off_and_heal(&pods, &films, purged);
        assert_eq!((origin.requests().len(), origin.bytes_sent()), fetched);
        pods[2].get("http", purged).has_body(&new_bytes);
        for (path, bytes) in &resting[1..] {
            pods[2].get("http", path).has_body(bytes);
        }
        assert_eq!(origin.bytes_sent(), fetched.1 + new_bytes.len());
    };
    repeating(pods.len(), |n| pods[n].probe(), scenario);
}

fn restart_in_turn(pods: &[&Pod], network: &Network, films: &Files) {
    let keys = || pods.iter().map(|pod| member(pod, &pod.name)["key"].take()).collect::<Vec<_>>();
    let (keys_before, chunks_before) = (keys(), resting_chunks(pods));
    Load::during(pods, films, |load| {
        for (ordinal, pod) in pods.iter().enumerate().rev() {
            load.await_more_answers();
            let relayed = load.relayed.load(SeqCst);
            pod.delete();
            load.await_more_answers();
            pod.start(if ordinal == 1 { network.address(20) } else { pod.ip() });
            eventually("the new pod is ready", || pod.is_ready());
            assert!(load.relayed.load(SeqCst) > relayed, "the load no longer needs the peers");
        }
        load.await_more_answers();
    });
    await_whole(pods);
    settle(pods);
    assert_eq!(keys(), keys_before);
    assert_eq!(member(pods[0], "ringside-1")["address"], format!("{}:3336", network.address(20)));
    assert_eq!(resting_chunks(pods), chunks_before, "the restarts moved data");
}

/// Clients ask the other two meanwhile: no node can answer a connection that does not reach it.
fn cut_off_and_heal(pods: &[&Pod; 3], films: &Files, purged: &str) {
    let (lost, rest) = (pods[2], &pods[..2]);
    Load::during(rest, films, |load| {
        load.await_more_answers();
        lost.cut_off();
        eventually("its probe fails", || !lost.is_ready());
        for pod in rest {
            eventually("the others find it down", || member(pod, &lost.name)["state"] == "down");
            eventually("it finds the others down", || {
                let report: Value = serde_json::from_slice(&lost.exec(&["status", "--json"]).stdout).unwrap();
                named(&report["members"], &pod.name)["state"] == "down"
            });
        }
        eventually("the others have two copies again", || resting_chunks(rest).len() == 2 * RESTING);
        let purge = rest[0].exec(&["purge", "--config", "/etc/ringside/ringside.toml", purged]);
        assert!(String::from_utf8_lossy(&purge.stderr).contains("pending: ringside-2"), "{purge:?}");

        lost.reconnect();
        await_whole(pods);
        load.await_more_answers();
    });
    Load::during(pods, films, Load::await_more_answers);
}

/// What `pod` says of the member `name`; null if it knows none.
fn member(pod: &Pod, name: &str) -> Value {
    let report = pod.get("admin", "/api/v1/cluster").json();
    list(&report["members"]).iter().find(|member| member["name"] == name).cloned().unwrap_or_default()
}

fn await_whole(pods: &[&Pod]) {
    for pod in pods {
        eventually("the pod is ready and live", || pod.is_ready() && pod.passes("livenessProbe"));
        for other in pods {
            eventually("it finds the others alive", || member(pod, &other.name)["state"] == "alive");
        }
    }
}

fn settle(pods: &[&Pod]) {
    let is_idle = |pod: &&Pod| {
        let metrics = pod.get("admin", "/metrics").text();
        ["\nringside_replication_backlog 0\n", "\nringside_reseed_pending 0\n"]
            .iter()
            .all(|line| metrics.contains(line))
    };
    eventually("replication is done", || pods.iter().all(is_idle));
}

/// A chunk that is stored anew gets a new file name.
fn resting_chunks(pods: &[&Pod]) -> BTreeSet<PathBuf> {
    let files = pods.iter().flat_map(|pod| files_under(&pod.volume("data").join("zones")));
    let chunks = files.filter(|file| file.extension().is_some_and(|extension| extension == "chunk"));
    chunks.filter(|file| file.metadata().is_ok_and(|file| file.len() == RESTING_LEN as u64)).collect()
}
