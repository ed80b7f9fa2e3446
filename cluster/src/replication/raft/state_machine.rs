//! A [`StateMachine`](crate::replication::StateMachine) as openraft's state machine.
//!
//! openraft purges the log only up to a snapshot. What it gets as one is just the durable applied state. The data
//! is read only when a follower needs it, and may by then be newer, which does no harm.
//!
//! Invariant: a proposer is answered only after its command has been applied.

use std::io;
use std::mem;
use std::sync::Arc;
use std::time::Instant;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{ApplyResponder, EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{RaftSnapshotBuilder, Snapshot, SnapshotMeta};
use parking_lot::Mutex;

use super::{BATCH_BYTES, Types};
use crate::StorageError;
use crate::replication::member::MemberState;
use crate::replication::record::{AppliedState, Payload, Record, to_stored};
use crate::replication::{Committed, SnapshotSink};

pub(crate) enum SnapshotData {
    /// The state of this node's machine.
    Local,
    /// A whole snapshot from the leader.
    Received(Mutex<Box<dyn SnapshotSink>>),
}

pub(crate) fn snapshot_meta(applied_state: &AppliedState) -> SnapshotMetaOf<Types> {
    SnapshotMeta { last_log_id: applied_state.applied.map(Into::into), last_membership: applied_state.into() }
}

#[derive(Clone)]
pub(crate) struct StateMachineAdapter {
    member: Arc<MemberState>,
    applied_state: AppliedState,
}

/// Records on their way to one write.
#[derive(Default)]
struct Batch {
    commands: Vec<Committed>,
    /// For each record: its proposer, if that waits on this node.
    waiting: Vec<Option<ApplyResponder<Types>>>,
    bytes: usize,
}

impl StateMachineAdapter {
    pub fn new(member: Arc<MemberState>, applied_state: AppliedState) -> Self {
        Self { member, applied_state }
    }

    async fn write(&mut self, batch: Batch) -> io::Result<()> {
        let Some(applied) = self.applied_state.applied.filter(|_| !batch.waiting.is_empty()) else {
            return Ok(());
        };
        let applied_state = to_stored(&self.applied_state);
        let member = self.member.clone();
        let apply = move || member.change(|machine| machine.apply(batch.commands, &applied_state));
        *self.member.applying_since.lock() = Some(Instant::now());
        let outcome = self.member.threads.apply.run(apply).await;
        *self.member.applying_since.lock() = None;
        outcome?;
        self.member.note_applied(applied);
        for proposer in batch.waiting.into_iter().flatten() {
            proposer.send(());
        }
        Ok(())
    }

    fn snapshot(&self) -> SnapshotOf<Types, SnapshotData> {
        Snapshot { meta: snapshot_meta(&self.member.durable.lock()), snapshot: SnapshotData::Local }
    }
}

impl RaftStateMachine<Types> for StateMachineAdapter {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        Ok((self.applied_state.applied.map(Into::into), (&self.applied_state).into()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let mut batch = Batch::default();
        while let Some((entry, responder)) = entries.try_next().await? {
            let record = Record::from(entry);
            batch.bytes += record.size();
            batch.waiting.push(responder);
            self.applied_state.applied = Some(record.position);
            match record.payload {
                Payload::Blank => {}
                Payload::Command(command) => {
                    batch.commands.push(Committed { index: record.position.index, command })
                }
                Payload::Membership(membership) => {
                    self.applied_state.membership = membership;
                    self.applied_state.membership_at = Some(record.position);
                }
            }
            if batch.bytes >= BATCH_BYTES {
                self.write(mem::take(&mut batch)).await?;
            }
        }
        self.write(batch).await
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, data: SnapshotData) -> io::Result<()> {
        let SnapshotData::Received(sink) = data else {
            return Err(io::Error::other("the machine's durable state is ahead of its present state"));
        };
        let member = self.member.clone();
        let install = move || {
            member.change(|machine| {
                sink.into_inner().install().and_then(|()| AppliedState::read(machine.applied_state()?))
            })
        };
        self.applied_state = self.member.threads.files.run(install).await?;
        if self.applied_state.applied.map(Into::into) != meta.last_log_id {
            return Err(StorageError::Corrupt("a snapshot was not at the position it claimed".into()).into());
        }
        self.member.note_installed(&self.applied_state);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        Ok(Some(self.snapshot()).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for StateMachineAdapter {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<SnapshotOf<Types, SnapshotData>> {
        self.member.refresh_durable().await?;
        Ok(self.snapshot())
    }
}
