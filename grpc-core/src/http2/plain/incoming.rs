use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use http::header::CONTENT_LENGTH;
use http_body::{Frame, SizeHint};

use super::client::{Push, Pushes, Whole};
use super::error::Error;
use super::exchange::{Shared, Upload};
use crate::call::lock;

/// A body that is arriving. The peer may send more only as it is read. It is an `http_body::Body`.
///
/// Dropping a response's body before its end cancels the request.
pub struct Incoming {
    /// Let go at the end, so that a body that is kept does not keep its stream open.
    stream: Option<Shared>,
    size: Option<u64>,
    read: u64,
    trailers: HeaderMap,
    pub(super) upload: Option<Upload>,
    pushes: Option<Pushes>,
}

impl Incoming {
    /// With no stream, the head has ended it.
    pub(super) fn new(stream: Option<Shared>, headers: &HeaderMap) -> Self {
        let announced = headers.get(CONTENT_LENGTH).and_then(|length| length.to_str().ok()?.parse().ok());
        let size = if stream.is_some() { announced } else { Some(0) };
        Self { stream, size, read: 0, trailers: HeaderMap::new(), upload: None, pushes: None }
    }

    pub(super) fn expect_pushes(&mut self, mut pushes: Option<Pushes>) {
        pushes.iter_mut().for_each(|pushes| _ = pushes.response.take_if(|_| self.stream.is_none()));
        self.pushes = pushes;
    }

    /// The size of the whole body, if the headers tell it.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// The next chunk, or `None` at the end. Safe in `select!`.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, Error> {
        poll_fn(|cx| self.poll_chunk(cx)).await
    }

    /// The trailers. They are empty until [`chunk`](Self::chunk) has given `None`.
    pub fn trailers(&self) -> &HeaderMap {
        &self.trailers
    }

    /// The rest of the body, and the trailers. More than `limit` bytes are an error.
    pub async fn read_all(&mut self, limit: usize) -> Result<Whole, Error> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk().await? {
            if bytes.len() + chunk.len() > limit {
                return Err(Error::local(format!("the body is over the limit of {limit} bytes")));
            }
            bytes.extend_from_slice(&chunk);
        }
        Ok(Whole { bytes: bytes.into(), trailers: self.trailers.clone() })
    }

    /// The next stream that the server pushes with this response, or `None` when no more can come. That is
    /// known for sure once this body has been read.
    ///
    /// It needs [`Config::accept_push`](super::config::Config::accept_push). While 64 wait here, more are refused.
    pub async fn next_push(&mut self) -> Option<Push> {
        self.pushes.as_mut()?.waiting.recv().await
    }

    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Error>> {
        let Some(shared) = &self.stream else { return Poll::Ready(Ok(None)) };
        let mut carrier = lock(shared);
        let stream = carrier.stream();
        let next = loop {
            match ready!(stream.poll_data(cx)) {
                Ok(Some(chunk)) if chunk.is_empty() => {}
                next => break next,
            }
        };
        match next {
            Ok(Some(chunk)) => {
                stream.release(chunk.len());
                self.read += chunk.len() as u64;
                Poll::Ready(Ok(Some(chunk)))
            }
            Ok(None) => {
                self.trailers = stream.take_trailers().unwrap_or_default();
                drop(carrier);
                self.stream = None;
                self.pushes.iter_mut().for_each(|pushes| pushes.response = None);
                self.upload.take().into_iter().for_each(Upload::detach);
                Poll::Ready(Ok(None))
            }
            Err(status) => {
                Poll::Ready(Err(self.upload.as_ref().and_then(Upload::failure).unwrap_or(Error(status))))
            }
        }
    }
}

impl http_body::Body for Incoming {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Error>>> {
        let data = ready!(self.poll_chunk(cx))?.map(Frame::data);
        let trailers =
            || Some(std::mem::take(&mut self.trailers)).filter(|all| !all.is_empty()).map(Frame::trailers);
        Poll::Ready(data.or_else(trailers).map(Ok))
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_none() && self.trailers.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        self.size.map_or_else(SizeHint::new, |size| SizeHint::with_exact(size.saturating_sub(self.read)))
    }
}

impl fmt::Debug for Incoming {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Incoming").field("size", &self.size).finish_non_exhaustive()
    }
}
