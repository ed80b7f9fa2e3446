//! The scenarios: which faults meet which traffic on which cluster.

use std::fmt;

use serde_json::{Value, json};
use tiergrid_api::PartitionCount;

use self::AdminTask::*;
use crate::history::Fault::{self, *};
use crate::history::Workload::{self, *};

/// Where a node finds the GlusterFS volume.
pub const GLUSTER_PATH: &str = "/shared/gluster";

#[derive(Debug)]
pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    /// Whether it belongs to the set that every change must pass.
    pub short: bool,
    pub nodes: usize,
    pub host_kind: HostKind,
    pub backups: u8,
    pub storage: Storage,
    pub log_retention: &'static str,
    pub faults: &'static [Fault],
    /// What an operator starts just before each fault, in turn.
    pub admin_tasks: &'static [AdminTask],
    pub workloads: &'static [Workload],
    /// Whether writes pause before each fault, until the partitions quiesce. Only probes and registers pause.
    pub quiesces: bool,
    /// Whether the nodes start with the old build and are upgraded. The faults are then injected while the builds are mixed.
    pub upgrades: bool,
}

/// What an operator starts just before a fault, so that the fault interrupts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AdminTask {
    Relocate,
    Drain,
    BuildIndex,
}

/// What is special about the containers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HostKind {
    Standard,
    /// Peers reach a node through a relay that can slow the link.
    Relayed,
    /// The data directory is a file system that is quick to fill.
    SmallDisk,
    /// Memory is limited to [`Self::MEMORY_LIMIT`].
    SmallMemory,
}

impl HostKind {
    pub const MEMORY_LIMIT: i64 = 512 << 20;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    Local,
    /// One directory of this machine, which every container has.
    Central,
    /// Central storage on a network file system.
    Gluster,
    /// The `memory` driver.
    Arena,
}

const DEFAULT: Scenario = Scenario {
    name: "",
    about: "",
    short: false,
    nodes: 3,
    host_kind: HostKind::Standard,
    backups: 2,
    storage: Storage::Local,
    // So little that a replica which was away for a few seconds may need a checkpoint.
    log_retention: "64k",
    faults: &[],
    admin_tasks: &[],
    workloads: &[Register, Set, Counter, Bank, Queue, Events, Index],
    quiesces: false,
    upgrades: false,
};

const GLUSTER: Scenario = Scenario {
    storage: Storage::Gluster,
    faults: &[PowerLoss, ServerCrash, ServerHang, PausedOwner, RevokedLocks],
    admin_tasks: &[Relocate],
    workloads: &[Register, Set, Counter, Bank, Events, Bystander],
    ..DEFAULT
};

