//! The sending half: encoding messages, and packing small ones into shared frames.

use std::cell::Cell;
use std::task::{Context, Poll, ready};
use std::{fmt, mem};

use super::Stream;
use crate::spec::message::{PREFIX_LEN, build_prefix};
use crate::status::fail;
use crate::{BoxError, Cause, Code, Encoding, Status, limits};

/// Messages are packed up to HTTP/2's default frame size.
const PACK_LEN: usize = 16 << 10;
/// From this size up, a message is sent from its own buffer rather than copied.
const LARGE: usize = 4 << 10;

/// [`Codec::encode`](crate::Codec::encode) for one type.
pub type Encode<T> = fn(&str, &T, &mut Vec<u8>) -> Result<(), BoxError>;

thread_local! {
    /// Encoding happens here, outside the call's lock, and an idle call holds no buffer.
    static SCRATCH: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// One message with its prefix.
pub struct Framed(Vec<u8>);

impl Framed {
    /// Runs `encode`, checks the size, and compresses if there is an `encoding`.
    pub fn new(
        encode: &dyn Fn(&mut Vec<u8>) -> Result<(), BoxError>,
        encoding: Option<&Encoding>,
        limit: usize,
    ) -> Result<Self, Status> {
        let mut framed = Self(SCRATCH.take());
        framed.0.extend_from_slice(&[0; PREFIX_LEN]);
        encode(&mut framed.0).map_err(|error| {
            fail(Cause::InvalidMessage, Code::Internal, "could not encode a message").with_source(error)
        })?;
        limits::check("a message to send", framed.0.len() - PREFIX_LEN, limit, "max_send_size")?;
        framed.set_prefix(false);
        framed.compressed(encoding)
    }

    /// This plain message, compressed if there is an `encoding`.
    pub fn compressed(self, encoding: Option<&Encoding>) -> Result<Self, Status> {
        // Some algorithms have no valid form for an empty input, and it could only grow.
        let Some(encoding) = encoding.filter(|_| self.0.len() > PREFIX_LEN) else { return Ok(self) };
        let mut compressed = Self(vec![0; PREFIX_LEN]);
        encoding.compress(&self.0[PREFIX_LEN..], &mut compressed.0)?;
        compressed.set_prefix(true);
        Ok(compressed)
    }

    fn set_prefix(&mut self, compressed: bool) {
        let prefix = build_prefix(compressed, (self.0.len() - PREFIX_LEN) as u32);
        self.0[..PREFIX_LEN].copy_from_slice(&prefix);
    }

    /// Moves a small message out of the thread's buffer, for a caller that must wait before it sends.
    #[must_use]
    pub fn detached(self) -> Self {
        if self.0.len() < LARGE { Self(self.0.clone()) } else { self }
    }
}

impl Drop for Framed {
    fn drop(&mut self) {
        if (1..=2 * LARGE).contains(&self.0.capacity()) {
            self.0.clear();
            let _ = SCRATCH.try_with(|scratch| scratch.set(mem::take(&mut self.0)));
        }
    }
}

/// Messages that are sent, as far as the user can tell, and not yet handed to the stream.
#[derive(Default)]
pub struct Outbox {
    pack: Vec<u8>,
    /// The peer's window must be checked before the next message.
    spent: bool,
    flush_requested: bool,
}

impl Outbox {
    /// Waits until one more message may be pushed. `false` means that the stream is closed.
    ///
    /// The window is checked once for each pack. The first pack needs no check, since a new stream
    /// has no window until the connection has run.
    pub fn poll_ready(&mut self, stream: &mut dyn Stream, cx: &mut Context<'_>) -> Poll<bool> {
        if self.spent {
            let progress = ready!(tokio::task::coop::poll_proceed(cx));
            let mut is_ready = stream.poll_ready(cx);
            if is_ready.is_pending() && !self.pack.is_empty() {
                // Flushed during the wait, the pack would use up the room that is being waited for.
                self.hand_over(stream);
                is_ready = stream.poll_ready(cx);
            }
            self.spent = !ready!(is_ready);
            progress.made_progress();
        }
        Poll::Ready(!self.spent)
    }

    /// Whether [`poll_ready`](Self::poll_ready) has nothing to check.
    pub fn is_ready(&self) -> bool {
        !self.spent
    }

    /// Adds a message. With `end`, END_STREAM rides on its last frame.
    pub fn push(&mut self, stream: &mut dyn Stream, mut message: Framed, end: bool) {
        let len = message.0.len();
        if len >= LARGE || self.pack.len() + len > PACK_LEN {
            self.hand_over(stream);
        }
        if len >= LARGE || (end && self.pack.is_empty() && len == message.0.capacity()) {
            self.spent = true;
            return stream.send_data(mem::take(&mut message.0).into(), end);
        }
        if self.pack.is_empty() {
            self.pack.reserve_exact(len);
        }
        self.pack.extend_from_slice(&message.0);
        if end {
            self.end(stream);
        }
    }

    /// Makes sure that the pack leaves without any further call on the sender.
    pub fn flush_soon(
        &mut self,
        stream: &mut dyn Stream,
        call: impl FnOnce() -> std::sync::Weak<dyn super::Upkeep>,
    ) {
        if !self.pack.is_empty() && !self.flush_requested {
            self.flush_requested = stream.flush_soon(call());
            if !self.flush_requested {
                self.hand_over(stream);
            }
        }
    }

    /// Hands the pack to the stream.
    pub fn flush(&mut self, stream: &mut dyn Stream) {
        self.flush_requested = false;
        self.hand_over(stream);
    }

    /// Hands the pack to the stream, with END_STREAM.
    pub fn end(&mut self, stream: &mut dyn Stream) {
        stream.send_data(mem::take(&mut self.pack).into(), true);
    }

    fn hand_over(&mut self, stream: &mut dyn Stream) {
        if !self.pack.is_empty() {
            self.spent = true;
            stream.send_data(mem::take(&mut self.pack).into(), false);
        }
    }
}

/// Why a message was not sent. `?` turns it into a [`Status`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum SendError {
    /// The call has ended with OK, so nobody would read the message.
    Ended,
    /// The call has failed.
    Failed(Status),
}

impl From<SendError> for Status {
    /// [`SendError::Ended`] becomes CANCELLED.
    fn from(error: SendError) -> Self {
        match error {
            SendError::Failed(status) => status,
            SendError::Ended => fail(Cause::Cancelled, Code::Cancelled, error.to_string()),
        }
    }
}

impl fmt::Display for SendError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ended => f.write_str("the message was not sent: the call has already ended with OK"),
            Self::Failed(status) => status.fmt(f),
        }
    }
}

impl std::error::Error for SendError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Ended => None,
            Self::Failed(status) => status.source(),
        }
    }
}
