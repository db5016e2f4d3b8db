//! Where the core starts its tasks, so that the simulation can freeze and kill them node by node.

use std::panic::AssertUnwindSafe;

use futures_util::{
    FutureExt,
    future::{BoxFuture, poll_immediate},
};
use tokio::task::JoinHandle;

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    #[cfg(test)]
    let work = crate::sim::process::inherit(work);
    tokio::spawn(work)
}

/// Runs `work` on the caller's task, and gives it one of its own only if it has to wait. A panic ends only the work.
pub async fn begin_here(mut work: BoxFuture<'static, ()>) {
    if poll_immediate(AssertUnwindSafe(&mut work).catch_unwind()).await.is_none() {
        spawn(work);
    }
}

/// Runs work that waits for a disk, or computes for long, on a thread that serves no request.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    #[cfg(test)]
    if crate::sim::process::is_simulated() {
        return crate::sim::process::blocking(work).await;
    }
    match tokio::task::spawn_blocking(work).await.map_err(|error| error.try_into_panic()) {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and takes the caller with it.
        Err(Err(_)) => std::future::pending().await,
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn work_that_waits_or_panics_does_not_hold_up_its_caller() {
        let ((open, gate), (done, finished)) = (oneshot::channel(), oneshot::channel());
        begin_here(Box::pin(async { done.send(gate.await).unwrap() })).await;
        begin_here(Box::pin(async { panic!("on purpose") })).await;
        open.send(7).unwrap();
        assert_eq!(finished.await, Ok(Ok(7)));
    }
}
