//! Waiting for a first match.
//!
//! Each partition is asked to answer when an effect after the search's snapshot makes an entry match. Effects have
//! the same numbers on every replica, so the question can be put to a new primary, and no write is missed.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tiergrid_api::{PartitionId, QueryRequest, Version};
use tiergrid_store::Query;
use tokio::time::{Instant, timeout_at};

use super::Search;
use super::merge::MergedPage;
use crate::grid::resolved_type::AttemptError;
use crate::grid::router::unexpected_reply;
use crate::replica::{ReplicaCall, ReplicaReply, WatchOutcome};

pub fn wait_deadline(request: &QueryRequest) -> Instant {
    Instant::now() + request.wait.map_or(Duration::ZERO, Duration::from)
}

impl Search<'_> {
    /// A partition that is worth another search; `None` once the time is up.
    pub async fn wait(
        &self,
        searched: &MergedPage,
        until: Instant,
    ) -> Result<Option<PartitionId>, AttemptError> {
        if Instant::now() >= until {
            return Ok(None);
        }
        let query = Arc::new(self.query.clone());
        let mut watches: FuturesUnordered<_> =
            searched.sources.iter().map(|(id, source)| self.watch(*id, &query, source.version)).collect();
        timeout_at(until, watches.next()).await.ok().flatten().transpose()
    }

    async fn watch(
        &self,
        partition: PartitionId,
        query: &Arc<Query>,
        mut after: Version,
    ) -> Result<PartitionId, AttemptError> {
        loop {
            let call = ReplicaCall::Watch(query.clone(), after);
            match self
                .grid
                .router
                .call(&self.target.space, partition, &call, self.options.deadline())
                .await?
                .value
            {
                ReplicaReply::Watch(WatchOutcome::NothingUpTo(version)) => after = version,
                ReplicaReply::Watch(WatchOutcome::SearchAgain) => return Ok(partition),
                _ => return Err(unexpected_reply().into()),
            }
        }
    }
}
