//! Each node serves its own buckets, and fills for any peer.

use serde_json::json;

use super::*;

#[test]
fn a_bucket_list_wins_over_the_worker_and_neither_means_nothing() {
    let network = Network::start(1);
    let mut cluster = network.new_cluster("");
    cluster[0].configure("sites.assets = { buckets = ['0:2', '1:0'], worker_id = 3 }");
    cluster[1].unconfigure_site("assets", "buckets").configure("sites.assets.worker_id = 3");
    cluster[2].unconfigure_site("assets", "buckets");
    let cluster = cluster.run();
    let shown = [json!({ "bucketIds": ["0:2", "1:0"] }), json!({ "allByWorkerId": 3 }), json!({ "bucketIds": [] })];
    for (node, shown) in cluster.iter().zip(shown) {
        assert_eq!(expect_json(node.get("/api/v1/buckets"), 200), shown);
    }

    network.squid.edit(|catalogue| catalogue.operators.insert("0:2".into(), vec![(WORKER, "INVITED"), (4, "ACTIVE")]));
    let rows: [(&[&str], _); 4] = [
        (&[BUCKET], [421, 200, 421]),
        (&["0:2"], [200, 421, 421]),
        (&["0:2", BUCKET], [200, 200, 421]),
        (&[], [421; 3]),
    ];
    for (id, (buckets, statuses)) in (1..).zip(rows) {
        let (path, bytes) = network.object(id, LEN);
        network.place(id, &[0], buckets);
        // The second time round, it is a hit.
        for (node, status) in cluster.iter().zip(statuses).cycle().take(6) {
            expect(head(node, &path), status, &[]);
            let reply = expect(node.get(&path), status, &[]);
            if status == 200 {
                reply.has_body(&bytes);
            }
        }
    }
}

#[test]
fn owners_fill_for_a_peer_what_they_refuse_to_their_own_clients() {
    let network = Network::start(1);
    let mut cluster = network.new_cluster("");
    cluster[0].configure("sites.assets.buckets = ['0:2']");
    let cluster = cluster.run();
    let id = (1..).find(|&id| cluster.roles::<3>(&asset(id))[2] == 0).unwrap();
    let (path, bytes) = network.object(id, LEN);
    network.place(id, &[0], &["0:2"]);
    expect(cluster[0].get(&path), 200, &[("x-data-source", "external")]).has_body(&bytes);
    cluster.settle();
    let check = || {
        for owner in &cluster[1..] {
            assert!(!owner.chunk_files().is_empty());
            expect(owner.get(&path), 421, &[("x-cache", "")]);
            expect(owner.request("GET", &path, &[("if-none-match", &etag(&bytes))]), 421, &[]);
            expect(head(owner, &path), 421, &[]);
        }
        expect(cluster[0].get(&path), 200, &[("x-cache", "hit")]).has_body(&bytes);
    };
    check();
    network.squid.go_down();
    check();

    network.squid.recover();
    network.place(id, &[0], &["0:2", BUCKET]);
    cluster.iter().for_each(|node| _ = expect(node.get(&path), 200, &[("x-cache", "hit")]).has_body(&bytes));
}
