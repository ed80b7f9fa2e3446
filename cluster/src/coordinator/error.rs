//! Why a node cannot run as a member of its cluster.

use std::io;

use crate::replication::PeerRefusal;

/// Why a node cannot be, or can no longer be, a member.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The cluster refuses it.
    #[error("{0}")]
    Refused(String),
    /// Its data directory is a copy, or an earlier state, of the one that the cluster knows.
    #[error("{0}")]
    Stale(String),
    /// Its redo log has turned out to be damaged.
    #[error("{0}")]
    Damaged(String),
    /// Reading or writing its files failed.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<PeerRefusal> for StartError {
    fn from(PeerRefusal { reason, is_stale }: PeerRefusal) -> Self {
        if is_stale { Self::Stale(reason) } else { Self::Refused(reason) }
    }
}
