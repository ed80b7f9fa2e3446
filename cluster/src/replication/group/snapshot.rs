//! Receiving a snapshot, and reporting those that cannot be sent. `member/snapshot_sender.rs` sends them.
//!
//! Invariant: a member receives one snapshot at a time, its chunks in order, and its state machine does not change
//! until the last has arrived.

use std::io;
use std::time::Instant;

use bytes::Bytes;
use openraft::Snapshot;
use parking_lot::Mutex;
use tracing::info;

use super::Group;
use crate::ReplicaId;
use crate::coverage::Branch;
use crate::replication::SnapshotSink;
use crate::replication::member::SNAPSHOT_STEP_TIMEOUT;
use crate::replication::messages::TransferId;
use crate::replication::raft::{SnapshotData, snapshot_meta};
use crate::replication::record::{AppliedState, Vote, to_stored};

/// Snapshots are reported as failing after this many failures in a row. One may be just a node's restart.
const FAILURES_REPORTED: u32 = 2;

pub(super) struct Incoming {
    transfer: TransferId,
    applied_state: AppliedState,
    sink: Box<dyn SnapshotSink>,
    chunks: u64,
    last_progress: Instant,
}

fn broken_off() -> io::Error {
    io::Error::other("the snapshot's transfer was broken off")
}

impl Group {
    /// The followers that wait for a snapshot which keeps failing, each with the cause.
    pub fn failing_snapshots(&self) -> Vec<(ReplicaId, String)> {
        if self.member.snapshot_failures.lock().is_empty() {
            return Vec::new();
        }
        let followers = self.followers();
        let mut snapshot_failures = self.member.snapshot_failures.lock();
        snapshot_failures
            .retain(|id, _| followers.iter().any(|follower| follower.id == *id && !follower.caught_up));
        let failing = snapshot_failures.iter().filter(|(_, failures)| failures.count >= FAILURES_REPORTED);
        failing.map(|(id, failures)| (*id, failures.cause.clone())).collect()
    }

    pub(super) fn consider_snapshot(&self, vote: Vote) -> io::Result<()> {
        match self.member.log.vote() {
            Some(own) if own.leader > vote.leader => {
                Err(io::Error::other("this replica knows a later leader"))
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn begin_snapshot(
        &self,
        transfer: TransferId,
        applied_state: AppliedState,
    ) -> io::Result<()> {
        let mut incoming = self.incoming.lock().await;
        let abandoned = incoming.take();
        let machine = self.member.machine.clone();
        let stored = to_stored(&applied_state);
        let begin = move || {
            drop(abandoned);
            machine.receive(&stored)
        };
        let sink = self.member.threads.files.run(begin).await?;
        *incoming =
            Some(Incoming { transfer, applied_state, sink, chunks: 0, last_progress: Instant::now() });
        Ok(())
    }

    pub(super) async fn store_chunk(
        &self,
        transfer: TransferId,
        sequence: u64,
        chunk: Bytes,
    ) -> io::Result<()> {
        let mut slot = self.incoming.lock().await;
        let expected = |incoming: &mut Incoming| incoming.transfer == transfer && incoming.chunks == sequence;
        let mut incoming = slot.take_if(expected).ok_or_else(broken_off)?;
        Branch::CheckpointReceiving.reach();
        incoming.chunks = sequence + 1;
        incoming.last_progress = Instant::now();
        let write = move || incoming.sink.write_chunk(chunk).map(|()| incoming);
        *slot = Some(self.member.threads.files.run(write).await?);
        Ok(())
    }

    pub(super) async fn install_snapshot(
        &self,
        transfer: TransferId,
        chunks: u64,
        vote: Vote,
    ) -> io::Result<Vote> {
        let mut slot = self.incoming.lock().await;
        let expected = |incoming: &mut Incoming| incoming.transfer == transfer && incoming.chunks == chunks;
        let Incoming { applied_state, sink, .. } = slot.take_if(expected).ok_or_else(broken_off)?;
        let Some(applied) = applied_state.applied.filter(|applied| applied.leader <= vote.leader) else {
            return Err(io::Error::other("the snapshot was made after its sender lost the lead"));
        };
        Branch::CheckpointInstalling.reach();
        let snapshot = Snapshot {
            meta: snapshot_meta(&applied_state),
            snapshot: SnapshotData::Received(Mutex::new(sink)),
        };
        let response =
            self.raft.install_full_snapshot(vote.into(), snapshot).await.map_err(io::Error::other)?;
        info!(replica = %self.id(), index = %applied.index, "caught up by snapshot");
        Ok(response.vote.into())
    }

    /// Frees the disk space of a snapshot whose sender has gone away.
    pub(super) async fn drop_stalled_snapshot(&self) {
        let stalled = |incoming: &mut Incoming| incoming.last_progress.elapsed() > SNAPSHOT_STEP_TIMEOUT;
        if let Some(incoming) = self.incoming.try_lock().ok().and_then(|mut slot| slot.take_if(stalled)) {
            Branch::CheckpointAbandoned.reach();
            self.member.threads.files.run(move || drop(incoming)).await;
        }
    }
}
