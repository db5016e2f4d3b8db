//! What real origins do that the standards do not allow, or do not expect. If `curl` gets the file, so does a client.

mod differential;
mod sharing;
mod transfers;
mod trouble;

use std::io::Write;

use crate::support::*;

const LEN: usize = 10 * CHUNK + 99;

/// Has a file of `LEN` bytes come in several ranges.
const SLICED: &str = "node.read_ahead = '256KiB'";

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quirk {
    EmptyHead,
    RefusesHead,
    LabelsRanges200,
    GzipsRanges,
    RefusesRanges,
    IgnoresRanges,
    CapsRanges,
    OverstatesRanges,
    SendsNoLength,
    ChunksRanges,
    VariesOnlyWithOrigin,
    NewEtagEachTime,
    WeakEtag,
    NoValidator,
    Private,
    NoCache,
    PrefersOwnRangeField,
}

impl Quirk {
    /// In an order in which they can be combined.
    const ALL: [Self; 17] = [
        Self::PrefersOwnRangeField,
        Self::IgnoresRanges,
        Self::SendsNoLength,
        Self::CapsRanges,
        Self::ChunksRanges,
        Self::GzipsRanges,
        Self::OverstatesRanges,
        Self::LabelsRanges200,
        Self::RefusesRanges,
        Self::VariesOnlyWithOrigin,
        Self::NewEtagEachTime,
        Self::WeakEtag,
        Self::NoValidator,
        Self::Private,
        Self::NoCache,
        Self::EmptyHead,
        Self::RefusesHead,
    ];

    fn apply(self, request: &Request, reply: &mut Reply) {
        let (is_part, is_head) = (reply.status == 206, request.method == "HEAD");
        match self {
            Self::EmptyHead if is_head => reply.body.clear(),
            Self::RefusesHead if is_head => _ = reply.replace(403, "").unset("cache-control"),
            Self::LabelsRanges200 if is_part => reply.status = 200,
            Self::GzipsRanges if is_part => {
                (reply.body, reply.chunked) = (gzip(&reply.body), true);
                reply.set("content-encoding", "gzip");
            }
            Self::RefusesRanges if !request.header("range").is_empty() => {
                reply.replace(400, "no ranges").unset("cache-control").unset("content-encoding");
            }
            Self::IgnoresRanges => _ = reply.ignore_range(),
            Self::CapsRanges if is_part => {
                _ = reply.answer_range(reply.start, reply.start + reply.body.len().min(CHUNK))
            }
            Self::OverstatesRanges if is_part => {
                let length = reply.get("content-range").rsplit('/').next().unwrap().to_owned();
                reply.set("content-range", format!("bytes {}-{length}/{length}", reply.start));
            }
            Self::SendsNoLength => reply.ignore_range().chunked = true,
            Self::ChunksRanges => reply.chunked |= is_part,
            Self::VariesOnlyWithOrigin if !request.header("origin").is_empty() => {
                reply.set("vary", "Origin").set("access-control-allow-origin", request.header("origin"));
            }
            Self::NewEtagEachTime if reply.status != 304 => _ = reply.set("etag", format!("\"{}\"", request.number)),
            Self::WeakEtag => _ = reply.set("etag", format!("W/{}", reply.get("etag"))),
            Self::NoValidator => _ = reply.unset("etag").unset("last-modified"),
            Self::Private => _ = reply.set("cache-control", "private"),
            Self::NoCache => _ = reply.set("cache-control", "no-cache"),
            Self::PrefersOwnRangeField if request.header("x-own-range") == "first" && reply.status != 304 => {
                reply.answer_range(0, 1);
            }
            _ => {}
        }
    }
}

fn behave(origin: &Server, quirks: &'static [Quirk]) {
    origin.script(move |request, reply| quirks.iter().for_each(|quirk| quirk.apply(request, reply)));
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// Runs `story` with a path of its own through the primary, the other owner and a node that only relays.
fn through_each_role(cluster: &Cluster, name: &str, story: impl Fn(&Node, &str)) {
    for role in 0..3 {
        let path = format!("/{name}/{role}");
        story(&cluster[cluster.roles::<3>(&path)[role]], &path);
    }
}

fn requests_for(origin: &Server, path: &str) -> Vec<Request> {
    origin.requests().into_iter().filter(|request| request.target == path).collect()
}
