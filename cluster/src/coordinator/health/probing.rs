//! Probes every member periodically, and answers probes. The replies also drive the exchange of journals and
//! the raising of the cluster version.

use std::convert::Infallible;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::iter;
use tiergrid_api::{ClusterEvent, DiskUse};
use tokio::time::{Instant, sleep};

use crate::NodeId;
use crate::coordinator::Cluster;
use crate::coordinator::metadata::Metadata;
use crate::coordinator::rpc::{CoordinatorCall, FAN_OUT, NodeDetails, PROBE_TIMEOUT, ProbeReply};
use crate::journal::Entry;
use crate::version::{self, ClusterVersion};

const ROUND_INTERVAL: Duration = Duration::from_millis(500);
/// A large cluster has fewer rounds, so that a node sends no more than a hundred probes a second.
const INTERVAL_PER_NODE: Duration = Duration::from_millis(10);
/// Long enough to measure a link that is too slow to be of use.
const ROUND_TIMEOUT: Duration = Duration::from_millis(2500);

impl Cluster {
    pub(crate) async fn probe_periodically(&self) -> Infallible {
        loop {
            let metadata = self.metadata();
            self.peers.retain_members(&metadata);
            let probes = iter(metadata.nodes.keys().copied()).map(|node| self.probe_member(&metadata, node));
            let allowed =
                probes.buffer_unordered(FAN_OUT).collect::<Vec<_>>().await.into_iter().min().flatten();
            if allowed > Some(metadata.version) && self.is_coordinator() {
                // If this fails, the next round tries again.
                let _ = self.raise_version(Instant::now() + ROUND_TIMEOUT).await;
            }
            sleep(ROUND_INTERVAL.max(INTERVAL_PER_NODE * metadata.nodes.len() as u32)).await;
        }
    }

    /// Probes a member and fetches its new journal entries. Returns the cluster version that it allows, if it
    /// answers.
    async fn probe_member(&self, metadata: &Metadata, node: NodeId) -> Option<ClusterVersion> {
        let sent = Instant::now();
        let reply = match node == self.me().id {
            true => Ok(self.probe_reply()),
            false => self.call::<ProbeReply>(node, &CoordinatorCall::Probe, ROUND_TIMEOUT).await,
        };
        self.peers.record_probe(node, sent, &reply);
        self.peers.record_state(node, metadata.state_of(node, reply.is_ok()), reply.as_ref().ok());
        let reply = reply.ok()?;
        if reply.about.as_ref().is_some_and(|about| about.journal > self.journal.newest_of(node)) {
            self.fetch_journal(node).await;
        }
        Some(reply.allows())
    }

    /// Asks the lost peers again, so that one which has just returned is not reported.
    pub(crate) async fn reprobe_lost_peers(&self) {
        let ask = async |node| {
            let sent = Instant::now();
            let reply = self.call::<ProbeReply>(node, &CoordinatorCall::Probe, PROBE_TIMEOUT / 2).await;
            if reply.is_ok() {
                self.peers.record_probe(node, sent, &reply);
            }
        };
        iter(self.peers.lost()).for_each_concurrent(FAN_OUT, ask).await;
    }

    pub(crate) fn probe_reply(&self) -> ProbeReply {
        ProbeReply {
            node: self.me().clone(),
            cluster: self.cluster_id(),
            sees: self.founders_seen.lock().clone(),
            about: Some(self.details()),
        }
    }

    pub(crate) fn details(&self) -> NodeDetails {
        NodeDetails {
            build: version::BUILD.to_owned(),
            allows: self.config.version_max,
            process: self.process,
            uptime_millis: self.started.elapsed().as_millis() as u64,
            disk: *self.disk_use.lock(),
            replica_descriptors: self.descriptor_shares.get(self.me().id),
            journal: self.journal.newest_of(self.me().id),
        }
    }

    /// Sets how many file descriptors this node has for replicas. Other nodes check that before they place one here.
    pub fn set_replica_descriptors(&self, share: usize) {
        self.descriptor_shares.set(self.me().id, share);
    }

    /// Sets how full the data directory's file system is, for the other nodes to show.
    pub fn set_disk_use(&self, disk_use: DiskUse) {
        *self.disk_use.lock() = Some(disk_use);
    }

    async fn fetch_journal(&self, node: NodeId) {
        let call = CoordinatorCall::Journal(self.journal.newest_of(node));
        if let Ok(entries) = self.call::<Vec<Entry>>(node, &call, PROBE_TIMEOUT).await {
            self.journal.merge(entries);
        }
    }

    /// The cluster's events, including the latest of every node that answers.
    pub async fn events(&self) -> Vec<ClusterEvent> {
        self.journal.flush();
        let metadata = self.metadata();
        let others =
            metadata.nodes.keys().copied().filter(|node| *node != self.me().id && self.knows_v2(*node));
        iter(others).for_each_concurrent(FAN_OUT, |node| self.fetch_journal(node)).await;
        self.journal.events()
    }
}
