//! Failures of the store itself, as opposed to refusals of a request.

use std::io;
use std::path::PathBuf;

use tiergrid_api::codec::DecodeError;

/// The store cannot go on, unless the variant says otherwise. It must be closed, and may be opened again.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// The stored data is corrupt. Opening it again will not help.
    #[error("the replica's data is damaged: {0}")]
    Damaged(Corruption),
    /// The data was written by a later release.
    #[error("the replica's data has format version {0}, which is unknown to this build: run a newer one")]
    UnknownFormat(u32),
    /// The disk failed, or is full.
    #[error("the replica's storage failed: {0}")]
    Io(io::Error),
    /// Only this read failed: its snapshot was dropped because memory was short. It may be retried.
    #[error("memory is too short to keep an earlier state of the entries while they change")]
    SnapshotTooOld,
    /// The store was closed.
    #[error("the replica's store is closed")]
    Closed,
}

/// What was found to be corrupt.
#[derive(Debug, thiserror::Error)]
pub enum Corruption {
    /// A key or value does not have its documented layout. The text names which.
    #[error("{0} is malformed")]
    Malformed(&'static str),
    /// A bincode value does not decode.
    #[error("{0}")]
    Undecodable(DecodeError),
    /// RocksDB found a bad checksum or a broken file.
    #[error("{0}")]
    RocksDb(rocksdb::Error),
    /// The store's directory is incomplete.
    #[error("{} has no {missing}", .directory.display())]
    Incomplete {
        /// The directory.
        directory: PathBuf,
        /// What it lacks.
        missing: &'static str,
    },
    /// An index names an entry that does not exist.
    #[error("an index has a row without an entry")]
    DanglingIndexRow,
}

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    pub(crate) fn malformed(what: &'static str) -> Self {
        Self::Damaged(Corruption::Malformed(what))
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::Damaged(Corruption::RocksDb(error)),
            _ => Self::Io(io::Error::other(error)),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl From<DecodeError> for StoreError {
    fn from(error: DecodeError) -> Self {
        Self::Damaged(Corruption::Undecodable(error))
    }
}

/// For interfaces that carry [`io::Error`]. The [`StoreError`] stays inside, and can be downcast to.
impl From<StoreError> for io::Error {
    fn from(error: StoreError) -> Self {
        let kind = match error {
            StoreError::Damaged(_) => io::ErrorKind::InvalidData,
            StoreError::UnknownFormat(_) => io::ErrorKind::Unsupported,
            StoreError::Io(_) | StoreError::SnapshotTooOld | StoreError::Closed => io::ErrorKind::Other,
        };
        Self::new(kind, error)
    }
}
