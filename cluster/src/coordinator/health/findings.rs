//! Collects what this node finds wrong: with its peers, with itself, and whatever the registered checks
//! report.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tiergrid_api::{Cause, Finding, Severity};
use tokio::time::{Instant, sleep};

use super::tracker::FindingTracker;
use super::verdict::{lost_majority, merge_partitions};
use crate::NodeId;
use crate::coordinator::Cluster;
use crate::replication::{Stall, timing};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);

type Check = Box<dyn Fn() -> Vec<Finding> + Send + Sync>;

#[derive(Default)]
pub(crate) struct Findings {
    checks: RwLock<Vec<Check>>,
    /// Held while findings are collected, so that older ones cannot overwrite newer ones.
    checking: Mutex<()>,
    tracker: FindingTracker,
    /// The partitions last found to have no leader while their replica on this node was out of service.
    leaderless: Mutex<Vec<Finding>>,
}

/// Whether the finding is about a replica that is down or stalled, and so cannot tell whether its partition
/// has a leader.
fn is_replica_out_of_service(finding: &Finding) -> bool {
    matches!(finding.cause, Cause::ReplicaDown | Cause::Stalled) && !finding.partitions.is_empty()
}

impl Cluster {
    /// Registers a check that runs twice a second. It must not block, and must give a separate finding for
    /// each partition. Its findings are logged, and shown in the health and the metrics.
    pub fn add_check(&self, check: impl Fn() -> Vec<Finding> + Send + Sync + 'static) {
        self.findings.checks.write().push(Box::new(check));
    }

    /// What this node finds wrong at this moment.
    pub fn findings(&self) -> Vec<Finding> {
        let _checking = self.findings.checking.lock();
        let metadata = self.metadata();
        let mut found: Vec<Finding> = metadata
            .nodes
            .values()
            .filter_map(|node| self.peers.link_finding(self.me(), node, self.transport()))
            .collect();
        let lost = self.peers.lost();
        let spaces = metadata.spaces.values().filter(|_| !lost.is_empty());
        let mut without_majority = BTreeSet::new();
        for (space, (id, partition)) in
            spaces.flat_map(|space| space.each_partition().map(move |it| (space, it)))
        {
            if let Some(finding) = lost_majority(&metadata, partition, |node| !lost.contains(&node)) {
                without_majority.insert((Some(space.name.clone()), vec![id]));
                found.push(finding.in_partition(&space.name, id));
            }
        }
        found.extend(self.own_findings());
        let mut checked: Vec<Finding> =
            self.findings.checks.read().iter().flat_map(|check| check()).collect();
        let is_still_out_of_service = |leaderless: &&Finding| {
            checked.iter().any(|it| {
                is_replica_out_of_service(it)
                    && (&it.space, &it.partitions) == (&leaderless.space, &leaderless.partitions)
            })
        };
        let leaderless: Vec<_> =
            self.findings.leaderless.lock().iter().filter(is_still_out_of_service).cloned().collect();
        checked.extend(leaderless);
        let is_explained = |finding: &Finding| {
            finding.cause == Cause::NoPrimary
                && without_majority.contains(&(finding.space.clone(), finding.partitions.clone()))
        };
        found.extend(checked.into_iter().filter(|finding| !is_explained(finding)));
        merge_partitions(self.findings.tracker.update(found, Instant::now(), &self.journal))
    }

    /// Like [`Self::findings`], after probing the lost peers again.
    pub(crate) async fn fresh_findings(&self) -> Vec<Finding> {
        self.reprobe_lost_peers().await;
        self.findings()
    }

    /// The findings about the metadata group and the shared redo log.
    fn own_findings(&self) -> impl Iterator<Item = Finding> {
        let me = &self.me().name;
        let leaderless = self.coordinator().is_none().then(|| {
            let detail = format!(
                "{me} is in touch with no coordinator, so spaces and placement cannot change: start the nodes that vote"
            );
            Finding::new(Severity::Degraded, Cause::NoCoordinator, detail).on(me)
        });
        let is_log_stalled = self.metadata_group.log().busy_for() >= timing::STALL;
        let stall = if is_log_stalled {
            Some(Stall::Log)
        } else {
            self.metadata_group.raft().and_then(|group| group.stall())
        };
        let stalled = stall.filter(|stall| *stall != Stall::Commit || leaderless.is_none()).map(|stall| {
            let subject = if is_log_stalled { "the data directory" } else { "the metadata" };
            Finding::new(
                Severity::Degraded,
                Cause::Stalled,
                format!("{subject} of {me} has stalled: {stall}"),
            )
            .on(me)
        });
        let slow = self.metadata_group.log().slow_sync().map(|took| {
            let detail =
                format!("an fsync of the redo log of {me} took {} ms: check its disk", took.as_millis());
            Finding::new(Severity::Warning, Cause::SlowFsync, detail).on(me)
        });
        [leaderless, stalled, slow].into_iter().flatten()
    }

    pub(crate) async fn check_periodically(&self) -> Infallible {
        loop {
            sleep(timing::until_next(CHECK_INTERVAL)).await;
            self.findings();
        }
    }

    /// Asks other nodes whether the partitions whose replicas here are out of service have a leader.
    pub(crate) async fn watch_leaderless(&self) -> Infallible {
        loop {
            sleep(timing::until_next(2 * CHECK_INTERVAL)).await;
            let leaderless = self.find_leaderless().await;
            *self.findings.leaderless.lock() = leaderless;
        }
    }

    async fn find_leaderless(&self) -> Vec<Finding> {
        let out_of_service = self.findings.tracker.select(is_replica_out_of_service);
        let metadata = self.metadata();
        let mut suspects = Vec::new();
        for finding in &out_of_service {
            let Some(space) = finding.space.as_ref().and_then(|name| metadata.spaces.get(name)) else {
                continue;
            };
            for id in &finding.partitions {
                suspects
                    .extend(space.partitions.get(id.index()).map(|partition| (&space.name, *id, partition)));
            }
        }
        let nodes: BTreeSet<NodeId> = suspects
            .iter()
            .flat_map(|(.., partition)| &partition.replicas)
            .map(|replica| replica.node)
            .filter(|node| metadata.nodes.contains_key(node))
            .collect();
        let survey = self.survey(nodes, None).await;
        let me = &self.me().name;
        let mut leaderless = Vec::new();
        for (space, id, partition) in suspects {
            if !survey.is_served(partition) {
                let detail = format!("the replica on {me} is out of order, and no other serves");
                let finding = Finding::new(Severity::Unavailable, Cause::NoPrimary, detail);
                leaderless.push(finding.on(me).in_partition(space, id));
            }
        }
        leaderless
    }
}
