//! What operators ask of the cluster. Each call can be repeated under its [`RequestId`].

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::iter;
use futures_util::{StreamExt, TryStreamExt};
use tiergrid_api::{
    Backups, ErrorCode, NodeName, PartitionId, Problem, Relocation, RestoreName, SpaceName, SpaceSettings,
};
use tokio::time::{Instant, sleep};

use super::cluster::FAN_OUT;
use super::command::conflict;
use super::control::state_of;
use super::placement::Eligibility;
use super::planning::plan;
use super::rpc::JOIN_TIMEOUT;
use super::{
    Cluster, Command, HostCall, Metadata, Outcome, PathCheck, Replica, ReplicaState, RequestId, Space,
    is_majority,
};
use crate::replication::{ConnectionClass, ReplicaKind, Service};
use crate::{NodeId, SpaceId};

pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(20);

pub(super) fn check_room(metadata: &Metadata, backups: Backups) -> Result<(), Problem> {
    let needed = backups.nodes_needed();
    let nodes = metadata.active_nodes().count();
    if needed <= nodes {
        return Ok(());
    }
    let witness = if backups.witnesses() > 0 { " (one for the witness)" } else { "" };
    Err(Problem::invalid(format!(
        "`backups` of {} needs {needed} nodes{witness}, and the cluster has {nodes}: add nodes, or ask for fewer",
        backups.get()
    )))
}

impl Cluster {
    /// Works a command out from current metadata and commits it, again if the metadata changes in between.
    pub(super) async fn change<F>(
        &self,
        id: RequestId,
        deadline: Instant,
        decide: impl Fn(Arc<Metadata>) -> F,
    ) -> Result<Outcome, Problem>
    where
        F: Future<Output = Result<Command, Problem>>,
    {
        loop {
            let metadata = self.sync(deadline).await?;
            let outcome = match metadata.recall(id) {
                Some(outcome) => outcome,
                None => self.submit(id, decide(metadata).await?, deadline).await?,
            };
            match outcome {
                Outcome::Outdated => sleep(POLL_INTERVAL).await,
                Outcome::Refused(problem) => return Err(problem),
                Outcome::Created | Outcome::Done => return Ok(outcome),
            }
        }
    }

    /// Creates a space or changes its settings, and waits until every partition has a primary. `check` judges
    /// the settings that would be in force.
    pub async fn put_space(
        &self,
        id: RequestId,
        name: &SpaceName,
        asked: &SpaceSettings,
        check: impl Fn(&SpaceSettings) -> Result<(), Problem>,
        deadline: Instant,
    ) -> Result<Outcome, Problem> {
        let decide = async |metadata: Arc<Metadata>| {
            let Some(space) = metadata.spaces.get(name) else {
                check(asked)?;
                return self.new_space(metadata, name, asked, None).await;
            };
            let settings = space.settings.updated_by(asked)?;
            let backups = settings.backups.unwrap_or(space.backups);
            if backups != space.backups {
                check_room(&metadata, backups).map_err(|problem| conflict(problem.detail))?;
            }
            settings.check(backups).map_err(|problem| conflict(problem.detail))?;
            // RocksDB's options are fixed, and an earlier build may have accepted some that this one refuses.
            let mut alterable = settings.clone();
            (alterable.storage.db_options, alterable.storage.column_family_options) = (None, None);
            check(&alterable)?;
            let before = Box::new(space.settings.clone());
            let command = Command::AlterSpace { space: space.id, before, settings: Box::new(settings) };
            if backups <= space.backups {
                return Ok(command);
            }
            let added = self.additions_for(&metadata, space, backups).await;
            self.probe_all(&metadata).await;
            self.within_descriptors(&metadata, space, added, command)
        };
        let outcome = self.change(id, deadline, decide).await?;
        self.await_primaries(name, deadline).await?;
        Ok(outcome)
    }

    /// Where a space would get new replicas if it had so many backups.
    async fn additions_for(
        &self,
        metadata: &Metadata,
        space: &Space,
        backups: Backups,
    ) -> Vec<(NodeId, ReplicaKind)> {
        let altered = Arc::new(Space { backups, unbalanced: Some(metadata.revision), ..space.clone() });
        let mut metadata = metadata.clone();
        metadata.spaces.insert(altered.name.clone(), altered.clone());
        let work = move || {
            let eligibility = |node| {
                if metadata.draining.contains(&node) { Eligibility::Evicts } else { Eligibility::Accepts }
            };
            let place = metadata.spaces.range(..altered.name.clone()).count();
            altered.additions(&plan(&metadata, eligibility, None)[place])
        };
        self.transport().threads().files.run(work).await
    }

