use std::fmt;

macro_rules! codes {
    ($($(#[$doc:meta])* $variant:ident = $number:literal, $name:literal;)*) => {
        /// How a call ended. `Display` gives the canonical name, such as `NOT_FOUND`.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Code {
            $($(#[$doc])* $variant = $number,)*
        }

        impl Code {
            /// The code with this number on the wire. `code as i32` goes the other way.
            pub const fn from_i32(number: i32) -> Option<Self> {
                match number {
                    $($number => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The code with this canonical name.
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$variant),)*
                    _ => None,
                }
            }

            /// The canonical name, such as `NOT_FOUND`.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(crate) const fn digits(self) -> &'static str {
                match self {
                    $(Self::$variant => stringify!($number),)*
                }
            }
        }
    };
}

codes! {
    /// The call succeeded.
    Ok = 0, "OK";
    /// The caller gave the call up.
    Cancelled = 1, "CANCELLED";
    /// A failure that fits no other code, such as a panic.
    Unknown = 2, "UNKNOWN";
    /// The request is wrong, whatever state the system is in.
    InvalidArgument = 3, "INVALID_ARGUMENT";
    /// Time ran out. The work may still have been done.
    DeadlineExceeded = 4, "DEADLINE_EXCEEDED";
    /// What the request names does not exist.
    NotFound = 5, "NOT_FOUND";
    /// What the request would create exists.
    AlreadyExists = 6, "ALREADY_EXISTS";
    /// The caller is known, and may not do this.
    PermissionDenied = 7, "PERMISSION_DENIED";
    /// A quota or a size limit was passed.
    ResourceExhausted = 8, "RESOURCE_EXHAUSTED";
    /// The system must be put in another state first.
    FailedPrecondition = 9, "FAILED_PRECONDITION";
    /// A conflict stopped the work. Start the whole sequence again.
    Aborted = 10, "ABORTED";
    /// The request went past the end of something.
    OutOfRange = 11, "OUT_OF_RANGE";
    /// The server does not offer this.
    Unimplemented = 12, "UNIMPLEMENTED";
    /// Something that should always hold does not.
    Internal = 13, "INTERNAL";
    /// The service cannot be reached just now. Trying again may help.
    Unavailable = 14, "UNAVAILABLE";
    /// Data is lost or corrupt for good.
    DataLoss = 15, "DATA_LOSS";
    /// The caller's credentials are missing or invalid.
    Unauthenticated = 16, "UNAUTHENTICATED";
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
