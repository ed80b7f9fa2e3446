//! Founding a cluster, joining one, and staying a member.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use tiergrid_api::codec::Json;
use tiergrid_api::{ErrorCode, NodeName, Problem};
use tokio::time::{Instant, sleep};
use tracing::{error, info, warn};

use super::rpc::{Call, JOIN_TIMEOUT, PROBE_TIMEOUT, Probed, name_taken};
use super::{Cluster, Command, NodeInfo, voters};
use crate::replication::{
    CallError, DesiredMembership, Durability, GroupOptions, PeerRefusal, ReplicaKind, Role, Tenant,
};
use crate::version::ClusterVersion;
use crate::{ClusterId, NodeId, ProcessId, files, layout};

const RETRY_DELAY: Duration = Duration::from_millis(50);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

/// Why a node cannot be, or can no longer be, a member.
#[derive(Debug, thiserror::Error)]
pub enum StartError {
    /// The cluster will not have it.
    #[error("{0}")]
    Refused(String),
    /// Its data directory is a copy, or an earlier state, of the one that the cluster knows.
    #[error("{0}")]
    Stale(String),
    /// Its redo log has turned out to be damaged.
    #[error("{0}")]
    Damaged(String),
    /// Its own files failed it.
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl From<PeerRefusal> for StartError {
    fn from(PeerRefusal { reason, is_stale }: PeerRefusal) -> Self {
        if is_stale { Self::Stale(reason) } else { Self::Refused(reason) }
    }
}

/// `node.json`: whose data directory this is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeFile {
    /// The node's incarnation.
    pub id: NodeId,
    /// Its name.
    pub name: NodeName,
    /// Its cluster, once it has one.
    pub cluster: Option<ClusterId>,
    /// If it founded the cluster: the nodes that it did so with.
    founded_with: Vec<NodeInfo>,
    /// If it joined: where it found the cluster.
    pub(super) joined_at: Option<String>,
    /// If it founded the cluster: the version that all those nodes allowed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    founded_at: Option<ClusterVersion>,
    /// The label under which the directory was last [forked](super::Fork).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) fork: Option<String>,
}

impl NodeFile {
    /// A new node's file.
    pub fn new(name: NodeName) -> Self {
        Self {
            id: NodeId::random(),
            name,
            cluster: None,
            founded_with: Vec::new(),
            joined_at: None,
            founded_at: None,
            fork: None,
        }
    }

    /// The file of a new node that is to join this cluster through the peer at `address`, whatever `--join` says.
    pub(super) fn joining(name: NodeName, cluster: ClusterId, address: String) -> Self {
        Self { cluster: Some(cluster), joined_at: Some(address), ..Self::new(name) }
    }

    /// Where a data directory has the file.
    pub fn path(data: &Path) -> PathBuf {
        data.join(layout::NODE)
    }
}

impl Cluster {
    async fn probe_addresses(&self, timeout: Duration) -> Vec<(&String, Result<Probed, CallError>)> {
        let probe = async |address| {
            let reply = self.transport().call_address(address, &Json(Call::Probe), timeout).await;
            reply.map(|Json(probed)| probed)
        };
        self.config
            .join
            .iter()
            .zip(join_all(self.config.join.iter().map(|address| probe(address))).await)
            .collect()
    }

    /// Settles which cluster this node belongs to, and makes sure that it does not refuse the node. A fresh
    /// node waits here until a node of its list belongs to a cluster, or all of them answer.
    pub async fn bootstrap(&self, mut file: NodeFile) -> Result<NodeFile, StartError> {
        if file.cluster.is_some() {
            self.check_welcome().await?;
            return Ok(file);
        }
        self.discover(&mut file).await?;
        let path = NodeFile::path(&self.me().data);
        let saved = file.clone();
        self.transport().threads().files.run(move || files::save(&path, &saved)).await?;
        self.transport()
            .identity()
            .cluster
            .get_or_init(|| file.cluster.expect("discovery has found a cluster"));
        Ok(file)
    }

