//! Time, as commands carry it.

use serde::{Deserialize, Serialize};
use tiergrid_api::Span;

/// A partition's replicated time in milliseconds. It never goes back, and only its differences mean anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Clock(pub u64);

impl Clock {
    /// The time that is `span` later.
    #[must_use]
    pub fn after(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.as_millis()))
    }

    /// How long it is until `later`.
    pub fn until(self, later: Self) -> Span {
        Span::from_millis(later.0.saturating_sub(self.0))
    }
}

/// A node's wall clock, in milliseconds since 1970. It may be wrong.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WallTime(pub u64);
