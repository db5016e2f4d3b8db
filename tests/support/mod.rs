//! Real nodes as processes, a scripted origin and a plain HTTP client, all on loopback.

pub mod certificates;
mod cluster;
#[cfg(target_os = "linux")]
mod disk;
mod http;
pub mod joystream;
mod node;
mod origin;
pub mod path;
pub mod wms;

use std::{
    cell::RefCell,
    fs::File,
    net::TcpStream,
    rc::{Rc, Weak},
    sync::{
        Mutex, RwLock,
        atomic::{AtomicU16, Ordering},
    },
    time::{Duration, Instant},
};

pub use self::{cluster::*, http::*, node::*, origin::*};

/// The chunk size of test nodes, unless a test sets another.
pub const CHUNK: usize = 64 << 10;
pub const MIB: usize = 1 << 20;

/// Reached only when something is broken.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// Bytes that differ at every offset and for every seed.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Runs `task` for `0..count`, all at once.
pub fn concurrently<T: Send>(count: usize, task: impl Fn(usize) -> T + Sync) -> Vec<T> {
    let task = &task;
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|n| scope.spawn(move || task(n))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

/// A port below the ephemeral range that no other test, in any process, will be given.
pub fn free_port() -> u16 {
    const BLOCK: u16 = 100;
    static BLOCKS: Mutex<Vec<(File, u16)>> = Mutex::new(Vec::new());
    static TAKEN: AtomicU16 = AtomicU16::new(0);
    let mut blocks = BLOCKS.lock().unwrap();
    loop {
        let offset = TAKEN.fetch_add(1, Ordering::Relaxed) % BLOCK;
        if offset == 0 {
            let claim = |base: u16| {
                let lock = File::create(format!("{}/ports-{base}", env!("CARGO_TARGET_TMPDIR"))).ok()?;
                lock.try_lock().ok().map(|()| (lock, base))
            };
            blocks.push((20_000..32_000).step_by(BLOCK.into()).find_map(claim).expect("a free block of ports"));
        }
        let port = blocks.last().unwrap().1 + offset;
        if TcpStream::connect(("127.0.0.1", port)).is_err() {
            return port;
        }
    }
}

static MACHINE: RwLock<()> = RwLock::new(());

thread_local! {
    static SHARE: RefCell<Option<Weak<dyn Held>>> = const { RefCell::new(None) };
}

pub trait Held {}
impl<T> Held for T {}

/// Keeps other tests from running, for a test whose nodes must not be starved of CPU.
pub fn whole_machine() -> Rc<dyn Held> {
    hold(|| Rc::new(MACHINE.write().unwrap_or_else(|poisoned| poisoned.into_inner())))
}

/// A test's share of the machine. Every test takes one with its origin.
pub fn share_of_machine() -> Rc<dyn Held> {
    // Some tests hold more sockets than the usual soft limit allows.
    let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
    let _ = rustix::process::setrlimit(
        rustix::process::Resource::Nofile,
        rustix::process::Rlimit { current: limit.maximum, ..limit },
    );
    hold(|| Rc::new(MACHINE.read().unwrap_or_else(|poisoned| poisoned.into_inner())))
}

fn hold(acquire: impl FnOnce() -> Rc<dyn Held>) -> Rc<dyn Held> {
    SHARE.with_borrow_mut(|share| {
        let held = share.as_ref().and_then(Weak::upgrade).unwrap_or_else(acquire);
        *share = Some(Rc::downgrade(&held));
        held
    })
}
