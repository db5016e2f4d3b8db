//! Where the core starts its tasks, so that the simulation can freeze and kill them node by node.

use tokio::task::JoinHandle;

pub fn spawn<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> JoinHandle<T> {
    #[cfg(test)]
    let work = crate::sim::process::inherit(work);
    tokio::spawn(work)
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
