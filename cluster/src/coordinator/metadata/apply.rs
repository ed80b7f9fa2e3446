//! Applies commands to the metadata.
//!
//! Applying is deterministic and simple. Decisions such as placement are made by the proposer, and the
//! command's outcome is [`Outcome::Outdated`] if the metadata that it was based on has changed.

use std::sync::Arc;

use tiergrid_api::limits::IDEMPOTENCY_WINDOW;
use tiergrid_api::{Backups, Declaration, ErrorCode, PartitionId, Problem};

use super::command::{Command, CompletedRequest, Outcome, Proposal, RequestId};
use super::partition::Partition;
use super::space::{Space, TypeRecord};
use super::{Metadata, NodeInfo};
use crate::coordinator::conflict;
use crate::{NodeId, Revision, SpaceId};

const COMPLETED_REQUESTS_MAX: usize = 4096;
/// A recovery advances revisions by this much: more than the lost nodes can have used.
const LOST_REVISIONS_MAX: u64 = 1_000_000;

impl Metadata {
    /// The outcome of an earlier request with this key.
    pub fn outcome_of(&self, id: RequestId) -> Option<Outcome> {
        let earlier = self.requests.iter().find(|earlier| earlier.id.key == id.key)?;
        Some(if earlier.id == id {
            earlier.outcome.clone()
        } else {
            Outcome::Refused(conflict(
                "this Idempotency-Key was used for another request: use a new key for each".into(),
            ))
        })
    }

    pub(crate) fn apply(&mut self, Proposal { id, unix_seconds, command }: Proposal) -> Outcome {
        self.revision = self.revision.next();
        if let Some(outcome) = id.and_then(|id| self.outcome_of(id)) {
            return outcome;
        }
        let outcome = self.execute(command).unwrap_or_else(Outcome::Refused);
        if let Some(id) = id.filter(|_| outcome != Outcome::Outdated) {
            // The proposers' wall clocks may be wrong, so the newest 64 requests are kept whatever their age.
            let old = |first: &CompletedRequest| {
                first.unix_seconds + 2 * IDEMPOTENCY_WINDOW.as_secs() < unix_seconds
            };
            while self.requests.len() >= COMPLETED_REQUESTS_MAX
                || self.requests.len() > 64 && self.requests.front().is_some_and(old)
            {
                self.requests.pop_front();
            }
            self.requests.push_back(CompletedRequest { id, unix_seconds, outcome: outcome.clone() });
        }
        outcome
    }

    fn execute(&mut self, command: Command) -> Result<Outcome, Problem> {
        let now = self.revision;
        match command {
            Command::Join(nodes) => nodes.into_iter().for_each(|node| self.join(node)),
            Command::Drain { node, draining } => self.drain(self.node(&node)?.id, draining)?,
            Command::Forget(node) => self.retire(self.node(&node)?.id),
            Command::Recover(nodes) => self.recover(nodes),
            Command::RaiseVersion { members, .. } if !self.nodes.keys().eq(&members) => {
                return Ok(Outcome::Outdated);
            }
            Command::RaiseVersion { to, .. } => self.version = self.version.max(to),
            Command::CreateSpace(space) => return self.create(space),
            Command::IfRoom { replicas_max, command } => {
                let has_room = replicas_max.iter().all(|(node, max)| self.replicas_on(*node) <= *max)
                    && command.nodes_needed() <= self.active_nodes().count();
                return if has_room { self.execute(*command) } else { Ok(Outcome::Outdated) };
            }
            Command::FinishRestore(space) => {
                return Ok(self.edit(space, |space| {
                    space.restoring = None;
                    Outcome::Done
                }));
            }
            Command::AbandonRestore(id) => {
                self.spaces.retain(|_, space| space.id != id || space.restoring.is_none())
            }
            Command::DropSpace(name) => {
                self.space(&name)?;
                self.spaces.remove(&name);
            }
            Command::AlterSpace { space, before, settings } => {
                return Ok(self.edit(space, |space| {
                    if space.settings != *before {
                        return Outcome::Outdated;
                    }
                    if let Some(backups) = settings.backups.filter(|backups| *backups != space.backups) {
                        space.backups = backups;
                        space.unbalanced = Some(now);
                    }
                    space.settings = *settings;
                    Outcome::Done
                }));
            }
            Command::SetPartitions { space, partitions, unbalances } => {
                return Ok(self.edit(space, |space| {
                    space.unbalanced = if unbalances { Some(now) } else { space.unbalanced };
                    set_partitions(space, partitions)
                }));
            }
            Command::Balanced { space, since } => {
                return Ok(self.edit(space, |space| {
                    space
                        .unbalanced
                        .take_if(|began| *began == since)
                        .map_or(Outcome::Outdated, |_| Outcome::Done)
                }));
            }
            Command::Declare { space, name, declaration, if_revision } => {
                return Ok(self.edit(space, |space| {
                    let revision = space.types.get(&name).map(|record| record.revision).unwrap_or_default();
                    if if_revision.is_some_and(|expected| expected != revision) {
                        let detail = format!("type `{name}` has revision {}: read it again", revision.0);
                        return Outcome::Refused(Problem::new(ErrorCode::PreconditionFailed, detail));
                    }
                    let new = || {
                        Arc::new(TypeRecord { revision: space.first_type_revision, ..TypeRecord::default() })
                    };
                    Arc::make_mut(space.types.entry(name).or_insert_with(new)).declare(declaration)
                }));
            }
            Command::Resolve { space, name, revision, accept } => {
                return Ok(self.edit(space, |space| {
                    let record = space.types.get_mut(&name).filter(|record| record.revision == revision);
                    record.map_or(Outcome::Outdated, |record| Arc::make_mut(record).resolve(accept))
                }));
            }
        }
        Ok(Outcome::Done)
    }

