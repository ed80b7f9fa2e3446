//! Starting a member: its first records, its first election and its background tasks.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use openraft::ReadPolicy;
use openraft::async_runtime::watch::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, sleep_until, timeout};

use super::{Core, Group, NotLeader, Role, Shape};
use crate::replication::log::GroupLog;
use crate::replication::raft::{self, LogStore, Network, Raft, StateMachine};
use crate::replication::record::{Leader, Mark, Payload, Position, Record, Vote};
use crate::replication::replicator::Shared;
use crate::replication::{Durability, Machine, RedoLog, ReplicaKind, Tenant, timing};
use crate::{LogIndex, ReplicaId, Term};

const CONFIRMATIONS_MAX: usize = 4096;
const CAMPAIGN_INTERVAL: Duration = Duration::from_millis(40);

/// How to start a member.
pub struct GroupOptions {
    /// The member.
    pub id: ReplicaId,
    /// What it keeps.
    pub kind: ReplicaKind,
    /// Whose share of the node's threads it uses.
    pub tenant: Tenant,
    /// Where its log is.
    pub log: RedoLog,
    /// When a record counts as stored.
    pub durability: Durability,
    /// Its state.
    pub machine: Arc<dyn Machine>,
    /// The group's first members, if this is one of them. It is used only while the log is empty.
    /// Every founder must be given the same.
    pub founders: Option<Shape>,
    /// Makes this member the group's only one, with all that its log holds. This is only safe once the
    /// others can never form a majority again.
    pub sole_survivor: Option<Shape>,
    /// Whether it should lead, and so campaign before the others do.
    pub preferred: bool,
}

impl Group {
    /// Must run on the runtime that the group is to live on.
    pub(in crate::replication) async fn start(
        shared: Arc<Shared>,
        options: GroupOptions,
    ) -> io::Result<Arc<Self>> {
        let GroupOptions { id, kind, tenant, log, durability, machine, founders, sole_survivor, preferred } =
            options;
        let threads = shared.transport.threads().of(tenant);
        let log = GroupLog::open(&log, id, durability, shared.tails.clone(), threads.read.clone()).await?;
        let (core, mark) = Core::new(id, kind, shared.clone(), threads, log.clone(), machine).await?;
        if let Some(shape) = sole_survivor {
            take_over(&core, &mark, &shape).await?;
        } else if let Some(shape) = founders.filter(|_| log.last().is_none() && mark.applied.is_none()) {
            store(&log, Position::default(), &shape).await?;
        }
        if log.purged() > mark.applied {
            let message = "the data is older than the start of the redo log: files were lost or put back";
            return Err(io::Error::new(io::ErrorKind::InvalidData, message));
        }
        let has_voted = log.vote().is_some();
        let machine = StateMachine::new(core.clone(), mark);
        let raft = Raft::new(id, raft::config(), Network(core.clone()), LogStore(core.clone()), machine);
        let raft = raft.await.map_err(io::Error::other)?;
        let alone =
            raft.with_raft_state(move |state| state.membership_state.effective().voter_ids().eq([id]));
        let bound = !alone.await.map_err(io::Error::other)? && has_voted;

        let (role_sender, role) = watch::channel(Role::Follower(None));
        let (confirmations, waiting) = mpsc::channel(CONFIRMATIONS_MAX);
        let group = Arc::new(Self {
            core,
            raft: raft.clone(),
            role,
            confirmations,
            abstains_until: Instant::now() + if bound { timing::LEASE } else { Duration::ZERO },
            has_run_before: has_voted,
            heard_from_leader: Mutex::default(),
            asked_to_lead: Mutex::default(),
            hand_over_attempts: Mutex::default(),
            commit_wait: Default::default(),
            pacing: Mutex::default(),
            rest: Default::default(),
            is_beating: false.into(),
            standing: Mutex::default(),
            incoming: tokio::sync::Mutex::default(),
            retention: Default::default(),
        });
        shared.groups.write().insert(id, group.clone());
        tokio::spawn(publish_role(id, raft, role_sender));
        tokio::spawn(confirm_in_rounds(Arc::downgrade(&group), waiting));
        tokio::spawn(begin_elections(Arc::downgrade(&group), group.abstains_until, preferred));
        Ok(group)
    }
}

