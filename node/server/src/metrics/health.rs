//! The metrics of this node's health. They come from the same findings as its log and the cluster's health.

use std::collections::{BTreeMap, BTreeSet};
use std::time::UNIX_EPOCH;

use tiergrid_api::json::plain_text;
use tiergrid_api::{Cause, Finding, Severity};

use super::exposition::{MetricSet, labelled, unlabelled};
use crate::grid::Grid;

pub fn collect(set: &mut MetricSet, grid: &Grid) {
    let metadata = grid.cluster.metadata();
    let findings = grid.cluster.findings();
    set.gauge("cluster_version", "The cluster version in force", unlabelled(metadata.version.0.into()));

    let expiries = grid.host.expiries.all().into_iter().map(|expiry| {
        (expiry.kind.as_str(), expiry.at.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs_f64())
    });
    set.gauge(
        "certificate_expiry_timestamp_seconds",
        "When a certificate that is in force expires, in Unix time",
        labelled("certificate", expiries),
    );

    let mut counts = BTreeMap::<_, usize>::new();
    for Finding { severity, cause, space, partitions, .. } in &findings {
        let space = space.as_ref().map(ToString::to_string).unwrap_or_default();
        let labels = vec![("severity", plain_text(severity)), ("cause", plain_text(cause)), ("space", space)];
        *counts.entry(labels).or_default() += partitions.len().max(1);
    }
    set.gauge(
        "findings",
        "What this node finds wrong, counting each partition",
        counts.into_iter().map(|(labels, count)| (labels, count as f64)),
    );

    // A space is unavailable on purpose during a restore, which must not trigger an alert.
    let unavailable = metadata.spaces.values().map(|space| {
        let is_outage = |it: &&Finding| {
            it.severity == Severity::Unavailable
                && it.cause != Cause::Restoring
                && it.space.as_ref() == Some(&space.name)
        };
        let outages: Vec<_> = findings.iter().filter(is_outage).collect();
        let named: BTreeSet<_> = outages.iter().flat_map(|finding| &finding.partitions).collect();
        let is_whole = outages.iter().any(|finding| finding.partitions.is_empty());
        (&space.name, if is_whole { space.partitions.len() } else { named.len() } as f64)
    });
    set.gauge(
        "unavailable_partitions",
        "Partitions in which, as far as this node can tell, a write could not commit",
        labelled("space", unavailable),
    );
}
