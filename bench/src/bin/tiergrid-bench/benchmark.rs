//! The rows of the comparison: each benchmark with its peer, the durability of both sides, and its goal.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Benchmark {
    Writes,
    SingleClientWrites,
    Reads,
    QuorumReads,
    HotReads,
    SingleNodeWrites,
    YcsbA,
    YcsbB,
    YcsbC,
    Batches,
    ColdReads,
    ContainerReads,
    Load,
    Lookup,
    Range,
    Scan,
    GroupBy,
}

/// Tiergrid's figure as a multiple of its peer's.
#[derive(Clone, Copy)]
pub enum Goal {
    /// At least so many times the operations a second.
    Rate(f64),
    /// The same, and a lower p99.
    RateAndTail(f64),
    /// At most so many times the median latency.
    Latency(f64),
    None,
}

pub struct Row {
    pub title: &'static str,
    pub peer: &'static str,
    pub guarantee: &'static str,
    pub goal: Goal,
}

impl Benchmark {
    pub fn row(self) -> Row {
        use Goal::{Latency, Rate, RateAndTail};
        const MAJORITY: &str = "both: fsync on a majority";
        const SYNCED: &str = "both: fsync before the reply";
        const READS: &str = "no writes";
        const HOT: &str = "hot reads";
        let (title, peer, guarantee, goal) = match self {
            Self::Writes => ("writes, 3 nodes", "etcd", MAJORITY, RateAndTail(3.0)),
            Self::SingleClientWrites => ("one client's writes, 3 nodes", "etcd", MAJORITY, Latency(0.6)),
            Self::Reads => {
                ("lease reads, 3 nodes", "etcd", "not alike: ours by lease, etcd's by quorum", Goal::None)
            }
            Self::QuorumReads => ("quorum reads, 3 nodes", "etcd", "both: by quorum", Rate(1.5)),
            Self::HotReads => ("hot reads over HTTP, 1 node", "Redis", READS, Rate(0.95)),
            Self::SingleNodeWrites => ("writes over HTTP, 1 node", "Redis", SYNCED, Rate(0.65)),
            Self::YcsbA => ("YCSB A, client crate, 1 node", "Redis", SYNCED, Rate(0.6)),
            Self::YcsbB => ("YCSB B, client crate, 1 node", "Redis", SYNCED, Goal::None),
            Self::YcsbC => ("YCSB C, client crate, 1 node", "Redis", READS, Rate(0.75)),
            Self::Batches => (
                "batches of 100, 3 nodes",
                "Redis",
                "ours: fsync on a majority; Redis: on its primary",
                Rate(1.4),
            ),
            Self::ColdReads => ("uniform reads, 10 times the memory", HOT, READS, Rate(0.55)),
            Self::ContainerReads => ("the same, page cache limited", HOT, READS, Goal::None),
            Self::Load => ("flights: load and index", "PostgreSQL", SYNCED, Rate(1.0)),
            Self::Lookup => ("flights: indexed lookup", "PostgreSQL", READS, Rate(1.0)),
            Self::Range => ("flights: range", "PostgreSQL", READS, Rate(1.0)),
            Self::Scan => ("flights: filtered scan", "PostgreSQL", READS, Rate(1.5)),
            Self::GroupBy => ("flights: group-by", "PostgreSQL", READS, Rate(1.5)),
        };
        Row { title, peer, guarantee, goal }
    }
}
