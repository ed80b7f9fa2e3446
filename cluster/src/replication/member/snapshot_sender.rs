//! Sending a snapshot to a follower, a few chunks at a time. `group/snapshot.rs` receives it.
//!
//! Before the snapshot is made, the log after it is pinned, so that the follower can go on from the log and needs
//! no second snapshot. `group/retention.rs` releases the pin.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use tiergrid_api::planted::planted;
use tokio::time::timeout;
use tracing::debug;

use super::{MemberState, decode_reply};
use crate::coverage::Branch;
use crate::replication::messages::{Message, TransferId};
use crate::replication::record::{AppliedState, Position, Vote, from_stored};
use crate::replication::{ConnectionClass, ReplicaKind, SnapshotSource, Tenant, timing};
use crate::{LogIndex, ReplicaId};

const CHUNKS_IN_FLIGHT: usize = 4;
/// The limit for reading, sending or storing one chunk, and for installing the snapshot.
pub(crate) const SNAPSHOT_STEP_TIMEOUT: Duration = Duration::from_secs(120);
/// The wait after a failed transfer. It doubles with each further failure.
const RETRY_DELAY: Duration = Duration::from_secs(1);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(16);

/// Keeps the log that a follower will need after its snapshot from being purged.
#[derive(Clone, Copy)]
pub(crate) struct LogPin {
    pub from: LogIndex,
    pub sent_bytes: u64,
    /// `None` while the snapshot waits for a permit, which may take long.
    pub last_progress: Option<Instant>,
}

/// How many snapshots to one follower have failed in a row, and why the last did.
#[derive(Clone)]
pub(crate) struct SnapshotFailures {
    pub count: u32,
    pub cause: String,
}

impl MemberState {
    /// Sends the machine's state, which is at `from` or later, and returns the receiver's vote.
    pub async fn send_snapshot(
        &self,
        to: ReplicaId,
        kind: ReplicaKind,
        vote: Vote,
        from: Position,
    ) -> io::Result<Vote> {
        if self.kind == ReplicaKind::Witness {
            return Err(io::Error::other("a witness has no data to send"));
        }
        self.call::<()>(to, ConnectionClass::Control, Message::SnapshotOffer { vote }, timing::LEASE).await?;
        let last_progress = planted("expire-queued-pin").then(Instant::now);
        self.pins.lock().insert(to, LogPin { from: from.index, sent_bytes: 0, last_progress });
        let sent = self.transfer(to, kind, vote).await;
        let earlier = self.snapshot_failures.lock().remove(&to);
        if let Err(error) = &sent {
            Branch::CheckpointFailed.reach();
            debug!(replica = %self.id, %to, %error, "snapshot not delivered");
            let count = earlier.map_or(1, |earlier| earlier.count + 1);
            self.snapshot_failures.lock().insert(to, SnapshotFailures { count, cause: error.to_string() });
            self.pins.lock().remove(&to);
            let delay = RETRY_DELAY.saturating_mul(2u32.saturating_pow(count - 1));
            tokio::time::sleep(delay.min(RETRY_DELAY_MAX)).await;
        }
        sent
    }

    /// Reads from the state machine's disk, with a timeout: a disk that hangs must not keep one of the node's few
    /// snapshot permits for ever.
    async fn read_source<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let hung = || io::Error::new(io::ErrorKind::TimedOut, "the replica's disk does not answer");
        let files = &self.threads.files;
        if files.is_stalled() {
            return Err(hung());
        }
        timeout(SNAPSHOT_STEP_TIMEOUT, files.run(read)).await.map_err(|_| hung())?
    }

    async fn transfer(&self, to: ReplicaId, kind: ReplicaKind, vote: Vote) -> io::Result<Vote> {
        // The metadata is small, and must not wait for any space.
        let _permit = match self.threads.files.tenant() {
            Tenant::Space(_) => Some(self.resources.snapshot_permits.acquire().await),
            _ => None,
        };
        self.note_progress(to, 0);
        let (applied_state, source) = match kind {
            ReplicaKind::Witness => (self.durable.lock().clone(), None),
            ReplicaKind::Data => {
                let machine = self.machine.clone();
                let source = self.read_source(move || machine.snapshot()).await?;
                (from_stored::<AppliedState>(source.applied_state())?, Some(source))
            }
        };
        Branch::CheckpointSending.reach_if(kind == ReplicaKind::Data);
        Branch::WitnessSkipped.reach_if(kind == ReplicaKind::Witness);
        let transfer = TransferId(rand::random());
        self.call::<()>(
            to,
            ConnectionClass::Bulk,
            Message::SnapshotBegin { transfer, applied_state },
            SNAPSHOT_STEP_TIMEOUT,
        )
        .await?;
        let chunks = match source {
            Some(source) => self.send_chunks(to, transfer, source).await?,
            None => 0,
        };
        let answer = self
            .call(
                to,
                ConnectionClass::Bulk,
                Message::SnapshotEnd { transfer, chunks, vote },
                SNAPSHOT_STEP_TIMEOUT,
            )
            .await?;
        self.note_progress(to, 0);
        Ok(answer)
    }

    async fn send_chunks(
        &self,
        to: ReplicaId,
        transfer: TransferId,
        mut source: Box<dyn SnapshotSource>,
    ) -> io::Result<u64> {
        let mut in_flight = VecDeque::new();
        let mut sequence = 0;
        loop {
            // After the last chunk the source is dropped on the pool, because dropping it removes files.
            let read = move || io::Result::Ok(source.next_chunk()?.map(|chunk| (chunk, source)));
            let next = self.read_source(read).await?;
            let keep = if next.is_some() { CHUNKS_IN_FLIGHT - 1 } else { 0 };
            for call in in_flight.drain(..in_flight.len().saturating_sub(keep)) {
                decode_reply::<()>(timeout(SNAPSHOT_STEP_TIMEOUT, call).await?)?;
            }
            let Some((chunk, rest)) = next else { return Ok(sequence) };
            source = rest;
            self.resources.pace_snapshot(chunk.len()).await;
            self.note_progress(to, chunk.len());
            in_flight.push_back(self.send(
                to,
                ConnectionClass::Bulk,
                Message::SnapshotChunk { transfer, sequence, chunk },
            ));
            sequence += 1;
        }
    }

    fn note_progress(&self, to: ReplicaId, bytes: usize) {
        crate::statistics::CHECKPOINT_BYTES_SENT.add(bytes as u64);
        if let Some(pin) = self.pins.lock().get_mut(&to) {
            pin.sent_bytes += bytes as u64;
            pin.last_progress = Some(Instant::now());
        }
    }
}
