//! The services that operators expect. Each is an ordinary [`Service`](crate::Service).

mod health;
mod load;
mod reflection;

use grpc_core::Status;

pub use self::health::Health;
pub use self::load::LoadReporter;
pub use self::reflection::Reflection;

/// How a stream without an end of its own makes way for a shutdown.
fn shutting_down() -> Status {
    Status::unavailable("the server is shutting down")
}
