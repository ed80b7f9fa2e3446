//! openraft's own storage suite, run against our adapters.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use openraft::StorageError;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::{LogStore, SnapshotData, StateMachineAdapter, Types};
use crate::replication::log::{GroupLog, TailBudget};
use crate::replication::member::MemberState;
use crate::replication::record::{AppliedState, to_stored};
use crate::replication::resources::Resources;
use crate::replication::*;
use crate::{NodeId, ReplicaId};

/// A state machine that keeps nothing but its applied state.
#[derive(Clone, Default)]
struct Stateless(Arc<Mutex<Option<Vec<u8>>>>);

impl StateMachine for Stateless {
    fn apply(&self, _: Vec<Committed>, applied_state: &[u8]) -> io::Result<()> {
        *self.0.lock() = Some(applied_state.to_vec());
        Ok(())
    }

    fn applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.0.lock().clone())
    }

    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        self.applied_state()
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        Err(io::Error::other("the suite has no network"))
    }

    fn receive(&self, applied_state: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        Ok(Box::new((self.clone(), applied_state.to_vec())))
    }
}

impl SnapshotSink for (Stateless, Vec<u8>) {
    fn write_chunk(&mut self, _: Bytes) -> io::Result<()> {
        Ok(())
    }

    fn install(self: Box<Self>) -> io::Result<()> {
        self.0.apply(Vec::new(), &self.1)
    }
}

/// The suite passes a snapshot straight from one machine to another. This does the network's part between.
struct Delivering(StateMachineAdapter, Stateless);

impl RaftStateMachine<Types> for Delivering {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = StateMachineAdapter;

    async fn applied_state(&mut self) -> io::Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        self.0.applied_state().await
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        self.0.apply(entries).await
    }

    async fn get_snapshot_builder(&mut self) -> StateMachineAdapter {
        self.0.get_snapshot_builder().await
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMetaOf<Types>, _: SnapshotData) -> io::Result<()> {
        let applied_state = AppliedState {
            applied: meta.last_log_id.map(Into::into),
            membership: meta.last_membership.membership().into(),
            membership_at: meta.last_membership.log_id().map(Into::into),
        };
        self.0
            .install_snapshot(
                meta,
                SnapshotData::Received(Mutex::new(self.1.receive(&to_stored(&applied_state))?)),
            )
            .await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, SnapshotData>>> {
        self.0.get_current_snapshot().await
    }
}

struct Builder {
    on_disk: bool,
    tail_bytes: usize,
}

impl StoreBuilder<Types, LogStore, Delivering, TempDir> for Builder {
    async fn build(&self) -> Result<(TempDir, LogStore, Delivering), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let threads = Threads::on_this_runtime();
        let node = NodeId::random();
        let identity = Identity {
            node,
            lineage: crate::replication::lineage::Lineage::begin(dir.path(), node, RedoLog::volatile())
                .unwrap(),
            name: "n".parse().unwrap(),
            address: String::new(),
            local_address: String::new(),
            cluster: Default::default(),
        };
        let transport = Transport::start(
            identity,
            std::net::TcpListener::bind("127.0.0.1:0").unwrap(),
            threads.clone(),
            tokio::sync::watch::channel(Default::default()).1,
        );
        let limits = ReplicationLimits {
            tail_bytes: 0,
            unflushed_bytes: 0,
            retained_bytes: 0,
            snapshot_rate: 1.try_into().unwrap(),
        };
        let resources = Resources::new(transport.unwrap(), limits);
        let log = if self.on_disk {
            RedoLog::create(threads.platform(), dir.path(), 0).unwrap()
        } else {
            RedoLog::volatile()
        };
        let id = ReplicaId::from(0);
        let machine = Stateless::default();
        let log = GroupLog::open(
            &log,
            id,
            Durability::Synced,
            TailBudget::new(self.tail_bytes),
            threads.read.clone(),
        )
        .await
        .unwrap();
        let (member, applied_state) =
            MemberState::new(id, ReplicaKind::Data, resources, threads, log, Arc::new(machine.clone()))
                .await
                .unwrap();
        Ok((
            dir,
            LogStore(member.clone()),
            Delivering(StateMachineAdapter::new(member, applied_state), machine),
        ))
    }
}

#[tokio::test]
async fn the_log_passes_the_suite_from_its_tail() {
    Suite::test_all(Builder { on_disk: true, tail_bytes: 1 << 20 }).await.unwrap();
}

#[tokio::test]
async fn the_log_passes_the_suite_from_disk() {
    Suite::test_all(Builder { on_disk: true, tail_bytes: 0 }).await.unwrap();
}

#[tokio::test]
async fn a_volatile_log_passes_the_suite() {
    Suite::test_all(Builder { on_disk: false, tail_bytes: 1 << 20 }).await.unwrap();
}
