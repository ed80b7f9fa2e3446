//! The state machine of a witness: a replica that votes and stores the log, but keeps no entries. Its only state is its
//! position in the log.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_cluster::files;
use tiergrid_cluster::replication::{Committed, SnapshotSink, SnapshotSource, StateMachine};

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    mark: Option<Vec<u8>>,
}

#[derive(Clone)]
pub struct Witness(Arc<State>);

struct State {
    file: PathBuf,
    current: Mutex<Progress>,
    /// Held while the file is written.
    durable: Mutex<Progress>,
}

const FILE: &str = "witness.json";

impl Witness {
    pub fn is_in(dir: &Path) -> bool {
        dir.join(FILE).exists()
    }

    pub fn open(dir: &Path, create: bool) -> io::Result<Self> {
        let file = dir.join(FILE);
        if create {
            files::create_dirs(dir)?;
            files::save(&file, &Progress::default())?;
        }
        let progress: Progress =
            files::load(&file)?.ok_or_else(|| files::at(&file)(io::ErrorKind::NotFound.into()))?;
        Ok(Self(Arc::new(State {
            file,
            current: Mutex::new(progress.clone()),
            durable: Mutex::new(progress),
        })))
    }
}

impl StateMachine for Witness {
    fn apply(&self, _: Vec<Committed>, mark: &[u8]) -> io::Result<()> {
        self.0.current.lock().mark = Some(mark.to_vec());
        Ok(())
    }

    fn applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.current.lock().mark.clone())
    }

    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.durable.lock().mark.clone())
    }

    fn flush(&self) -> io::Result<()> {
        let mut durable = self.0.durable.lock();
        let current = self.0.current.lock().clone();
        files::save(&self.0.file, &current)?;
        *durable = current;
        Ok(())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        Err(io::Error::other("a witness has no data to send"))
    }

    fn receive(&self, mark: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        Ok(Box::new(WitnessSink { witness: self.clone(), to: mark.to_vec() }))
    }
}

/// A witness's snapshot is only a position.
struct WitnessSink {
    witness: Witness,
    to: Vec<u8>,
}

impl SnapshotSink for WitnessSink {
    fn write_chunk(&mut self, _: Bytes) -> io::Result<()> {
        Err(io::Error::other("a witness takes no data"))
    }

    fn install(self: Box<Self>) -> io::Result<()> {
        self.witness.apply(Vec::new(), &self.to)?;
        self.witness.flush()
    }
}