    fn edit(&mut self, id: SpaceId, edit: impl FnOnce(&mut Space) -> Outcome) -> Outcome {
        let space = self.spaces.values_mut().find(|space| space.id == id);
        space.map_or(Outcome::Outdated, |space| edit(Arc::make_mut(space)))
    }

    fn join(&mut self, node: NodeInfo) {
        if self.retired.contains_key(&node.id) {
            return;
        }
        if let Some(same_name) = self.node(&node.name).ok().map(|known| known.id).filter(|id| *id != node.id)
        {
            if self.draining.contains(&same_name) {
                self.draining.insert(node.id);
            }
            self.retire(same_name);
        }
        let zone = node.zone.clone();
        if self.nodes.insert(node.id, node).is_none_or(|before| before.zone != zone) {
            self.nodes_changed();
        }
    }

    fn retire(&mut self, id: NodeId) {
        if let Some(node) = self.nodes.remove(&id) {
            self.draining.remove(&id);
            self.retired.insert(id, node.name);
        }
    }

    /// Retires lost nodes and skips revisions. A partition's log may hold a declaration or a membership whose
    /// revision only those nodes knew, and would ignore a different one with the same number.
    fn recover(&mut self, lost: Vec<NodeId>) {
        lost.into_iter().for_each(|node| self.retire(node));
        for space in self.spaces.values_mut().map(Arc::make_mut) {
            space.first_type_revision.0 += LOST_REVISIONS_MAX;
            space
                .types
                .values_mut()
                .for_each(|record| Arc::make_mut(record).revision.0 += LOST_REVISIONS_MAX);
            space
                .partitions
                .iter_mut()
                .for_each(|partition| Arc::make_mut(partition).revision.0 += LOST_REVISIONS_MAX);
        }
    }

    fn drain(&mut self, id: NodeId, draining: bool) -> Result<(), Problem> {
        if !draining {
            if self.draining.remove(&id) {
                self.nodes_changed();
            }
            return Ok(());
        }
        let left = self.active_nodes().filter(|node| node.id != id).count();
        if left == 0 {
            return Err(conflict("no other node could take over: add a node first".into()));
        }
        if let Some(space) = self.spaces.values().find(|space| space.backups.nodes_needed() > left) {
            return Err(conflict(format!(
                "space `{}` needs {} nodes, and {left} would be left: add a node, or lower the space's `backups`",
                space.name,
                space.backups.nodes_needed()
            )));
        }
        if self.draining.insert(id) {
            self.nodes_changed();
        }
        Ok(())
    }

    /// Requests rebalancing of every space, raises default backups, and unpins all replicas.
    fn nodes_changed(&mut self) {
        let now = self.revision;
        let default = Backups::default_for(self.active_nodes().count());
        for space in self.spaces.values_mut().map(Arc::make_mut) {
            space.unbalanced = Some(now);
            if space.settings.backups.is_none() && space.settings.check(default).is_ok() {
                space.backups = space.backups.max(default);
            }
            for partition in
                space.partitions.iter_mut().filter(|partition| partition.replicas.iter().any(|r| r.pinned))
            {
                let partition = Arc::make_mut(partition);
                partition.revision = partition.revision.next();
                partition.replicas.iter_mut().for_each(|replica| replica.pinned = false);
            }
        }
    }

