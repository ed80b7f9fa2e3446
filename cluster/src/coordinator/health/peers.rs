//! What this node hears from the others: whether each answers, how fast, and what it has to tell.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::convert::Infallible;
use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use futures_util::stream::iter;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tiergrid_api::{Cause, ClusterEvent, DiskUse, Finding, NodeState, Severity, Timestamp};
use tokio::time::{Instant, sleep};

use crate::coordinator::cluster::FAN_OUT;
use crate::coordinator::rpc::{Call, PROBE_TIMEOUT, Probed};
use crate::coordinator::{Cluster, Metadata, NodeInfo};
use crate::journal::{Entry, EntryNumber};
use crate::replication::{CallError, timing};
use crate::version::{self, ClusterVersion};
use crate::{NodeId, ProcessId};

const ROUND_INTERVAL: Duration = Duration::from_millis(500);
/// A large cluster has fewer rounds, so that a node sends no more than a hundred probes a second.
const INTERVAL_PER_NODE: Duration = Duration::from_millis(10);
/// Long enough to measure a link that is too slow to be of use.
const ROUND_TIMEOUT: Duration = Duration::from_millis(2500);
/// A single failure may be this node's own pause.
const FAILURES_OF_LOST_PEER: u32 = 2;
/// Nodes do not start at the same moment, so one that has never answered is given this long.
const START_GRACE: Duration = Duration::from_secs(5);
/// A link is as fast as the fastest of so many probes.
const ROUND_TRIPS_KEPT: usize = 3;
const ROUND_TRIP_NOTED: Duration = Duration::from_millis(250);
/// What a probe may take beyond the link's own round trip.
const PROBE_OVERHEAD: Duration = Duration::from_millis(50);

/// What a node adds to a probe's reply, unless it runs the first build.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::coordinator) struct About {
    pub build: String,
    /// The highest cluster version that it lets the cluster rise to.
    pub allows: ClusterVersion,
    pub process: ProcessId,
    pub uptime_millis: u64,
    pub disk: Option<DiskUse>,
    /// The file descriptors that it has for replicas.
    pub replica_descriptors: Option<usize>,
    /// The last entry that it has recorded.
    pub journal: EntryNumber,
}

impl Probed {
    pub(in crate::coordinator) fn allows(&self) -> ClusterVersion {
        self.about.as_ref().map(|about| about.allows).unwrap_or_default()
    }

    pub(in crate::coordinator) fn build(&self) -> &str {
        self.about.as_ref().map_or(version::FIRST_BUILD, |about| &about.build)
    }
}

#[derive(Default)]
pub(in crate::coordinator) struct Peers(Mutex<HashMap<NodeId, Peer>>);

struct Peer {
    known_since: Instant,
    last_answer: Option<Probed>,
    /// When its last unbroken series of answers began.
    answers_since: Option<Instant>,
    /// The probes that have failed in a row, and the last one's error.
    failures: Option<(u32, CallError)>,
    round_trips: VecDeque<Duration>,
    state: Option<(NodeState, Timestamp)>,
}

impl Peer {
    fn new() -> Self {
        Self {
            known_since: Instant::now(),
            last_answer: None,
            answers_since: None,
            failures: None,
            round_trips: VecDeque::new(),
            state: None,
        }
    }

    fn loss(&self) -> Option<&CallError> {
        let (count, error) = self.failures.as_ref()?;
        let is_starting = self.last_answer.is_none() && self.known_since.elapsed() < START_GRACE;
        (*count >= FAILURES_OF_LOST_PEER && !is_starting).then_some(error)
    }

    fn round_trip(&self) -> Option<Duration> {
        self.round_trips.iter().min().copied().filter(|_| self.round_trips.len() == ROUND_TRIPS_KEPT)
    }
}

impl Peers {
    fn note(&self, node: NodeId, sent: Instant, reply: &Result<Probed, CallError>) {
        let mut peers = self.0.lock();
        let peer = peers.entry(node).or_insert_with(Peer::new);
        match reply {
            Ok(probed) => {
                peer.last_answer = Some(probed.clone());
                if peer.failures.take().is_some() || peer.answers_since.is_none() {
                    peer.answers_since = Some(Instant::now());
                }
                peer.round_trips.push_front(sent.elapsed());
                peer.round_trips.truncate(ROUND_TRIPS_KEPT);
            }
            // A later probe has been answered meanwhile.
            Err(_) if peer.answers_since > Some(sent) => {}
            Err(error) => {
                peer.failures =
                    Some((peer.failures.as_ref().map_or(1, |(count, _)| count + 1), error.clone()));
                peer.round_trips.clear();
            }
        }
    }

    /// Notes a member's state, and says since when it has had that. One first seen up has been so since it started.
    pub fn since(&self, node: NodeId, state: NodeState, answer: Option<&Probed>) -> Timestamp {
        let mut peers = self.0.lock();
        let peer = peers.entry(node).or_insert_with(Peer::new);
        let uptime = answer.and_then(|probed| probed.about.as_ref()).map(|about| about.uptime_millis);
        let started = uptime.and_then(|millis| SystemTime::now().checked_sub(Duration::from_millis(millis)));
        let since = match peer.state {
            Some((known, since)) if known == state => since,
            None if state == NodeState::Up => started.map_or_else(Timestamp::now, Timestamp),
            _ => Timestamp::now(),
        };
        peer.state = Some((state, since));
        since
    }

