//! Debounces findings, and records an event when each begins and when it ends.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use parking_lot::Mutex;
use tiergrid_api::{
    Cause, ClusterEvent, ClusterEventKind as Kind, Finding, NodeName, PartitionId, Severity, SpaceName,
};
use tokio::time::Instant;

use crate::journal::Journal;

/// Longer than a failover, or than the nodes of a cluster take to start and find each other.
const ELECTION_TIME: Duration = Duration::from_secs(4);

/// Identifies a finding from one check to the next. Its detail may change.
type Key = (Cause, Severity, Option<NodeName>, Option<SpaceName>, Option<PartitionId>);

/// The findings that are present, or were a moment ago.
#[derive(Default)]
pub(super) struct FindingTracker {
    tracked: Mutex<BTreeMap<Key, Tracked>>,
}

struct Tracked {
    finding: Finding,
    first_seen: Instant,
    last_seen: Instant,
    is_reported: bool,
}

/// How findings of a cause are reported.
struct Policy {
    /// How long it must last before it is reported.
    after: Duration,
    /// How long it must be absent to be over, so that one which comes and goes makes one pair of events.
    until: Duration,
    /// The event for its beginning. `None` if the part that fails records one itself.
    begins: Option<Kind>,
    /// The event for its end, and its detail.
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

impl FindingTracker {
    /// Takes the current findings, records those that have begun or ended, and returns those that have lasted
    /// long enough to report.
    pub fn update(&self, found: Vec<Finding>, now: Instant, journal: &Journal) -> Vec<Finding> {
        let mut tracked = self.tracked.lock();
        let mut present = BTreeSet::new();
        for finding in found {
            let new =
                Tracked { finding: finding.clone(), first_seen: now, last_seen: now, is_reported: false };
            present.insert(key(&finding));
            let known = tracked.entry(key(&finding)).or_insert(new);
            known.finding = finding;
            known.last_seen = now;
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

    /// The tracked findings that pass `filter`, including those that do not count yet.
    pub fn select(&self, filter: impl Fn(&Finding) -> bool) -> Vec<Finding> {
        self.tracked.lock().values().map(|it| &it.finding).filter(|it| filter(it)).cloned().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_finding_makes_one_event_when_it_has_lasted_and_one_when_it_is_over() {
        let dir = tempfile::tempdir().unwrap();
        let journal = Journal::open(
            dir.path().join("journal"),
            1.into(),
            &crate::replication::Threads::on_this_runtime(),
        );
        let findings = FindingTracker::default();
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
