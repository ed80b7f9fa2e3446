//! What one node finds wrong, and the events of each finding's beginning and end.

use std::collections::{BTreeMap, BTreeSet};
use std::convert::Infallible;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tiergrid_api::{
    Cause, ClusterEvent, ClusterEventKind as Kind, Finding, NodeName, PartitionId, Severity, SpaceName,
};
use tokio::time::{Instant, sleep};

use super::verdict::{lost_majority, merge_partitions};
use crate::coordinator::Cluster;
use crate::coordinator::metadata::Replica;
use crate::coordinator::rpc::{ReplicaState, state_of};
use crate::journal::Journal;
use crate::replication::{Stall, timing};

const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Longer than a failover, or than the nodes of a cluster take to start and find each other.
const ELECTION_TIME: Duration = Duration::from_secs(4);

type Check = Box<dyn Fn() -> Vec<Finding> + Send + Sync>;
/// What makes a finding the same from one look to the next. Its detail may change.
type Key = (Cause, Severity, Option<NodeName>, Option<SpaceName>, Option<PartitionId>);

#[derive(Default)]
pub(crate) struct Findings {
    checks: RwLock<Vec<Check>>,
    /// Held during a look, so that an older one cannot overtake a newer.
    checking: Mutex<()>,
    tracked: Mutex<BTreeMap<Key, Tracked>>,
    /// For the partitions that were last found to be served by nobody, while their replica here was out.
    leaderless: Mutex<Vec<Finding>>,
}

struct Tracked {
    finding: Finding,
    first_seen: Instant,
    last_seen: Instant,
    is_reported: bool,
}

/// How findings of a cause are reported.
struct Policy {
    /// How long it must last to count.
    after: Duration,
    /// How long it must be absent to be over, so that one which comes and goes makes one pair of events.
    until: Duration,
    /// Absent if whatever fails records an event of its own.
    begins: Option<Kind>,
    ends: (Kind, &'static str),
}

fn policy(cause: Cause) -> Policy {
    let plain = |begins, ends| Policy {
        after: Duration::ZERO,
        until: Duration::ZERO,
        begins: Some(begins),
        ends: (Kind::Resolved, ends),
    };
    let flapping = |begins, ends| Policy { until: Duration::from_secs(10), ..plain(begins, ends) };
    match cause {
        Cause::NodeDown => Policy { ends: (Kind::PeerBack, "it answers again"), ..plain(Kind::PeerLost, "") },
        Cause::NoMajority => Policy {
            ends: (Kind::MajorityRegained, "a majority of the voters answers again"),
            ..plain(Kind::MajorityLost, "")
        },
        Cause::NoPrimary => {
            Policy { after: ELECTION_TIME, ..plain(Kind::NoPrimary, "there is a primary again") }
        }
        Cause::NoCoordinator => {
            Policy { after: ELECTION_TIME, ..plain(Kind::NoCoordinator, "there is a coordinator again") }
        }
        Cause::ReplicaDown => {
            Policy { begins: None, ..flapping(Kind::ReplicaDown, "the replica runs, or is gone") }
        }
        Cause::Stalled => plain(Kind::Stalled, "the stall is over"),
        Cause::SlowLink => Policy {
            until: Duration::from_secs(60),
            ..plain(Kind::SlowLink, "the round trip is no longer as reported")
        },
        Cause::SlowFsync => plain(Kind::SlowFsync, "fsync is quick again"),
        Cause::Memory => {
            Policy { after: Duration::from_secs(1), ..flapping(Kind::MemoryShort, "there is memory again") }
        }
        Cause::DiskFull => flapping(Kind::DiskFull, "there is room on the disk again"),
        Cause::Descriptors => flapping(Kind::DescriptorsShort, "there are file descriptors again"),
        Cause::Certificate => plain(Kind::CertificateExpiring, "the certificate's state has changed"),
        Cause::Checkpoint => flapping(Kind::CheckpointFailed, "checkpoints no longer fail"),
        Cause::Restoring => plain(Kind::Restoring, "the space is whole, or was dropped"),
        _ => plain(Kind::Unrecognized, "it is over"),
    }
}

/// Whether it is of a replica that cannot say if its partition has a primary.
fn is_replica_out_of_service(finding: &Finding) -> bool {
    matches!(finding.cause, Cause::ReplicaDown | Cause::Stalled) && !finding.partitions.is_empty()
}

fn key(finding: &Finding) -> Key {
    let Finding { cause, severity, node, space, partitions, .. } = finding;
    (*cause, *severity, node.clone(), space.clone(), partitions.first().copied())
}

fn event(kind: Kind, finding: &Finding, detail: &str) -> ClusterEvent {
    let mut event = ClusterEvent::new(kind, detail);
    event.node.clone_from(&finding.node);
    event.space.clone_from(&finding.space);
    event.partition = finding.partitions.first().copied();
    event
}

impl Findings {
    /// Takes what is wrong `now`, records what has begun or ended, and gives the part that counts.
    fn update(&self, found: Vec<Finding>, now: Instant, journal: &Journal) -> Vec<Finding> {
        let mut tracked = self.tracked.lock();
        let mut present = BTreeSet::new();
        for finding in found {
            let new =
                Tracked { finding: finding.clone(), first_seen: now, last_seen: now, is_reported: false };
            present.insert(key(&finding));
            let known = tracked.entry(key(&finding)).or_insert(new);
            (known.finding, known.last_seen) = (finding, now);
        }
        let mut counting = Vec::new();
        tracked.retain(|key, Tracked { finding, first_seen, last_seen, is_reported }| {
            let Policy { after, until, begins, ends: (ends, detail) } = policy(finding.cause);
            if !present.contains(key) {
                let is_over = now >= *last_seen + until;
                if is_over && *is_reported {
                    journal.record(event(ends, finding, detail));
                }
                return !is_over;
            }
            if now >= *first_seen + after {
                counting.push(finding.clone());
                if let Some(kind) = begins.filter(|_| !*is_reported) {
                    journal.record(event(kind, finding, &finding.detail));
                }
                *is_reported = true;
            }
            true
        });
        counting
    }
}

impl Cluster {
    /// Has `check` asked twice a second for what is wrong with its part of the node. It must not block, and gives a
    /// finding for each partition apart. What it finds is logged, and shown in the health and the metrics.
    pub fn add_check(&self, check: impl Fn() -> Vec<Finding> + Send + Sync + 'static) {
        self.findings.checks.write().push(Box::new(check));
    }

