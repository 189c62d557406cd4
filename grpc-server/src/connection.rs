//! What is known of one connection, and the interface to its version of HTTP.

use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use grpc_core::{Address, Bytes};
use tokio::time::Instant;

use crate::shared::Shared;

/// What the calls of one connection share.
#[derive(Clone)]
pub(crate) struct Connection {
    pub server: Arc<Shared>,
    pub id: u64,
    pub peer: Address,
    pub local: Address,
    pub tls: Option<TlsInfo>,
    pub is_http1: bool,
}

#[derive(Clone)]
pub(crate) struct TlsInfo {
    /// ALPN has chosen HTTP/2.
    #[cfg_attr(not(feature = "tower"), allow(dead_code))]
    pub is_h2: bool,
    pub certificates: Vec<Bytes>,
    pub server_name: Option<String>,
}

/// Why a connection failed. `kind` is the field that tells failures apart in the log.
pub(crate) struct Failure {
    pub kind: &'static str,
    pub error: io::Error,
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::InvalidData => "protocol",
            io::ErrorKind::QuotaExceeded => "limit",
            io::ErrorKind::TimedOut => "timeout",
            _ => "io",
        };
        Self { kind, error }
    }
}

/// A version of HTTP, as far as the timers and the shutdown are concerned.
pub(crate) trait Protocol {
    /// Whether the client has finished what `handshake_timeout` covers.
    fn is_established(&self) -> bool;

    /// When the last request ended, if none is open.
    fn idle_since(&self) -> Option<Instant>;

    /// Takes no more requests, and ends with the last one.
    fn drain(&mut self);

    fn poll(&mut self, cx: &mut Context<'_>, connection: &Arc<Connection>) -> Poll<io::Result<()>>;
}
