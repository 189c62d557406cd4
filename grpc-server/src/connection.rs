//! The life of one connection: handshake, calls, and the timers that end it.

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use grpc_core::internal::http2::{ServerConnection, Settings};
use grpc_core::internal::later;
use grpc_core::{Address, Bytes};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::lifecycle::Shared;
use crate::listener::Accepted;
use crate::{State, dispatch};

/// How long an idle connection gets to answer its GOAWAY. A call that slipped in extends it.
const IDLE_GRACE: Duration = Duration::from_secs(10);

/// What the calls of one connection share.
pub(crate) struct Connection {
    pub server: Arc<Shared>,
    pub id: u64,
    pub peer: Address,
    pub local: Address,
    pub tls: Option<TlsInfo>,
}

pub(crate) struct TlsInfo {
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

pub(crate) async fn serve(server: Arc<Shared>, accepted: Accepted, id: u64) {
    let peer = accepted.peer.clone();
    match run(server, accepted, id).await {
        Ok(()) => {}
        // Probes and departing clients hang up all day long.
        Err(Failure { kind: kind @ "io", error }) => {
            tracing::debug!(kind, %peer, id, %error, "a connection failed")
        }
        Err(Failure { kind, error }) => tracing::info!(kind, %peer, id, %error, "a connection failed"),
    }
}

async fn run(server: Arc<Shared>, accepted: Accepted, id: u64) -> Result<(), Failure> {
    let timers = Timers::new(&server.settings);
    // Boxed, so that a long-lived connection does not keep the handshake's memory.
    let handshake = Box::pin(timeout_at(timers.handshake, handshake(server.clone(), accepted, id)));
    let (mut http2, connection) = handshake.await.map_err(|_| slow_handshake())??;

    let mut shutdown = pin!(server.reached(State::Draining));
    let mut shutdown_seen = false;
    let mut timer =
        pin!(sleep_until(timers.handshake.min(timers.age).min(later(Instant::now(), timers.idle))));
    let end = poll_fn(|cx| {
        if !shutdown_seen && shutdown.as_mut().poll(cx).is_ready() {
            shutdown_seen = true;
            http2.drain();
        }
        while timer.as_mut().poll(cx).is_ready() {
            timer.as_mut().reset(timers.check(&mut http2)?);
        }
        let mut now = None;
        http2.poll(cx, |incoming| {
            dispatch::start(&connection, incoming, *now.get_or_insert_with(Instant::now))
        })
    })
    .await;
    if !end.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
        Box::pin(http2.close()).await;
    }
    Ok(end?)
}

async fn handshake(
    server: Arc<Shared>,
    Accepted { io, peer, local }: Accepted,
    id: u64,
) -> Result<(ServerConnection, Arc<Connection>), Failure> {
    #[cfg(feature = "tls")]
    let (io, tls) = crate::tls::accept(&server, io).await?;
    #[cfg(not(feature = "tls"))]
    let tls = None;
    let settings = Settings { mend_authority: local.as_tcp().is_none(), ..server.settings.http2.clone() };
    let http2 = ServerConnection::handshake(io, &settings).await?;
    Ok((http2, Arc::new(Connection { server, id, peer, local, tls })))
}

fn slow_handshake() -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        "the client did not finish its handshake within handshake_timeout",
    )
}

/// The times at which a connection must be looked at.
struct Timers {
    handshake: Instant,
    idle: Duration,
    age: Instant,
    cut_off: Instant,
}

impl Timers {
    fn new(settings: &crate::settings::Settings) -> Self {
        let now = Instant::now();
        // Without jitter, connections that opened together would all come back together.
        let age = later(now, (later(now, settings.max_age) - now).mul_f64(0.9 + 0.2 * fastrand::f64()));
        Self {
            handshake: later(now, settings.handshake_timeout),
            idle: settings.idle_timeout,
            age,
            cut_off: later(age, settings.max_age_grace),
        }
    }

    /// Acts on what is due, and tells when to look again.
    fn check(&self, http2: &mut ServerConnection) -> io::Result<Instant> {
        let now = Instant::now();
        let idle = later(http2.idle_since().unwrap_or(now), self.idle);
        let timed_out = |text| Err(io::Error::new(io::ErrorKind::TimedOut, text));
        if now >= self.handshake && !http2.is_established() {
            return Err(slow_handshake());
        }
        if now >= self.cut_off {
            return timed_out("calls outlasted the grace period of max_connection_age");
        }
        if now >= idle + IDLE_GRACE {
            return timed_out("the idle client did not answer its GOAWAY");
        }
        if now >= self.age || now >= idle {
            http2.drain();
        }
        let times = [self.handshake, self.age, idle, idle + IDLE_GRACE];
        Ok(times.into_iter().filter(|time| *time > now).fold(self.cut_off, Instant::min))
    }
}
