//! What probes have shown of each peer: whether it answers, and how fast.

use std::collections::{BTreeSet, HashMap, VecDeque};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use tiergrid_api::{Cause, Finding, NodeState, Severity, Timestamp};
use tokio::time::Instant;

use crate::NodeId;
use crate::coordinator::metadata::{Metadata, NodeInfo};
use crate::coordinator::rpc::ProbeReply;
use crate::replication::{CallError, Transport, timing};

/// A single failure may be this node's own pause.
const FAILURES_UNTIL_LOST: u32 = 2;
/// Nodes do not start at the same moment, so one that has never answered is given this long.
const START_GRACE: Duration = Duration::from_secs(5);
/// A link's round trip is the shortest of this many probes.
const ROUND_TRIPS_KEPT: usize = 3;
/// A round trip from this length on is reported.
const ROUND_TRIP_SLOW: Duration = Duration::from_millis(250);
/// What a probe may take beyond the link's own round trip.
const PROBE_OVERHEAD: Duration = Duration::from_millis(50);

#[derive(Default)]
pub(crate) struct PeerTracker(Mutex<HashMap<NodeId, Peer>>);

struct Peer {
    known_since: Instant,
    last_answer: Option<ProbeReply>,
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

    /// The last error, if the peer counts as lost.
    fn loss(&self) -> Option<&CallError> {
        let (count, error) = self.failures.as_ref()?;
        let is_starting = self.last_answer.is_none() && self.known_since.elapsed() < START_GRACE;
        (*count >= FAILURES_UNTIL_LOST && !is_starting).then_some(error)
    }

    fn round_trip(&self) -> Option<Duration> {
        self.round_trips.iter().min().copied().filter(|_| self.round_trips.len() == ROUND_TRIPS_KEPT)
    }
}

impl PeerTracker {
    pub fn record_probe(&self, node: NodeId, sent: Instant, reply: &Result<ProbeReply, CallError>) {
        let mut peers = self.0.lock();
        let peer = peers.entry(node).or_insert_with(Peer::new);
        match reply {
            Ok(reply) => {
                peer.last_answer = Some(reply.clone());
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

    /// Records a member's state, and returns since when it has had it. One that is first seen up counts as up
    /// since it started.
    pub fn record_state(&self, node: NodeId, state: NodeState, answer: Option<&ProbeReply>) -> Timestamp {
        let mut peers = self.0.lock();
        let peer = peers.entry(node).or_insert_with(Peer::new);
        let uptime = answer.and_then(|reply| reply.about.as_ref()).map(|about| about.uptime_millis);
        let started = uptime.and_then(|millis| SystemTime::now().checked_sub(Duration::from_millis(millis)));
        let since = match peer.state {
            Some((known, since)) if known == state => since,
            None if state == NodeState::Up => started.map_or_else(Timestamp::now, Timestamp),
            _ => Timestamp::now(),
        };
        peer.state = Some((state, since));
        since
    }

    pub fn last_answer(&self, node: NodeId) -> Option<ProbeReply> {
        self.0.lock().get(&node)?.last_answer.clone()
    }

    /// The peers that have stopped answering.
    pub fn lost(&self) -> BTreeSet<NodeId> {
        self.0.lock().iter().filter(|(_, peer)| peer.loss().is_some()).map(|(node, _)| *node).collect()
    }

    /// Forgets the peers that are no longer members.
    pub fn retain_members(&self, metadata: &Metadata) {
        self.0.lock().retain(|node, _| metadata.nodes.contains_key(node));
    }

    /// What is wrong between this node and a peer.
    pub fn link_finding(&self, me: &NodeInfo, node: &NodeInfo, transport: &Transport) -> Option<Finding> {
        let peers = self.0.lock();
        let peer = peers.get(&node.id).filter(|_| node.id != me.id)?;
        let me = &me.name;
        let name = &node.name;
        // Probes may pass on an old connection while no new one can be made.
        let unconnected = || transport.connect_failure(node.id, peer.answers_since?);
        if let Some(error) = peer.loss().cloned().or_else(unconnected) {
            let detail = format!("{me} cannot reach {name} ({error})");
            return Some(Finding::new(Severity::Degraded, Cause::NodeDown, detail).on(name));
        }
        let round_trip = peer.round_trip().filter(|round_trip| *round_trip >= ROUND_TRIP_SLOW)?;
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
