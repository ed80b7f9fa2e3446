//! A [`GroupLog`](crate::replication::log::GroupLog) as openraft's log storage.
//!
//! The commit index is not stored. After a restart a replica applies again what its leader says is committed.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt, stream};
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{LogIdOf, VoteOf};
use openraft::{LogState, RaftLogReader};
use tokio::time::sleep_until;

use super::{BATCH_BYTES, Entry, Types};
use crate::LogIndex;
use crate::coverage::Branch;
use crate::replication::member::MemberState;
use crate::replication::record::Vote;

#[derive(Clone)]
pub(crate) struct LogStore(pub Arc<MemberState>);

fn bounds(range: &impl RangeBounds<u64>) -> (LogIndex, LogIndex) {
    let from = match range.start_bound() {
        Bound::Included(first) => *first,
        Bound::Excluded(before) => before + 1,
        Bound::Unbounded => 0,
    };
    let until = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(end) => *end,
        Bound::Unbounded => u64::MAX,
    };
    (LogIndex(from), LogIndex(until))
}

impl LogStore {
    async fn read(&self, from: LogIndex, until: LogIndex, bytes_max: usize) -> io::Result<Vec<Entry>> {
        Ok(self.0.log.read(from, until, bytes_max).await?.into_iter().map(Into::into).collect())
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> io::Result<Vec<Entry>>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (from, until) = bounds(&range);
        self.read(from, until, usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let entries = self.read(LogIndex(start), LogIndex(end), BATCH_BYTES).await?;
        if start >= end || entries.first().is_some_and(|first| first.log_id.index == start) {
            return Ok(entries);
        }
        // The first record is gone, and sending the rest would leave the follower with a hole. If it gets no
        // records, openraft retries for ever. That is right after a concurrent purge or truncation, but a record
        // that should be there must be reported as corruption.
        let log = &self.0.log;
        let start = LogIndex(start);
        let should_exist = || {
            log.purged().is_none_or(|purged| purged.index < start)
                && log.last().is_some_and(|last| last.index >= start)
        };
        // A truncated record may have been replaced since the first read.
        let is_lost =
            should_exist() && self.read(start, start.next(), BATCH_BYTES).await?.is_empty() && should_exist();
        if is_lost { Err(log.missing(start).into()) } else { Ok(Vec::new()) }
    }

    /// Reads in pieces, so that memory stays bounded however far behind the state machine is.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let (from, until) = bounds(&range);
        let store = &*self;
        let pieces = stream::try_unfold(from, move |from| async move {
            let log = &store.0.log;
            let from = log.purged().map_or(from, |purged| from.max(purged.index.next()));
            if from >= until || log.last().is_none_or(|last| last.index < from) {
                return Ok(None);
            }
            let entries = store.read(from, until, BATCH_BYTES).await?;
            if entries.first().is_none_or(|first| first.log_id.index != from.0) {
                return Err(io::Error::from(log.missing(from)));
            }
            let next = LogIndex(from.0 + entries.len() as u64);
            Ok(Some((stream::iter(entries.into_iter().map(Ok)), next)))
        });
        pieces.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<VoteOf<Types>>> {
        Ok(self.0.log.vote().map(Into::into))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let log = &self.0.log;
        Ok(LogState {
            last_purged_log_id: log.purged().map(Into::into),
            last_log_id: log.last().map(Into::into),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> io::Result<()> {
        // The lease must end before anyone hears of the vote, which is only after this returns.
        let vote = Vote::from(*vote);
        Branch::VoteSaving.reach_if(!vote.elected);
        self.0.lease.voted(vote);
        self.0.log.save_vote(vote).await?;
        // A promise may have been given while openraft was deciding on this vote. Hold the vote back until that has
        // ended. See `member/lease.rs`.
        if let Some(until) = self.0.vote_lease.delays_vote_for(vote.leader).filter(|_| !vote.elected) {
            Branch::VoteHeldBack.reach();
            sleep_until(until.into()).await;
        }
        Ok(())
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.0.log.append(entries.into_iter().map(Into::into), |outcome| callback.io_completed(outcome));
        Ok(())
    }

    async fn truncate_after(&mut self, keep: Option<LogIdOf<Types>>) -> io::Result<()> {
        self.0.log.truncate_after(keep.map(Into::into)).await
    }

    async fn purge(&mut self, last: LogIdOf<Types>) -> io::Result<()> {
        self.0.log.purge(last.into()).await
    }
}
