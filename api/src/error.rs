//! Errors as RFC 9457 problem details.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

macro_rules! error_codes {
    ($($(#[$doc:meta])* $variant:ident = ($name:literal, $status:literal),)*) => {
        /// The stable name of a kind of failure.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum ErrorCode { $($(#[$doc])* $variant,)* }

        impl ErrorCode {
            /// Every code.
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The code as it appears in a reply.
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// The HTTP status that goes with the code.
            pub fn status(self) -> u16 {
                match self { $(Self::$variant => $status,)* }
            }

            fn from_name(name: &str) -> Self {
                match name { $($name => Self::$variant,)* _ => Self::Unrecognized }
            }
        }
    };
}

error_codes! {
    /// The request is malformed.
    InvalidRequest = ("invalid_request", 400),
    /// The query is malformed.
    InvalidQuery = ("invalid_query", 400),
    /// The type has a routing field, and the call gave no routing value.
    RoutingRequired = ("routing_required", 400),
    /// The operations lie in more than one partition.
    CrossPartition = ("cross_partition", 400),
    /// The request carries no valid credentials.
    Unauthenticated = ("unauthenticated", 401),
    /// The credentials do not allow the call.
    Forbidden = ("forbidden", 403),
    /// There is no such space.
    SpaceNotFound = ("space_not_found", 404),
    /// The type was neither declared nor written to.
    TypeNotFound = ("type_not_found", 404),
    /// There is no such entry.
    EntryNotFound = ("entry_not_found", 404),
    /// There is no such route, node or partition.
    NotFound = ("not_found", 404),
    /// The route does not take this method.
    MethodNotAllowed = ("method_not_allowed", 405),
    /// The request contradicts what exists.
    Conflict = ("conflict", 409),
    /// The write would repeat a value of a unique index.
    UniqueViolation = ("unique_violation", 409),
    /// The events to resume from are no longer kept.
    EventsGone = ("events_gone", 410),
    /// The entry does not meet the write's condition.
    PreconditionFailed = ("precondition_failed", 412),
    /// Something is over its limit in size.
    TooLarge = ("too_large", 413),
    /// The node has too many requests queued. The request was not applied.
    Overloaded = ("overloaded", 429),
    /// A code that is newer than this library.
    Unrecognized = ("unrecognized", 500),
    /// No primary or quorum answered in time. The request was not applied.
    Unavailable = ("unavailable", 503),
    /// The write may have been applied. Repeat it with the same `Idempotency-Key`.
    OutcomeUnknown = ("outcome_unknown", 504),
    /// Memory is short. The write was not applied.
    MemoryShortage = ("memory_shortage", 507),
    /// Off-heap memory is short. The write was not applied.
    OffHeapMemoryShortage = ("off_heap_memory_shortage", 507),
    /// A disk is full. The write was not applied.
    DiskFull = ("disk_full", 507),
}

impl ErrorCode {
    /// Whether the request was certainly not applied and may well succeed if sent again unchanged.
    pub fn is_transient(self) -> bool {
        matches!(self, Self::Overloaded | Self::Unavailable)
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl Serialize for ErrorCode {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> Deserialize<'de> for ErrorCode {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::from_name(&String::deserialize(deserializer)?))
    }
}

/// A failed request. Over HTTP it also carries `status` and `title`, which follow from the code.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{detail} ({code})")]
pub struct Problem {
    /// The kind of failure.
    pub code: ErrorCode,
    /// The cause and the remedy, for people.
    pub detail: String,
}

impl Problem {
    /// A problem of any kind.
    pub fn new(code: ErrorCode, detail: impl Into<String>) -> Self {
        Self { code, detail: detail.into() }
    }

    /// An [`ErrorCode::InvalidRequest`].
    pub fn invalid(detail: impl Into<String>) -> Self {
        Self::new(ErrorCode::InvalidRequest, detail)
    }
}
