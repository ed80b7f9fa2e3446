//! Describing and checking a stopped replica's part of a redo log.

use std::io;
use std::path::Path;

use serde::Serialize;

use super::disk::Disk;
use crate::replication::record::AppliedState;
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

impl LogSummary {
    /// Reads each of the replica's records, with its checksum. A hole is an error. Nothing is changed.
    pub fn read(dir: &Path, replica: ReplicaId) -> StorageResult<Self> {
        let disk = Disk::read_only(dir)?;
        let found = disk.recover(replica)?;
        let [purged, last] = [found.purged, found.last].map(|boundary| boundary.map(|it| it.position.index));
        let [mut next, end] = [purged, last].map(|index| index.map_or(LogIndex(0), LogIndex::next));
        while next < end {
            let records = disk.read(found.session, replica, (next, end), READ_BYTES)?;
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
