//! One group's part of the redo log.
//!
//! Invariants:
//!
//! - The log holds every record after `purged` up to `last`, with no hole.
//! - The newest records are in `tail`, in memory, which always ends at `last`.
//! - `tail` is trimmed only of records that are written, so every record is in memory or on disk.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::{Boundary, Change, Offset, Recovered, Session, StoredRecord};
use super::writer::{Job, Writer};
use super::{Durability, RedoLog, TailBudget};
use crate::coverage::Branch;
use crate::replication::Pool;
use crate::replication::record::{Position, Record, Vote};
use crate::{LogIndex, ReplicaId, StorageError, StorageResult};

pub(crate) struct GroupLog {
    replica: ReplicaId,
    writer: Option<Arc<Writer>>,
    session: Session,
    durability: Durability,
    budget: Arc<TailBudget>,
    reads: Pool,
    state: Mutex<State>,
    damaged: AtomicBool,
}

#[derive(Default)]
struct State {
    vote: Option<Vote>,
    purged: Option<Boundary>,
    last: Option<Boundary>,
    tail: VecDeque<StoredRecord>,
    tail_bytes: usize,
    /// The records before this one are written.
    unwritten: LogIndex,
    /// The records before this one are applied.
    unapplied: LogIndex,
}

fn after(boundary: Option<Boundary>) -> LogIndex {
    boundary.map_or(LogIndex(0), |boundary| boundary.position.index.next())
}

impl State {
    fn tail_start(&self) -> LogIndex {
        LogIndex(after(self.last).0 - self.tail.len() as u64)
    }

    fn release(&mut self, budget: &TailBudget, stored: Option<StoredRecord>) {
        let size = stored.map_or(0, |stored| stored.record.size());
        self.tail_bytes -= size;
        budget.used.fetch_sub(size, Ordering::Relaxed);
    }
}

impl GroupLog {
    pub async fn open(
        log: &RedoLog,
        replica: ReplicaId,
        durability: Durability,
        budget: Arc<TailBudget>,
        reads: Pool,
    ) -> StorageResult<Arc<Self>> {
        let Recovered { session, vote, purged, last } = match &log.0 {
            Some(writer) => {
                // A group that just stopped may still have writes in the queue. If this fails, so have they.
                let _ =
                    writer.commit(writer.disk().session(), replica, Vec::new(), Durability::Written).await;
                let disk = writer.disk().clone();
                reads.run(move || disk.recover(replica)).await?
            }
            None => Recovered::default(),
        };
        let state = Mutex::new(State { vote, purged, last, unwritten: after(last), ..State::default() });
        budget.groups.fetch_add(1, Ordering::Relaxed);
        Ok(Arc::new(Self {
            replica,
            writer: log.0.clone(),
            session,
            durability,
            budget,
            reads,
            state,
            damaged: AtomicBool::new(false),
        }))
    }

    pub fn is_volatile(&self) -> bool {
        self.writer.is_none()
    }

    /// Whether the replica's storage is certainly still this node's.
    pub fn is_owned(&self) -> bool {
        self.writer.as_ref().and_then(|writer| writer.fence()).is_none_or(|fence| fence.is_held())
    }

    /// Checks the fence, without trusting a clock: success means that the storage was still this node's after this
    /// call.
    pub async fn confirm_owned(&self) -> io::Result<()> {
        let Some(writer) = self.writer.as_ref().filter(|writer| writer.fence().is_some()) else {
            return Ok(());
        };
        writer.commit(self.session, self.replica, Vec::new(), Durability::Written).await
    }

    /// For how long the present write has been under way.
    pub fn busy_for(&self) -> Duration {
        self.writer.as_ref().map_or(Duration::ZERO, |writer| writer.times().busy_for())
    }

    pub fn vote(&self) -> Option<Vote> {
        self.state.lock().vote
    }

    pub fn purged(&self) -> Option<Position> {
        self.state.lock().purged.map(|boundary| boundary.position)
    }

    /// The last record, which is the last purged one if none is left.
    pub fn last(&self) -> Option<Position> {
        self.state.lock().last.map(|boundary| boundary.position)
    }

    /// The last record that is both written and applied. Being committed, it can never be truncated.
    pub fn held(&self) -> Option<LogIndex> {
        let state = self.state.lock();
        state.unwritten.min(state.unapplied).0.checked_sub(1).map(LogIndex)
    }

