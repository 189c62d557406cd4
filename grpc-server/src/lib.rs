//! A gRPC server.
//!
//! Implement the trait that `grpc-codegen` generates, or register closures on a [`Service`], and give
//! the result to [`Server::builder`].
//!
//! ```no_run
//! # async fn run(guide: grpc_server::Service) -> Result<(), grpc_server::Error> {
//! let server = grpc_server::Server::builder().service(guide).shutdown_on_signal().bind("127.0.0.1:50051").await?;
//! server.serve().await
//! # }
//! ```

mod builder;
mod call;
mod connection;
mod dispatch;
mod drive;
mod error;
mod handle;
mod listener;
mod router;
mod server;
mod service;
mod settings;
mod shared;
mod standard;
#[cfg(feature = "tls")]
mod tls;
#[cfg(feature = "tower")]
mod tower;
#[cfg(feature = "web")]
mod web;

pub use builder::ServerBuilder;
pub use call::{Call, CallContext, Next, Receiver, Sender};
pub use error::{Error, ErrorKind};
pub use handle::ServerHandle;
pub use listener::Listener;
pub use server::Server;
pub use service::Service;
pub use shared::State;
pub use standard::{Health, LoadReporter, Reflection};
#[cfg(feature = "tls")]
pub use tls::ServerTls;
#[cfg(feature = "tower")]
pub use tower::TowerService;
#[cfg(feature = "web")]
pub use web::Web;
