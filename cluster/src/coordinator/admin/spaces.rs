//! Creates, alters and drops spaces.

use std::collections::BTreeSet;
use std::sync::Arc;

use tiergrid_api::{Backups, ErrorCode, Problem, RestoreName, SpaceName, SpaceSettings};
use tokio::time::{Instant, sleep};

use super::POLL_INTERVAL;
use crate::coordinator::metadata::{Command, Metadata, Outcome, RequestId, Space};
use crate::coordinator::placement::{Eligibility, plan};
use crate::coordinator::rpc::PathCheck;
use crate::coordinator::{Cluster, conflict};
use crate::replication::ReplicaKind;
use crate::{NodeId, SpaceId};

/// Checks that the cluster has enough nodes for this many backups.
pub(super) fn check_node_count(metadata: &Metadata, backups: Backups) -> Result<(), Problem> {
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
    /// Creates a space or changes its settings, and waits until every partition has a leader. `check`
    /// validates the resulting settings.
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
                check_node_count(&metadata, backups).map_err(|problem| conflict(problem.detail))?;
            }
            settings.check(backups).map_err(|problem| conflict(problem.detail))?;
            // RocksDB's options are fixed, and an earlier build may have accepted some that this one refuses.
            let mut alterable = settings.clone();
            alterable.storage.db_options = None;
            alterable.storage.column_family_options = None;
            check(&alterable)?;
            let before = Box::new(space.settings.clone());
            let command = Command::AlterSpace { space: space.id, before, settings: Box::new(settings) };
            if backups <= space.backups {
                return Ok(command);
            }
            let added = self.additions_for(&metadata, space, backups).await;
            self.probe_all(&metadata).await;
            self.descriptor_shares.check_room(&metadata, space, added, command)
        };
        let outcome = self.change(id, deadline, decide).await?;
        self.await_leaders(name, deadline).await?;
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

    /// Places a new space, and returns the command that creates it.
    pub(super) async fn new_space(
        &self,
        metadata: Arc<Metadata>,
        name: &SpaceName,
        settings: &SpaceSettings,
        restoring: Option<RestoreName>,
    ) -> Result<Command, Problem> {
        let backups = settings.backups.unwrap_or(Backups::default_for(metadata.active_nodes().count()));
        settings.check(backups)?;
        check_node_count(&metadata, backups)?;
        let up = self.live_nodes(&metadata).await;
        let storage = &settings.storage;
        let vacant: Vec<_> = storage.paths.iter().flat_map(|paths| paths.0.concat()).collect();
        let usable = storage.main_path.iter().chain(&storage.mapping_dir).cloned().collect();
        self.check_paths(&metadata, up.iter().copied(), PathCheck { usable, vacant }).await?;

        // Nodes that are down are used only if too few are up.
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
            partitions: targets.iter().map(|target| Arc::new(target.new_partition())).collect(),
            types: Default::default(),
            first_type_revision: Default::default(),
            unbalanced,
            restoring,
        });
        let added = targets.into_iter().flat_map(|target| target.slots);
        self.descriptor_shares.check_room(&metadata, &space, added, Command::CreateSpace(space.clone()))
    }

    pub(super) async fn await_leaders(&self, name: &SpaceName, deadline: Instant) -> Result<(), Problem> {
        loop {
            let metadata = self.metadata();
            let Some(space) = metadata.spaces.get(name) else { return Ok(()) };
            let survey = self.survey_space(space).await;
            let Some((id, partition)) =
                space.each_partition().find(|(_, partition)| !survey.is_served(partition))
            else {
                return Ok(());
            };
            if Instant::now() + POLL_INTERVAL >= deadline {
                let reason =
                    partition.replicas.iter().find_map(|replica| survey.state_of(replica)?.problem());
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
}