pub const SCENARIOS: &[Scenario] = &[
    Scenario {
        name: "crashes",
        about: "Nodes are killed, paused and restarted, and lose power",
        short: true,
        faults: &[Crash, CrashAll, LostMajority, Restart, Pause, PowerLoss, PowerLossAll],
        admin_tasks: &[BuildIndex],
        workloads: &[Register, Set, Counter, Bank, Queue, Events, Index, Census],
        ..DEFAULT
    },
    Scenario {
        name: "partitions",
        about: "Five nodes are cut apart in every way",
        short: true,
        nodes: 5,
        faults: &[Minority, Majority, Split, OneWay, Bridge],
        ..DEFAULT
    },
    Scenario {
        name: "idle",
        about: "Nodes are cut off, paused and stopped while their partitions are only read",
        faults: &[Minority, OneWay, Bridge, Pause, Crash, Restart],
        workloads: &[Register],
        quiesces: true,
        ..DEFAULT
    },
    Scenario {
        name: "bad-links",
        about: "Links are slow or lossy, and a replica is rebuilt over a narrow one",
        host_kind: HostKind::Relayed,
        faults: &[Delay, Loss, NarrowLink],
        ..DEFAULT
    },
    Scenario {
        name: "bad-disks",
        about: "A disk is wiped, or a log or data file is damaged",
        short: true,
        faults: &[Wipe, DamageLog, DamageData],
        ..DEFAULT
    },
    Scenario {
        name: "log-reads",
        about: "Primaries cannot read their logs while a backup catches up",
        log_retention: "256m",
        faults: &[FailLogReads],
        workloads: &[Register, Set, Counter],
        ..DEFAULT
    },
    Scenario {
        name: "full-disk",
        about: "One disk fills up, or all do, and are freed again",
        host_kind: HostKind::SmallDisk,
        faults: &[FullDisk, FullDiskAll],
        workloads: &[Register, Set, Counter],
        ..DEFAULT
    },
    Scenario {
        name: "memory-limit",
        about: "More is written than the containers' memory holds",
        host_kind: HostKind::SmallMemory,
        faults: &[Flood],
        workloads: &[Register, Set],
        ..DEFAULT
    },
    Scenario {
        name: "clocks",
        about: "Clocks jump by an hour and primaries change, while leases run",
        faults: &[ClockAhead, ClockBehind, Restart, Restart, Restart, Crash],
        workloads: &[Register, Counter, Lease],
        ..DEFAULT
    },
    Scenario {
        name: "long-pause",
        about: "A primary is frozen for a minute",
        faults: &[LongPause],
        workloads: &[Register, Set, Counter, Events],
        ..DEFAULT
    },
    Scenario {
        name: "moves",
        about: "Faults strike while replicas are relocated and nodes drained",
        nodes: 4,
        faults: &[Crash, Minority, PowerLoss, CrashAll, Pause],
        admin_tasks: &[Relocate, Drain],
        ..DEFAULT
    },
    Scenario {
        name: "witness",
        about: "Faults strike a space with one backup and a witness, during moves",
        short: true,
        nodes: 4,
        backups: 1,
        faults: &[Crash, Minority, PowerLossAll, Wipe],
        admin_tasks: &[Relocate, BuildIndex, Drain],
        ..DEFAULT
    },
    Scenario {
        name: "central",
        about: "Faults strike while replicas change hands on central storage",
        short: true,
        nodes: 4,
        storage: Storage::Central,
        faults: &[Crash, Minority, Pause, PowerLossAll],
        admin_tasks: &[Relocate, Drain],
        ..DEFAULT
    },
    Scenario {
        name: "central-witness",
        about: "Central storage with one backup and a witness",
        nodes: 4,
        backups: 1,
        storage: Storage::Central,
        faults: &[Crash, Minority, Pause, PowerLossAll],
        admin_tasks: &[Relocate, BuildIndex, Drain],
        ..DEFAULT
    },
    Scenario {
        name: "gluster",
        about: "Replicas on GlusterFS lose their hosts, their locks and their server",
        nodes: 4,
        ..GLUSTER
    },
    Scenario {
        name: "gluster-sole",
        about: "The same with no backups, so that only the directory says who may serve",
        backups: 0,
        faults: &[PowerLoss, ServerCrash, ServerHang, PausedOwner, RevokedLocks, RevokedWhileRead],
        ..GLUSTER
    },
    Scenario {
        name: "upgrade",
        about: "The old build is upgraded node by node, with faults while the builds are mixed",
        faults: &[Crash, Minority, PowerLossAll],
        upgrades: true,
        ..DEFAULT
    },
    Scenario {
        name: "upgrade-witness",
        about: "The same with one backup and a witness, during moves",
        nodes: 4,
        backups: 1,
        faults: &[Crash, Minority, LostMajority, PowerLoss],
        admin_tasks: &[Relocate, BuildIndex, Drain],
        upgrades: true,
        ..DEFAULT
    },
    Scenario {
        name: "arena",
        about: "A space in off-heap memory loses one node at a time",
        nodes: 4,
        storage: Storage::Arena,
        faults: &[Crash, Restart, Minority, Pause, Bridge],
        admin_tasks: &[Relocate, BuildIndex],
        ..DEFAULT
    },
    Scenario {
        name: "failover",
        about: "One node after another is killed, to time the failover",
        faults: &[Crash, Crash, Crash],
        workloads: &[Register, Set],
        ..DEFAULT
    },
];

impl Scenario {
    /// Enough for every node to be a primary.
    pub fn partitions(&self) -> PartitionCount {
        PartitionCount::try_from(self.nodes as u64).expect("a cluster has few nodes")
    }

    pub fn space_settings(&self) -> Value {
        let storage = match self.storage {
            Storage::Local => json!({}),
            Storage::Central => json!({"central": true, "main_path": "/shared"}),
            Storage::Gluster => json!({"central": true, "main_path": GLUSTER_PATH}),
            Storage::Arena => json!({"driver": "memory"}),
        };
        json!({"partitions": self.partitions(), "backups": self.backups, "storage": storage})
    }
}

/// A bug that a node has only if it was built with the feature `planted-bugs` and is told to have it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Bug {
    AckBeforeFsync,
    ReadFromDeposedPrimary,
    NoDeduplication,
    SkipIndexUpdate,
}

impl Bug {
    /// The smallest scenario that exposes the bug.
    pub fn scenario(self) -> &'static Scenario {
        const fn minimal(faults: &'static [Fault], workloads: &'static [Workload]) -> Scenario {
            Scenario {
                name: "planted",
                about: "A planted bug has to be caught",
                faults,
                workloads,
                ..DEFAULT
            }
        }
        match self {
            Self::AckBeforeFsync => &const { minimal(&[PowerLossAll], &[Set]) },
            Self::ReadFromDeposedPrimary => &const { minimal(&[Minority], &[Register]) },
            Self::NoDeduplication => &const { minimal(&[Crash], &[Counter]) },
            Self::SkipIndexUpdate => &const { minimal(&[Restart], &[Index]) },
        }
    }

    /// The workload whose check has to notice the bug.
    pub fn caught_by(self) -> Workload {
        match self {
            Self::AckBeforeFsync => Set,
            Self::ReadFromDeposedPrimary => Register,
            Self::NoDeduplication => Counter,
            Self::SkipIndexUpdate => Index,
        }
    }
}

impl fmt::Display for Bug {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(clap::ValueEnum::to_possible_value(self).expect("no bug is hidden").get_name())
    }
}
