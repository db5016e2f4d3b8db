//! Clients behind a load balancer: each connection goes to some ready node, and nothing is retried.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Mutex, RwLock,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

use crate::support::*;

const CLIENTS: usize = 4;
/// Paces a client so that its small ranges are relayed for minutes before they earn hot copies.
const THINKING_TIME: Duration = Duration::from_millis(20);
const LONGEST_RUN: Duration = Duration::from_secs(600);

pub trait Backend: Sync {
    /// Where it takes requests, if it is ready.
    fn ready_at(&self) -> Option<SocketAddr>;
}

#[derive(Default)]
pub struct Load {
    pub answered: AtomicUsize,
    /// Answers whose bytes came from another node.
    pub relayed: AtomicUsize,
    failures: Mutex<Vec<String>>,
    /// Every request holds it for reading.
    pub in_flight: RwLock<()>,
}

impl Load {
    /// Runs `scenario` while clients read `files` from `backends`, and asserts that no request failed.
    pub fn during(backends: &[&impl Backend], files: &[(String, Vec<u8>)], scenario: impl FnOnce(&Self)) {
        let load = Self::default();
        let client = |_| {
            if let Err(failure) = load.request(backends, files) {
                load.failures.lock().unwrap().push(failure.to_string());
            }
            THINKING_TIME
        };
        repeating(CLIENTS, client, || scenario(&load));
        let failures = load.failures.into_inner().unwrap();
        assert!(failures.is_empty(), "{} requests failed, first {}", failures.len(), failures[0]);
        println!("{:?} requests were answered, {:?} of them relayed", load.answered, load.relayed);
    }

    pub fn await_more_answers(&self) {
        let wanted = self.answered.load(SeqCst) + 200;
        eventually("more requests are answered", || self.answered.load(SeqCst) >= wanted);
    }

    fn request(&self, backends: &[&impl Backend], files: &[(String, Vec<u8>)]) -> io::Result<()> {
        let _in_flight = self.in_flight.read().unwrap();
        let ready: Vec<_> = backends.iter().filter_map(|backend| backend.ready_at()).collect();
        let address = fastrand::choice(ready).ok_or_else(|| io::Error::other("no node is ready"))?;
        let (path, bytes) = fastrand::choice(files).unwrap();
        let len = if fastrand::u8(..100) == 0 { MIB } else { 16 << 10 };
        let start = fastrand::usize(..bytes.len() - len);
        let range = format!("bytes={start}-{}", start + len - 1);
        let ask = || {
            let mut response = send(connect(address)?, "GET", path, &[("range", &range)], b"")?;
            match response.status == 206 && response.try_body()? == bytes[start..start + len] {
                true => Ok(response.header("cache-status").contains("peer")),
                false => Err(io::Error::other(format!("a wrong reply, {:?}", response.head))),
            }
        };
        let is_relayed = ask().map_err(|error| io::Error::other(format!("{path} {range} on {address}: {error}")))?;
        self.relayed.fetch_add(is_relayed.into(), SeqCst);
        self.answered.fetch_add(1, SeqCst);
        Ok(())
    }
}

/// Repeats `step` on `threads` threads, pausing for as long as it says, until `scenario` ends or panics.
pub fn repeating(threads: usize, step: impl Fn(usize) -> Duration + Sync, scenario: impl FnOnce()) {
    struct Ending<'a>(&'a AtomicBool);
    impl Drop for Ending<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }
    let (has_ended, step, deadline) = (&AtomicBool::new(false), &step, Instant::now() + LONGEST_RUN);
    thread::scope(|scope| {
        let _ending = Ending(has_ended);
        for n in 0..threads {
            scope.spawn(move || {
                while !has_ended.load(SeqCst) && Instant::now() < deadline {
                    thread::sleep(step(n));
                }
            });
        }
        scenario();
    });
}
