//! The metrics of replicas, their logs and their moves. They are summed by space, to keep the series few.

use std::collections::BTreeMap;

use tiergrid_api::{NodeName, SpaceName};
use tiergrid_cluster::coordinator::{Metadata, Partition, Phase, Replica, ReplicaState};
use tiergrid_cluster::replication::GroupStatus;
use tiergrid_cluster::statistics::{CHECKPOINT_BYTES_SENT, CHECKPOINTS_INSTALLED, ELECTIONS_WON, LOG_SYNCS};

use super::exposition::{MetricSet, labelled, unlabelled};
use crate::grid::Grid;

/// Totals over this node's replicas of one space.
#[derive(Default)]
struct SpaceTotals<'a> {
    running: u64,
    stopped: u64,
    leaderless: u64,
    arriving: u64,
    log_bytes: u64,
    // The remaining fields cover only the partitions whose primary is here.
    primaries: u64,
    resting: u64,
    entries: u64,
    under_replicated: u64,
    lag: BTreeMap<&'a NodeName, u64>,
}

impl<'a> SpaceTotals<'a> {
    fn add(
        &mut self,
        metadata: &'a Metadata,
        partition: &Partition,
        replica: &Replica,
        state: Option<ReplicaState>,
    ) {
        self.arriving += u64::from(replica.phase == Phase::Joining || replica.arriving_from.is_some());
        let Some(ReplicaState::Running { status, serving, entries, .. }) = state else {
            self.stopped += 1;
            return;
        };
        self.running += 1;
        self.leaderless += u64::from(status.leader.is_none());
        self.log_bytes += status.log_bytes;
        if serving {
            self.primaries += 1;
            self.resting += u64::from(status.quiescent);
            self.entries += entries;
            self.add_followers(metadata, partition, &status);
        }
    }

    fn add_followers(&mut self, metadata: &'a Metadata, partition: &Partition, status: &GroupStatus) {
        self.under_replicated +=
            u64::from(status.followers.iter().any(|other| other.voter && !other.caught_up));
        let applied = status.applied.unwrap_or_default().0;
        for follower in status.followers.iter().filter(|follower| follower.voter) {
            // A new primary does not know how far a silent follower got. That shows as under-replication.
            let node = partition.replica(follower.id).and_then(|replica| metadata.name_of(replica.node));
            if let (Some(node), Some(matched)) = (node, follower.matched) {
                let worst = self.lag.entry(node).or_default();
                *worst = applied.saturating_sub(matched.0).max(*worst);
            }
        }
    }
}

fn by_space<'a>(grid: &Grid, metadata: &'a Metadata) -> BTreeMap<&'a SpaceName, SpaceTotals<'a>> {
    let mut by_space: BTreeMap<_, _> =
        metadata.spaces.keys().map(|name| (name, SpaceTotals::default())).collect();
    for (space, id, replica) in
        metadata.replicas().filter(|(.., replica)| replica.node == grid.cluster.me().id)
    {
        let state = grid.host.replica(replica.id).map(|running| running.state());
        by_space.entry(&space.name).or_default().add(metadata, &space.partitions[id.index()], replica, state);
    }
    by_space
}

pub fn collect(set: &mut MetricSet, grid: &Grid) {
    let metadata = grid.cluster.metadata();
    let by_space = by_space(grid, &metadata);
    let has_coordinator = grid.cluster.coordinator().is_some();
    set.gauge(
        "has_coordinator",
        "Whether the node is in touch with a coordinator",
        unlabelled(has_coordinator.into()),
    );
    set.gauge("nodes", "The members of the cluster, up or down", unlabelled(metadata.nodes.len() as f64));
    let partitions = metadata.spaces.iter().map(|(name, space)| (name, space.partitions.len() as f64));
    set.gauge("partitions", "The partitions of a space, on all nodes", labelled("space", partitions));

    let mut each = |name, help, value: fn(&SpaceTotals<'_>) -> u64| {
        set.gauge(
            name,
            help,
            labelled("space", by_space.iter().map(|(name, totals)| (name, value(totals) as f64))),
        );
    };
    each("replicas", "Replicas that run here", |totals| totals.running);
    each("primaries", "Replicas that serve as primary here", |totals| totals.primaries);
    each("resting_primaries", "Primaries here whose idle groups share their heartbeats", |totals| {
        totals.resting
    });
    each("stopped_replicas", "Replicas that should run here and do not", |totals| totals.stopped);
    each("leaderless_replicas", "Replicas here that know of no primary", |totals| totals.leaderless);
    each("under_replicated_partitions", "Primaries here with a voter that is silent or behind", |totals| {
        totals.under_replicated
    });
    each("entries", "Entries in the primaries here", |totals| totals.entries);
    each("moves", "Replicas on their way to this node", |totals| totals.arriving);
    each("redo_log_bytes", "The log that the replicas here keep", |totals| totals.log_bytes);
    let lags = by_space.iter().flat_map(|(space, totals)| {
        let labels = move |peer: &NodeName| vec![("space", space.to_string()), ("peer", peer.to_string())];
        totals.lag.iter().map(move |(peer, records)| (labels(peer), *records as f64))
    });
    set.gauge(
        "replication_lag_records",
        "The most records of the log that a peer lacks of a primary here",
        lags,
    );

    let counts = [
        (
            "elections_won_total",
            "Elections and hand-overs that made a replica here the leader",
            &ELECTIONS_WON,
        ),
        (
            "checkpoint_sent_bytes_total",
            "What was sent to fill replicas on other nodes",
            &CHECKPOINT_BYTES_SENT,
        ),
        (
            "checkpoints_installed_total",
            "Checkpoints that replicas here were filled from",
            &CHECKPOINTS_INSTALLED,
        ),
    ];
    for (name, help, counter) in counts {
        set.counter(name, help, unlabelled(counter.get() as f64));
    }
    let syncs = [&LOG_SYNCS].into_iter().collect();
    set.histogram("fsync_duration_seconds", "Writes of the redo log, each with its fsync", unlabelled(syncs));
}
