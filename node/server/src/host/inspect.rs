//! Describing and checking the files of stopped replicas. Nothing is changed.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde::Serialize;
use tiergrid_api::Version;
use tiergrid_cluster::coordinator::NodeFile;
use tiergrid_cluster::files::{self, DirLock};
use tiergrid_cluster::layout::{LOG, MARKER, STORE};
use tiergrid_cluster::replication::{LogSummary, StateMachine, applied_index};
use tiergrid_cluster::{LogIndex, ReplicaId};
use tiergrid_store::{Engine, TypeSummary};

use super::registry::Registry;
use super::replica_dir::Marker;
use crate::replica::Witness;

/// What a replica's files hold.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Holds {
    Entries,
    Witness,
    /// As under the `memory` driver.
    #[default]
    Nothing,
}

#[derive(Default, Serialize)]
pub struct Inspected {
    pub path: PathBuf,
    #[serde(flatten)]
    pub marker: Option<Marker>,
    pub holds: Holds,
    /// The last record of the log that is in its data files.
    pub applied: Option<LogIndex>,
    pub version: Version,
    pub types: Vec<TypeSummary>,
    /// Absent if the log is not in the directory, or in a data directory around it.
    pub log: Option<LogSummary>,
    pub faults: Vec<String>,
}

/// Inspects a replica's directory, or every replica of a node's data directory. `None` if it is neither.
/// `progress` is told of the bytes that are read.
pub fn inspect(
    dir: &Path,
    engine: &Engine,
    progress: &mut impl FnMut(usize),
) -> io::Result<Option<Vec<Inspected>>> {
    let dir = dir.canonicalize().map_err(files::at(dir))?;
    let is_data = |dir: &&Path| NodeFile::path(dir).exists();
    let data = dir.ancestors().find(is_data);
    let is_replica = dir.join(MARKER).exists();
    let replicas = match data {
        _ if is_replica => vec![(None, dir.clone())],
        Some(data) if data == dir => {
            let mut all: Vec<_> =
                Registry::read(data)?.into_values().map(|it| (Some(it.id), data.join(it.path))).collect();
            all.sort_by(|(_, one), (_, other)| one.cmp(other));
            all
        }
        _ => return Ok(None),
    };
    let _node = data.map(DirLock::share).transpose()?;
    let each = replicas.into_iter().map(|(id, path)| {
        let _replica = DirLock::share(&path)?;
        let mut inspected = Inspected { path, ..Inspected::default() };
        match inspected.fill(id, data, engine, progress) {
            Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::PermissionDenied) => {
                return Err(error);
            }
            outcome => inspected.faults.extend(outcome.err().map(|error| error.to_string())),
        }
        Ok(inspected)
    });
    each.collect::<io::Result<_>>().map(Some)
}

impl Inspected {
    fn fill(
        &mut self,
        expected: Option<ReplicaId>,
        data: Option<&Path>,
        engine: &Engine,
        progress: &mut impl FnMut(usize),
    ) -> io::Result<()> {
        self.marker = files::load(&self.path.join(MARKER))?;
        let id = self
            .marker
            .as_ref()
            .map(|marker| marker.replica)
            .filter(|id| expected.is_none_or(|it| it == *id));
        let id = id.ok_or_else(|| io::Error::other("the directory is missing, or holds another replica"))?;
        let current = super::files_dir(&self.path)?;
        let store = current.join(STORE);
        let own_log = current.join(LOG);
        let log = if own_log.exists() { Some(own_log) } else { data.map(|data| data.join(LOG)) };
        self.log = log.map(|log| LogSummary::read(&log, id)).transpose()?.filter(|log| log.last.is_some());
        if Witness::is_in(&store) {
            let applied = applied_index(Witness::open(&store, false)?.applied_state()?)?;
            self.holds = Holds::Witness;
            self.applied = applied;
        } else if store.exists() {
            self.holds = Holds::Entries;
            let found = engine.inspect(&store, progress)?;
            self.version = found.version;
            self.types = found.types;
            self.faults = found.faults;
            self.applied = applied_index(found.applied_state)?;
        }
        if self.log.is_some_and(|log| self.holds == Holds::Nothing || log.purged > self.applied) {
            self.faults.push("the data is missing, or older than the start of the redo log".to_owned());
        }
        Ok(())
    }
}
