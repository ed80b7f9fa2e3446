//! The ways in which a call fails. Each tells the caller whether it changed anything.

use tiergrid_api::{BulkReply, ErrorCode, IdempotencyKey, Problem};

/// The result of a call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed, after the client's own retries.
///
/// ```
/// use tiergrid_client::{Error, ErrorCode, Problem};
///
/// let error = Error::from(Problem::new(ErrorCode::PreconditionFailed, "the entry has version 8"));
/// assert_eq!(error.code(), Some(ErrorCode::PreconditionFailed));
/// assert!(error.is_not_applied());
/// ```
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The cluster, or the client on its behalf, refused the call. It was **not applied**.
    #[error(transparent)]
    Refused(#[from] Problem),

    /// No node could serve the call in time. It was **not applied**, and may simply be made again.
    #[error("{detail}")]
    #[non_exhaustive]
    Unavailable {
        /// Why the last attempt failed.
        detail: String,
    },

    /// The write **may have been applied**. Repeating it under `key`, within five minutes of the first call, gives
    /// its outcome without applying it twice.
    #[error("the write may or may not have been applied: {detail}")]
    #[non_exhaustive]
    Unknown {
        /// Why the last attempt failed.
        detail: String,
        /// The key that the write carried.
        key: IdempotencyKey,
    },

    /// A bulk write stored **only some** of its documents, perhaps none.
    #[error("{}", describe_partial(.reply))]
    #[non_exhaustive]
    Partial {
        /// The outcome for each document.
        reply: BulkReply,
        /// The key that the write carried.
        key: IdempotencyKey,
    },

    /// The call **was applied**, but its reply does not fit the Rust type.
    #[error("the reply does not fit the Rust type: {detail}")]
    #[non_exhaustive]
    Decode {
        /// What did not fit.
        detail: String,
        /// The JSON as it came, so that entries which were taken are not lost.
        json: String,
    },
}

impl Error {
    /// The stable code of a refusal, or `unavailable` or `outcome_unknown`.
    pub fn code(&self) -> Option<ErrorCode> {
        match self {
            Self::Refused(problem) => Some(problem.code),
            Self::Unavailable { .. } => Some(ErrorCode::Unavailable),
            Self::Unknown { .. } => Some(ErrorCode::OutcomeUnknown),
            Self::Partial { .. } | Self::Decode { .. } => None,
        }
    }

    /// Whether the call certainly changed nothing.
    pub fn is_not_applied(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Unavailable { .. })
    }

    pub(crate) fn is(&self, code: ErrorCode) -> bool {
        self.code() == Some(code)
    }

    pub(crate) fn decode(detail: impl ToString, json: &[u8]) -> Self {
        Self::Decode { detail: detail.to_string(), json: String::from_utf8_lossy(json).into_owned() }
    }
}

fn describe_partial(reply: &BulkReply) -> String {
    let summary = format!("{} of {} documents were written", reply.written, reply.ids.len());
    match reply.errors.first() {
        Some(first) => format!("{summary}; document {}: {} ({})", first.index, first.detail, first.code),
        None => summary,
    }
}

/// Turns "there is no such entry" into `None`.
pub(crate) fn found<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is(ErrorCode::EntryNotFound) => Ok(None),
        other => other.map(Some),
    }
}
