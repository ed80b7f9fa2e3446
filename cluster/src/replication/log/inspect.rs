//! Describing and checking a stopped replica's part of a redo log.

use std::io;
use std::path::Path;

use serde::Serialize;

use super::disk;
use crate::replication::platform::{LogDatabase, RocksLog};
use crate::replication::record::{AppliedState, Position};
use crate::{LogIndex, ReplicaId, StorageError, StorageResult, Term};

const READ_BYTES: usize = 4 << 20;

/// What a log has of one replica.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct LogSummary {
    /// The term of its vote.
    pub term: Option<Term>,
    /// The record before its first.
    pub purged: Option<LogIndex>,
    /// Its last record.
    pub last: Option<LogIndex>,
}

/// The index of the last applied record, from the applied state that a state machine has stored.
pub fn applied_index(applied_state: Option<Vec<u8>>) -> io::Result<Option<LogIndex>> {
    Ok(AppliedState::read(applied_state)?.applied.map(|applied| applied.index))
}

/// The last record that a database has of a replica, or else the last that it has purged.
pub fn log_end(database: &dyn LogDatabase, replica: ReplicaId) -> StorageResult<Option<Position>> {
    Ok(disk::recover(database, replica)?.last.map(|last| last.position))
}

impl LogSummary {
    /// Reads each of the replica's records, with its checksum. A hole is an error. Nothing is changed.
    pub fn read(dir: &Path, replica: ReplicaId) -> StorageResult<Self> {
        let database = RocksLog::read_only(dir)?;
        let found = disk::recover(&database, replica)?;
        let [purged, last] = [found.purged, found.last].map(|boundary| boundary.map(|it| it.position.index));
        let [mut next, end] = [purged, last].map(|index| index.map_or(LogIndex(0), LogIndex::next));
        while next < end {
            let records = disk::read(&database, replica, (next, end), READ_BYTES)?;
            let indexes = records.iter().map(|stored| stored.record.position.index.0);
            if records.is_empty() || !indexes.eq(next.0..next.0 + records.len() as u64) {
                let message = format!("the redo log has a hole at or after record {next}");
                return Err(StorageError::Corrupt(message));
            }
            next.0 += records.len() as u64;
        }
        Ok(Self { term: found.vote.map(|vote| vote.leader.term), purged, last })
    }
}
