//! The partition actor: it follows the replica's role, packs waiting writes into Raft records, and runs the timers.
//!
//! While one record is being committed, new writes queue for the next. So a lone write is proposed at once, and under
//! load the cost of a Raft round is shared by all that waited. Large records are pipelined.
//!
//! Invariants:
//! - A write is proposed at most once.
//! - A change of term stops serving, and redirects every queued write.
//! - At most one round of the [`Reconciler`] runs at a time.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use actix::{
    Actor, ActorContext, ActorFutureExt, AsyncContext, Context, Handler, Message, SpawnHandle, StreamHandler,
    WrapFuture,
};
use futures_util::{Stream, stream};
use tiergrid_cluster::Term;
use tiergrid_cluster::replication::{ProposeError, Role};
use tiergrid_store::{Clock, PrefetchedEntry, WriteReply, WriteRequest};
use tokio::sync::{oneshot, watch};

use super::DesiredState;
use super::reconcile::{Reconciler, RoundOutcome};
use super::{Replica, ReplicaError};

/// A record takes no more writes once it has this many bytes, or this many writes.
const PROPOSAL_BYTES_MAX: usize = 1 << 20;
const PROPOSAL_WRITES_MAX: usize = 4096;
/// With this much waiting, a record is proposed though an earlier one is still in flight.
const PIPELINE_BYTES_MIN: usize = 64 << 10;
const PROPOSALS_IN_FLIGHT_MAX: usize = 4;

/// An entry's lease may be longer than the runtime's timers can be.
const EXPIRY_DELAY_MAX: Duration = Duration::from_secs(3600);

type ReplySender = oneshot::Sender<Result<WriteReply, ReplicaError>>;

/// A write that has been admitted.
pub struct QueuedWrite {
    pub request: WriteRequest,
    pub prefetched: Vec<PrefetchedEntry>,
    pub size: usize,
    pub reply: ReplySender,
}

impl Message for QueuedWrite {
    type Result = ();
}

/// The writes that go into one Raft record. An empty one still advances the partition's clock.
#[derive(Default)]
struct Batch {
    requests: Vec<WriteRequest>,
    prefetched: Vec<PrefetchedEntry>,
    /// One for each request, in the same order.
    callers: Vec<ReplySender>,
    /// What was admitted for these writes, and for those that were left out because their callers had gone.
    bytes: usize,
}

pub struct Stop;

impl Message for Stop {
    type Result = ();
}

pub struct PartitionActor {
    /// The replica and its actor refer to each other, so this is sent after the actor's start. No message is handled
    /// before then.
    replica: Option<Arc<Replica>>,
    /// The term in which this replica leads.
    term: Option<Term>,
    queue: VecDeque<QueuedWrite>,
    queued_bytes: usize,
    /// The records of this term that are proposed and not yet applied.
    in_flight: usize,
    /// Whether a proposal is already scheduled.
    proposal_due: bool,
    /// `None` while a round is running.
    reconciler: Option<Reconciler>,
    /// Whether to start another round as soon as the running one ends.
    reconcile_due: bool,
    reconcile_timer: Option<SpawnHandle>,
    /// The time at which the next lease or hold ends, and the timer that is set for it.
    expiry_timer: Option<(Clock, SpawnHandle)>,
}

impl Actor for PartitionActor {
    type Context = Context<Self>;
}

/// The value now, and then each change.
fn changes<T: Clone>(mut watched: watch::Receiver<T>) -> impl Stream<Item = T> {
    watched.mark_changed();
    stream::unfold(watched, async |mut watched| {
        watched.changed().await.ok()?;
        let value = watched.borrow_and_update().clone();
        Some((value, watched))
    })
}

fn fail_all(callers: impl IntoIterator<Item = ReplySender>, error: &ReplicaError) {
    for caller in callers {
        let _ = caller.send(Err(error.clone()));
    }
}