    fn create(&mut self, space: Arc<Space>) -> Result<Outcome, Problem> {
        let default = Backups::default_for(self.active_nodes().count());
        let placed = space.partitions.iter().flat_map(|partition| &partition.replicas);
        let outdated = self.spaces.contains_key(&space.name)
            || space.settings.backups.is_none() && space.backups != default
            || placed.into_iter().any(|replica| !self.nodes.contains_key(&replica.node));
        if outdated {
            return Ok(Outcome::Outdated);
        }
        let stated = |space: &Space| {
            space.settings.storage.paths.clone().map(|paths| paths.0.concat()).unwrap_or_default()
        };
        let new = stated(&space);
        for other in self.spaces.values() {
            let overlaps = |path: &&std::path::PathBuf| {
                new.iter().any(|new| new.starts_with(path) || path.starts_with(new))
            };
            if let Some(path) = stated(other).iter().find(overlaps) {
                return Err(conflict(format!(
                    "{path:?} holds a replica of space `{}`: name other directories",
                    other.name
                )));
            }
        }
        self.spaces.insert(space.name.clone(), space);
        Ok(Outcome::Created)
    }
}

fn set_partitions(space: &mut Space, partitions: Vec<(PartitionId, Partition)>) -> Outcome {
    let mut outcome = Outcome::Done;
    for (id, new) in partitions {
        match space.partitions.get_mut(id.index()).filter(|old| old.revision == new.revision) {
            Some(old) => *old = Arc::new(Partition { revision: new.revision.next(), ..new }),
            None => outcome = Outcome::Outdated,
        }
    }
    outcome
}

impl TypeRecord {
    fn declare(&mut self, declaration: Declaration) -> Outcome {
        if let Some(pending) = &self.pending {
            return if *pending == declaration { Outcome::Done } else { Outcome::Outdated };
        }
        if (&declaration.id, &declaration.routing) != (&self.declaration.id, &self.declaration.routing) {
            self.pending = Some(declaration);
        } else if declaration != self.declaration || self.revision == Revision::default() {
            self.revision = self.revision.next();
            self.declaration = declaration;
        }
        Outcome::Done
    }

    fn resolve(&mut self, accept: bool) -> Outcome {
        let Some(pending) = self.pending.take() else { return Outcome::Outdated };
        self.revision = self.revision.next();
        if accept {
            self.layout = self.revision;
            self.declaration = pending;
        }
        Outcome::Done
    }
}

#[cfg(test)]
mod tests {
    use tiergrid_api::SpaceSettings;

    use super::*;

    #[test]
    fn backups_are_not_raised_if_a_drain_has_taken_their_node_meanwhile() {
        let node = |id: u64| NodeInfo {
            id: id.into(),
            name: format!("n{id}").parse().unwrap(),
            url: "".into(),
            peer: "".into(),
            zone: None,
            data: "".into(),
        };
        let space = Arc::new(Space {
            id: SpaceId::random(),
            name: "s".parse().unwrap(),
            settings: SpaceSettings::default(),
            backups: Backups::default_for(4),
            partitions: Vec::new(),
            types: Default::default(),
            first_type_revision: Revision::default(),
            unbalanced: None,
            restoring: None,
        });
        let settings = serde_json::from_str(r#"{"backups": 3}"#).unwrap();
        let raise = Box::new(Command::AlterSpace { space: space.id, before: Box::default(), settings });
        let raise = || Command::IfRoom { replicas_max: Default::default(), command: raise.clone() };
        let drain = |draining| Command::Drain { node: node(1).name, draining };
        let mut metadata = Metadata::default();
        for command in
            [Command::Join((1..=4).map(node).collect()), Command::CreateSpace(space.clone()), drain(true)]
        {
            metadata.execute(command).unwrap();
        }
        assert_eq!(metadata.execute(raise()).unwrap(), Outcome::Outdated);
        metadata.execute(drain(false)).unwrap();
        assert_eq!(metadata.execute(raise()).unwrap(), Outcome::Done);
    }
}
