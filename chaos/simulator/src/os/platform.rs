//! A simulated machine behind the two interfaces through which a node uses a real one.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tiergrid_cluster::StorageResult;
use tiergrid_cluster::replication::platform::{DialError, LogDatabase, Socket};
use tiergrid_cluster::replication::{Platform, Pool};
use tiergrid_store::backend::{Backend, Driver, OpenMode, OpenOptions, View};
use tiergrid_store::{DiskSpace, StoreError};

use super::conditions::{self, Condition};
use super::log::SimulatedLog;
use super::machine::Process;
use super::pool::SimulatedPool;
use super::store::{SimulatedDriver, Snapshot};
use super::{agenda, network, process};

/// What a disk says its size is. It is small, since a node really allocates a ballast file by it.
const DISK_BYTES: u64 = 64 << 10;

pub struct Simulated {
    pub process: Process,
    /// How long a write of a redo log takes.
    pub sync_time: Duration,
}

impl Platform for Simulated {
    fn pool(&self, name: &'static str, size: usize) -> Pool {
        Pool::on(Arc::new(SimulatedPool::new(self.process, name, size, self.sync_time)))
    }

    fn connect<'a>(&'a self, address: &'a str) -> BoxFuture<'a, Result<Socket, DialError>> {
        Box::pin(network::connect(self.process, address))
    }

    fn open_log(&self, dir: &Path, _: usize, create: bool) -> StorageResult<Box<dyn LogDatabase>> {
        Ok(Box::new(SimulatedLog::open(dir, create)?))
    }
}

impl Backend for Simulated {
    fn open(&self, path: &Path, options: &OpenOptions<'_>) -> Result<Arc<dyn Driver>, StoreError> {
        Ok(Arc::new(SimulatedDriver::open(path, options.mode == OpenMode::Create)?))
    }

    fn open_read_only(&self, path: &Path) -> Result<Box<dyn View>, StoreError> {
        Ok(Box::new(Snapshot::read(path)?))
    }

    fn disk_space(&self, _: &File) -> io::Result<DiskSpace> {
        let is_full = conditions::holds(Condition::DiskNearlyFull(self.process.machine));
        Ok(DiskSpace { total: DISK_BYTES, free: if is_full { 0 } else { DISK_BYTES / 2 } })
    }

    fn repeat(&self, interval: Duration, check: Box<dyn FnMut() -> bool + Send>) -> io::Result<()> {
        repeat(self.process, interval, check);
        Ok(())
    }
}

fn repeat(process: Process, interval: Duration, mut check: Box<dyn FnMut() -> bool + Send>) {
    agenda::after(interval, move || {
        let is_paused = conditions::holds(Condition::Paused(process.machine));
        if process::is_alive(process) && (is_paused || process::enter(Some(process), &mut check)) {
            repeat(process, interval, check);
        }
    });
}
