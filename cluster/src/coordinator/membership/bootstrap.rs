//! Founds a cluster, or finds an existing one through `--join`.
//!
//! A cluster is founded only when all listed nodes answer and list the same nodes, and only by the one whose
//! name sorts first. So nodes that start together never found two clusters.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use super::{REMINDER_INTERVAL, RETRY_DELAY, name_taken};
use crate::coordinator::Cluster;
use crate::coordinator::disk::NodeFile;
use crate::coordinator::error::StartError;
use crate::coordinator::metadata::NodeInfo;
use crate::coordinator::rpc::{JOIN_TIMEOUT, PROBE_TIMEOUT, ProbeReply};
use crate::{ClusterId, files};

/// Nodes that are started together need no warning.
const FIRST_REMINDER: Duration = Duration::from_secs(3);

impl Cluster {
    /// Determines which cluster this node belongs to, and checks that the cluster does not refuse it. A new
    /// node waits here until a node of `--join` belongs to a cluster, or all of them answer.
    pub async fn bootstrap(&self, mut file: NodeFile) -> Result<NodeFile, StartError> {
        if file.cluster.is_some() {
            self.check_not_refused().await?;
            return Ok(file);
        }
        self.discover(&mut file).await?;
        let path = NodeFile::path(&self.me().data);
        let saved = file.clone();
        self.transport().threads().files.run(move || files::save(&path, &saved)).await?;
        self.transport()
            .identity()
            .cluster
            .get_or_init(|| file.cluster.expect("discovery has found a cluster"));
        Ok(file)
    }

    async fn discover(&self, file: &mut NodeFile) -> Result<(), StartError> {
        let mut reminder = Instant::now() + FIRST_REMINDER;
        let mut timeout = PROBE_TIMEOUT;
        loop {
            // The first round does not wait long for a node that hangs. The later ones allow for a slow link.
            let probes = self.probe_addresses(std::mem::replace(&mut timeout, JOIN_TIMEOUT)).await;
            let answers: Vec<_> =
                probes.iter().filter_map(|(address, reply)| Some((*address, reply.as_ref().ok()?))).collect();
            let same_name =
                |(_, other): &&(_, &ProbeReply)| other.node.name == file.name && other.node.id != file.id;
            if let Some((_, other)) = answers.iter().find(same_name) {
                return Err(StartError::Refused(name_taken(&file.name, &other.node).detail));
            }
            let mut members = answers.iter().filter(|(_, other)| other.cluster.is_some());
            if let Some((address, member)) = members.next() {
                if let Some((_, other)) = members.find(|(_, other)| other.cluster != member.cluster) {
                    return Err(StartError::Refused(format!(
                        "--join lists nodes {} and {}, which belong to different clusters: list the nodes of one",
                        member.node.name, other.node.name
                    )));
                }
                file.cluster = member.cluster;
                file.joined_at = Some((*address).clone());
                return Ok(());
            }
            let mut nodes: Vec<NodeInfo> =
                answers.iter().map(|(_, other)| other.node.clone()).chain([self.me().clone()]).collect();
            nodes.sort_by(|a, b| a.name.cmp(&b.name));
            nodes.dedup_by_key(|node| node.id);
            let founders_seen = (answers.len() == probes.len())
                .then(|| nodes.iter().map(|node| node.id).collect::<BTreeSet<_>>());
            self.founders_seen.lock().clone_from(&founders_seen);
            // Unless all see the same nodes, one of them may be about to found or join another cluster.
            let agreed = founders_seen.is_some()
                && answers.iter().all(|(_, other)| other.node.id == file.id || other.sees == founders_seen);
            if agreed && nodes[0].id == file.id {
                info!(nodes = nodes.len(), "founding a cluster");
                file.cluster = Some(ClusterId::random());
                file.founded_with = nodes;
                file.founded_at =
                    answers.iter().map(|(_, other)| other.allows()).chain([self.config.version_max]).min();
                return Ok(());
            }
            if Instant::now() >= reminder {
                let silent: Vec<_> =
                    probes.iter().filter_map(|(_, reply)| Some(reply.as_ref().err()?.to_string())).collect();
                warn!(
                    ?silent,
                    "waiting until a node of --join has a cluster, or all answer and list each other"
                );
                reminder += REMINDER_INTERVAL;
            }
            sleep(RETRY_DELAY).await;
        }
    }
}