impl PartitionActor {
    pub fn new(
        arrival: oneshot::Receiver<Arc<Replica>>,
        desired: watch::Receiver<DesiredState>,
        context: &mut Context<Self>,
    ) -> Self {
        context.wait(actix::fut::wrap_future(arrival).map(|replica, actor: &mut Self, context| {
            let Ok(replica) = replica else { return context.stop() };
            context.add_stream(changes(replica.group.role()));
            context.add_stream(changes(desired));
            actor.replica = Some(replica);
        }));
        Self {
            replica: None,
            term: None,
            queue: VecDeque::new(),
            queued_bytes: 0,
            in_flight: 0,
            proposal_due: false,
            reconciler: Some(Reconciler::default()),
            reconcile_due: false,
            reconcile_timer: None,
            expiry_timer: None,
        }
    }

    fn replica(&self) -> &Arc<Replica> {
        self.replica.as_ref().expect("the replica arrives first")
    }

    /// Sends the queued writes to the primary. They were never proposed, so they were certainly not applied.
    fn redirect_queued(&mut self) {
        let error = self.replica().redirect();
        let bytes = std::mem::take(&mut self.queued_bytes);
        self.replica().pending_writes.release(bytes);
        fail_all(self.queue.drain(..).map(|write| write.reply), &error);
    }

    fn may_propose(&self) -> bool {
        let pipelined = self.in_flight < PROPOSALS_IN_FLIGHT_MAX && self.queued_bytes >= PIPELINE_BYTES_MIN;
        !self.queue.is_empty() && (self.in_flight == 0 || pipelined)
    }

    fn propose_waiting(&mut self, context: &mut Context<Self>) {
        while self.may_propose() {
            let Some(term) = self.term.filter(|_| self.replica().is_serving()) else {
                return self.redirect_queued();
            };
            let batch = self.take_batch();
            self.propose(term, batch, context);
        }
    }

    fn take_batch(&mut self) -> Batch {
        let mut batch = Batch::default();
        while batch.bytes < PROPOSAL_BYTES_MAX
            && batch.callers.len() < PROPOSAL_WRITES_MAX
            && let Some(write) = self.queue.pop_front()
        {
            batch.bytes += write.size;
            // A caller that has given up was told that the outcome is unknown, so its write may be left out.
            if !write.reply.is_closed() {
                batch.requests.push(write.request);
                batch.prefetched.extend(write.prefetched);
                batch.callers.push(write.reply);
            }
        }
        self.queued_bytes -= batch.bytes;
        batch
    }

    fn propose(&mut self, term: Term, batch: Batch, context: &mut Context<Self>) {
        let Batch { requests, prefetched, callers, bytes } = batch;
        self.in_flight += 1;
        let replica = self.replica().clone();
        let proposal = async move {
            match replica.propose(term, requests, prefetched).await {
                Ok(replies) => {
                    callers.into_iter().zip(replies).for_each(|(caller, reply)| drop(caller.send(Ok(reply))))
                }
                // The record may be in the log, and a successor may yet commit it.
                Err(ProposeError::Unknown) => fail_all(callers, &ReplicaError::OutcomeUnknown),
                Err(ProposeError::Refused) => fail_all(callers, &replica.redirect()),
            }
            replica.pending_writes.release(bytes);
        };
        context.spawn(proposal.into_actor(self).map(move |(), actor, context| {
            if actor.term == Some(term) {
                actor.in_flight -= 1;
                actor.propose_waiting(context);
                actor.schedule_expiry(context);
            }
        }));
    }

