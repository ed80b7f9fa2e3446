//! The node's readiness probes, and its findings about replicas.

use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use tiergrid_api::{Cause, Finding, Severity};
use tiergrid_cluster::coordinator::{Failure, ReplicaState};

use super::Host;
use crate::replica::DesiredState;

/// A replica that neither runs nor has failed after this long is held up by its disk.
const TRANSITION_MAX: Duration = Duration::from_secs(10);

impl Host {
    fn check_membership(&self) -> Result<(), String> {
        if self.stopping.load(Ordering::Relaxed) {
            return Err("the node is stopping: use another".into());
        }
        self.expiries.check_own(&self.cluster.me().name, SystemTime::now())?;
        if !self.established.load(Ordering::Relaxed) {
            if !self.cluster.is_established() {
                return Err(
                    "the node is still finding its cluster: check that the nodes in --join are running"
                        .into(),
                );
            }
            self.established.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Whether the node should be sent requests. It forwards what it cannot serve, so one partition in trouble does
    /// not count: the other nodes would do no better.
    pub fn check_can_serve(&self) -> Result<(), String> {
        self.check_membership()?;
        let is_in_touch =
            self.cluster.coordinator().is_some() || self.replicas().iter().any(|it| it.leader().is_some());
        let reason = "the node is in touch with no primary and no coordinator: check GET /v1/cluster/health";
        if is_in_touch { Ok(()) } else { Err(reason.into()) }
    }

    /// Both probes in one, for Kubernetes, which uses one probe for both traffic and rolling updates. The node must be
    /// ready once, and from then on only able to serve.
    pub fn check_ready_then_can_serve(&self) -> Result<(), String> {
        if !self.has_been_ready.load(Ordering::Relaxed) {
            self.readiness()?;
            self.has_been_ready.store(true, Ordering::Relaxed);
        }
        self.check_can_serve()
    }

    /// Whether the node's replicas have caught up, so that another node may be restarted.
    pub fn readiness(&self) -> Result<(), String> {
        self.check_membership()?;
        let metadata = self.cluster.metadata();
        let is_lost_here = |node| metadata.retired.get(&node) == Some(&self.cluster.me().name);
        if let Some((space, partition, _)) =
            metadata.replicas().find(|(.., replica)| is_lost_here(replica.node))
        {
            return Err(format!(
                "the node is being refilled: its lost replica of partition {partition} of space `{}` is not replaced yet",
                space.name
            ));
        }
        let slots = self.slots.lock();
        if slots.is_empty() && self.cluster.coordinator().is_none() {
            return Err(
                "the node has no replicas and cannot reach a coordinator: check GET /v1/cluster".into()
            );
        }
        for (id, slot) in slots.iter() {
            let DesiredState::Run(assignment) = &*slot.desired.borrow() else { continue };
            let unready_reason = match self.replica(*id) {
                Some(replica) => replica.unready_reason(slot.needed_for_readiness),
                None => slot.needed_for_readiness.then(|| {
                    slot.down_state.as_ref().and_then(ReplicaState::problem).unwrap_or("it is starting")
                }),
            };
            if let Some(unready_reason) = unready_reason {
                let space = &assignment.space.name;
                let partition = assignment.partition_id;
                return Err(format!(
                    "the replica of partition {partition} of space `{space}` is not ready: {unready_reason}"
                ));
            }
        }
        Ok(())
    }

    pub(super) fn findings(&self) -> Vec<Finding> {
        let me = &self.cluster.me().name;
        let mut found: Vec<Finding> = self.replicas().iter().flat_map(|replica| replica.findings()).collect();
        found.extend(self.expiries.findings(me, SystemTime::now()));
        for (_, slot) in self.slots.lock().iter().filter(|(id, _)| self.replica(**id).is_none()) {
            let DesiredState::Run(assignment) = &*slot.desired.borrow() else { continue };
            let is_overdue = slot.down_since.elapsed() >= TRANSITION_MAX;
            let finding = match &slot.down_state {
                // A directory that is passing between nodes is locked for a moment.
                Some(ReplicaState::Failed { failure: Failure::Locked, .. }) if !is_overdue => None,
                Some(state) => state.finding(me),
                None => is_overdue.then(|| {
                    let detail =
                        format!("the replica on {me} takes long to open or close: check its disk or mount");
                    Finding::new(Severity::Degraded, Cause::Stalled, detail).on(me)
                }),
            };
            found.extend(finding.map(|it| it.in_partition(&assignment.space.name, assignment.partition_id)));
        }
        found
    }
}
