//! The faults and the operator's tasks by name, and what each is aimed at.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use tiergrid_cluster::coverage::Branch;

macro_rules! faults {
    ($($(#[$doc:meta])* $name:ident,)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
        pub enum Fault { $($(#[$doc])* $name,)+ }

        impl Fault {
            pub const ALL: &[Self] = &[$(Self::$name,)+];
        }
    };
}

faults! {
    /// `kill -9`.
    Crash,
    /// What was not synced is lost or torn, and peers get no word.
    PowerLoss,
    /// A power loss between two of the next changes to the disk.
    PowerLossInWrite,
    PowerLossAll,
    /// SIGTERM.
    Restart,
    Pause,
    Isolate,
    /// The machines fall into two sides at random.
    Split,
    /// Two sides reach each other only through the target.
    Bridge,
    /// Packets only reach the target, or only leave it.
    OneWay,
    /// The target can call the others but not be called, or the other way round.
    Firewall,
    /// The target is cut off, and its firewall refuses new connections, as if its process had ended.
    Reject,
    /// Links are cut at random, each direction apart.
    CutLinks,
    /// Links are delayed by up to seconds, each direction apart.
    SlowLinks,
    /// Nothing more leaves the target, and what it is sent comes late.
    LateReplies,
    /// Some of the target's connections stand still.
    FrozenConnections,
    /// The target's connections break after any byte.
    BrokenConnections,
    LogStall,
    StoreStall,
    DiskStall,
    DiskErrors,
    FullDisk,
    /// A byte of the shared redo log is flipped.
    DamageLog,
    /// A byte of a replica's files is flipped.
    DamageData,
    Wipe,
    /// The target is forgotten while it is down, and returns with its old files.
    Forget,
    /// The wall clock is set forward or back.
    ClockJump,
    /// Every clock runs at a rate of its own, within what is promised.
    ClockDrift,
    /// The target is paused or cut off, loses its locks unawares, and has a replica moved away.
    RevokeLocks,
    Join,
    Drain,
    Relocate,
    ChangeBackups,
    RebuildIndex,
    /// A second space is created and dropped.
    SecondSpace,
}

impl Fault {
    /// Whether it is an operator's request, and no failure.
    pub fn is_task(self) -> bool {
        self >= Self::Join
    }

    /// Whether it takes a node's data. The promises allow one such between two recoveries.
    pub fn destroys_files(self) -> bool {
        matches!(self, Self::DamageLog | Self::DamageData | Self::Wipe | Self::Forget)
    }

    pub fn ends_process(self) -> bool {
        matches!(
            self,
            Self::Crash
                | Self::PowerLoss
                | Self::PowerLossInWrite
                | Self::PowerLossAll
                | Self::Restart
                | Self::Wipe
                | Self::Forget
                | Self::DamageLog
        )
    }

    /// Whether a node may end by itself because of it.
    pub fn may_end_node(self) -> bool {
        matches!(self, Self::DiskErrors | Self::FullDisk | Self::DamageLog | Self::Forget)
    }
}

/// Whom a step strikes. If nobody has that part at the moment, any node stands in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Any,
    Coordinator,
    Primary,
    Backup,
    Witness,
    /// The node that a replica is moving to.
    Newcomer,
    /// The node that reached the step's trigger.
    Trigger,
}

/// One fault or task.
#[derive(Clone, Debug)]
pub struct Step {
    /// Its place in the plan, from 1.
    pub number: usize,
    pub fault: Fault,
    pub target: Target,
    /// When it begins, from the start of its round.
    pub at: Duration,
    /// What it then waits for, for a while.
    pub trigger: Option<Branch>,
    pub duration: Duration,
    /// The seed of its remaining choices, such as which partition's primary is meant.
    pub entropy: u64,
}