    pub(super) async fn new_space(
        &self,
        metadata: Arc<Metadata>,
        name: &SpaceName,
        settings: &SpaceSettings,
        restoring: Option<RestoreName>,
    ) -> Result<Command, Problem> {
        let backups = settings.backups.unwrap_or(Backups::default_for(metadata.active_nodes().count()));
        settings.check(backups)?;
        check_room(&metadata, backups)?;
        let up = self.answering(&metadata).await;
        let storage = &settings.storage;
        let vacant: Vec<_> = storage.paths.iter().flat_map(|paths| paths.0.concat()).collect();
        let usable = storage.main_path.iter().chain(&storage.mapping_dir).cloned().collect();
        self.check_paths(&metadata, up.iter().copied(), PathCheck { usable, vacant }).await?;

        // Nodes that are down are used only if there is no way without them.
        let active: BTreeSet<NodeId> = metadata.active_nodes().map(|node| node.id).collect();
        let ready: BTreeSet<NodeId> = active.intersection(&up).copied().collect();
        let unbalanced = (ready != active).then_some(metadata.revision);
        let chosen = if ready.len() >= backups.nodes_needed() { ready } else { active };
        let new = (settings.partitions.unwrap_or_default().get().into(), backups);
        let planned = metadata.clone();
        let work = move || {
            plan(
                &planned,
                |node| if chosen.contains(&node) { Eligibility::Accepts } else { Eligibility::Keeps },
                Some(new),
            )
        };
        let targets = self.transport().threads().files.run(work).await.pop().unwrap_or_default();
        let space = Arc::new(Space {
            id: SpaceId::random(),
            name: name.clone(),
            settings: settings.clone(),
            backups,
            partitions: targets.iter().map(|target| Arc::new(target.found())).collect(),
            types: Default::default(),
            first_type_revision: Default::default(),
            unbalanced,
            restoring,
        });
        let added = targets.into_iter().flat_map(|target| target.slots);
        self.within_descriptors(&metadata, &space, added, Command::CreateSpace(space.clone()))
    }

    async fn check_paths(
        &self,
        metadata: &Metadata,
        nodes: impl Iterator<Item = NodeId>,
        check: PathCheck,
    ) -> Result<(), Problem> {
        if check.usable.is_empty() && check.vacant.is_empty() {
            return Ok(());
        }
        let call = &HostCall::CheckPaths(check);
        let nodes: Vec<NodeId> = nodes.collect();
        let checks = iter(nodes).map(|node| async move {
            let reply = self
                .transport()
                .call::<Result<(), Problem>>(
                    node,
                    ConnectionClass::Control,
                    Service::Host,
                    call,
                    JOIN_TIMEOUT,
                )
                .await;
            let checked =
                reply.unwrap_or_else(|error| Err(Problem::new(ErrorCode::Unavailable, error.to_string())));
            checked.map_err(|problem| {
                Problem::new(problem.code, format!("node {}: {}", metadata.nodes[&node].name, problem.detail))
            })
        });
        checks.buffered(FAN_OUT).try_collect().await
    }

    pub(super) async fn await_primaries(&self, name: &SpaceName, deadline: Instant) -> Result<(), Problem> {
        loop {
            let metadata = self.metadata();
            let Some(space) = metadata.spaces.get(name) else { return Ok(()) };
            let survey = self.survey_space(space).await;
            let serves = |replica: &Replica| {
                matches!(state_of(&survey, replica), Some(ReplicaState::Running { serving: true, .. }))
            };
            let Some((id, partition)) =
                space.each_partition().find(|(_, partition)| !partition.replicas.iter().any(serves))
            else {
                return Ok(());
            };
            if Instant::now() + POLL_INTERVAL >= deadline {
                let reason =
                    partition.replicas.iter().find_map(|replica| state_of(&survey, replica)?.problem());
                let detail = format!(
                    "space `{name}` exists, but its partition {id} has no primary yet{}: repeat the request to wait longer",
                    reason.map(|reason| format!(" ({reason})")).unwrap_or_default()
                );
                return Err(Problem::new(ErrorCode::OutcomeUnknown, detail));
            }
            sleep(POLL_INTERVAL).await;
        }
    }

