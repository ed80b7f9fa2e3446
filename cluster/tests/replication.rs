//! Raft groups over real sockets and a real redo log, with a machine that only collects its commands.

use std::collections::HashMap;
use std::io;
use std::net::TcpListener;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use tempfile::TempDir;
use tiergrid_cluster::replication::Native;
use tiergrid_cluster::replication::lineage::Lineage;
use tiergrid_cluster::replication::*;
use tiergrid_cluster::{ClusterId, NodeId, ReplicaId, Revision};

#[derive(Clone, Default)]
struct State {
    commands: Vec<Bytes>,
    applied_state: Option<Vec<u8>>,
}

/// Its durable state is what it had at its last flush.
#[derive(Clone, Default)]
struct Collector {
    current: Arc<Mutex<State>>,
    durable: Arc<Mutex<State>>,
    /// While it is set, nothing is applied.
    is_held: Arc<AtomicBool>,
}

impl StateMachine for Collector {
    fn apply(&self, commands: Vec<Committed>, applied_state: &[u8]) -> io::Result<()> {
        while self.is_held.load(Ordering::Relaxed) {
            std::thread::sleep(Duration::from_millis(1));
        }
        let mut state = self.current.lock();
        state.applied_state = Some(applied_state.to_vec());
        state.commands.extend(commands.into_iter().map(|committed| committed.command));
        Ok(())
    }

    fn applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.current.lock().applied_state.clone())
    }

    fn durable_applied_state(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.durable.lock().applied_state.clone())
    }

    fn flush(&self) -> io::Result<()> {
        *self.durable.lock() = self.current.lock().clone();
        Ok(())
    }

    fn snapshot(&self) -> io::Result<Box<dyn SnapshotSource>> {
        let mut state = self.current.lock().clone();
        state.commands.reverse();
        Ok(Box::new(state))
    }

    fn receive(&self, applied_state: &[u8]) -> io::Result<Box<dyn SnapshotSink>> {
        Ok(Box::new(Sink(
            self.clone(),
            State { commands: Vec::new(), applied_state: Some(applied_state.to_vec()) },
        )))
    }
}

impl SnapshotSource for State {
    fn applied_state(&self) -> &[u8] {
        self.applied_state.as_ref().unwrap()
    }

    fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        Ok(self.commands.pop())
    }
}

struct Sink(Collector, State);

impl SnapshotSink for Sink {
    fn write_chunk(&mut self, chunk: Bytes) -> io::Result<()> {
        self.1.commands.push(chunk);
        Ok(())
    }

    fn install(self: Box<Self>) -> io::Result<()> {
        *self.0.current.lock() = self.1;
        self.0.flush()
    }
}

struct Member {
    id: ReplicaId,
    replicator: Replicator,
    log: RedoLog,
    machine: Collector,
    group: Option<Arc<Group>>,
    dir: TempDir,
}

fn membership(revision: u64, members: u64, voters: u64) -> DesiredMembership {
    DesiredMembership {
        revision: Revision(revision),
        members: (0..members).map(|id| (id.into(), ReplicaKind::Data)).collect(),
        voters: (0..voters).map(Into::into).collect(),
    }
}

/// Starts `count` members, of which the first `founders` make up the group.
async fn members(count: u64, founders: u64, retained_bytes: u64) -> Vec<Member> {
    let cluster = ClusterId::random();
    let listeners: Vec<_> = (0..count).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
    let addresses: HashMap<NodeId, String> =
        (0..).zip(&listeners).map(|(id, l)| (id.into(), l.local_addr().unwrap().to_string())).collect();
    let mut members = Vec::new();
    for (node, listener) in (0..).map(NodeId::from).zip(listeners) {
        let address = addresses[&node].clone();
        let dir = tempfile::tempdir().unwrap();
        let identity = Identity {
            node,
            lineage: Lineage::begin(dir.path(), node, RedoLog::volatile()).unwrap(),
            name: "n".parse().unwrap(),
            local_address: address.clone(),
            address,
            cluster: cluster.into(),
        };
        let threads = Threads::new(Native::shared(), vec![tokio::runtime::Handle::current()], 1);
        let transport =
            Transport::start(identity, listener, threads, tokio::sync::watch::channel(Default::default()).1)
                .unwrap();
        transport.directory().record(addresses.clone(), HashMap::new(), Default::default());
        let snapshot_rate = (1 << 20).try_into().unwrap();
        let limits = ReplicationLimits {
            tail_bytes: 0,
            unflushed_bytes: retained_bytes,
            retained_bytes,
            snapshot_rate,
        };
        let id = node.metadata_replica();
        let log = RedoLog::create(&Native::shared(), dir.path(), 0).unwrap();
        let mut member = Member {
            id,
            replicator: Replicator::new(transport, limits),
            log,
            machine: Collector::default(),
            group: None,
            dir,
        };
        member.start((id.get() < founders).then(|| membership(0, founders, founders))).await;
        members.push(member);
    }
    members
}

