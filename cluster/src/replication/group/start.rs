//! Starting a member: its first records, its first election and its background tasks.
//!
//! Invariant: a member that may have granted a vote lease before it restarted neither votes nor campaigns until
//! that lease has expired. `member/lease.rs` says why.

use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use openraft::async_runtime::watch::WatchReceiver;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{sleep, sleep_until};

use super::read_index::{READ_INDEX_QUEUE_MAX, serve_read_index};
use super::{DesiredMembership, Group, Registry, Role};
use crate::coverage::Branch;
use crate::replication::log::GroupLog;
use crate::replication::member::MemberState;
use crate::replication::raft::{self, LogStore, Network, Raft, StateMachineAdapter};
use crate::replication::record::{AppliedState, Leader, Payload, Position, Record, Vote};
use crate::replication::{Durability, RedoLog, ReplicaKind, StateMachine, Tenant, timing};
use crate::{LogIndex, ReplicaId, StorageError, StorageResult, Term};

const CAMPAIGN_INTERVAL: Duration = Duration::from_millis(40);

/// How to start a member.
pub struct GroupOptions {
    /// The member.
    pub id: ReplicaId,
    /// Whether it keeps data or is a witness.
    pub kind: ReplicaKind,
    /// Whose share of the node's threads it uses.
    pub tenant: Tenant,
    /// Where its log is.
    pub log: RedoLog,
    /// When a record counts as stored.
    pub durability: Durability,
    /// The state machine that it replicates.
    pub machine: Arc<dyn StateMachine>,
    /// The group's first membership, if this is one of those members. It is used only while the log is empty, and
    /// must be the same on all of them.
    pub initial_membership: Option<DesiredMembership>,
    /// Overrides the membership, to make this member the group's only one with all that its log holds. This is only
    /// safe once the others can never form a majority again.
    pub forced_membership: Option<DesiredMembership>,
    /// Whether it should lead, and so campaign before the others do.
    pub preferred: bool,
}

impl Group {
    /// Must run on the runtime that the group is to live on.
    pub(in crate::replication) async fn start(
        registry: Arc<Registry>,
        options: GroupOptions,
    ) -> StorageResult<Arc<Self>> {
        let GroupOptions {
            id,
            kind,
            tenant,
            log,
            durability,
            machine,
            initial_membership,
            forced_membership,
            preferred,
        } = options;
        let threads = registry.resources.transport.threads().of(tenant);
        let log =
            GroupLog::open(&log, id, durability, registry.resources.tails.clone(), threads.read.clone())
                .await?;
        let (member, applied_state) =
            MemberState::new(id, kind, registry.resources.clone(), threads, log.clone(), machine).await?;
        if let Some(desired) = forced_membership {
            force_membership(&member, &applied_state, &desired).await?;
        } else if let Some(desired) =
            initial_membership.filter(|_| log.last().is_none() && applied_state.applied.is_none())
        {
            append_membership(&log, Position::default(), &desired).await?;
        }
        if log.purged() > applied_state.applied {
            let message = "the data is older than the start of the redo log: files were lost or put back";
            return Err(StorageError::Corrupt(message.into()));
        }
        let has_voted = log.vote().is_some();
        let machine = StateMachineAdapter::new(member.clone(), applied_state);
        let raft = Raft::new(id, raft::config(), Network(member.clone()), LogStore(member.clone()), machine);
        let raft = raft.await.map_err(io::Error::other)?;
        let alone =
            raft.with_raft_state(move |state| state.membership_state.effective().voter_ids().eq([id]));
        let may_owe_lease = !alone.await.map_err(io::Error::other)? && has_voted;

        let (role_sender, role) = watch::channel(Role::Follower(None));
        let (read_index_requests, waiting) = mpsc::channel(READ_INDEX_QUEUE_MAX);
        let group = Arc::new(Self {
            member,
            registry: registry.clone(),
            raft: raft.clone(),
            role,
            read_index_requests,
            proposals: Default::default(),
            hold_expired_at: Mutex::default(),
            abstains_until: Instant::now() + if may_owe_lease { timing::LEASE } else { Duration::ZERO },
            has_run_before: has_voted,
            heard_from_leader: Mutex::default(),
            leader_watch: Mutex::default(),
            transfer_received_at: Mutex::default(),
            transfer_attempts: Mutex::default(),
            commit_wait: Default::default(),
            pacing: Mutex::default(),
            quiescence: Default::default(),
            is_heartbeat_requested: false.into(),
            follower_status: Mutex::default(),
            incoming: tokio::sync::Mutex::default(),
            retention: Default::default(),
        });
        registry.groups.write().insert(id, group.clone());
        tokio::spawn(publish_role(id, raft, role_sender));
        tokio::spawn(serve_read_index(Arc::downgrade(&group), waiting));
        tokio::spawn(begin_elections(Arc::downgrade(&group), group.abstains_until, preferred));
        Ok(group)
    }
}

async fn append_membership(
    log: &Arc<GroupLog>,
    position: Position,
    desired: &DesiredMembership,
) -> io::Result<()> {
    let (sender, stored) = oneshot::channel();
    let record = Record { position, payload: Payload::Membership(desired.membership()) };
    log.append([record], |outcome| drop(sender.send(outcome)));
    stored.await.map_err(io::Error::other)?
}

/// Appends the new membership in a term of its own, above everything that the old members wrote.
async fn force_membership(
    member: &MemberState,
    applied_state: &AppliedState,
    desired: &DesiredMembership,
) -> io::Result<()> {
    Branch::MembershipForced.reach();
    let log = &member.log;
    if let Some(applied) = applied_state.applied.filter(|applied| log.last() < Some(*applied)) {
        log.truncate_after(None).await?;
        log.purge(applied).await?;
    }
    let terms =
        log.vote().map(|vote| vote.leader.term).into_iter().chain(log.last().map(|last| last.leader.term));
    let leader = Leader { term: terms.max().unwrap_or(Term(0)).next(), replica: member.id };
    log.save_vote(Vote { leader, elected: false }).await?;
    let index = log.last().map_or(LogIndex(0), |last| last.index.next());
    append_membership(log, Position { leader, index }, desired).await
}

/// Keeps [`Group::role`] up to date, until openraft stops.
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
        if is_news && matches!(now, Role::Leader(_)) {
            crate::statistics::ELECTIONS_WON.add(1);
            Branch::Elected.reach();
        }
        if changes.changed().await.is_err() {
            break;
        }
    }
    // If openraft's task panicked, its metrics have no reason, but any call to it returns one.
    let cause = raft.is_initialized().await.err().map(|fatal| fatal.to_string());
    role.send_replace(Role::Stopped(cause.unwrap_or_default()));
}

/// Enables elections after `from`. The preferred member gets a head start, so that a new group seldom needs a
/// leader transfer.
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
