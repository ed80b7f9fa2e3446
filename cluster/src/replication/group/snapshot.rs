//! Sending and receiving a snapshot, a few chunks at a time.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use bytes::Bytes;
use openraft::Snapshot;
use parking_lot::Mutex;
use tokio::time::timeout;
use tracing::{debug, info};

use super::core::{Pin, Undelivered};
use super::{Core, Group, decode_reply};
use crate::ReplicaId;
use crate::replication::messages::{Message, TransferId};
use crate::replication::raft::{SnapshotData, snapshot_meta};
use crate::replication::record::{Mark, Position, Vote, from_stored, to_stored};
use crate::replication::{Lane, ReplicaKind, SnapshotSink, SnapshotSource, Tenant, timing};

const CHUNKS_IN_FLIGHT: usize = 4;
const STEP_TIMEOUT: Duration = Duration::from_secs(120);
/// After a transfer broke off, another checkpoint is not made for this long, and twice as long after each failure.
const RETRY_DELAY: Duration = Duration::from_secs(1);
const RETRY_DELAY_MAX: Duration = Duration::from_secs(16);
/// So many failures in a row are more than a node's restart explains.
const FAILURES_REPORTED: u32 = 2;

pub(super) struct Incoming {
    transfer: TransferId,
    mark: Mark,
    sink: Box<dyn SnapshotSink>,
    chunks: u64,
    last_progress: Instant,
}

impl Core {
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
        self.call::<()>(to, Lane::Control, Message::SnapshotOffer { vote }, timing::LEASE).await?;
        self.pins.lock().insert(to, Pin { from: from.index, sent_bytes: 0, last_progress: None });
        let sent = self.transfer(to, kind, vote).await;
        let earlier = self.undelivered.lock().remove(&to);
        if let Err(error) = &sent {
            debug!(replica = %self.id, %to, %error, "snapshot not delivered");
            let count = earlier.map_or(1, |earlier| earlier.count + 1);
            self.undelivered.lock().insert(to, Undelivered { count, cause: error.to_string() });
            self.pins.lock().remove(&to);
            let delay = RETRY_DELAY.saturating_mul(2u32.saturating_pow(count - 1));
            tokio::time::sleep(delay.min(RETRY_DELAY_MAX)).await;
        }
        sent
    }

    /// Reads from the machine's disk, which may hang, and must not then keep the turn from other groups for good.
    async fn read_source<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let hung = || io::Error::new(io::ErrorKind::TimedOut, "the replica's disk does not answer");
        let files = &self.threads().files;
        if files.is_stalled() {
            return Err(hung());
        }
        timeout(STEP_TIMEOUT, files.run(read)).await.map_err(|_| hung())?
    }

    async fn transfer(&self, to: ReplicaId, kind: ReplicaKind, vote: Vote) -> io::Result<Vote> {
        // The metadata is small, and must not wait for any space.
        let _turn = match self.threads().files.tenant() {
            Tenant::Space(_) => Some(self.shared.snapshot_turns.acquire().await),
            _ => None,
        };
        self.note_progress(to, 0);
        let (mark, source) = match kind {
            ReplicaKind::Witness => (self.durable.lock().clone(), None),
            ReplicaKind::Data => {
                let machine = self.machine.clone();
                let source = self.read_source(move || machine.snapshot()).await?;
                (from_stored::<Mark>(source.mark())?, Some(source))
            }
        };
        let transfer = TransferId(rand::random());
        self.call::<()>(to, Lane::Bulk, Message::SnapshotBegin { transfer, mark }, STEP_TIMEOUT).await?;
        let chunks = match source {
            Some(source) => self.send_chunks(to, transfer, source).await?,
            None => 0,
        };
        let answer =
            self.call(to, Lane::Bulk, Message::SnapshotEnd { transfer, chunks, vote }, STEP_TIMEOUT).await?;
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
            // At its end the source is dropped on the pool, because that removes files.
            let read = move || io::Result::Ok(source.next_chunk()?.map(|chunk| (chunk, source)));
            let next = self.read_source(read).await?;
            let keep = if next.is_some() { CHUNKS_IN_FLIGHT - 1 } else { 0 };
            for call in in_flight.drain(..in_flight.len().saturating_sub(keep)) {
                decode_reply::<()>(timeout(STEP_TIMEOUT, call).await?)?;
            }
            let Some((chunk, rest)) = next else { return Ok(sequence) };
            source = rest;
            self.shared.pace_snapshot(chunk.len()).await;
            self.note_progress(to, chunk.len());
            in_flight.push_back(self.send(
                to,
                Lane::Bulk,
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

fn broken_off() -> io::Error {
    io::Error::other("the snapshot's transfer was broken off")
}

impl Group {
    /// The followers that wait for a snapshot which keeps failing, each with the cause.
    pub fn failing_snapshots(&self) -> Vec<(ReplicaId, String)> {
        if self.core.undelivered.lock().is_empty() {
            return Vec::new();
        }
        let followers = self.followers();
        let mut undelivered = self.core.undelivered.lock();
        undelivered
            .retain(|id, _| followers.iter().any(|follower| follower.id == *id && !follower.caught_up));
        let failing = undelivered.iter().filter(|(_, failures)| failures.count >= FAILURES_REPORTED);
        failing.map(|(id, failures)| (*id, failures.cause.clone())).collect()
    }

    pub(super) fn consider_snapshot(&self, vote: Vote) -> io::Result<()> {
        match self.core.log.vote() {
            Some(own) if own.leader > vote.leader => {
                Err(io::Error::other("this replica knows a later leader"))
            }
            _ => Ok(()),
        }
    }

    pub(super) async fn begin_snapshot(&self, transfer: TransferId, mark: Mark) -> io::Result<()> {
        let mut incoming = self.incoming.lock().await;
        let abandoned = incoming.take();
        let machine = self.core.machine.clone();
        let stored = to_stored(&mark);
        let begin = move || {
            drop(abandoned);
            machine.receive(&stored)
        };
        let sink = self.core.threads().files.run(begin).await?;
        *incoming = Some(Incoming { transfer, mark, sink, chunks: 0, last_progress: Instant::now() });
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
        (incoming.chunks, incoming.last_progress) = (sequence + 1, Instant::now());
        let write = move || incoming.sink.write_chunk(chunk).map(|()| incoming);
        *slot = Some(self.core.threads().files.run(write).await?);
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
        let Incoming { mark, sink, .. } = slot.take_if(expected).ok_or_else(broken_off)?;
        let Some(applied) = mark.applied.filter(|applied| applied.leader <= vote.leader) else {
            return Err(io::Error::other("the snapshot was made after its sender lost the lead"));
        };
        let snapshot =
            Snapshot { meta: snapshot_meta(&mark), snapshot: SnapshotData::Received(Mutex::new(sink)) };
        let response =
            self.raft.install_full_snapshot(vote.into(), snapshot).await.map_err(io::Error::other)?;
        info!(replica = %self.id(), index = %applied.index, "caught up by snapshot");
        Ok(response.vote.into())
    }

    /// Frees the disk space of a snapshot whose sender has gone away.
    pub(super) async fn drop_stalled_snapshot(&self) {
        let stalled = |incoming: &mut Incoming| incoming.last_progress.elapsed() > STEP_TIMEOUT;
        if let Some(incoming) = self.incoming.try_lock().ok().and_then(|mut slot| slot.take_if(stalled)) {
            self.core.threads().files.run(move || drop(incoming)).await;
        }
    }
}
