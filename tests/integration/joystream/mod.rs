//! The joystream site, against a stand-in squid and storage nodes.

mod assignment;
mod atlas;
mod cleanup;
mod content;
mod endpoints;
mod errors;
mod fills;
mod liars;
mod lookups;
mod ranges;
mod replies;
mod sources;
mod status;

use serde_json::Value;

use crate::support::{joystream::*, *};

const LEN: usize = 5 * CHUNK + 123;
const FOR_A_YEAR: &str = "public, max-age=31536000";
const BRIEFLY: &str = "max-age=180, must-revalidate";

/// Leaves an object unverified for as long as only parts of it are asked for.
const ONLY_WHAT_IS_ASKED: &str =
    "node.read_ahead = '64KiB'\nsites.assets = { whole_fetch_size = '64KiB', verify_after = 100000 }";

/// An empty value means that the field is absent.
#[track_caller]
fn expect(reply: Response, status: u16, fields: Fields) -> Response {
    assert_eq!(reply.status, status, "{:?}", reply.head);
    for (name, value) in fields.iter().chain(&[("access-control-allow-origin", "*")]) {
        assert_eq!(reply.header(name), *value, "{name} in {:?}", reply.head);
    }
    assert_eq!(reply.header("access-control-allow-credentials"), "");
    reply
}

#[track_caller]
fn expect_json(reply: Response, status: u16) -> Value {
    assert!(reply.header("content-type").starts_with("application/json"), "{:?}", reply.head);
    expect(reply, status, &[]).json()
}

/// Returns the message.
#[track_caller]
fn expect_exception(reply: Response, status: u16) -> String {
    let body = expect_json(reply, status);
    assert_eq!(body["type"], "exception", "{body}");
    body["message"].as_str().unwrap().into()
}

fn head(node: &Node, path: &str) -> Response {
    node.request("HEAD", path, &[])
}

fn etag(bytes: &[u8]) -> String {
    format!("\"{}\"", ipfs_hash(bytes))
}

/// Fetches an object, and waits until it is verified and its owners hold it.
#[track_caller]
fn warm(cluster: &Cluster, path: &str, bytes: &[u8]) {
    cluster[0].get(path).has_body(bytes);
    cluster.iter().for_each(|node| node.await_verified(path));
    cluster.settle();
}

/// Like [`Node::metric`], for a series that appears only once it has counted something.
fn count(node: &Node, series: &str) -> usize {
    if node.admin_get("/metrics").text().contains(&format!("\nringside_{series}")) { node.metric(series) } else { 0 }
}

fn total(cluster: &Cluster, series: &str) -> usize {
    cluster.iter().map(|node| count(node, series)).sum()
}

/// Makes `first` the source: `second` confirms nothing until `first` has been sent a GET.
fn prefer(first: &Colossus, second: &Colossus, script: impl Fn(&mut Reply) + Send + Sync + 'static) {
    let gate = second.stall("HEAD");
    first.script(move |request, reply| {
        if request.method == "GET" && request.target.contains("/files/") {
            gate.open();
            script(reply);
        }
    });
}
