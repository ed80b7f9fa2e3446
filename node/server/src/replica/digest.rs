//! Digests of a replica's contents, and the snapshots that they are computed from.

use serde::{Deserialize, Serialize};

/// A hash of a replica's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Digest(pub u128);