async fn store(log: &Arc<GroupLog>, position: Position, shape: &Shape) -> io::Result<()> {
    let (sender, stored) = oneshot::channel();
    let record = Record { position, payload: Payload::Membership(shape.membership()) };
    log.append([record], |outcome| drop(sender.send(outcome)));
    stored.await.map_err(io::Error::other)?
}

/// Appends the new membership in a term of its own, above everything that the old members wrote.
async fn take_over(core: &Core, mark: &Mark, shape: &Shape) -> io::Result<()> {
    let log = &core.log;
    if let Some(applied) = mark.applied.filter(|applied| log.last() < Some(*applied)) {
        log.truncate_after(None).await?;
        log.purge(applied).await?;
    }
    let terms =
        log.vote().map(|vote| vote.leader.term).into_iter().chain(log.last().map(|last| last.leader.term));
    let leader = Leader { term: terms.max().unwrap_or(Term(0)).next(), replica: core.id };
    log.save_vote(Vote { leader, elected: false }).await?;
    let index = log.last().map_or(LogIndex(0), |last| last.index.next());
    store(log, Position { leader, index }, shape).await
}

async fn publish_role(id: ReplicaId, raft: Raft, role: watch::Sender<Role>) {
    let mut changes = raft.server_metrics();
    loop {
        let now = {
            let server = changes.borrow_watched();
            let vote = Vote::from(server.vote);
            if server.state.is_leader() && vote.elected && vote.leader.replica == id {
                Role::Leader(vote.leader.term)
            } else {
                Role::Follower(server.current_leader.filter(|leader| *leader != id))
            }
        };
        let is_news = role.send_if_modified(|role| std::mem::replace(role, now.clone()) != now);
        crate::statistics::ELECTIONS_WON.add(u64::from(is_news && matches!(now, Role::Leader(_))));
        if changes.changed().await.is_err() {
            break;
        }
    }
    // A core that panicked leaves no reason in its metrics, and this call then finds it.
    let cause = raft.is_initialized().await.err().map(|fatal| fatal.to_string());
    role.send_replace(Role::Stopped(cause.unwrap_or_default()));
}

impl Group {
    /// One round of [`Self::confirm`]. openraft sends the heartbeats, and waits until the machine has what was committed.
    async fn confirm_round(&self) -> Option<()> {
        let asked = Instant::now();
        // The metrics may be a moment behind an election, in which case the caller tries again.
        let (leader, _) = self.metrics(|metrics| self.leadership(metrics))?;
        self.raft.ensure_linearizable(ReadPolicy::ReadIndex).await.ok()?;
        let is_confirmed = || {
            let acknowledged = self.metrics(|metrics| self.acknowledged(leader, metrics, Instant::now()));
            acknowledged >= Some(asked)
        };
        self.core.acknowledgements.until(is_confirmed).await;
        self.core.log.confirm_owned().await.ok()?;
        (self.core.log.vote() == Some(Vote { leader, elected: true })).then_some(())
    }
}

async fn confirm_in_rounds(
    group: Weak<Group>,
    mut queue: mpsc::Receiver<oneshot::Sender<Result<(), NotLeader>>>,
) {
    let mut round = Vec::new();
    while queue.recv_many(&mut round, CONFIRMATIONS_MAX).await > 0 {
        let Some(group) = group.upgrade() else { return };
        let outcome = timeout(2 * timing::LEASE, group.confirm_round()).await.ok().flatten().ok_or(NotLeader);
        for waiter in round.drain(..) {
            let _ = waiter.send(outcome);
        }
    }
}

/// Gives the preferred member a head start, so that a group seldom has to hand over after it has started.
async fn begin_elections(group: Weak<Group>, from: Instant, preferred: bool) {
    sleep_until(from.into()).await;
    while from.elapsed() < timing::LEASE {
        let Some(group) = group.upgrade().filter(|group| group.leader().is_none()) else { break };
        let (candidate, alone) = group.metrics(|metrics| {
            (metrics.state.is_candidate(), metrics.membership_config.voter_ids().eq([group.id()]))
        });
        if (preferred || alone) && !candidate {
            let _ = group.raft.trigger().elect(true).await;
        }
        drop(group);
        sleep(CAMPAIGN_INTERVAL).await;
    }
    if let Some(group) = group.upgrade() {
        group.raft.runtime_config().elect(true);
    }
}
