//! The messages of gRPC's standard services, generated from `protos/standard`.

pub mod details;
pub mod health;
pub mod orca;

mod pb {
    include!("protos.rs");
}

/// Gives a message a constructor, since a struct that may grow cannot be written out by users.
macro_rules! constructors {
    ($($message:ty: $($field:ident),*;)*) => {$(
        impl $message {
            /// With these fields, and the defaults for any others.
            #[allow(clippy::needless_update, reason = "some messages have no others")]
            pub fn new($($field: impl Into<String>),*) -> Self {
                Self { $($field: $field.into(),)* ..Self::default() }
            }
        }
    )*};
}

use constructors;

/// As the message type, in which a duration beyond its range is the longest.
fn duration(duration: std::time::Duration) -> prost_types::Duration {
    const LONGEST: std::time::Duration = std::time::Duration::from_secs(315_576_000_000);
    duration.min(LONGEST).try_into().expect("it is in range")
}
