//! Small helpers for locks, times and futures.

use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::task::AbortHandle;
use tokio::time::Instant;

/// Any future that can be spawned.
pub type BoxFuture<T> = Pin<Box<dyn Future<Output = T> + Send>>;

/// For tasks that start rarely. Each type of future that tokio spawns adds its own copy of the task code.
pub fn spawn_boxed(task: BoxFuture<()>) -> AbortHandle {
    tokio::spawn(task).abort_handle()
}

/// Locks without poisoning: a panic in one call must not spread to those that share its state.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `start + duration`, where a duration that would overflow means a century.
pub fn later(start: Instant, duration: Duration) -> Instant {
    start + duration.min(Duration::from_secs(100 * 365 * 24 * 3600))
}
