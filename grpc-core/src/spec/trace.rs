//! `grpc-trace-bin`: the trace and span that a call belongs to. It travels as metadata.

use http::HeaderValue;

use super::{InvalidHeader, metadata};

/// The header's name.
pub const KEY: &str = "grpc-trace-bin";

/// A position in a distributed trace.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TraceContext {
    /// The trace.
    pub trace_id: [u8; 16],
    /// The caller's span.
    pub span_id: [u8; 8],
    /// Flags. The lowest bit says that the trace is sampled.
    pub options: u8,
}

/// The header's value: version 0, then each field after its number.
pub fn build(context: &TraceContext) -> HeaderValue {
    metadata::build_binary(
        &[&[0, 0][..], &context.trace_id, &[1], &context.span_id, &[2, context.options]].concat(),
    )
}

/// Reads the header's value. The options may be absent, and unknown fields after them are ignored.
pub fn parse(value: &[u8]) -> Result<TraceContext, InvalidHeader> {
    let read = |bytes: Vec<u8>| {
        let (trace_id, rest) = bytes.strip_prefix(&[0, 0])?.split_first_chunk()?;
        let (span_id, rest) = rest.strip_prefix(&[1])?.split_first_chunk()?;
        let options = if let [2, options, ..] = rest { *options } else { 0 };
        Some(TraceContext { trace_id: *trace_id, span_id: *span_id, options })
    };
    let context = metadata::parse_binary(value).ok().and_then(read);
    context.ok_or_else(|| InvalidHeader::new(KEY, "it is not a trace context of version 0"))
}
