//! The metrics of replicas, their logs and their moves. They are summed by space, to keep the series few.

use std::collections::BTreeMap;

use tiergrid_api::{NodeName, SpaceName};
use tiergrid_cluster::coordinator::{Metadata, Partition, Phase, Replica, ReplicaState};
use tiergrid_cluster::replication::GroupStatus;
use tiergrid_cluster::statistics::{CHECKPOINT_BYTES_SENT, CHECKPOINTS_INSTALLED, ELECTIONS_WON, LOG_SYNCS};

use super::exposition::{Sheet, by, one};
use crate::grid::Grid;

/// What this node has of one space.
#[derive(Default)]
struct Tally<'a> {
    running: u64,
    stopped: u64,
    leaderless: u64,
    arriving: u64,
    log_bytes: u64,
    // The rest is of the partitions whose primary is here.
    primaries: u64,
    resting: u64,
    entries: u64,
    under_replicated: u64,
    lag: BTreeMap<&'a NodeName, u64>,
}

impl<'a> Tally<'a> {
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

fn tallies<'a>(grid: &Grid, metadata: &'a Metadata) -> BTreeMap<&'a SpaceName, Tally<'a>> {
    let mut tallies: BTreeMap<_, _> = metadata.spaces.keys().map(|name| (name, Tally::default())).collect();
    for (space, id, replica) in
        metadata.replicas().filter(|(.., replica)| replica.node == grid.cluster.me().id)
    {
        let state = grid.host.replica(replica.id).map(|running| running.state());
        tallies.entry(&space.name).or_default().add(metadata, &space.partitions[id.index()], replica, state);
    }
    tallies
}

pub fn collect(sheet: &mut Sheet, grid: &Grid) {
    let metadata = grid.cluster.metadata();
    let tallies = tallies(grid, &metadata);
    let has_coordinator = grid.cluster.coordinator().is_some();
    sheet.gauge(
        "has_coordinator",
        "Whether the node is in touch with a coordinator",
        one(has_coordinator.into()),
    );
    sheet.gauge("nodes", "The members of the cluster, up or down", one(metadata.nodes.len() as f64));
    let partitions = metadata.spaces.iter().map(|(name, space)| (name, space.partitions.len() as f64));
    sheet.gauge("partitions", "The partitions of a space, on all nodes", by("space", partitions));

    let mut each = |name, help, value: fn(&Tally<'_>) -> u64| {
        sheet.gauge(name, help, by("space", tallies.iter().map(|(name, tally)| (name, value(tally) as f64))));
    };
    each("replicas", "Replicas that run here", |tally| tally.running);
    each("primaries", "Replicas that serve as primary here", |tally| tally.primaries);
    each("resting_primaries", "Primaries here whose idle groups share their heartbeats", |tally| {
        tally.resting
    });
    each("stopped_replicas", "Replicas that should run here and do not", |tally| tally.stopped);
    each("leaderless_replicas", "Replicas here that know of no primary", |tally| tally.leaderless);
    each("under_replicated_partitions", "Primaries here with a voter that is silent or behind", |tally| {
        tally.under_replicated
    });
    each("entries", "Entries in the primaries here", |tally| tally.entries);
    each("moves", "Replicas on their way to this node", |tally| tally.arriving);
    each("redo_log_bytes", "The log that the replicas here keep", |tally| tally.log_bytes);
    let lags = tallies.iter().flat_map(|(space, tally)| {
        let labels = move |peer: &NodeName| vec![("space", space.to_string()), ("peer", peer.to_string())];
        tally.lag.iter().map(move |(peer, records)| (labels(peer), *records as f64))
    });
    sheet.gauge(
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
        sheet.counter(name, help, one(counter.get() as f64));
    }
    let syncs = [&LOG_SYNCS].into_iter().collect();
    sheet.histogram("fsync_duration_seconds", "Writes of the redo log, each with its fsync", one(syncs));
}
