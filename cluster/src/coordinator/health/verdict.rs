//! Computes the cluster's health from what every node reports.
//!
//! A partition can take a write if one of its replicas serves as leader, and that replica's node finds
//! nothing that keeps it from committing. Whether nodes answer only helps to name the cause.

use std::collections::{BTreeMap, BTreeSet};

use tiergrid_api::{Cause, Finding, Health, HealthView, PartitionId, Severity, SpaceHealth};

use crate::NodeId;
use crate::coordinator::is_majority;
use crate::coordinator::metadata::{Metadata, Partition, Phase, Replica, Space};
use crate::coordinator::rpc::{ReplicaState, Survey};

/// The finding for a partition, unless a majority of its voters are on nodes that answer.
pub(super) fn lost_majority(
    metadata: &Metadata,
    partition: &Partition,
    answers: impl Fn(NodeId) -> bool,
) -> Option<Finding> {
    let voters = partition.in_phase(Phase::Voting).count();
    let away: Vec<_> = partition.in_phase(Phase::Voting).filter(|replica| !answers(replica.node)).collect();
    (!is_majority(voters - away.len(), voters)).then(|| {
        let names: BTreeSet<_> =
            away.iter().filter_map(|it| Some(metadata.name_of(it.node)?.as_str())).collect();
        let names = Vec::from_iter(names).join(", ");
        let detail = format!(
            "there is no majority without {names}: start the nodes that are down, or mend the network"
        );
        Finding::new(Severity::Unavailable, Cause::NoMajority, detail)
    })
}

/// Merges findings that differ only in their partitions, and sorts the most severe first.
pub(super) fn merge_partitions(findings: Vec<Finding>) -> Vec<Finding> {
    let mut merged = BTreeMap::<_, Finding>::new();
    for finding in findings {
        let Finding { severity, cause, node, space, detail, .. } = finding.clone();
        merged
            .entry((std::cmp::Reverse(severity), cause, node, space, detail))
            .and_modify(|known| known.partitions.extend(&finding.partitions))
            .or_insert(finding);
    }
    let sorted = |mut finding: Finding| {
        finding.partitions.sort_unstable();
        finding.partitions.dedup();
        finding
    };
    merged.into_values().map(sorted).collect()
}

/// The reports and findings of all nodes.
pub(super) struct Evidence<'a> {
    pub metadata: &'a Metadata,
    pub survey: &'a Survey,
    /// The findings about nodes and links.
    pub general: Vec<Finding>,
    /// The findings about spaces and partitions.
    pub of_spaces: Vec<Finding>,
}

impl Evidence<'_> {
    fn concerns(&self, finding: &Finding, partition: &Partition) -> bool {
        let is_on = |replica: &Replica| self.metadata.name_of(replica.node) == finding.node.as_ref();
        finding.severity > Severity::Warning
            && finding.cause != Cause::NoCoordinator
            && partition.replicas.iter().any(is_on)
    }

    /// The likeliest reason why no replica serves.
    fn no_leader_finding(&self, partition: &Partition, reported: &[Finding]) -> Finding {
        let general = |causes: &[Cause]| {
            self.general.iter().find(|it| causes.contains(&it.cause) && self.concerns(it, partition))
        };
        let lost = lost_majority(self.metadata, partition, |node| self.survey.has_answered(node));
        // These make nodes that run look as if they were down.
        let disguised = general(&[Cause::Certificate]).or(general(&[Cause::SlowLink]));
        let own = reported.iter().find(|it| matches!(it.cause, Cause::ReplicaDown | Cause::Stalled));
        let Some(likeliest) =
            disguised.or(lost.as_ref()).or(own).or(general(&[Cause::Stalled, Cause::NodeDown]))
        else {
            let detail =
                "no primary serves, though a majority answers: an election or a hand-over is under way";
            return Finding::new(Severity::Unavailable, Cause::NoPrimary, detail);
        };
        let mut finding =
            Finding::new(Severity::Unavailable, likeliest.cause, format!("no primary: {}", likeliest.detail));
        finding.node.clone_from(&likeliest.node);
        finding
    }

    fn partition_health(
        &self,
        space: &Space,
        id: PartitionId,
        partition: &Partition,
        findings: &mut Vec<Finding>,
    ) -> Health {
        let is_own = |it: &&Finding| it.space.as_ref() == Some(&space.name) && it.partitions.contains(&id);
        let mut own: Vec<Finding> = self.of_spaces.iter().filter(is_own).cloned().collect();
        let mut health = if partition.is_settled() { Health::Healthy } else { Health::Moving };
        let mut serves = false;
        for replica in &partition.replicas {
            let is_arriving = replica.phase != Phase::Voting || replica.arriving_from.is_some();
            match (self.survey.state_of(replica), self.metadata.name_of(replica.node)) {
                (Some(ReplicaState::Running { serving, .. }), _) => serves |= serving,
                (Some(state), Some(node)) if !is_arriving => own.extend(state.finding(node)),
                (None, Some(node)) if !is_arriving && self.metadata.retired.contains_key(&replica.node) => {
                    let detail = format!(
                        "the replica of {node} was lost with its data directory, and is to be refilled"
                    );
                    own.push(Finding::new(Severity::Degraded, Cause::ReplicaDown, detail).on(node));
                }
                _ if !is_arriving => health = Health::Degraded,
                _ => {}
            }
        }
        if serves {
            // A replica that reports no leader is then merely cut off from it.
            own.iter_mut()
                .filter(|it| it.cause == Cause::NoPrimary)
                .for_each(|it| it.severity = Severity::Degraded);
        } else {
            own.retain(|finding| finding.cause != Cause::NoPrimary);
            own.push(self.no_leader_finding(partition, &own));
        }
        let general = self.general.iter().filter(|finding| self.concerns(finding, partition));
        let worst = own.iter().chain(general).map(|finding| Health::from(finding.severity)).max();
        findings.extend(own.into_iter().map(|finding| finding.in_partition(&space.name, id)));
        health.max(worst.unwrap_or_default())
    }

    pub fn verdict(self) -> HealthView {
        let mut findings = self.general.clone();
        let mut view = HealthView::default();
        for space in self.metadata.spaces.values() {
            let is_whole = |it: &&Finding| it.space.as_ref() == Some(&space.name) && it.partitions.is_empty();
            let whole: Vec<_> = self.of_spaces.iter().filter(is_whole).cloned().collect();
            let partitions =
                space.each_partition().map(|(id, it)| self.partition_health(space, id, it, &mut findings));
            let health = partitions.chain(whole.iter().map(|finding| finding.severity.into())).max();
            view.spaces.push(SpaceHealth { name: space.name.clone(), health: health.unwrap_or_default() });
            findings.extend(whole);
        }
        view.findings = merge_partitions(findings);
        view.sum_up();
        view
    }
}
