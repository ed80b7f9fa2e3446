//! When to flush the state machine, and how much of the log to keep.
//!
//! Invariant: the log is the state machine's only write-ahead log, so no record after its durable applied state is
//! ever purged. Earlier records are kept, within a limit, so that a follower can catch up without a snapshot.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::Group;
use crate::LogIndex;
use crate::replication::{Position, ReplicaKind, ReplicationLimits};

/// A machine that has had unflushed writes for this long is flushed, however few they are.
const UNFLUSHED_AGE_MAX: Duration = Duration::from_secs(120);
/// A follower's pin on the log is dropped when it has made no progress for this long.
const PIN_SILENCE_MAX: Duration = Duration::from_secs(120);
/// A follower may pin this much log, or twice its snapshot if that is more.
const PINNED_BYTES_MIN: u64 = 1 << 30;
/// Once a log is larger than this, its first record is purged, which forces a new member to take a snapshot.
/// Replaying the whole log would cost it as much as the writes did, and slow down every group on its node.
const REPLAYED_BYTES_MAX: u64 = 1 << 20;

#[derive(Default)]
pub(super) struct State {
    unflushed_since: Mutex<Option<Instant>>,
    /// What was applied when the unflushed log was last measured, and its bytes.
    measured: Mutex<(Option<Position>, u64)>,
    /// The index up to which a witness may purge.
    released: Mutex<Option<LogIndex>>,
    running: tokio::sync::Mutex<()>,
}

impl Group {
    /// Lets a witness purge its log up to `index`, which every data replica has stored and applied.
    pub fn release_log(&self, index: LogIndex) {
        *self.retention.released.lock() = Some(index);
    }

    /// Flushes and purges as needed to stay within `share`, this group's part of the node's limits.
    pub(in crate::replication) async fn maintain(&self, share: &ReplicationLimits) -> io::Result<()> {
        let Ok(_running) = self.retention.running.try_lock() else { return Ok(()) };
        self.member.log.trim();
        self.drop_stalled_snapshot().await;
        let log = &self.member.log;
        let purges_first = self.member.kind == ReplicaKind::Data
            && log.purged().is_none()
            && log.bytes() > REPLAYED_BYTES_MAX;
        let needs_flush = purges_first && self.member.durable.lock().applied.is_none();
        let unflushed_max = if needs_flush { 0 } else { share.unflushed_bytes };
        let Some(durable) = self.flush_if_due(unflushed_max).await? else { return Ok(()) };
        let known = self.metrics(|metrics| metrics.snapshot.map(|id| LogIndex(id.index)));
        if known < Some(durable) {
            self.raft.trigger().snapshot().await.map_err(io::Error::other)?;
        }
        let (keep, limit) = match self.member.kind {
            ReplicaKind::Witness => (0, *self.retention.released.lock()),
            // There is no follower to keep the log for, and a long log opens slowly.
            ReplicaKind::Data if self.metrics(|metrics| metrics.membership_config.nodes().count() == 1) => {
                (0, Some(durable))
            }
            ReplicaKind::Data if self.member.log.is_volatile() => {
                (share.tail_bytes as u64 / 2, Some(durable))
            }
            ReplicaKind::Data => (share.retained_bytes, Some(durable)),
        };
        let pinned = self.pinned().await?.unwrap_or(durable);
        if let Some(limit) = limit.min(known).min(Some(pinned))
            && let Some(index) = self.purge_point(limit, keep).await?.or(purges_first.then_some(LogIndex(0)))
        {
            self.raft.trigger().purge_log(index.0).await.map_err(io::Error::other)?;
        }
        Ok(())
    }

    /// Flushes if too much or too old a part of the log is unflushed. Returns the last durable record.
    async fn flush_if_due(&self, unflushed_max: u64) -> io::Result<Option<LogIndex>> {
        let member = &self.member;
        let applied = *member.applied.lock();
        let mut durable = member.durable.lock().applied;
        let is_young = |since: Instant| since.elapsed() < UNFLUSHED_AGE_MAX;
        // An idle group asks nothing of the disk.
        let (measured_at, unflushed) = *self.retention.measured.lock();
        if measured_at == applied
            && unflushed <= unflushed_max
            && self.retention.unflushed_since.lock().is_some_and(is_young)
        {
            return Ok(durable.map(|durable| durable.index));
        }
        if durable < applied {
            durable = member.refresh_durable().await?;
        }
        if durable < applied {
            let since = *self.retention.unflushed_since.lock().get_or_insert_with(Instant::now);
            let unflushed = member.log.bytes_after(durable.map(|durable| durable.index)).await?;
            if unflushed <= unflushed_max && is_young(since) {
                *self.retention.measured.lock() = (applied, unflushed);
                return Ok(durable.map(|durable| durable.index));
            }
            let machine = member.machine.clone();
            member.threads.files.run(move || machine.flush()).await?;
            durable = member.refresh_durable().await?;
        }
        *self.retention.unflushed_since.lock() = None;
        Ok(durable.map(|durable| durable.index))
    }

    /// The last record that may be purged without forcing a second snapshot on a follower that is getting one. It
    /// also drops the pins that are no longer needed.
    async fn pinned(&self) -> io::Result<Option<LogIndex>> {
        if self.member.pins.lock().is_empty() {
            return Ok(None);
        }
        let followers = self.followers();
        let needs: Vec<_> = {
            let mut pins = self.member.pins.lock();
            pins.retain(|id, pin| {
                let Some(follower) = followers.iter().find(|follower| follower.id == *id) else {
                    return false;
                };
                if let Some(matched) = follower.matched.filter(|matched| *matched > pin.from) {
                    pin.from = matched;
                    pin.last_progress = Some(Instant::now());
                }
                let done = follower.caught_up && follower.matched >= Some(pin.from);
                !done && pin.last_progress.is_none_or(|last| last.elapsed() < PIN_SILENCE_MAX)
            });
            pins.values().map(|pin| (pin.from, PINNED_BYTES_MIN.max(2 * pin.sent_bytes))).collect()
        };
        let mut pinned = None;
        for (from, allowed) in needs {
            let allowed = if self.member.log.is_volatile() {
                self.member.resources.limits.tail_bytes as u64
            } else {
                allowed
            };
            if self.member.log.bytes_after(Some(from)).await? <= allowed {
                pinned = Some(pinned.unwrap_or(from).min(from));
            }
        }
        Ok(pinned)
    }

    /// The record up to which to purge, so that about `keep` bytes are left before `limit`.
    async fn purge_point(&self, limit: LogIndex, keep: u64) -> io::Result<Option<LogIndex>> {
        let log = &self.member.log;
        let first = log.purged().map_or(0, |purged| purged.index.0 + 1);
        // The slack keeps purges, which leave tombstones, few.
        let threshold = keep + keep / 4;
        if limit.0 < first || log.bytes() <= threshold {
            return Ok(None);
        }
        let beyond = log.bytes_after(Some(limit)).await?;
        if log.bytes() <= beyond + threshold {
            return Ok(None);
        }
        let mut low = first;
        let mut high = limit.0;
        while low < high {
            let middle = low + (high - low) / 2;
            if log.bytes_after(Some(LogIndex(middle))).await? > beyond + keep {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(Some(LogIndex(low)))
    }
}
