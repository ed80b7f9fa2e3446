//! Comparing the replicas of a whole space.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use tiergrid_api::{Difference, ErrorCode, PartitionId, Problem, ReplicaDigest, SpaceName, VerifyReply};
use tiergrid_cluster::coordinator::Space;
use tokio::time::{Instant, sleep};

use super::route::unexpected;
use super::{Grid, Patience};
use crate::replica::{Call, Served};

/// Each reads all of a partition on every replica.
const PARTITIONS_AT_ONCE: usize = 4;
const RETRY_DELAY: Duration = Duration::from_millis(200);

impl Grid {
    /// Gives an answer only if every replica was compared.
    pub async fn verify(&self, name: &SpaceName, patience: Patience) -> Result<VerifyReply, Problem> {
        let space = self.space(name, patience.deadline()).await?;
        let checks =
            iter(space.partition_count().ids()).map(|partition| self.compare(&space, partition, patience));
        let compared: Vec<_> = checks.buffered(PARTITIONS_AT_ONCE).try_collect().await?;
        let differences: Vec<Difference> = compared.into_iter().flatten().collect();
        Ok(VerifyReply { consistent: differences.is_empty(), differences })
    }

    async fn compare(
        &self,
        space: &Arc<Space>,
        partition: PartitionId,
        patience: Patience,
    ) -> Result<Option<Difference>, Problem> {
        let deadline = patience.deadline();
        loop {
            let Served::Verify(digests) = self.call(space, partition, &Call::Verify, deadline).await?.value
            else {
                return Err(unexpected());
            };
            let metadata = self.cluster.metadata();
            let name = |node| metadata.name_of(node).cloned();
            let Some((silent, _)) = digests.iter().find(|(_, digest)| digest.is_none()) else {
                let differs = digests.iter().any(|(_, digest)| *digest != digests[0].1);
                let replicas = digests.iter().filter_map(|(node, digest)| {
                    Some(ReplicaDigest { node: name(*node)?, digest: format!("{:032x}", digest.as_ref()?.0) })
                });
                return Ok(differs.then(|| Difference { partition, replicas: replicas.collect() }));
            };
            if Instant::now() + 2 * RETRY_DELAY >= deadline {
                let node = name(*silent).map(|name| name.to_string()).unwrap_or_default();
                let detail = format!(
                    "the replica of partition {partition} on node {node} is down or behind: verify again when it has caught up"
                );
                return Err(Problem::new(ErrorCode::Unavailable, detail));
            }
            sleep(RETRY_DELAY).await;
        }
    }
}
