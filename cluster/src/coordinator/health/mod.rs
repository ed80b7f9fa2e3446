//! Detects and reports what is wrong.
//!
//! Every node probes its [`peers`] and checks itself twice a second, with or without a coordinator. The
//! result is its list of [`findings`], and each change to that list is an event in its journal. Any node can
//! compute the cluster's health: a [`verdict`] from the findings and reports of all nodes.

mod findings;
mod metadata_events;
mod peers;
mod probing;
mod tracker;
mod verdict;

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::iter;
use tiergrid_api::{Cause, Finding, HealthView, Severity};

pub(crate) use self::findings::Findings;
pub(crate) use self::peers::PeerTracker;
use self::verdict::Evidence;
use super::Cluster;
use super::metadata::Metadata;
use super::rpc::{CoordinatorCall, FAN_OUT, Survey};

const FINDINGS_TIMEOUT: Duration = Duration::from_millis(1200);
/// Longer than a leadership transfer takes.
const RESURVEY_DELAY: Duration = Duration::from_millis(250);

impl Cluster {
    /// Asks every node what its replicas can do, and what it finds wrong.
    pub async fn health(&self) -> HealthView {
        let metadata = self.metadata();
        let me = self.me();
        let others = metadata.nodes.keys().copied().filter(|node| *node != me.id && self.knows_v2(*node));
        let ask =
            async |node| self.call::<Vec<Finding>>(node, &CoordinatorCall::Findings, FINDINGS_TIMEOUT).await;
        let (survey, own, theirs) = tokio::join!(
            self.survey_with_retry(&metadata),
            self.fresh_findings(),
            iter(others).map(ask).buffered(FAN_OUT).collect::<Vec<_>>()
        );
        let reported = own.into_iter().chain(theirs.into_iter().flatten().flatten());
        // A lost majority is judged here, from the reports.
        let (mut general, of_spaces): (Vec<_>, Vec<_>) =
            reported.filter(|it| it.cause != Cause::NoMajority).partition(|finding| finding.space.is_none());
        for node in metadata.nodes.values().filter(|node| !survey.has_answered(node.id)) {
            let is_of_node =
                |it: &Finding| it.node.as_ref() == Some(&node.name) && it.severity > Severity::Warning;
            if !general.iter().any(is_of_node) {
                let detail = format!("{} cannot reach {}", me.name, node.name);
                general.push(Finding::new(Severity::Degraded, Cause::NodeDown, detail).on(&node.name));
            }
        }
        if !metadata.nodes.contains_key(&me.id) {
            let detail = format!(
                "{} has not joined a cluster yet, and so takes no write: check its --join, and start the nodes that vote",
                me.name
            );
            general.push(Finding::new(Severity::Unavailable, Cause::NoCoordinator, detail).on(&me.name));
        }
        // Keep one report of each lost or slow node, however many peers have noticed it.
        let mut seen = BTreeSet::new();
        general.retain(|it| {
            !matches!(it.cause, Cause::NodeDown | Cause::SlowLink)
                || seen.insert((it.cause, it.severity, it.node.clone()))
        });
        Evidence { metadata: &metadata, survey: &survey, general, of_spaces }.verdict()
    }

    /// Surveys all nodes, and again if a partition has no serving replica. None serves for a moment during
    /// each leadership transfer, and that is no outage.
    async fn survey_with_retry(&self, metadata: &Metadata) -> Survey {
        let mut survey = self.survey(metadata.nodes.keys().copied().collect(), None).await;
        if metadata.partitions().all(|partition| survey.is_served(partition)) {
            return survey;
        }
        tokio::time::sleep(RESURVEY_DELAY).await;
        let later = self.survey(survey.nodes().collect(), None).await;
        survey.merge_serving(later);
        survey
    }
}
