//! What a call's task, context, sender and receiver share. It moves bytes, and knows no message type.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Context, Poll, Waker, ready};

use grpc_core::http::{Extensions, Uri};
use grpc_core::internal::{
    self, BoxFuture, Cancellable, Decode, Framed, Inbox, Role, ServerStream, Upkeep, Waiters,
    deadline_exceeded, fail, lock, wrong_count,
};
use grpc_core::spec::Parsed;
use grpc_core::spec::message::Message;
use grpc_core::spec::request::RequestHeaders;
use grpc_core::{BoxError, Cause, Code, Encoding, MessageInfo, SendError, Status};
use tokio::sync::Notify;
use tokio::time::Instant;

use super::response::Response;
use crate::connection::Connection;
use crate::router::Route;

/// Encodes one message in the given format.
pub(crate) type EncodeMessage<'a> = &'a dyn Fn(&str, &mut Vec<u8>) -> Result<(), BoxError>;

/// What is known when a call starts.
pub(crate) struct Request {
    pub connection: Arc<Connection>,
    pub route: Option<usize>,
    pub uri: Uri,
    pub headers: Parsed<RequestHeaders>,
    pub encoding: Option<Encoding>,
    pub stream_id: u32,
    pub started: Instant,
    pub deadline: Option<Instant>,
}

impl Request {
    pub fn route(&self) -> &Route {
        self.connection.server.router.route(self.route)
    }

    pub fn format(&self) -> &str {
        self.headers.value.content_type.format().unwrap_or_else(|| self.route().handler.default_format)
    }

    pub fn is_late(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }
}

pub(crate) struct CallState {
    pub request: Request,
    inner: Mutex<Inner>,
    cancelled: AtomicBool,
    end: Notify,
}

#[derive(Default)]
pub(super) struct Inner {
    /// Dropped once the response is on its way, since user code may hold the call much longer.
    pub stream: Option<Box<dyn ServerStream>>,
    pub inbox: Inbox,
    pub response: Response,
    pub waiters: Waiters,
    pub outcome: Option<Result<(), Status>>,
    pub sender: SenderState,
    /// The receiver is gone, so the task throws input away.
    pub discarding: bool,
    /// At the deadline, the status had to queue behind messages that the client had no room for.
    pub stalled: bool,
    pub run_to_end: bool,
    /// The innermost interceptor or handler that has begun.
    pub depth: usize,
    pub last_received: Option<MessageInfo>,
    pub extensions: Extensions,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum SenderState {
    #[default]
    Gone,
    Alive,
    /// The handler has returned OK, and only the sender can end the call.
    InCharge,
    /// It was dropped by a panic, perhaps in another task, so the output is not whole.
    Panicked,
}

/// What a reader expects of the input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Want {
    Next,
    /// The next message, and the end with it if that has arrived.
    Elem,
    /// The one message. It counts against the connection's budget until the end has come.
    Only,
    /// The end. A message is refused at its prefix.
    End,
}

impl CallState {
    pub(super) fn new(request: Request, stream: Box<dyn ServerStream>, encoding: Option<Encoding>) -> Self {
        let inner = Inner { stream: Some(stream), response: Response::new(encoding), ..Inner::default() };
        Self { request, inner: Mutex::new(inner), cancelled: AtomicBool::new(false), end: Notify::new() }
    }

