//! Makes the tasks of one simulated node behave as one process: with its own clock, and frozen or killed together.

use std::{
    cell::{Cell, RefCell},
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    pin::pin,
    sync::Arc,
    task::{Poll, Waker},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::time::Instant;

/// The wall clock when a simulation begins, in Unix microseconds.
const BEGINNING: u64 = 1_800_000_000_000_000;

thread_local! {
    static BEGAN: Cell<Option<Instant>> = const { Cell::new(None) };
    static CURRENT: RefCell<Option<Arc<Process>>> = const { RefCell::new(None) };
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
}

pub struct Process {
    clock_skew_micros: i64,
    state: Mutex<State>,
}

enum State {
    Running,
    Frozen(Vec<Waker>),
    Dead,
}

impl Process {
    pub fn new(clock_skew_seconds: i64) -> Arc<Self> {
        Arc::new(Self { clock_skew_micros: clock_skew_seconds * 1_000_000, state: Mutex::new(State::Running) })
    }

    /// Runs `work` as this process. The tasks that it starts belong to the process too.
    pub fn enter<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        let outer = CURRENT.replace(Some(self.clone()));
        let result = work();
        CURRENT.set(outer);
        result
    }

    pub fn freeze(&self) {
        let mut state = self.state.lock();
        if matches!(*state, State::Running) {
            *state = State::Frozen(Vec::new());
        }
    }

    pub fn thaw(&self) {
        let mut state = self.state.lock();
        if let State::Frozen(wakers) = &mut *state {
            wakers.drain(..).for_each(Waker::wake);
            *state = State::Running;
        }
    }

    /// As with `kill -9`, nothing of it runs again, not even a destructor.
    pub fn kill(&self) {
        *self.state.lock() = State::Dead;
    }

    pub fn is_dead(&self) -> bool {
        matches!(*self.state.lock(), State::Dead)
    }
}

pub fn current() -> Option<Arc<Process>> {
    CURRENT.with_borrow(Clone::clone)
}

/// Makes this thread a simulation's, until [`end`].
pub fn begin() {
    BEGAN.set(Some(Instant::now()));
}

/// Returns whether any task has panicked.
pub fn end() -> bool {
    BEGAN.set(None);
    CURRENT.set(None);
    HAS_PANICKED.take()
}

pub fn is_simulated() -> bool {
    BEGAN.get().is_some()
}

pub fn elapsed() -> Duration {
    BEGAN.get().map_or(Duration::ZERO, |began| began.elapsed())
}

pub fn unix_micros() -> Option<u64> {
    let skew = CURRENT.with_borrow(|current| current.as_ref().map_or(0, |process| process.clock_skew_micros));
    is_simulated().then(|| (BEGINNING + elapsed().as_micros() as u64).saturating_add_signed(skew))
}

/// Makes `work` a task of the process that is running now, if one is.
pub fn inherit<T>(work: impl Future<Output = T>) -> impl Future<Output = T> {
    let process = CURRENT.with_borrow(Clone::clone);
    async move {
        let Some(process) = process else { return work.await };
        let mut work = pin!(work);
        let poll = poll_fn(|context| {
            match &mut *process.state.lock() {
                State::Running => {}
                State::Frozen(wakers) => {
                    wakers.push(context.waker().clone());
                    return Poll::Pending;
                }
                State::Dead => return Poll::Pending,
            }
            process.enter(|| catch_unwind(AssertUnwindSafe(|| work.as_mut().poll(context)))).unwrap_or_else(|panic| {
                HAS_PANICKED.set(true);
                std::panic::resume_unwind(panic)
            })
        });
        poll.await
    }
}

/// Other tasks run meanwhile, as they do while a real thread works.
pub async fn blocking<T>(work: impl FnOnce() -> T) -> T {
    tokio::time::sleep(Duration::from_millis(fastrand::u64(1..5))).await;
    work()
}
