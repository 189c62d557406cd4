//! HTTP/2 over any byte stream. No other module imports `h2`.
//!
//! `h2` does the protocol. Beneath it, [`wire`] gathers writes, reads in bulk and lets [`frames`]
//! follow the frame headers. Beside it, [`driver`] does what `h2` has no timer or policy for.

mod authority;
mod budget;
mod client;
mod driver;
mod flood;
mod frames;
mod link;
mod pings;
mod reader;
mod server;
mod settings;
mod stream;
mod window;
mod wire;
mod writer;

pub use self::client::{ClientConnection, Closing, Observer};
pub use self::server::{Incoming, ServerConnection};
pub use self::settings::{Keepalive, PingPolicy, Settings};
