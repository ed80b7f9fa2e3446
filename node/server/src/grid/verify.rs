//! Comparing the replicas of a whole space.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use tiergrid_api::{Difference, ErrorCode, PartitionId, Problem, ReplicaDigest, SpaceName, VerifyReply};
use tiergrid_cluster::coordinator::Space;
use tokio::time::{Instant, sleep};

use super::router::unexpected_reply;
use super::{Grid, RequestOptions};
use crate::replica::{ReplicaCall, ReplicaReply};

/// Each reads all of a partition on every replica.
const PARTITIONS_AT_ONCE: usize = 4;
const RETRY_DELAY: Duration = Duration::from_millis(200);

impl Grid {
    /// Gives an answer only if every replica was compared.
    pub async fn verify(&self, name: &SpaceName, options: RequestOptions) -> Result<VerifyReply, Problem> {
        let space = self.space(name, options.deadline()).await?;
        let checks =
            iter(space.partition_count().ids()).map(|partition| self.compare(&space, partition, options));
        let compared: Vec<_> = checks.buffered(PARTITIONS_AT_ONCE).try_collect().await?;
        let differences: Vec<Difference> = compared.into_iter().flatten().collect();
        Ok(VerifyReply { consistent: differences.is_empty(), differences })
    }

    async fn compare(
        &self,
        space: &Arc<Space>,
        partition: PartitionId,
        options: RequestOptions,
    ) -> Result<Option<Difference>, Problem> {
        let deadline = options.deadline();
        loop {
            let ReplicaReply::Verify(digests) =
                self.router.call(space, partition, &ReplicaCall::Verify, deadline).await?.value
            else {
                return Err(unexpected_reply());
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