    /// What this node finds wrong at this moment.
    pub fn findings(&self) -> Vec<Finding> {
        let _checking = self.findings.checking.lock();
        let metadata = self.metadata();
        let mut found: Vec<Finding> =
            metadata.nodes.values().filter_map(|node| self.link_finding(node)).collect();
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
        merge_partitions(self.findings.update(found, Instant::now(), &self.journal))
    }

    /// The same, once the peers that were lost have had a chance to answer.
    pub(crate) async fn fresh_findings(&self) -> Vec<Finding> {
        self.reprobe_lost_peers().await;
        self.findings()
    }

    /// What concerns the metadata group and the shared redo log.
    fn own_findings(&self) -> impl Iterator<Item = Finding> {
        let me = &self.me().name;
        let leaderless = self.coordinator().is_none().then(|| {
            let detail = format!(
                "{me} is in touch with no coordinator, so spaces and placement cannot change: start the nodes that vote"
            );
            Finding::new(Severity::Degraded, Cause::NoCoordinator, detail).on(me)
        });
        let is_log_stalled = self.log.busy_for() >= timing::STALL;
        let stall =
            if is_log_stalled { Some(Stall::Log) } else { self.group().and_then(|group| group.stall()) };
        let stalled = stall.filter(|stall| *stall != Stall::Commit || leaderless.is_none()).map(|stall| {
            let subject = if is_log_stalled { "the data directory" } else { "the metadata" };
            Finding::new(
                Severity::Degraded,
                Cause::Stalled,
                format!("{subject} of {me} has stalled: {stall}"),
            )
            .on(me)
        });
        let slow = self.log.slow_sync().map(|took| {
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

    /// A replica that does not run cannot tell whether another serves, so its node asks.
    pub(crate) async fn watch_leaderless(&self) -> Infallible {
        let me = &self.me().name;
        loop {
            sleep(timing::until_next(2 * CHECK_INTERVAL)).await;
            let mut out = BTreeMap::<SpaceName, Vec<PartitionId>>::new();
            for Tracked { finding, .. } in
                self.findings.tracked.lock().values().filter(|it| is_replica_out_of_service(&it.finding))
            {
                if let Some(space) = &finding.space {
                    out.entry(space.clone()).or_default().extend(&finding.partitions);
                }
            }
            let metadata = self.metadata();
            let mut leaderless = Vec::new();
            if !out.is_empty() {
                let survey = self.survey(metadata.nodes.keys().copied().collect(), None).await;
                let serves = |replica: &Replica| {
                    matches!(state_of(&survey, replica), Some(ReplicaState::Running { serving: true, .. }))
                };
                for (name, id) in out.iter().flat_map(|(name, ids)| ids.iter().map(move |id| (name, *id))) {
                    let partition =
                        metadata.spaces.get(name).and_then(|space| space.partitions.get(id.index()));
                    if partition.is_some_and(|partition| !partition.replicas.iter().any(serves)) {
                        let detail = format!("the replica on {me} is out of order, and no other serves");
                        leaderless.push(
                            Finding::new(Severity::Unavailable, Cause::NoPrimary, detail)
                                .on(me)
                                .in_partition(name, id),
                        );
                    }
                }
            }
            *self.findings.leaderless.lock() = leaderless;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_finding_makes_one_event_when_it_has_lasted_and_one_when_it_is_over() {
        let dir = tempfile::tempdir().unwrap();
        let journal = Journal::open(dir.path().join("journal"), 1.into(), tokio::runtime::Handle::current());
        let findings = Findings::default();
        let start = Instant::now();
        let look = |second, cause: Option<Cause>| {
            let found = cause.map(|cause| Finding::new(Severity::Unavailable, cause, format!("at {second}")));
            findings.update(found.into_iter().collect(), start + Duration::from_secs(second), &journal).len()
        };
        let election = [Some(Cause::NoPrimary), Some(Cause::NoPrimary), None];
        assert!((0..).zip(election).all(|(second, cause)| look(second, cause) == 0));
        let counted: Vec<_> =
            (10..16).map(|second| look(second, (second % 2 == 0).then_some(Cause::Memory))).collect();
        assert_eq!(counted, [0, 0, 1, 0, 1, 0]);
        look(30, None);
        let events: Vec<_> = journal.events().into_iter().map(|event| (event.kind, event.detail)).collect();
        assert_eq!(
            events,
            [(Kind::MemoryShort, "at 12".into()), (Kind::Resolved, "there is memory again".into())]
        );
    }
}