    /// The size of the records that the log holds.
    pub fn bytes(&self) -> u64 {
        let state = self.state.lock();
        let end = |boundary: Option<Boundary>| boundary.map_or(0, |boundary| boundary.end.0);
        end(state.last) - end(state.purged)
    }

    /// The size of the records after `index`.
    pub async fn bytes_after(&self, index: Option<LogIndex>) -> io::Result<u64> {
        let last = self.state.lock().last.map_or(0, |last| last.end.0);
        let Some(index) = index.filter(|index| Some(*index) > self.purged().map(|purged| purged.index))
        else {
            return Ok(self.bytes());
        };
        Ok(self.boundary(index).await?.map_or(0, |boundary| last.saturating_sub(boundary.end.0)))
    }

    async fn boundary(&self, index: LogIndex) -> io::Result<Option<Boundary>> {
        if let Some(purged) = self.state.lock().purged.filter(|purged| purged.position.index == index) {
            return Ok(Some(purged));
        }
        Ok(self.read_stored(index, index.next(), 0).await?.first().map(StoredRecord::boundary))
    }

    async fn commit(&self, change: Change, durability: Durability) -> io::Result<()> {
        let Some(writer) = &self.writer else { return Ok(()) };
        writer.commit(self.session, self.replica, vec![change], durability).await
    }

    pub async fn save_vote(&self, vote: Vote) -> io::Result<()> {
        self.state.lock().vote = Some(vote);
        self.commit(Change::Vote(vote), Durability::Synced).await
    }

    /// Makes the records readable at once, and calls `done` when they are stored.
    pub fn append(
        self: &Arc<Self>,
        records: impl IntoIterator<Item = Record>,
        done: impl FnOnce(io::Result<()>) + Send + 'static,
    ) {
        let mut state = self.state.lock();
        let mut changes = Vec::new();
        for record in records {
            assert!(state.last.is_none() || record.position.index == after(state.last), "a log has no holes");
            let size = record.size();
            let stored =
                StoredRecord { end: Offset(state.last.map_or(0, |last| last.end.0) + size as u64), record };
            state.last = Some(stored.boundary());
            state.tail_bytes += size;
            self.budget.used.fetch_add(size, Ordering::Relaxed);
            state.tail.push_back(stored.clone());
            changes.push(Change::Append(stored));
        }
        let end = after(state.last);
        let Some(writer) = &self.writer else {
            state.unwritten = end;
            drop(state);
            return done(Ok(()));
        };
        drop(state);
        let log = self.clone();
        let done = Box::new(move |outcome: io::Result<()>| {
            if outcome.is_ok() {
                let mut state = log.state.lock();
                state.unwritten = state.unwritten.max(end);
                drop(state);
                log.trim();
            }
            done(outcome);
        });
        writer.submit(Job {
            session: self.session,
            replica: self.replica,
            changes,
            durability: self.durability,
            done,
        });
    }

    /// Notes that everything up to `index` is applied, and trims the tail to its budget.
    pub fn applied(&self, index: LogIndex) {
        self.state.lock().unapplied = index.next();
        self.trim();
    }

    pub fn trim(&self) {
        if self.is_volatile() {
            return;
        }
        let share = self.budget.share();
        let mut state = self.state.lock();
        while state.tail_bytes > share && state.tail_start() < state.unwritten {
            if state.tail_start() >= state.unapplied && self.budget.used() <= self.budget.limit {
                break;
            }
            let oldest = state.tail.pop_front();
            state.release(&self.budget, oldest);
        }
    }

    /// Removes the records after `keep`.
    pub async fn truncate_after(&self, keep: Option<Position>) -> io::Result<()> {
        if keep.map(|keep| keep.index) >= self.last().map(|last| last.index) {
            return Ok(());
        }
        Branch::LogTruncated.reach();
        let kept = match keep {
            Some(keep) => self.boundary(keep.index).await?,
            None => None,
        };
        let from = {
            let mut state = self.state.lock();
            state.last = kept.or(state.purged);
            let from = after(state.last);
            while state.tail.back().is_some_and(|stored| stored.record.position.index >= from) {
                let newest = state.tail.pop_back();
                state.release(&self.budget, newest);
            }
            from
        };
        // This is synced because the machine may flush records that replace these before the log has them.
        // A crash must not then leave the old ones beside it.
        self.commit(Change::Truncate(from), Durability::Synced).await?;
        let mut state = self.state.lock();
        state.unwritten = state.unwritten.min(from);
        Ok(())
    }

