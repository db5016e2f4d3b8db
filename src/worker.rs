//! The threads that serve requests. Each has its share of the clients, the fills and the peers' connections, so
//! that work stays on the thread where it began.

use std::{
    cell::Cell,
    io,
    sync::mpsc,
    thread::{self, JoinHandle},
};

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::CancellationToken;

use crate::allocator;

/// The most threads that wait for disks on one worker's behalf. Each disk may occupy only a few of them.
const DISK_THREADS: usize = 256;

thread_local! {
    static INDEX: Cell<usize> = const { Cell::new(0) };
}

/// The number of the worker that is running. Any other thread counts as the first.
pub fn index() -> usize {
    INDEX.get()
}

/// Dropping it ends every task that they run.
pub struct Workers {
    pub runtimes: Vec<Handle>,
    threads: Vec<JoinHandle<()>>,
    stop: CancellationToken,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let mut workers = Self { runtimes: Vec::new(), threads: Vec::new(), stop: CancellationToken::new() };
        for index in 0..count {
            let ((started, runtime), stop) = (mpsc::channel(), workers.stop.clone());
            let run = move || {
                INDEX.set(index);
                let mut builder = Builder::new_current_thread();
                let built = builder.enable_all().max_blocking_threads(DISK_THREADS).thread_name("disk");
                match built.build_local(Default::default()) {
                    Ok(runtime) => {
                        let _ = started.send(Ok(runtime.handle().clone()));
                        allocator::reusing_blocks(|| runtime.block_on(stop.cancelled()));
                        runtime.shutdown_background();
                    }
                    Err(error) => drop(started.send(Err(error))),
                }
            };
            workers.threads.push(thread::Builder::new().name(format!("worker-{index}")).spawn(run)?);
            workers.runtimes.push(runtime.recv().map_err(io::Error::other)??);
        }
        Ok(workers)
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        self.stop.cancel();
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
    }
}

/// Starts a task that may not leave its worker.
pub fn spawn_local<F: Future<Output = ()> + 'static>(worker: &Handle, make: impl FnOnce() -> F + Send + 'static) {
    worker.spawn(async { drop(tokio::task::spawn_local(make())) });
}
