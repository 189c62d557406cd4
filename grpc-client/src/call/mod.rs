//! One call on the client: its options, its attempts, its shared state, and the handles that users hold.

mod attempts;
mod builder;
mod general;
mod interceptor;
mod observe;
mod options;
mod receiver;
mod response;
mod sender;
mod start;
mod started;
mod state;
mod upload;

pub use self::builder::{CallBuilder, General, with_input, without_input};
pub use self::general::Call;
pub(crate) use self::interceptor::Interceptor;
pub use self::interceptor::{CallContext, Next};
pub use self::receiver::{Receiver, Reply, ResponseHead};
pub use self::sender::Sender;
pub use self::upload::Upload;
