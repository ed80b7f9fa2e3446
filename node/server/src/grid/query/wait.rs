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
use super::merge::Merged;
use crate::grid::route::unexpected;
use crate::grid::target::Setback;
use crate::replica::{Call, Served, Watched};

pub fn wait_end(request: &QueryRequest) -> Instant {
    Instant::now() + request.wait.map_or(Duration::ZERO, Duration::from)
}

impl Search<'_> {
    /// A partition that is worth another search; `None` once the time is up.
    pub async fn wait(&self, searched: &Merged, until: Instant) -> Result<Option<PartitionId>, Setback> {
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
    ) -> Result<PartitionId, Setback> {
        loop {
            let call = Call::Watch(query.clone(), after);
            match self.grid.call(&self.target.space, partition, &call, self.patience.deadline()).await?.value
            {
                Served::Watch(Watched::NothingUpTo(version)) => after = version,
                Served::Watch(Watched::SearchAgain) => return Ok(partition),
                _ => return Err(unexpected().into()),
            }
        }
    }
}
