//! The state of a server, and the handle that observes and drives it.

use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use grpc_core::internal::lock;
use tokio::sync::{Notify, watch};

use crate::Listener;
use crate::router::Router;
use crate::settings::Settings;

/// The life of a server, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum State {
    /// It is built, and `serve` has not begun. Its sockets already queue connections.
    Created,
    /// It accepts connections and calls.
    Running,
    /// It has closed its listeners, and waits for its calls to end.
    Draining,
    /// Every connection is closed.
    Stopped,
}

/// What the tasks of one server share.
pub(crate) struct Shared {
    pub router: Router,
    pub settings: Settings,
    /// Held here so that a shutdown closes them before it returns.
    pub listeners: Mutex<Vec<Listener>>,
    state: watch::Sender<State>,
    handlers: AtomicUsize,
    no_handlers: Notify,
    #[cfg(feature = "tls")]
    pub tls: Mutex<Option<crate::tls::Acceptor>>,
}

impl Shared {
    pub fn new(router: Router, settings: Settings, listeners: Vec<Listener>) -> Self {
        Self {
            router,
            settings,
            listeners: Mutex::new(listeners),
            state: watch::Sender::new(State::Created),
            handlers: AtomicUsize::new(0),
            no_handlers: Notify::new(),
            #[cfg(feature = "tls")]
            tls: Mutex::new(None),
        }
    }

    pub fn state(&self) -> State {
        *self.state.borrow()
    }

    /// Moves on to `state`, never back.
    pub fn advance(&self, state: State) {
        if state >= State::Draining {
            drop(std::mem::take(&mut *lock(&self.listeners)));
        }
        self.state.send_if_modified(|current| std::mem::replace(current, state.max(*current)) < state);
    }

    pub async fn reached(&self, state: State) {
        // It fails only without a sender, and `self` has that.
        let _ = self.state.subscribe().wait_for(|current| *current >= state).await;
    }

    /// Takes one of the slots for running handlers.
    pub fn begin_handler(&self) -> bool {
        let take = |count| (count < self.settings.max_handlers).then_some(count + 1);
        self.handlers.fetch_update(Ordering::SeqCst, Ordering::SeqCst, take).is_ok()
    }

    pub fn end_handler(&self) {
        if self.handlers.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.no_handlers.notify_one();
        }
    }

    pub async fn handlers_ended(&self) {
        while self.handlers.load(Ordering::SeqCst) > 0 {
            self.no_handlers.notified().await;
        }
    }
}

/// Observes and drives a [`Server`](crate::Server) from any task. Cheap to clone.
#[derive(Clone)]
pub struct ServerHandle(pub(crate) Arc<Shared>);

impl ServerHandle {
    /// The state now.
    pub fn state(&self) -> State {
        self.0.state()
    }

    /// Waits until the server is in `state` or past it.
    pub async fn reached(&self, state: State) {
        self.0.reached(state).await;
    }

    /// Begins to drain. The listeners are closed when this returns.
    ///
    /// Clients then get a GOAWAY and handlers their `draining` signal. Calls that outlast the grace
    /// period are cancelled, and `serve` returns.
    pub fn shutdown(&self) {
        self.0.advance(State::Draining);
    }

    /// Uses `tls` for new connections, which is how certificates are renewed. Open ones go on.
    #[cfg(feature = "tls")]
    pub fn set_tls(&self, tls: crate::ServerTls) {
        *lock(&self.0.tls) = Some(tls.into_acceptor(self.0.settings.serves_http1()));
    }
}

impl fmt::Debug for ServerHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ServerHandle").field(&self.state()).finish()
    }
}
