//! The faults by name, and the record of one that was injected.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde::Serialize;

use super::as_seconds;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Fault {
    /// `kill -9`.
    Crash,
    CrashAll,
    /// Every node but the target is killed, for longer than an outage may go unreported.
    LostMajority,
    /// SIGTERM.
    Restart,
    Pause,
    LongPause,
    /// `kill -9`, and what was not synced is lost.
    PowerLoss,
    PowerLossAll,
    ClockAhead,
    ClockBehind,
    /// The target is on the smaller side of a cut.
    Minority,
    /// The target is on the larger side.
    Majority,
    /// No side has a majority.
    Split,
    /// The target can call the others, but they cannot call it.
    OneWay,
    /// Two sides reach each other only through the target.
    Bridge,
    Delay,
    Loss,
    /// The target is wiped, and has to be refilled over a slow link.
    NarrowLink,
    FullDisk,
    FullDiskAll,
    Wipe,
    DamageLog,
    DamageData,
    FailLogReads,
    /// More is written than the memory limit holds.
    Flood,
    /// The file server gets `kill -9`.
    ServerCrash,
    /// The file server is frozen, for longer than an outage may go unreported.
    ServerHang,
    /// The target is frozen, and loses its locks and one of its directories.
    PausedOwner,
    /// The target is cut off from its peers, and loses its locks and one of its directories.
    RevokedLocks,
    /// Like `RevokedLocks`, but the target gets only reads, so that no failed write tells it of the loss.
    RevokedWhileRead,
    /// The target restarts with the new build, and holds the cluster version back.
    Upgrade,
    /// The target restarts with the old build.
    Downgrade,
    /// The target restarts, and lets the cluster version rise.
    LiftHold,
    /// The old build is started on the target after the version has risen.
    LateDowngrade,
}

impl Fault {
    pub fn targets_all_nodes(self) -> bool {
        matches!(
            self,
            Self::CrashAll
                | Self::PowerLossAll
                | Self::FullDiskAll
                | Self::Split
                | Self::Flood
                | Self::ServerCrash
                | Self::ServerHang
        )
    }

    /// Whether it revokes the target's locks and moves one of its replicas. No admin task may run meanwhile.
    pub fn revokes_locks(self) -> bool {
        matches!(self, Self::PausedOwner | Self::RevokedLocks | Self::RevokedWhileRead)
    }

    /// Whether it must stop writes for so long that the cluster has to report an outage.
    pub fn is_long_outage(self) -> bool {
        matches!(self, Self::LostMajority | Self::ServerHang)
    }

    /// The range that its duration is drawn from. Most faults outlast an election.
    pub fn duration_millis(self) -> RangeInclusive<u64> {
        match self {
            Self::LongPause => 60_000..=60_000,
            Self::LostMajority | Self::ServerHang => 14_000..=15_000,
            Self::PausedOwner | Self::RevokedLocks | Self::RevokedWhileRead => 5000..=5500,
            Self::Upgrade | Self::Downgrade | Self::LiftHold | Self::LateDowngrade => 0..=500,
            Self::Restart | Self::CrashAll | Self::PowerLossAll | Self::DamageLog | Self::DamageData => {
                200..=1000
            }
            Self::FullDisk | Self::FullDiskAll | Self::ClockAhead | Self::ClockBehind => 5000..=7000,
            _ => 4000..=5500,
        }
    }
}

/// A fault that was injected and undone.
#[derive(Clone, Debug, Serialize)]
pub struct FaultRecord {
    pub fault: Fault,
    /// The node's name.
    pub target: String,
    /// How many partitions the target was primary of.
    pub primaries: usize,
    /// The admin task that had just been started, in words.
    #[serde(rename = "chore")]
    pub admin_task: Option<String>,
    #[serde(serialize_with = "as_seconds")]
    pub start: Duration,
    #[serde(serialize_with = "as_seconds")]
    pub healed: Duration,
    /// What shows that it took effect.
    pub evidence: String,
}
