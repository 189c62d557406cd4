/// Whether a channel can carry calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It has no connection, and makes one when a call needs it.
    Idle,
    /// It is resolving or connecting. Calls wait.
    Connecting,
    /// It has a connection.
    Ready,
    /// Connecting failed, and will be tried again. Calls fail at once unless they wait for ready.
    TransientFailure,
    /// It is closed.
    Shutdown,
}
