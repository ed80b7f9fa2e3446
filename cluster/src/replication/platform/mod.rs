//! What a node takes from its machine: threads for blocking work, sockets, and the database under the redo log.
//!
//! A node runs on [`Native`]. The simulator gives the same code a [`Platform`] of its own.

mod log_database;
mod network;
mod rocks_log;

use std::path::Path;
use std::sync::Arc;

use futures_util::future::BoxFuture;

pub use self::log_database::{LogBatch, LogDatabase, LogSequence};
pub use self::network::{DialError, Incoming, Listener, Socket};
pub(super) use self::rocks_log::RocksLog;
use super::Pool;
use crate::StorageResult;

/// The machine that a node runs on.
pub trait Platform: Send + Sync + 'static {
    /// A new pool that runs up to `size` blocking jobs at once.
    fn pool(&self, name: &'static str, size: usize) -> Pool;

    /// Connects to a peer's port.
    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<Socket, DialError>>;

    /// Opens the database in `dir`, whose write buffers may take `memory` bytes. Unless `create` is set, one that is
    /// missing is an error. This blocks.
    fn open_log(&self, dir: &Path, memory: usize, create: bool) -> StorageResult<Box<dyn LogDatabase>>;
}

/// The operating system's threads, TCP and RocksDB.
pub struct Native;

impl Native {
    /// As a node's parts take it.
    pub fn shared() -> Arc<dyn Platform> {
        Arc::new(Self)
    }
}

impl Platform for Native {
    fn pool(&self, name: &'static str, size: usize) -> Pool {
        Pool::new(name, size)
    }

    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<Socket, DialError>> {
        Box::pin(network::connect(address))
    }

    fn open_log(&self, dir: &Path, memory: usize, create: bool) -> StorageResult<Box<dyn LogDatabase>> {
        Ok(Box::new(RocksLog::open(dir, memory, create)?))
    }
}