impl Member {
    async fn start(&mut self, initial_membership: Option<DesiredMembership>) {
        let options = GroupOptions {
            id: self.id,
            kind: ReplicaKind::Data,
            tenant: Tenant::Node,
            log: self.log.clone(),
            durability: Durability::Synced,
            machine: Arc::new(self.machine.clone()),
            initial_membership,
            forced_membership: None,
            preferred: self.id.get() == 0,
        };
        self.group = Some(self.replicator.start(options).await.unwrap());
    }

    /// Stops the member, and takes from it what it had not flushed.
    async fn crash(&mut self) {
        self.group.take().unwrap().stop().await;
        self.log.close();
        self.log = RedoLog::open(&Native::shared(), self.dir.path(), 0).unwrap();
        let durable = self.machine.durable.lock().clone();
        self.machine = Collector {
            current: Arc::new(Mutex::new(durable.clone())),
            durable: Arc::new(Mutex::new(durable)),
            ..Collector::default()
        };
    }

    fn group(&self) -> &Group {
        self.group.as_ref().unwrap()
    }

    fn commands(&self) -> Vec<Bytes> {
        self.machine.current.lock().commands.clone()
    }
}

async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

async fn leader(members: &[Member]) -> usize {
    let leads = |member: &Member| member.group.as_ref().is_some_and(|group| group.holds_lease());
    until("a member leads", async || members.iter().position(leads)).await
}

async fn write(members: &[Member], size: usize) -> Bytes {
    let command = Bytes::from((0..size).map(|_| rand::random::<u8>()).collect::<Vec<_>>());
    let propose = async || {
        let group = members[leader(members).await].group();
        let Role::Leader(term) = *group.role().borrow() else { return None };
        group.propose(term, command.clone()).await.ok()
    };
    until("a command is committed", propose).await;
    command
}

async fn assert_all_have(members: &[Member], acknowledged: &[Bytes]) {
    let agree =
        async || members.iter().all(|member| member.commands() == members[0].commands()).then_some(());
    until("the last command is applied", async || {
        members[0].commands().contains(acknowledged.last()?).then_some(())
    })
    .await;
    until("the machines agree", agree).await;
    let commands = members[0].commands();
    assert!(acknowledged.iter().all(|command| commands.contains(command)));
}

#[tokio::test]
async fn the_log_is_purged_only_up_to_what_the_machine_has_flushed() {
    let mut members = members(1, 1, 20_000).await;
    let mut acknowledged = Vec::new();
    while members[0].group().status().purged.is_none() {
        acknowledged.push(write(&members, 1000).await);
    }
    acknowledged.push(write(&members, 10).await);
    members[0].crash().await;
    members[0].start(None).await;
    assert_all_have(&members, &acknowledged).await;
}

#[tokio::test]
async fn a_member_added_over_a_slow_link_under_steady_writes_needs_one_snapshot() {
    let members = members(2, 1, 0).await;
    let mut acknowledged = Vec::new();
    // Two seconds' worth of the link, which is several rounds of purging.
    while acknowledged.len() < 20 || members[0].group().status().purged.is_none() {
        acknowledged.push(write(&members, if acknowledged.len() < 20 { 100_000 } else { 10 }).await);
    }
    members[0].group().reconcile_membership(&membership(1, 2, 1)).await;
    let caught_up = async || {
        acknowledged.push(write(&members, 100).await);
        members[0].group().followers().first()?.caught_up.then_some(())
    };
    until("the new member has caught up", caught_up).await;
    assert_all_have(&members, &acknowledged).await;
    assert_eq!(members[1].group().status().snapshots_installed, 1);
}

