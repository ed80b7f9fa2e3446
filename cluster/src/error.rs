//! The error of reading or writing what a node has stored.

use std::io::{self, ErrorKind};
use std::path::Path;

use crate::files;

/// A result whose error is a [`StorageError`].
pub type StorageResult<T> = Result<T, StorageError>;

/// Why stored data cannot be used. Each variant asks for a different remedy.
///
/// openraft's storage traits and [`std::io`] allow only an [`io::Error`], so this converts to one and back with its
/// variant and message intact. Match on the variants, not on an [`ErrorKind`].
#[derive(Debug, thiserror::Error)]
pub enum StorageError {
    /// The data is damaged or incomplete. Trying again will not help: it must be replaced from another copy.
    #[error("{0}")]
    Corrupt(String),
    /// This build cannot read it, usually because a newer build wrote it.
    #[error("{0}")]
    Unsupported(String),
    /// Any other failure, which may pass.
    #[error(transparent)]
    Io(io::Error),
}

impl StorageError {
    /// Puts `path` before the message.
    #[must_use]
    pub fn at(self, path: &Path) -> Self {
        files::at(path)(self.into()).into()
    }
}

/// The copy of an [`io::Error`] has its kind and message, but no source.
impl Clone for StorageError {
    fn clone(&self) -> Self {
        match self {
            Self::Corrupt(message) => Self::Corrupt(message.clone()),
            Self::Unsupported(message) => Self::Unsupported(message.clone()),
            Self::Io(error) => Self::Io(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

impl From<io::Error> for StorageError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::InvalidData => Self::Corrupt(error.to_string()),
            ErrorKind::Unsupported => Self::Unsupported(error.to_string()),
            _ => Self::Io(error),
        }
    }
}

impl From<StorageError> for io::Error {
    fn from(error: StorageError) -> Self {
        match error {
            StorageError::Corrupt(message) => Self::new(ErrorKind::InvalidData, message),
            StorageError::Unsupported(message) => Self::new(ErrorKind::Unsupported, message),
            StorageError::Io(error) => error,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn corruption_is_still_corruption_after_passing_through_an_io_error() {
        let passed = io::Error::from(StorageError::Corrupt("a bad checksum".into()).at(Path::new("log")));
        assert!(
            matches!(StorageError::from(passed), StorageError::Corrupt(why) if why == "log: a bad checksum")
        );
        assert!(matches!(StorageError::from(io::Error::other("a full disk")), StorageError::Io(_)));
    }
}
