//! One `h2` stream behind the call interface.

use std::io;
use std::pin::Pin;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Response};
use tokio::sync::oneshot;

use super::budget::Admission;
use super::driver::into_io;
use super::link::Link;
use super::writer::{LARGE, Payload};
use crate::call::{ClientStream, Head, HeadError, ServerStream, Stream, Upkeep, lock};
use crate::spec::status::code_for_reset;
use crate::status::fail;
use crate::{Cause, Code, Status};

pub(super) struct H2Stream {
    is_server: bool,
    /// On a client, until the response's head has come.
    response: Option<ResponseFuture>,
    recv: Option<RecvStream>,
    /// On a server, until the response's head is sent.
    respond: Option<SendResponse<Payload>>,
    send: Option<SendStream<Payload>>,
    peer_ended: bool,
    is_kept_compact: bool,
    admission: Admission,
    /// Resolves when `h2` has let go of the last large chunk that had to wait for the peer's window.
    unwritten: Option<oneshot::Receiver<()>>,
    link: Arc<Link>,
}

impl H2Stream {
    pub fn client(response: ResponseFuture, send: SendStream<Payload>, link: Arc<Link>) -> Self {
        let mut stream = Self::new(false, link);
        (stream.response, stream.send) = (Some(response), Some(send));
        stream
    }

    pub fn server(recv: RecvStream, respond: SendResponse<Payload>, link: Arc<Link>) -> Self {
        let mut stream = Self::new(true, link);
        (stream.recv, stream.respond) = (Some(recv), Some(respond));
        stream
    }

    fn new(is_server: bool, link: Arc<Link>) -> Self {
        link.stream_opened();
        let (response, recv, respond, send, unwritten) = (None, None, None, None, None);
        Self {
            is_server,
            response,
            recv,
            respond,
            send,
            peer_ended: false,
            is_kept_compact: false,
            admission: Admission::None,
            unwritten,
            link,
        }
    }

    fn id(&self) -> u32 {
        let of_send = self.send.as_ref().map(SendStream::stream_id);
        of_send.or_else(|| self.respond.as_ref().map(SendResponse::stream_id)).map_or(0, u32::from)
    }

    /// The status for a stream that broke off. To a server, every such end is a cancel.
    #[cold]
    fn broken(&self, error: h2::Error) -> Status {
        let reset = error.reason().filter(|_| !error.is_go_away());
        if let Some(reason) = reset {
            let code = if self.is_server { Code::Cancelled } else { code_for_reset(reason.into()) };
            let text = match (error.is_library(), self.is_server) {
                (true, _) => format!("the peer broke the rules of HTTP/2 on this stream ({reason:?})"),
                (false, true) => format!("the client cancelled the call ({reason:?})"),
                (false, false) => {
                    format!("the server reset the stream ({reason:?}) before its grpc-status trailer")
                }
            };
            return fail(Cause::Reset, code, text);
        }
        let source = match self.link.failure.get() {
            Some(failure) => io::Error::new(failure.kind(), failure.clone()),
            None => into_io(error),
        };
        let code = if self.is_server { Code::Cancelled } else { Code::Unavailable };
        fail(Cause::Disconnected, code, format!("the connection was lost: {source}")).with_source(source)
    }
}

impl Stream for H2Stream {
    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Status>> {
        let Some(recv) = &mut self.recv else { return Poll::Pending };
        let data = ready!(recv.poll_data(cx)).transpose().map_err(|error| self.broken(error));
        self.peer_ended = matches!(data, Ok(None));
        Poll::Ready(data)
    }

    fn release(&mut self, len: usize) {
        if let Some(recv) = &mut self.recv {
            // It fails only for more than was received.
            let _ = recv.flow_control().release_capacity(len);
        }
    }

    fn poll_admit(&mut self, cx: &mut Context<'_>, len: usize) -> Poll<Result<(), Status>> {
        let Some(budget) = &self.link.budget else { return Poll::Ready(Ok(())) };
        budget.poll_admit(&mut self.admission, cx, len, self.link.stream_window.load(Ordering::Relaxed))
    }