    async fn discover(&self, file: &mut NodeFile) -> Result<(), StartError> {
        let mut reminder = Instant::now() + CHECK_INTERVAL;
        let mut timeout = PROBE_TIMEOUT;
        loop {
            // The first round does not wait long for a node that hangs. The later ones allow for a slow link.
            let probes = self.probe_addresses(std::mem::replace(&mut timeout, JOIN_TIMEOUT)).await;
            let answers: Vec<_> =
                probes.iter().filter_map(|(address, reply)| Some((*address, reply.as_ref().ok()?))).collect();
            let namesake =
                |(_, other): &&(_, &Probed)| other.node.name == file.name && other.node.id != file.id;
            if let Some((_, other)) = answers.iter().find(namesake) {
                return Err(StartError::Refused(name_taken(&file.name, &other.node).detail));
            }
            let mut members = answers.iter().filter(|(_, other)| other.cluster.is_some());
            if let Some((address, member)) = members.next() {
                if let Some((_, other)) = members.find(|(_, other)| other.cluster != member.cluster) {
                    return Err(StartError::Refused(format!(
                        "--join lists nodes {} and {}, which belong to different clusters: list the nodes of one",
                        member.node.name, other.node.name
                    )));
                }
                (file.cluster, file.joined_at) = (member.cluster, Some((*address).clone()));
                return Ok(());
            }
            let mut nodes: Vec<NodeInfo> =
                answers.iter().map(|(_, other)| other.node.clone()).chain([self.me().clone()]).collect();
            nodes.sort_by(|a, b| a.name.cmp(&b.name));
            nodes.dedup_by_key(|node| node.id);
            let sees = (answers.len() == probes.len())
                .then(|| nodes.iter().map(|node| node.id).collect::<BTreeSet<_>>());
            self.sees.lock().clone_from(&sees);
            // Only if all of them see the same nodes can none be about to found or join another cluster.
            let agreed = sees.is_some()
                && answers.iter().all(|(_, other)| other.node.id == file.id || other.sees == sees);
            if agreed && nodes[0].id == file.id {
                info!(nodes = nodes.len(), "founding a cluster");
                (file.cluster, file.founded_with) = (Some(ClusterId::random()), nodes);
                file.founded_at =
                    answers.iter().map(|(_, other)| other.allows()).chain([self.config.version_max]).min();
                return Ok(());
            }
            if Instant::now() >= reminder {
                let silent: Vec<_> =
                    probes.iter().filter_map(|(_, reply)| Some(reply.as_ref().err()?.to_string())).collect();
                info!(
                    ?silent,
                    "waiting until a node of --join has a cluster, or all answer and list each other"
                );
                reminder += REMINDER_INTERVAL;
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Which process of this very node answers at an address, if one does. The first build does not say.
    pub(super) async fn process_at(&self, address: &str) -> Option<Option<ProcessId>> {
        let reply = self.transport().call_anonymously(address, &Json(Call::Probe), JOIN_TIMEOUT).await;
        let Json(Probed { node, cluster, about, .. }) = reply.ok()?;
        let is_this_node =
            node.id == self.me().id && cluster.as_ref() == self.transport().identity().cluster.get();
        is_this_node.then(|| about.map(|about| about.process))
    }

    /// Fails if another process of this node answers where the cluster knows it. No peer is needed to tell that, and
    /// none must hear from this one first.
    pub async fn check_not_duplicate(&self) -> Result<(), StartError> {
        let metadata = self.metadata();
        let me = self.me();
        let known = metadata.nodes.get(&me.id).filter(|_| metadata.nodes.len() > 1);
        let Some(NodeInfo { peer, .. }) = known else { return Ok(()) };
        match self.process_at(peer).await {
            Some(process) if process != Some(self.process) => {
                Err(StartError::Refused(PeerRefusal::stale(&me.name, &format!("is in use at {peer}")).reason))
            }
            _ => Ok(()),
        }
    }

    /// Fails if a member says that this node was retired or is stale, or if `--join` leads to another cluster and none of
    /// this one's other members answers. It also tells those it reaches where this node is now.
    async fn check_welcome(&self) -> Result<(), StartError> {
        let metadata = self.metadata();
        let me = self.me();
        if metadata.retired.contains_key(&me.id) {
            return Err(StartError::Refused(format!(
                "node {} was forgotten by its cluster: start with an empty data directory to join again",
                me.name
            )));
        }
        let others = metadata.nodes.keys().filter(|node| **node != me.id).take(8);
        let (members, listed) =
            tokio::join!(join_all(others.map(|node| self.probe(*node))), self.probe_addresses(PROBE_TIMEOUT));
        let refusal = |reply: &Result<Probed, CallError>| match reply {
            Err(CallError::Refused(reason)) => Some(reason.clone()),
            _ => None,
        };
        let was_ours = |address: &String| metadata.nodes.values().any(|node| node.peer == *address);
        let foreign =
            listed.iter().filter(|(address, _)| !was_ours(address)).find_map(|(_, reply)| refusal(reply));
        let in_company = members.iter().any(Result::is_ok);
        match (members.iter().find_map(refusal), foreign) {
            (Some(refusal), _) => Err(self.give_up(refusal).await),
            (None, Some(refusal)) if !in_company => Err(self.give_up(refusal).await),
            _ => {
                listed
                    .iter()
                    .filter_map(|(_, reply)| refusal(reply))
                    .for_each(|refusal| warn!(reason = refusal.reason, "peer refused"));
                Ok(())
            }
        }
    }

    async fn give_up(&self, refusal: PeerRefusal) -> StartError {
        let transport = self.transport().clone();
        let note = move || transport.identity().lineage.note_refused();
        if refusal.is_stale
            && let Err(error) = self.transport().threads().files.run(note).await
        {
            warn!(%error, "the refusal of this node is not recorded");
        }
        refusal.into()
    }

    pub(super) async fn save_sightings(&self) {
        let transport = self.transport().clone();
        let save = move || transport.identity().lineage.save(|node| transport.directory().is_retired(node));
        // It is tried again shortly, and a disk that fails is reported by all else that is written to it.
        let _ = self.transport().threads().files.run(save).await;
    }

    async fn keep_sightings(&self) -> std::convert::Infallible {
        loop {
            sleep(CHECK_INTERVAL).await;
            self.save_sightings().await;
        }
    }

    /// Takes part in the metadata group, and coordinates when elected. It ends only if that becomes impossible.
    pub async fn run(self: Arc<Self>, file: NodeFile) -> StartError {
        tokio::select! {
            error = self.keep_group_running(&file) => error,
            error = self.keep_membership(&file) => error,
            never = self.coordinate() => match never {},
            never = self.keep_sightings() => match never {},
            never = self.watch_peers() => match never {},
            never = self.keep_looking() => match never {},
            never = self.watch_unserved() => match never {},
            never = self.record_changes() => match never {},
        }
    }

    async fn keep_group_running(&self, file: &NodeFile) -> StartError {
        let id = file.id.metadata_replica();
        let alone = DesiredMembership {
            members: [(id, ReplicaKind::Data)].into(),
            voters: [id].into(),
            ..DesiredMembership::default()
        };
        let mut sole_survivor = None;
        let mut last_cause = String::new();
        loop {
            let first =
                self.metadata().nodes.values().min_by_key(|node| node.name.clone()).map(|node| node.id);
            let options = GroupOptions {
                id,
                kind: ReplicaKind::Data,
                tenant: Tenant::Node,
                log: self.log.clone(),
                durability: Durability::Synced,
                machine: Arc::new(self.machine.clone()),
                initial_membership: (!file.founded_with.is_empty()).then(|| alone.clone()),
                forced_membership: sole_survivor.take(),
                preferred: first == Some(file.id),
            };
            let cause = match self.replicator.start(options).await {
                Err(error)
                    if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::Unsupported) =>
                {
                    return error.into();
                }
                Err(error) => error.to_string(),
                Ok(group) => {
                    *self.group.write() = Some(group.clone());
                    let mut role = group.role();
                    let stopped = async {
                        role.wait_for(|role| matches!(role, Role::Stopped(_))).await.map(|role| role.clone())
                    };
                    let stopped = tokio::select! {
                        stopped = stopped => Some(stopped),
                        () = self.taking_over.notified() => None,
                    };
                    group.stop().await;
                    let Some(stopped) = stopped else {
                        sole_survivor =
                            Some(DesiredMembership { revision: self.metadata().revision, ..alone.clone() });
                        continue;
                    };
                    if group.is_log_damaged() {
                        return StartError::Damaged(format!("{stopped:?}"));
                    }
                    format!("{stopped:?}")
                }
            };
            if *self.stopping.borrow() {
                return std::future::pending().await;
            }
            if cause != last_cause {
                error!(
                    cause,
                    "this node's member of the metadata group has stopped, and will be started again"
                );
                last_cause = cause;
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// Keeps the metadata's record of this node true, and notices when the cluster has retired it.
    async fn keep_membership(&self, file: &NodeFile) -> StartError {
        let mut reminder = Instant::now() + REMINDER_INTERVAL;
        loop {
            let metadata = self.metadata();
            let retired = metadata.retired.contains_key(&file.id);
            if metadata.nodes.get(&file.id) != Some(self.me()) && !retired {
                match self.ask_to_join(file).await {
                    Err(problem) if problem.code == ErrorCode::Conflict => {
                        return StartError::Refused(problem.detail);
                    }
                    Err(problem) if Instant::now() >= reminder => {
                        warn!(%problem, "this node is not yet admitted to the cluster");
                        reminder += REMINDER_INTERVAL;
                    }
                    _ => {}
                }
                sleep(RETRY_DELAY).await;
                continue;
            }
            sleep(CHECK_INTERVAL).await;
            if (retired || self.coordinator().is_none())
                && let Err(error) = self.check_welcome().await
            {
                return error;
            }
        }
    }

    async fn ask_to_join(&self, file: &NodeFile) -> Result<(), Problem> {
        let metadata = self.metadata();
        if metadata.nodes.is_empty() && !file.founded_with.is_empty() {
            let deadline = Instant::now() + JOIN_TIMEOUT;
            if let Some(to) = file.founded_at.filter(|version| *version > metadata.version) {
                self.propose(None, Command::RaiseVersion { to, members: BTreeSet::new() }, deadline).await?;
            }
            return self.propose(None, Command::Join(file.founded_with.clone()), deadline).await.map(drop);
        }
        let call = Call::Join(file.cluster.expect("the node has entered a cluster"), self.me().clone());
        let mut outcome = Err(Problem::new(ErrorCode::Unavailable, "no member answers"));
        if metadata.nodes.contains_key(&file.id) {
            self.check_welcome()
                .await
                .map_err(|error| Problem::new(ErrorCode::Conflict, error.to_string()))?;
            return self.call(file.id, &call, JOIN_TIMEOUT).await.unwrap_or(outcome);
        }
        for address in file.joined_at.iter().chain(&self.config.join) {
            match self
                .transport()
                .call_address::<Json<Result<(), Problem>>>(address, &Json(&call), JOIN_TIMEOUT)
                .await
            {
                Ok(Json(Err(problem))) if problem.code != ErrorCode::Conflict => outcome = Err(problem),
                Ok(Json(decided)) => return decided,
                Err(CallError::Refused(refusal)) => {
                    outcome = Err(Problem::new(ErrorCode::Conflict, refusal.reason))
                }
                Err(_) => {}
            }
        }
        outcome
    }

    /// Whether this node is a member, and the metadata group has enough voters to outlive the loss of one.
    pub fn is_established(&self) -> bool {
        let metadata = self.metadata();
        let enough = voters::wanted(&metadata).min(3);
        metadata.nodes.contains_key(&self.me().id)
            && self.group().is_some_and(|group| group.committed_voters().len() >= enough)
    }
}
