//! Bringing a replica into line with its role and the metadata, in rounds that its actor starts.
//!
//! - A new leader takes over: it sets the partition's clock, and commits a first record.
//! - A primary passes declarations into its log, gives its group the membership that the metadata lists, hands over to
//!   the preferred replica, and builds indexes.
//! - A backup keeps its copy of the clock.
//! - A witness frees its log, and gives the lead away if it gets it.
//!
//! A round may be cancelled at any await, so each step must be safe to repeat.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use tiergrid_api::{ByteSize, ErrorCode, Problem};
use tiergrid_cluster::replication::timing;
use tiergrid_cluster::{ReplicaId, Term, version};
use tiergrid_store::{Operation, Store, WriteRequest};
use tokio::time::{Instant, timeout, timeout_at};

use super::Assignment;
use super::clock::ClockReading;
use super::journal::HandOverReason;
use super::{Replica, ReplicaCall, ReplicaReply, declare_request};

/// How often a backup sets its clock by the primary's, against drift.
const CLOCK_REFRESH: Duration = Duration::from_secs(60);
/// A primary that is not the preferred one serves this long before it hands over, unless it is stopping. The preferred
/// replica has often only just come back.
const LEADERSHIP_MIN: Duration = Duration::from_millis(500);

/// How a round ended, which sets when the next is due.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum RoundOutcome {
    /// The replica may start to serve.
    TookOver,
    /// There is more to do at once.
    MoreWork,
    /// A step failed, or has not finished.
    Retry,
    Idle,
}

impl RoundOutcome {
    pub fn delay(self) -> Duration {
        match self {
            Self::TookOver | Self::MoreWork => Duration::ZERO,
            Self::Retry => Duration::from_millis(50),
            Self::Idle => timing::until_next(timing::MAINTENANCE_INTERVAL),
        }
    }
}

#[derive(Default)]
pub struct Reconciler {
    took_over: Option<Instant>,
    clock_set: Option<(ReplicaId, Instant)>,
}

impl Reconciler {
    /// Runs one round. `term` is the term in which the replica leads, if it does.
    pub async fn reconcile(&mut self, replica: &Arc<Replica>, term: Option<Term>) -> RoundOutcome {
        let assignment = replica.assignment();
        let round = async {
            if term.is_some() && replica.is_stalled() {
                if let Some(successor) = replica.successor() {
                    replica.hand_over(successor, HandOverReason::Stalled).await;
                }
                return RoundOutcome::Idle;
            }
            let data = replica.contents.data().inspect(|data| data.maintain(&assignment));
            // Warming the cache must not delay a replica that is coming up.
            if let Some(data) =
                data.filter(|_| replica.is_serving() || term.is_none() && replica.leader().is_some())
            {
                data.resume_upkeep(&replica.reader.pools.upkeep);
            }
            match (data.map(|data| data.store()), term) {
                (None, _) => witness(replica, &assignment, term.is_some()).await,
                (Some(_), None) => self.backup(replica).await,
                (Some(store), Some(term)) if replica.is_serving() => {
                    self.primary(replica, store, &assignment, term).await
                }
                (Some(store), Some(term)) => {
                    self.take_over(replica, store, &assignment, term).await.unwrap_or(RoundOutcome::Retry)
                }
            }
        };
        // A proposal that cannot be committed must not hold up the rounds that notice why.
        timeout(3 * timing::LEASE, round).await.unwrap_or(RoundOutcome::Retry)
    }

    async fn take_over(
        &mut self,
        replica: &Replica,
        store: &Store,
        assignment: &Assignment,
        term: Term,
    ) -> Option<RoundOutcome> {
        replica.group.read_index().await.ok()?;
        let readings = gather_readings(replica, assignment).await;
        replica.clock.take_over((store.clock(), store.wall()), &readings);
        let floor = assignment.partition().version_floor;
        let keeps_tokens = replica.node_context.cluster.metadata().version >= version::V2;
        let mut first = Vec::from_iter(keeps_tokens.then(|| WriteRequest::from(Operation::KeepTokens)));
        first.extend(declarations(store, assignment));
        first.extend(
            (floor > store.last_version()).then(|| WriteRequest::from(Operation::RaiseVersions(floor))),
        );
        replica.propose(term, first, Vec::new()).await.ok()?;
        self.took_over = Some(Instant::now());
        Some(RoundOutcome::TookOver)
    }

