//! A storage node that answers as Colossus does, until it is made slow, dead or a liar.

use std::{
    ops::{Deref, Range},
    sync::{Arc, Mutex},
};

use crate::support::{Gate, Origin, Reply, Request, Server};

/// Operators often publish an endpoint with a path, which must be kept.
const PREFIX: &str = "/storage";

type Script = Arc<dyn Fn(&Request, &mut Reply) + Send + Sync>;

/// `go_down` makes it dead.
pub struct Colossus {
    origin: Origin,
    script: Arc<Mutex<Option<Script>>>,
}

impl Colossus {
    pub fn start() -> Self {
        let (origin, script) = (Origin::start(), Arc::new(Mutex::new(None::<Script>)));
        origin.put(&format!("{PREFIX}/api/v1/version"), br#"{"version":"4.5.0","userAgent":"storage-node/4.5.0"}"#);
        let (shared, mtime) = (script.clone(), origin.address.port());
        origin.script(move |request, reply| {
            reply.fields.retain(|field| field.0 == "content-range");
            match reply.status {
                404 => reply.replace(404, ""),
                416 => reply.replace(500, r#"{"type":"error","message":"Range Not Satisfiable"}"#),
                _ => reply.set("content-type", "application/octet-stream").set("content-disposition", "inline"),
            };
            if request.method == "GET" && reply.status < 300 {
                reply.set("accept-ranges", "bytes").set("cache-control", "public, max-age=0");
                reply.set("etag", format!("W/\"1-{mtime:x}\"")).set("last-modified", crate::support::LAST_MODIFIED);
            }
            let script = shared.lock().unwrap().clone();
            script.inspect(|script| script(request, reply));
        });
        Self { origin, script }
    }

    pub fn endpoint(&self) -> String {
        format!("{}{PREFIX}/", self.origin.url())
    }

    /// The path at which it serves an object.
    pub fn target(id: u64) -> String {
        format!("{PREFIX}/api/v1/files/{id}")
    }

    pub fn hold(&self, id: u64, bytes: &[u8]) {
        self.origin.put(&Self::target(id), bytes);
    }

    /// Holds `bytes` with those in `wrong` changed, in a way that no other liar shares.
    pub fn lie(&self, id: u64, bytes: &[u8], wrong: Range<usize>) -> Vec<u8> {
        let mut bytes = bytes.to_vec();
        bytes[wrong].iter_mut().for_each(|byte| *byte ^= (self.address.port() % 255) as u8 + 1);
        self.hold(id, &bytes);
        bytes
    }

    /// Lets `script` change each of Colossus's replies before it is sent.
    pub fn script(&self, script: impl Fn(&Request, &mut Reply) + Send + Sync + 'static) {
        *self.script.lock().unwrap() = Some(Arc::new(script));
    }

    /// Holds up every request for a file with this method.
    pub fn stall(&self, method: &'static str) -> Gate {
        let gate = Gate::default();
        let shared = gate.clone();
        self.script(move |request, _| {
            if request.method == method && request.target.contains("/files/") {
                shared.pass();
            }
        });
        gate
    }

    /// Pauses every reply that covers `offset` of its file just before that byte.
    pub fn pause_at(&self, offset: usize) -> Gate {
        let gate = Gate::default();
        let shared = gate.clone();
        self.script(move |_, reply| reply.pause = offset.checked_sub(reply.start).map(|at| (at, shared.clone())));
        gate
    }

    pub fn requests_for(&self, method: &str, id: u64) -> Vec<Request> {
        let target = Self::target(id);
        self.requests().into_iter().filter(|request| request.method == method && request.target == target).collect()
    }

    pub fn probes(&self) -> usize {
        self.requests().iter().filter(|request| request.target == format!("{PREFIX}/api/v1/version")).count()
    }
}

impl Deref for Colossus {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.origin
    }
}
