//! The server-sent events of `GET T/events`.
//!
//! An event has `event:` (its [kind](EventKind)), `id:` (where to resume after it) and `data:` (an envelope).
//! A block with only `id:` opens the stream and then serves as its heartbeat. A stream that cannot go on ends
//! with the event `error`, whose data is a [`Problem`](crate::Problem).

use serde::{Deserialize, Serialize};

/// What happened to an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// It was created.
    Write,
    /// Its document, lease or hold changed. The envelope has the new version.
    Update,
    /// It was taken, deleted or cleared. The envelope has its last version.
    Take,
    /// Its lease ended. The envelope has its last version.
    Expire,
}

impl EventKind {
    /// The value of the `event:` line.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Write => "write",
            Self::Update => "update",
            Self::Take => "take",
            Self::Expire => "expire",
        }
    }

    /// The kind that an `event:` line names.
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Write, Self::Update, Self::Take, Self::Expire].into_iter().find(|kind| kind.as_str() == name)
    }
}