    pub(super) fn lock(&self) -> MutexGuard<'_, Inner> {
        lock(&self.inner)
    }

    /// Ends the call as the handler wishes. Does nothing if it has ended.
    pub(super) fn finish(&self, inner: &mut Inner, outcome: Result<(), Status>, current: Option<&Waker>) {
        let (None, Some(stream)) = (&inner.outcome, &mut inner.stream) else { return };
        inner.response.end(&self.request, &mut **stream, &outcome);
        if !inner.inbox.is_finished() {
            let ended = || fail(Cause::Cancelled, Code::Cancelled, "the call ended before its input did");
            inner.inbox.close(Err(outcome.clone().err().unwrap_or_else(ended)));
        }
        if !inner.stalled && stream.poll_written(&mut Context::from_waker(Waker::noop())).is_ready() {
            inner.stream = None;
        }
        inner.outcome = Some(outcome);
        inner.waiters.wake(current);
        self.end.notify_waiters();
    }

    /// Ends the call against the handler's wish, and tells the status that it has ended with.
    pub(super) fn cancel(&self, inner: &mut Inner, status: Status) -> Status {
        if let Some(outcome) = &inner.outcome {
            return outcome.clone().err().unwrap_or(status);
        }
        let status = if self.request.is_late() { deadline_exceeded() } else { status };
        if status.cause() == Cause::Deadline
            && let Some(stream) = &mut inner.stream
        {
            inner.stalled = stream.poll_ready(&mut Context::from_waker(Waker::noop())).is_pending();
        }
        self.cancelled.store(true, Ordering::SeqCst);
        self.finish(inner, Err(status.clone()), None);
        status
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.cancelled.load(Ordering::SeqCst)
    }

    pub(super) async fn ended(&self) -> Result<(), Status> {
        let end = self.end.notified();
        if self.lock().outcome.is_none() {
            end.await;
        }
        self.lock().outcome.clone().expect("the end is announced after the outcome is set")
    }

    pub(super) async fn until_cancelled(&self) {
        let _ = self.ended().await;
        if !self.is_cancelled() {
            std::future::pending().await
        }
    }

    /// The next input, and whether it is known to be the last.
    pub(super) fn poll_input(
        &self,
        cx: &mut Context<'_>,
        want: Want,
    ) -> Poll<Result<Option<(Message, bool)>, Status>> {
        let inner = &mut *self.lock();
        let (None, Some(stream)) = (&inner.outcome, &mut inner.stream) else {
            return Poll::Ready(inner.inbox.end().cloned().unwrap_or(Ok(())).map(|()| None));
        };
        let limit = if want == Want::End { 0 } else { self.request.route().limits.receive };
        let Poll::Ready(next) = inner.inbox.poll_message(&mut **stream, cx, limit) else {
            inner.waiters.wait(Role::Reader, cx.waker());
            return Poll::Pending;
        };
        let peeks = want != Want::Next && matches!(next, Ok(Some(_)));
        if peeks {
            inner.inbox.peek(&mut **stream, cx);
        }
        let is_last = peeks && inner.inbox.is_finished();
        if is_last || want != Want::Only {
            inner.inbox.hand_on(&mut **stream);
        }
        Poll::Ready(match next {
            Ok(message) => Ok(message.map(|message| (message, is_last))),
            Err(status) if want == Want::End && status.cause() == Cause::Limit => {
                Err(wrong_count("client", true))
            }
            Err(status) => Err(self.cancel(inner, status)),
        })
    }

    /// The input of a call that must have exactly one. The handler starts only when that is certain.
    pub async fn only_input(&self) -> Result<Message, Status> {
        let first = poll_fn(|cx| self.poll_input(cx, Want::Only)).await?;
        let (message, is_last) = first.ok_or_else(|| wrong_count("client", false))?;
        if !is_last && poll_fn(|cx| self.poll_input(cx, Want::End)).await?.is_some() {
            return Err(wrong_count("client", true));
        }
        Ok(message)
    }

    pub fn decode<T>(&self, message: Message, decode: Decode<T>) -> Result<T, Status> {
        let (request, limit) = (&self.request, self.request.route().limits.receive);
        let decoded = internal::decode(message, Ok(request.encoding.as_ref()), limit, |bytes| {
            decode(request.format(), bytes)
        });
        let inner = &mut *self.lock();
        let (input, info) = decoded.map_err(|status| {
            // Even the last message may be the bad one.
            inner.inbox.close(Err(status.clone()));
            self.cancel(inner, status)
        })?;
        inner.last_received = Some(info);
        Ok(input)
    }

    /// Waits until a message may be sent, and gives the encoding for it.
    pub(super) fn poll_ready(&self, cx: &mut Context<'_>) -> Poll<Result<Option<Encoding>, SendError>> {
        let inner = &mut *self.lock();
        let (None, Some(stream)) = (&inner.outcome, &mut inner.stream) else {
            return Poll::Ready(Err(inner.ended()));
        };
        if !inner.response.outbox.is_ready() {
            // The task watches for a reset through the same slot.
            let waker = cx.waker();
            let joined = inner.waiters.joined(Role::Writer, waker);
            let mut cx = Context::from_waker(joined.as_ref().unwrap_or(waker));
            match inner.response.outbox.poll_ready(&mut **stream, &mut cx) {
                Poll::Ready(true) => inner.waiters.done(Role::Writer),
                _ => {
                    inner.waiters.wait(Role::Writer, waker);
                    let status = ready!(stream.poll_reset(&mut cx));
                    return Poll::Ready(Err(SendError::Failed(self.cancel(inner, status))));
                }
            }
        }
        inner.response.encoding_fixed = true;
        Poll::Ready(Ok(inner.response.encoding.clone()))
    }

    fn frame(&self, encode: EncodeMessage<'_>, encoding: Option<&Encoding>) -> Result<Framed, Status> {
        Framed::new(&|out| encode(self.request.format(), out), encoding, self.request.route().limits.send)
    }

    /// Sends one message of a stream. One that cannot be encoded fails the call.
    pub(super) fn send(
        self: &Arc<Self>,
        encode: EncodeMessage<'_>,
        encoding: Option<&Encoding>,
    ) -> Result<(), SendError> {
        let framed = self.frame(encode, encoding);
        let inner = &mut *self.lock();
        let framed = framed.map_err(|status| SendError::Failed(self.cancel(inner, status)))?;
        let (None, Some(stream)) = (&inner.outcome, &mut inner.stream) else { return Err(inner.ended()) };
        inner.response.send_headers(&self.request, &mut **stream);
        inner.response.outbox.push(&mut **stream, framed, false);
        inner.response.outbox.flush_soon(&mut **stream, || Arc::downgrade(self) as Weak<dyn Upkeep>);
        Ok(())
    }

    /// Sets the one output of a call.
    pub fn reply(&self, encode: EncodeMessage<'_>) -> Result<(), Status> {
        let encoding = {
            let response = &mut self.lock().response;
            response.encoding_fixed = true;
            response.encoding.clone()
        };
        let framed = self.frame(encode, encoding.as_ref())?;
        self.lock().response.reply = Some(framed);
        Ok(())
    }
}

impl Inner {
    /// Why nothing more can be sent.
    pub fn ended(&self) -> SendError {
        self.outcome.clone().and_then(Result::err).map_or(SendError::Ended, SendError::Failed)
    }
}

impl Upkeep for CallState {
    fn flush(&self) {
        let inner = &mut *self.lock();
        if let Some(stream) = &mut inner.stream {
            inner.response.outbox.flush(&mut **stream);
        }
    }

    fn compact(&self) {
        let inner = &mut *self.lock();
        if let Some(stream) = &mut inner.stream {
            inner.inbox.read_ahead(&mut **stream, &mut Context::from_waker(Waker::noop()));
            // Looking has replaced their waker.
            inner.waiters.wake(None);
        }
    }
}

impl Cancellable for CallState {
    fn cancelled(self: Arc<Self>) -> BoxFuture<()> {
        Box::pin(async move { self.until_cancelled().await })
    }
}