    /// Removes the records up to `position`, which may lie beyond the last.
    pub async fn purge(&self, position: Position) -> io::Result<()> {
        if self.purged().is_some_and(|purged| purged.index >= position.index) {
            return Ok(());
        }
        Branch::LogPurged.reach();
        let known = self.boundary(position.index).await?;
        let change = {
            let mut state = self.state.lock();
            let end = known.or(state.last).map_or(Offset::default(), |boundary| boundary.end);
            let from = after(state.purged);
            let boundary = Boundary { end, position };
            while state.tail.front().is_some_and(|stored| stored.record.position.index <= position.index) {
                let oldest = state.tail.pop_front();
                state.release(&self.budget, oldest);
            }
            state.purged = Some(boundary);
            state.unwritten = state.unwritten.max(position.index.next());
            if after(state.last) <= position.index.next() {
                state.last = Some(boundary);
            }
            Change::Purge(from, boundary)
        };
        self.commit(change, Durability::Written).await
    }

    /// The records that the log has in `from..until`, stopping once they come to `bytes_max`.
    pub async fn read(
        &self,
        from: LogIndex,
        until: LogIndex,
        bytes_max: usize,
    ) -> StorageResult<Vec<Record>> {
        let found = self.read_stored(from, until, bytes_max).await.inspect_err(|error| {
            self.damaged.fetch_or(matches!(error, StorageError::Corrupt(_)), Ordering::Relaxed);
        })?;
        Ok(found.into_iter().map(|stored| stored.record).collect())
    }

    /// The error for a record that ought to be there and is not.
    pub fn missing(&self, index: LogIndex) -> StorageError {
        self.damaged.store(true, Ordering::Relaxed);
        StorageError::Corrupt(format!("the redo log lacks record {index}"))
    }

    /// Whether a read has found damage.
    pub fn is_damaged(&self) -> bool {
        self.damaged.load(Ordering::Relaxed)
    }

    async fn read_stored(
        &self,
        from: LogIndex,
        until: LogIndex,
        bytes_max: usize,
    ) -> StorageResult<Vec<StoredRecord>> {
        let (on_disk, in_tail) = {
            let state = self.state.lock();
            let from = from.max(after(state.purged));
            let tail_start = state.tail_start();
            let mut bytes = 0;
            let rest =
                state.tail.iter().skip(from.0.saturating_sub(tail_start.0).try_into().unwrap_or(usize::MAX));
            let wanted = rest.take_while(|stored| {
                let more = stored.record.position.index < until && (bytes == 0 || bytes < bytes_max);
                bytes += stored.record.size();
                more
            });
            ((from, until.min(tail_start)), wanted.cloned().collect::<Vec<_>>())
        };
        let Some(writer) = self.writer.as_ref().filter(|_| on_disk.0 < on_disk.1) else { return Ok(in_tail) };
        Branch::LogReadFromDisk.reach();
        let disk = writer.disk().clone();
        let session = self.session;
        let replica = self.replica;
        let mut found = self.reads.run(move || disk.read(session, replica, on_disk, bytes_max)).await?;
        let size: usize = found.iter().map(|stored| stored.record.size()).sum();
        let index = |stored: &StoredRecord| stored.record.position.index;
        if size < bytes_max && found.last().is_none_or(|stored| index(stored).next() == on_disk.1) {
            found.extend(in_tail);
        }
        if let Some(pair) = found.windows(2).find(|pair| index(&pair[0]).next() != index(&pair[1])) {
            let message = format!("the redo log has a hole after record {}", index(&pair[0]));
            return Err(StorageError::Corrupt(message));
        }
        Ok(found)
    }
}

impl Drop for GroupLog {
    fn drop(&mut self) {
        self.budget.used.fetch_sub(self.state.get_mut().tail_bytes, Ordering::Relaxed);
        self.budget.groups.fetch_sub(1, Ordering::Relaxed);
    }
}