#[tokio::test]
async fn a_new_member_gets_a_snapshot_rather_than_all_of_a_long_log() {
    let members = members(3, 2, 1 << 30).await;
    let mut acknowledged = Vec::new();
    for _ in 0..12 {
        acknowledged.push(write(&members, 100_000).await);
    }
    let group = members[leader(&members).await].group();
    until("the log has lost its start", async || group.status().purged).await;
    assert!(group.status().log_bytes > 1_000_000, "the rest is kept for followers that lag");
    group.reconcile_membership(&membership(1, 3, 2)).await;
    assert_all_have(&members, &acknowledged).await;
    until("it has had a snapshot", async || {
        (members[2].group().status().snapshots_installed == 1).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_leader_whose_log_cannot_be_read_stops_and_does_not_damage_the_member_it_was_catching_up() {
    let mut members = members(3, 3, 1 << 30).await;
    let first = leader(&members).await;
    let behind = (first + 1) % 3;
    let mut acknowledged = vec![write(&members, 10).await];
    members[behind].crash().await;
    for _ in 0..20 {
        acknowledged.push(write(&members, 1000).await);
    }
    members[first].log.close();
    members[behind].start(None).await;
    members[first].group().role().wait_for(|role| matches!(role, Role::Stopped(_))).await.unwrap();
    members[first].crash().await;
    acknowledged.push(write(&members, 10).await);
    members[first].start(None).await;
    assert_all_have(&members, &acknowledged).await;
}

#[tokio::test]
async fn a_lease_ends_with_a_leader_transfer_and_without_a_majority() {
    let mut members = members(3, 3, 1 << 30).await;
    let first = leader(&members).await;
    let next = (first + 1) % 3;
    until("the leadership is transferred", async || {
        members[first].group().transfer_leader(members[next].id, TransferUrgency::Planned).await.then_some(())
    })
    .await;
    assert!(!members[first].group().holds_lease());
    assert_eq!(leader(&members).await, next);

    for other in (0..3).filter(|other| *other != next) {
        members[other].crash().await;
    }
    let cut_off = Instant::now();
    assert_eq!(members[next].group().read_index().await, Err(NotLeader));
    tokio::time::sleep_until((cut_off + timing::LEASE).into()).await;
    assert!(!members[next].group().holds_lease());
}

#[tokio::test]
async fn a_leader_serves_on_until_its_successor_has_applied_what_it_has_stored() {
    let members = members(3, 3, 1 << 30).await;
    let first = leader(&members).await;
    let group = members[first].group();
    let next = &members[(first + 1) % 3];
    next.machine.is_held.store(true, Ordering::Relaxed);
    write(&members, 10).await;
    until("it has stored everything", async || group.successors().contains(&next.id).then_some(())).await;
    assert!(!group.transfer_leader(next.id, TransferUrgency::Planned).await);
    write(&members, 10).await;

    until("it says that it has stalled", async || (!group.successors().contains(&next.id)).then_some(()))
        .await;
    assert_eq!(next.group().stall(), Some(Stall::Apply));
    next.machine.is_held.store(false, Ordering::Relaxed);
    until("the leadership is transferred", async || {
        group.transfer_leader(next.id, TransferUrgency::Planned).await.then_some(())
    })
    .await;
}

/// Waits until coalesced heartbeats alone have kept one leader for longer than a lease.
async fn quiescent_leader(members: &[Member]) -> usize {
    let mut since = Instant::now();
    let is_quiescent = |member: &Member| member.group.as_ref().is_some_and(|group| group.status().quiescent);
    let has_stayed_quiescent = async || {
        let quiescent = members.iter().position(is_quiescent);
        if quiescent.is_none() {
            since = Instant::now();
        }
        quiescent.filter(|_| since.elapsed() > timing::LEASE)
    };
    until("the group is quiescent", has_stayed_quiescent).await
}

#[tokio::test]
async fn a_quiescent_group_keeps_its_leader_and_is_ready_for_a_write_a_membership_change_and_a_leader_transfer()
 {
    let members = members(3, 3, 1 << 30).await;
    let first = quiescent_leader(&members).await;
    let group = members[first].group();
    let next = &members[(first + 1) % 3];
    let term = group.status().term;
    assert!(group.holds_lease());
    assert!(members.iter().all(|member| member.group().leader() == Some(group.id())));
    group.propose(term, "first".into()).await.unwrap();

    quiescent_leader(&members).await;
    let mut smaller = DesiredMembership { voters: [group.id(), next.id].into(), ..membership(1, 3, 3) };
    smaller.members.retain(|id, _| smaller.voters.contains(id));
    group.reconcile_membership(&smaller).await;
    until("the membership is committed", async || group.has_membership(&smaller).then_some(())).await;

    quiescent_leader(&members).await;
    assert!(members.iter().all(|member| member.group().status().term == term));
    until("the leadership is transferred", async || {
        group.transfer_leader(next.id, TransferUrgency::Planned).await.then_some(())
    })
    .await;
    assert_eq!(members[leader(&members).await].id, next.id);
}

#[tokio::test]
async fn a_quiescent_leader_is_succeeded_only_after_its_lease_and_keeps_none_without_a_majority() {
    let mut members = members(3, 3, 1 << 30).await;
    let first = quiescent_leader(&members).await;
    let old = members[first].group.clone().unwrap();
    members[first].crash().await;
    // A stopped member still knows until when its followers' vote leases run.
    until("a member leads", async || {
        let is_succeeded = members.iter().flat_map(|member| &member.group).any(|it| it.holds_lease());
        assert!(!(is_succeeded && old.status().quiescent));
        is_succeeded.then_some(())
    })
    .await;

    members[first].start(None).await;
    let next = quiescent_leader(&members).await;
    for other in (0..3).filter(|other| *other != next) {
        members[other].crash().await;
    }
    tokio::time::sleep(timing::LEASE).await;
    assert!(!members[next].group().holds_lease());
}

#[tokio::test]
async fn a_group_never_goes_back_to_an_older_membership() {
    let members = members(3, 1, 1 << 30).await;
    write(&members, 10).await;
    let grown = membership(2, 3, 3);
    let has_grown = async || {
        members[leader(&members).await].group().reconcile_membership(&grown).await;
        members.iter().all(|member| member.group().has_membership(&grown)).then_some(())
    };
    until("the group has grown", has_grown).await;
    let group = members[leader(&members).await].group();
    group.reconcile_membership(&membership(1, 3, 1)).await;
    assert!(group.has_membership(&grown));
}

/// Member 2 is the witness.
async fn change_to_voters_with_witness(members: &[Member], voters: [u64; 3]) {
    let kind = |id| if id == 2 { ReplicaKind::Witness } else { ReplicaKind::Data };
    let desired = DesiredMembership {
        revision: Revision(1),
        members: voters.map(|id| (id.into(), kind(id))).into(),
        voters: voters.map(Into::into).into(),
    };
    until("the voters have changed", async || {
        let group = members[leader(members).await].group();
        group.reconcile_membership(&desired).await;
        group.has_membership(&desired).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_copy_that_is_no_member_is_filled_before_it_votes_beside_a_witness() {
    let members = members(4, 3, 1 << 30).await;
    let written = write(&members, 10).await;
    change_to_voters_with_witness(&members, [0, 2, 3]).await;
    until("the copy has the write", async || members[3].commands().contains(&written).then_some(())).await;
}

#[tokio::test]
async fn a_leader_beside_a_witness_is_replaced_while_the_other_copy_is_down() {
    let mut members = members(4, 3, 1 << 30).await;
    members[1].crash().await;
    write(&members, 10).await;
    change_to_voters_with_witness(&members, [1, 2, 3]).await;
    write(&members, 10).await;
}

#[tokio::test]
async fn a_group_that_has_stopped_applies_nothing_more() {
    let mut members = members(1, 1, 1 << 30).await;
    write(&members, 10).await;
    let group = members[0].group.take().unwrap();
    let Role::Leader(term) = *group.role().borrow() else { panic!("it leads") };
    // The machine is held up, so that committed commands queue behind it until after the stop has begun.
    let current = members[0].machine.current.clone();
    let (release, released) = std::sync::mpsc::channel::<()>();
    let (hold, held) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        let _stalled = current.lock();
        hold.send(()).unwrap();
        released.recv()
    });
    held.await.unwrap();
    for command in 0..20 {
        let _ =
            tokio::time::timeout(Duration::from_millis(10), group.propose(term, vec![command].into())).await;
    }
    let mut role = group.role();
    tokio::join!(group.stop(), async {
        role.wait_for(|role| matches!(role, Role::Stopped(_))).await.unwrap();
        drop(release);
    });
    members[0].start(None).await;
    write(&members, 10).await;
    let commands = members[0].commands();
    assert_eq!(commands.iter().collect::<std::collections::HashSet<_>>().len(), commands.len());
}
