//! What the two sides of a call share: messages in and out, over a narrow stream interface.
//!
//! Nothing here is generic over messages, so it is compiled once however many methods there are.

mod inbox;
mod outbox;
mod stream;
mod waiters;

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::Instant;

pub use self::inbox::{
    Batch, Decode, Inbox, MessageInfo, inflate, plain_info, read_after_end, undecodable, wrong_count,
};
pub use self::outbox::{Encode, Framed, Outbox, SendError};
pub use self::stream::{ClientStream, Duplex, Head, HeadError, ServerStream, Stream, Upkeep};
pub use self::waiters::{Role, Waiters};

/// Locks without poisoning: a panic in one call must not spread to those that share its state.
pub fn lock<T: ?Sized>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `start + duration`, where a duration that would overflow means a century.
pub fn later(start: Instant, duration: Duration) -> Instant {
    start + duration.min(Duration::from_secs(100 * 365 * 24 * 3600))
}