    pub fn last_answer(&self, node: NodeId) -> Option<Probed> {
        self.0.lock().get(&node)?.last_answer.clone()
    }

    /// The peers that have stopped answering.
    pub fn lost(&self) -> BTreeSet<NodeId> {
        self.0.lock().iter().filter(|(_, peer)| peer.loss().is_some()).map(|(node, _)| *node).collect()
    }
}

impl Cluster {
    pub(in crate::coordinator) fn about(&self) -> About {
        About {
            build: version::BUILD.to_owned(),
            allows: self.config.version_max,
            process: self.process,
            uptime_millis: self.started.elapsed().as_millis() as u64,
            disk: *self.disk_use.lock(),
            replica_descriptors: self.replica_descriptors.lock().get(&self.me().id).copied(),
            journal: self.journal.newest_of(self.me().id),
        }
    }

    /// Says how full the data directory's file system is, for the other nodes to show.
    pub fn set_disk_use(&self, disk_use: DiskUse) {
        *self.disk_use.lock() = Some(disk_use);
    }

    pub(in crate::coordinator) async fn watch_peers(&self) -> Infallible {
        loop {
            let metadata = self.metadata();
            self.peers.0.lock().retain(|node, _| metadata.nodes.contains_key(node));
            let visits = iter(metadata.nodes.keys().copied()).map(|node| self.visit(&metadata, node));
            let allowed =
                visits.buffer_unordered(FAN_OUT).collect::<Vec<_>>().await.into_iter().min().flatten();
            if allowed > Some(metadata.version) && self.coordinator() == Some(self.me().id) {
                // If this fails, the next round tries again.
                let _ = self.raise_version(Instant::now() + ROUND_TIMEOUT).await;
            }
            sleep(ROUND_INTERVAL.max(INTERVAL_PER_NODE * metadata.nodes.len() as u32)).await;
        }
    }

    /// Probes a member and fetches its news. Gives the cluster version that it allows, if it answers.
    async fn visit(&self, metadata: &Metadata, node: NodeId) -> Option<ClusterVersion> {
        let sent = Instant::now();
        let reply = match node == self.me().id {
            true => Ok(self.probed()),
            false => self.call::<Probed>(node, &Call::Probe, ROUND_TIMEOUT).await,
        };
        self.peers.note(node, sent, &reply);
        self.peers.since(node, metadata.state_of(node, reply.is_ok()), reply.as_ref().ok());
        let probed = reply.ok()?;
        if probed.about.as_ref().is_some_and(|about| about.journal > self.journal.newest_of(node)) {
            self.fetch_journal(node).await;
        }
        Some(probed.allows())
    }

    async fn fetch_journal(&self, node: NodeId) {
        let call = Call::Journal(self.journal.newest_of(node));
        if let Ok(entries) = self.call::<Vec<Entry>>(node, &call, PROBE_TIMEOUT).await {
            self.journal.merge(entries);
        }
    }

    /// The cluster's history, with the latest of every node that answers.
    pub async fn events(&self) -> Vec<ClusterEvent> {
        self.journal.flush();
        let metadata = self.metadata();
        let others =
            metadata.nodes.keys().copied().filter(|node| *node != self.me().id && self.knows_v2(*node));
        iter(others).for_each_concurrent(FAN_OUT, |node| self.fetch_journal(node)).await;
        self.journal.events()
    }

    /// Asks the lost peers again, so that one which has just returned is not reported.
    pub(super) async fn look_for_lost_peers(&self) {
        let ask = async |node| {
            let sent = Instant::now();
            let reply = self.call::<Probed>(node, &Call::Probe, PROBE_TIMEOUT / 2).await;
            if reply.is_ok() {
                self.peers.note(node, sent, &reply);
            }
        };
        iter(self.peers.lost()).for_each_concurrent(FAN_OUT, ask).await;
    }

    /// What is wrong between this node and a peer.
    pub(super) fn link_finding(&self, node: &NodeInfo) -> Option<Finding> {
        let peers = self.peers.0.lock();
        let peer = peers.get(&node.id).filter(|_| node.id != self.me().id)?;
        let me = &self.me().name;
        let name = &node.name;
        // Probes may pass on an old connection while no new one can be made.
        let unconnected = || self.transport().connect_failure(node.id, peer.answers_since?);
        if let Some(error) = peer.loss().cloned().or_else(unconnected) {
            let detail = format!("{me} cannot reach {name} ({error})");
            return Some(Finding::new(Severity::Degraded, Cause::NodeDown, detail).on(name));
        }
        let round_trip = peer.round_trip().filter(|round_trip| *round_trip >= ROUND_TRIP_NOTED)?;
        let (severity, meaning) = match round_trip > timing::ROUND_TRIP_MAX + PROBE_OVERHEAD {
            true => (Severity::Degraded, "bring the nodes closer, mend the network, or give them more CPU"),
            false => (Severity::Warning, "each write that needs this link takes as long"),
        };
        let detail = format!(
            "the round trip from {me} to {name} is {} ms, and partitions keep their primaries up to {} ms: {meaning}",
            round_trip.as_millis(),
            timing::ROUND_TRIP_MAX.as_millis()
        );
        Some(Finding::new(severity, Cause::SlowLink, detail).on(name))
    }
}