    async fn primary(
        &self,
        replica: &Arc<Replica>,
        store: &Store,
        assignment: &Assignment,
        term: Term,
    ) -> RoundOutcome {
        let group = &replica.group;
        let partition = assignment.partition();
        let declarations = declarations(store, assignment);
        // A stall is only noticed when a record is applied, so an idle primary whose store hangs proposes an empty
        // one.
        let is_due = !declarations.is_empty() || store.is_hung_and_idle();
        if is_due && replica.propose(term, declarations, Vec::new()).await.is_err() {
            return RoundOutcome::Retry;
        }
        let membership = partition.desired_membership();
        let is_settled = group.has_membership(&membership);
        if !is_settled && let Some(successor) = group.reconcile_membership(&membership).await {
            replica.journal.record_hand_over(successor, HandOverReason::Leaving);
            return RoundOutcome::Retry;
        }
        let retiring = replica.retiring.load(Ordering::Relaxed);
        let settled_in = self.took_over.is_none_or(|since| since.elapsed() >= LEADERSHIP_MIN);
        if let Some(successor) = replica
            .successor()
            .filter(|id| is_settled && (retiring || settled_in && *id == partition.primary))
        {
            let reason = if retiring { HandOverReason::Stopping } else { HandOverReason::Preferred };
            replica.hand_over(successor, reason).await;
        }
        // A step of a build queues like any write, so it waits its turn and is refused when there is no room.
        let Some(name) = store.type_to_index() else {
            return if is_settled { RoundOutcome::Idle } else { RoundOutcome::Retry };
        };
        let step = replica.write(Operation::BuildIndex(name).into(), Instant::now() + timing::LEASE).await;
        if step.is_ok() { RoundOutcome::MoreWork } else { RoundOutcome::Retry }
    }

    async fn backup(&mut self, replica: &Replica) -> RoundOutcome {
        let Some(primary) = replica.leader() else { return RoundOutcome::Idle };
        if self.clock_set.is_some_and(|(by, at)| by == primary && at.elapsed() < CLOCK_REFRESH) {
            return RoundOutcome::Idle;
        }
        match replica.ask(primary, &ReplicaCall::Time, Instant::now() + timing::ROUND_TRIP_MAX).await {
            Ok(ReplicaReply::Time(ClockReading { clock: Some(clock), .. })) => {
                replica.clock.follow(clock);
                self.clock_set = Some((primary, Instant::now()));
                RoundOutcome::Idle
            }
            _ => RoundOutcome::Retry,
        }
    }
}

/// The declarations that the metadata has and the partition has not.
fn declarations(store: &Store, assignment: &Assignment) -> Vec<WriteRequest> {
    let behind = assignment
        .space
        .types
        .iter()
        .filter(|(name, record)| store.type_revision(name).0 < record.revision.0);
    behind.map(|(name, record)| declare_request(name, record)).collect()
}

/// This replica's reading of the clock, and if it has not kept the clock, those of the others until one has.
async fn gather_readings(replica: &Replica, assignment: &Assignment) -> Vec<ClockReading> {
    let mut readings = vec![replica.clock.reading()];
    let deadline = Instant::now() + timing::ROUND_TRIP_MAX;
    let others = assignment.partition().replicas.iter().filter(|other| other.id != replica.id());
    let mut answers: FuturesUnordered<_> =
        others.map(|other| replica.ask(other.id, &ReplicaCall::Time, deadline)).collect();
    while readings.iter().all(|reading| reading.clock.is_none())
        && let Ok(Some(answer)) = timeout_at(deadline, answers.next()).await
    {
        if let Ok(ReplicaReply::Time(reading)) = answer {
            readings.push(reading);
        }
    }
    readings
}

async fn witness(replica: &Replica, assignment: &Assignment, leads: bool) -> RoundOutcome {
    let group = &replica.group;
    if leads {
        // A witness is elected only because it has the longer log. It passes that on, and then the lead.
        if let Some(successor) = replica.successor().or(group.successors().first().copied()) {
            replica.hand_over(successor, HandOverReason::Witness).await;
        }
        return RoundOutcome::Retry;
    }
    let log_max = replica.node_context.witness_log_max;
    let status = group.status();
    group.set_shortage(
        (status.log_bytes > log_max)
            .then(|| {
                let detail = format!(
                    "a copy of partition {} is missing, and its witness's log has reached {}: \
             start that copy's node, or forget the node so that the copy is rebuilt",
                    assignment.partition_id,
                    ByteSize(log_max)
                );
                Problem::new(ErrorCode::DiskFull, detail)
            })
            .or_else(|| replica.node_context.engine.disks().data_dir_shortage()),
    );
    if status.purged < status.applied {
        // A copy that is still being filled counts, since this witness may have to catch it up later.
        let (copies, known_up_to) = group.data_members();
        let deadline = Instant::now() + timing::ROUND_TRIP_MAX;
        let held =
            join_all(copies.into_iter().map(|copy| replica.ask(copy, &ReplicaCall::DurableIndex, deadline)))
                .await;
        let held = held
            .into_iter()
            .map(|answer| if let Ok(ReplicaReply::DurableIndex(index)) = answer { index } else { None });
        if let Some(index) = held.min().flatten().min(known_up_to) {
            group.release_log(index);
        }
    }
    RoundOutcome::Idle
}
