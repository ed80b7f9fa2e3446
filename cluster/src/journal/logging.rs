//! Writes each event to the node's log, with a level and a headline for its kind.

use tiergrid_api::{ClusterEvent, ClusterEventKind as Kind};
use tracing::{error, info, warn};

/// JSON logs show the target, so it does not follow this module's path.
const LOG_TARGET: &str = "tiergrid_cluster::journal";

/// The detail is a field of its own, where it is quoted, since it may hold a user's path.
pub(super) fn log(event: &ClusterEvent) {
    let node = event.node.as_ref().map(tracing::field::display);
    let space = event.space.as_ref().map(tracing::field::display);
    let partition = event.partition.map(|partition| partition.0);
    let detail = event.detail.as_str();
    match headline(event.kind) {
        (Level::Info, headline) => info!(target: LOG_TARGET, node, space, partition, detail, "{headline}"),
        (Level::Warn, headline) => warn!(target: LOG_TARGET, node, space, partition, detail, "{headline}"),
        (Level::Error, headline) => error!(target: LOG_TARGET, node, space, partition, detail, "{headline}"),
    }
}

enum Level {
    Info,
    Warn,
    Error,
}

fn headline(kind: Kind) -> (Level, &'static str) {
    match kind {
        Kind::NodeStarted => (Level::Info, "node started"),
        Kind::NodeStopping => (Level::Info, "stopping"),
        Kind::NodeJoined => (Level::Info, "node joined"),
        Kind::NodeDraining => (Level::Info, "node drain"),
        Kind::NodeForgotten => (Level::Info, "node forgotten"),
        Kind::PeerLost => (Level::Warn, "peer lost"),
        Kind::PeerBack => (Level::Info, "peer back"),
        Kind::MajorityLost => (Level::Error, "majority lost"),
        Kind::MajorityRegained => (Level::Info, "majority regained"),
        Kind::PrimaryChanged => (Level::Info, "primary changed"),
        Kind::CoordinatorChanged => (Level::Info, "coordinator changed"),
        Kind::MoveStarted => (Level::Info, "move started"),
        Kind::MoveEnded => (Level::Info, "move ended"),
        Kind::MoveAbandoned => (Level::Warn, "move abandoned"),
        Kind::Refill => (Level::Warn, "refill"),
        Kind::PartitionRestarted => (Level::Error, "partition restarted"),
        Kind::SpaceCreated => (Level::Info, "space created"),
        Kind::SpaceDropped => (Level::Info, "space dropped"),
        Kind::VersionRaised => (Level::Info, "cluster version raised"),
        Kind::MemoryShort => (Level::Warn, "refusing for lack of memory"),
        Kind::DiskFull => (Level::Error, "refusing for lack of disk"),
        Kind::SlowFsync => (Level::Warn, "slow fsync"),
        Kind::SlowQuery => (Level::Warn, "slow query"),
        Kind::SlowLink => (Level::Warn, "slow link"),
        Kind::NoPrimary => (Level::Error, "no primary"),
        Kind::NoCoordinator => (Level::Warn, "no coordinator"),
        Kind::ReplicaDown => (Level::Error, "replica not running"),
        Kind::Stalled => (Level::Error, "stalled"),
        Kind::DescriptorsShort => (Level::Warn, "short of file descriptors"),
        Kind::CertificateExpiring => (Level::Warn, "certificate expiry"),
        Kind::CheckpointFailed => (Level::Warn, "checkpoint not delivered"),
        Kind::Restoring => (Level::Info, "restoring"),
        Kind::Resolved => (Level::Info, "resolved"),
        _ => (Level::Info, "event"),
    }
}