    fn assembled(&mut self) {
        self.admission = Admission::None;
    }

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<bool> {
        let Some(send) = &mut self.send else { return Poll::Ready(true) };
        // One byte, because a reservation takes the connection's window from other streams.
        send.reserve_capacity(1);
        if send.capacity() > 0 {
            return Poll::Ready(true);
        }
        send.poll_capacity(cx).map(|capacity| matches!(capacity, Some(Ok(_))))
    }

    fn send_data(&mut self, bytes: Bytes, end: bool) {
        let Some(send) = &mut self.send else { return };
        let mut payload = Payload { bytes, _on_drop: None };
        let len = payload.bytes.len();
        if len >= LARGE {
            send.reserve_capacity(len);
            (payload._on_drop, self.unwritten) = (send.capacity() < len).then(oneshot::channel).unzip();
        }
        let _ = send.send_data(payload, end);
    }

    fn flush_soon(&mut self, call: Weak<dyn Upkeep>) -> bool {
        self.link.flush_soon(call)
    }

    fn keep_compact(&mut self, call: Weak<dyn Upkeep>) {
        self.is_kept_compact = true;
        lock(&self.link.readers).insert(self.id(), call);
    }
}

impl ClientStream for H2Stream {
    fn poll_head(&mut self, cx: &mut Context<'_>) -> Poll<Result<Head, HeadError>> {
        let Some(response) = &mut self.response else { return Poll::Pending };
        let (head, recv) = match ready!(Pin::new(response).poll(cx)) {
            Ok(response) => response.into_parts(),
            Err(error) => {
                let refused = error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM);
                let unprocessed = refused && error.is_remote();
                return Poll::Ready(Err(HeadError { status: self.broken(error), unprocessed }));
            }
        };
        self.peer_ended = recv.is_end_stream();
        (self.response, self.recv) = (None, Some(recv));
        Poll::Ready(Ok(Head { status: head.status, headers: head.headers, ended: self.peer_ended }))
    }

    fn take_trailers(&mut self) -> Option<HeaderMap> {
        match self.recv.as_mut()?.poll_trailers(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(Ok(trailers)) => trailers,
            _ => None,
        }
    }
}

impl ServerStream for H2Stream {
    fn send_head(&mut self, head: Head) {
        let mut response = Response::new(());
        (*response.status_mut(), *response.headers_mut()) = (head.status, head.headers);
        // After a failure `respond` stays, to report the reset.
        if let Some(Ok(send)) =
            self.respond.as_mut().map(|respond| respond.send_response(response, head.ended))
        {
            (self.respond, self.send) = (None, Some(send));
        }
    }

    fn send_trailers(&mut self, trailers: HeaderMap) {
        if let Some(send) = &mut self.send {
            let _ = send.send_trailers(trailers);
        }
    }

    fn poll_reset(&mut self, cx: &mut Context<'_>) -> Poll<Status> {
        let reset = match (&mut self.send, &mut self.respond) {
            (Some(send), _) => ready!(send.poll_reset(cx)),
            (_, Some(respond)) => ready!(respond.poll_reset(cx)),
            (None, None) => return Poll::Pending,
        };
        Poll::Ready(self.broken(reset.map_or_else(|error| error, h2::Error::from)))
    }

    fn poll_written(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(unwritten) = &mut self.unwritten {
            let _ = ready!(Pin::new(unwritten).poll(cx));
            self.unwritten = None;
        }
        Poll::Ready(())
    }

    fn reset(&mut self) {
        match (&mut self.send, &mut self.respond) {
            (Some(send), _) => send.send_reset(Reason::CANCEL),
            (_, Some(respond)) => respond.send_reset(Reason::CANCEL),
            (None, None) => {}
        }
    }
}

impl Drop for H2Stream {
    fn drop(&mut self) {
        if self.is_kept_compact {
            lock(&self.link.readers).remove(&self.id());
        }
        let mut abandoned = None;
        if !self.peer_ended {
            abandoned = Some(self.id());
        } else if !self.is_server
            && self
                .unwritten
                .as_mut()
                .is_some_and(|chunk| chunk.try_recv() == Err(oneshot::error::TryRecvError::Empty))
        {
            // Both sides have ended, so `h2` would keep the rest of the request until the server read it.
            self.reset();
        }
        // With the last handle gone, `h2` resets a stream that has not ended.
        (self.response, self.recv, self.respond, self.send) = (None, None, None, None);
        self.link.stream_closed(abandoned);
    }
}