    /// Schedules an empty record for when the next lease or hold ends. Any record expires what is due, so the timer does
    /// nothing while one is in flight; this is called again when that one has been applied.
    fn schedule_expiry(&mut self, context: &mut Context<Self>) {
        let Some((due, delay)) = self.replica().next_expiry().filter(|_| self.replica().can_propose()) else {
            return;
        };
        if self.expiry_timer.is_some_and(|(planned, _)| planned <= due) {
            return;
        }
        let timer = context.run_later(delay.min(EXPIRY_DELAY_MAX), |actor, context| {
            actor.expiry_timer = None;
            let store_due = actor.replica().next_expiry().map(|(due, _)| due);
            let now = actor.replica().clock.now();
            match actor.term.filter(|_| actor.in_flight == 0 && actor.replica().is_serving()) {
                Some(term) if store_due.is_some() && store_due <= now => {
                    actor.propose(term, Batch::default(), context)
                }
                Some(_) => actor.schedule_expiry(context),
                None => {}
            }
        });
        if let Some((_, later)) = self.expiry_timer.replace((due, timer)) {
            context.cancel_future(later);
        }
    }

    /// Starts a round of reconciling now, or as soon as the running one has ended.
    fn reconcile(&mut self, context: &mut Context<Self>) {
        if let Some(timer) = self.reconcile_timer.take() {
            context.cancel_future(timer);
        }
        // A leader that has lost its majority cannot commit the record in flight. The writes behind it can go
        // elsewhere.
        if !self.queue.is_empty() && self.replica().leader() != Some(self.replica().id()) {
            self.redirect_queued();
        }
        let Some(mut reconciler) = self.reconciler.take() else {
            self.reconcile_due = true;
            return;
        };
        let replica = self.replica().clone();
        let term = self.term;
        let round = async move { (reconciler.reconcile(&replica, term).await, reconciler) };
        context.spawn(round.into_actor(self).map(move |(outcome, reconciler), actor, context| {
            actor.reconciler = Some(reconciler);
            // The role may have changed during the round, so it is here that the replica starts to serve.
            if outcome == RoundOutcome::TookOver && actor.term == term {
                actor.replica().serving.store(true, Ordering::Release);
            }
            actor.schedule_expiry(context);
            let delay =
                if std::mem::take(&mut actor.reconcile_due) { Duration::ZERO } else { outcome.delay() };
            actor.reconcile_timer = Some(context.run_later(delay, Self::reconcile));
        }));
    }
}

impl Handler<QueuedWrite> for PartitionActor {
    type Result = ();

    fn handle(&mut self, write: QueuedWrite, context: &mut Context<Self>) {
        self.queued_bytes += write.size;
        self.queue.push_back(write);
        // The proposal waits until the mailbox is empty, so that writes that came together go together.
        if self.may_propose() && !std::mem::replace(&mut self.proposal_due, true) {
            context.spawn(actix::fut::ready(()).map(|(), actor: &mut Self, context| {
                actor.proposal_due = false;
                actor.propose_waiting(context);
            }));
        }
    }
}

impl Handler<Stop> for PartitionActor {
    type Result = ();

    fn handle(&mut self, _: Stop, context: &mut Context<Self>) {
        self.replica().serving.store(false, Ordering::Release);
        self.redirect_queued();
        context.stop();
    }
}

impl StreamHandler<Role> for PartitionActor {
    fn handle(&mut self, role: Role, context: &mut Context<Self>) {
        let term = if let Role::Leader(term) = role { Some(term) } else { None };
        if term != self.term {
            self.term = term;
            self.in_flight = 0;
            self.replica().serving.store(false, Ordering::Release);
            self.redirect_queued();
            if term.is_some() {
                self.replica().journal.record_election(self.replica().group.election_cause());
            }
        }
        self.reconcile(context);
    }

    fn finished(&mut self, _: &mut Context<Self>) {}
}

impl StreamHandler<DesiredState> for PartitionActor {
    fn handle(&mut self, wanted: DesiredState, context: &mut Context<Self>) {
        if let DesiredState::Run(assignment) = wanted {
            let mut current = self.replica().assignment.write();
            // With a new epoch or generation the replica is about to be restarted. Until then it must not report the
            // new one.
            if current.is_continued_by(&assignment) {
                *current = assignment;
            }
        }
        self.reconcile(context);
    }

    fn finished(&mut self, _: &mut Context<Self>) {}
}
