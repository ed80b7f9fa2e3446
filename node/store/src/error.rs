//! Failures of the store itself, as opposed to refusals of a request.

use std::io;

use tiergrid_api::codec::DecodeError;

/// The store cannot go on. It must be closed, and may be opened again.
#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// What is stored is not what was written.
    #[error("the replica's data is damaged: {0}")]
    Damaged(String),
    /// It was written by a later release.
    #[error("the replica's data has format version {0}, which is unknown to this build: run a newer one")]
    UnknownFormat(u32),
    /// The disk failed, or is full.
    #[error("the replica's storage failed: {0}")]
    Io(String),
    /// Only this one read has failed. Memory was too short to keep its snapshot while the contents changed.
    #[error("memory is too short to keep an earlier state of the entries while they change")]
    SnapshotTooOld,
    /// It was closed.
    #[error("the replica's store is closed")]
    Closed,
}

pub(crate) type Result<T> = std::result::Result<T, StoreError>;

impl StoreError {
    pub(crate) fn malformed(what: &str) -> Self {
        Self::Damaged(format!("{what} is malformed"))
    }
}

impl From<rocksdb::Error> for StoreError {
    fn from(error: rocksdb::Error) -> Self {
        match error.kind() {
            rocksdb::ErrorKind::Corruption => Self::Damaged(error.into_string()),
            _ => Self::Io(error.into_string()),
        }
    }
}

impl From<io::Error> for StoreError {
    fn from(error: io::Error) -> Self {
        Self::Io(error.to_string())
    }
}

impl From<DecodeError> for StoreError {
    fn from(error: DecodeError) -> Self {
        Self::Damaged(error.to_string())
    }
}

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