    /// Drops a space. Each node deletes its replicas when it learns of that.
    pub async fn drop_space(
        &self,
        id: RequestId,
        name: &SpaceName,
        deadline: Instant,
    ) -> Result<(), Problem> {
        self.submit(id, Command::DropSpace(name.clone()), deadline).await.map(drop)
    }

    /// Starts to move a node's replicas elsewhere, or calls that off.
    pub async fn drain(
        &self,
        id: RequestId,
        node: &NodeName,
        draining: bool,
        deadline: Instant,
    ) -> Result<(), Problem> {
        self.submit(id, Command::Drain { node: node.clone(), draining }, deadline).await.map(drop)
    }

    /// Takes a node that is down or drained out of the cluster for good.
    pub async fn forget(&self, id: RequestId, name: &NodeName, deadline: Instant) -> Result<(), Problem> {
        let decide = async |metadata: Arc<Metadata>| {
            let node = metadata.node(name)?.id;
            let holds = metadata.replicas().filter(|(_, _, replica)| replica.node == node).count();
            let up = self.probe(node).await.is_ok();
            if up && (holds > 0 || !metadata.draining.contains(&node)) {
                return Err(conflict(format!(
                    "node {name} is running and holds {holds} replicas: drain it and wait until it has none, or stop it"
                )));
            }
            // A forgotten node stops, so the metadata group must first be able to do without it.
            let voters = self.group().map(|group| group.committed_voters()).unwrap_or_default();
            let answering = self.answering(&metadata).await;
            let left = voters
                .iter()
                .map(|voter| voter.metadata_node())
                .filter(|voter| *voter != node && answering.contains(voter));
            if !is_majority(left.count(), voters.len()) {
                return Err(conflict(format!(
                    "the metadata group has no majority without node {name}: start the nodes that are down, or wait"
                )));
            }
            Ok(Command::Forget(name.clone()))
        };
        self.change(id, deadline, decide).await.map(drop)
    }

    /// Starts to move one replica.
    pub async fn relocate(
        &self,
        id: RequestId,
        name: &SpaceName,
        partition: PartitionId,
        Relocation { from, to }: &Relocation,
        deadline: Instant,
    ) -> Result<(), Problem> {
        let decide = async |metadata: Arc<Metadata>| {
            let space = metadata.space(name)?;
            let current = space.partition(partition)?;
            let source = metadata.node(from)?.id;
            let target = metadata.node(to)?;
            let refuse = |cause: String| {
                Err(conflict(format!("partition {partition} cannot move from {from} to {to}: {cause}")))
            };
            let Some(old) = current.replicas.iter().find(|replica| replica.node == source) else {
                return refuse(format!("{from} has no replica of it; see GET /v1/spaces/{name}/partitions"));
            };
            if current.replicas.iter().any(|replica| replica.node == target.id) {
                return refuse(format!("{to} already has a replica of it; choose another node"));
            } else if !current.is_settled() {
                return refuse("one of its replicas is moving already; wait until that has ended".into());
            } else if metadata.draining.contains(&target.id) || self.probe(target.id).await.is_err() {
                return refuse(format!("{to} is down or draining; choose a node that is up"));
            }
            let mut next = (**current).clone();
            let new = if space.is_central(old) {
                let handed = next.replica_mut(old.id);
                handed.hand_to(target.id);
                handed
            } else {
                next.replicas.push(old.successor(target.id));
                next.replicas.last_mut().expect("one was just added")
            };
            new.pinned = true;
            let path = vec![space.path_of(&target.data, partition, new)];
            let storage = &space.settings.storage;
            let check = match new.kind {
                ReplicaKind::Data if storage.paths.is_some() && !space.is_central(new) => {
                    PathCheck { vacant: path, usable: Vec::new() }
                }
                ReplicaKind::Data if storage.paths.is_some() => {
                    PathCheck { usable: path, vacant: Vec::new() }
                }
                ReplicaKind::Data => {
                    PathCheck { usable: storage.main_path.iter().cloned().collect(), vacant: Vec::new() }
                }
                ReplicaKind::Witness => PathCheck::default(),
            };
            self.check_paths(&metadata, [target.id].into_iter(), check).await?;
            let partitions = vec![(partition, next)];
            let command = Command::SetPartitions { space: space.id, partitions, unbalances: false };
            self.within_descriptors(&metadata, space, [(target.id, old.kind)], command)
        };
        self.change(id, deadline, decide).await.map(drop)
    }
}
