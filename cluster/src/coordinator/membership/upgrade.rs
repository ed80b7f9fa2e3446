//! Raising the [cluster version](crate::version), and refusing what needs a higher one.

use tiergrid_api::Problem;
use tokio::time::Instant;

use crate::coordinator::metadata::{Command, Outcome};
use crate::coordinator::{Cluster, conflict};
use crate::version::{self, ClusterVersion};

/// A refusal names no more nodes than this.
const NAMES_MAX: usize = 8;

impl Cluster {
    /// Raises the version to the newest if every member allows that now. Otherwise the error names those that
    /// do not.
    pub(crate) async fn raise_version(&self, deadline: Instant) -> Result<(), Problem> {
        let metadata = self.sync(deadline).await?;
        if metadata.version >= version::NEWEST {
            return Ok(());
        }
        let answers = self.probe_all(&metadata).await;
        let obstacles = metadata.nodes.values().filter_map(|node| match answers.get(&node.id) {
            Some(reply) if reply.allows() >= version::NEWEST => None,
            Some(reply) if reply.about.is_some() => {
                Some(format!("start {} without --cluster-version", node.name))
            }
            Some(reply) => Some(format!("upgrade {} from build {}", node.name, reply.build())),
            None => Some(format!("start or forget {}", node.name)),
        });
        let obstacles: Vec<_> = obstacles.take(NAMES_MAX).collect();
        if !obstacles.is_empty() {
            return Err(conflict(obstacles.join("; ")));
        }
        let command =
            Command::RaiseVersion { to: version::NEWEST, members: metadata.nodes.keys().copied().collect() };
        match self.propose(None, command, deadline).await? {
            Outcome::Outdated => Err(conflict("a node has just joined or left: try again".into())),
            _ => Ok(()),
        }
    }

    /// The gate of every feature that an earlier build could not store or apply. `feature` names it in a refusal.
    pub async fn require_version(
        &self,
        needed: ClusterVersion,
        feature: &str,
        deadline: Instant,
    ) -> Result<(), Problem> {
        let version = self.metadata().version;
        if version >= needed {
            return Ok(());
        }
        self.raise_version(deadline).await.map_err(|Problem { code, detail, .. }| {
            Problem::new(
                code,
                format!(
                    "{feature} needs cluster version {needed}, and the cluster is at {version}: {detail}"
                ),
            )
        })
    }
}
