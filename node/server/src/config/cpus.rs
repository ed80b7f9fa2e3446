//! Lists of CPUs, and which NUMA node they are on.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::str::FromStr;

use serde::Deserialize;
use tiergrid_store::NumaNode;

/// The most CPUs that an affinity mask holds.
const CPUS_MAX: usize = rustix::thread::CpuSet::MAX_CPU;

/// CPUs as Linux lists them: `0-3,8`.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct CpuList(BTreeSet<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = |part: &str| {
            let (first, last) = part.split_once('-').unwrap_or((part, part));
            let first: usize = first.trim().parse().ok()?;
            let last: usize = last.trim().parse().ok()?;
            (first <= last && last < CPUS_MAX).then_some(first..=last)
        };
        let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
        let ranges =
            ranges.ok_or_else(|| format!("{text:?} is no list of CPUs: write one such as \"0-3,8\""))?;
        Ok(Self(ranges.into_iter().flatten().collect()))
    }
}

impl TryFrom<String> for CpuList {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl CpuList {
    pub fn iter(&self) -> impl Iterator<Item = usize> {
        self.0.iter().copied()
    }

    /// The NUMA node that has all of them, by a directory laid out like `/sys/devices/system/node`.
    pub fn numa_node(&self, topology: &Path) -> Option<NumaNode> {
        fs::read_dir(topology).ok()?.flatten().find_map(|entry| {
            let node = entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?;
            let cpus: Self = fs::read_to_string(entry.path().join("cpulist")).ok()?.parse().ok()?;
            self.0.is_subset(&cpus.0).then_some(NumaNode(node))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_has_a_numa_node_only_if_it_is_confined_to_it() {
        let topology = tempfile::tempdir().unwrap();
        for (node, cpus) in [("node0", "0-3,8\n"), ("node1", "4-7\n"), ("node2", "\n")] {
            fs::create_dir(topology.path().join(node)).unwrap();
            fs::write(topology.path().join(node).join("cpulist"), cpus).unwrap();
        }
        let node = |list: &str| list.parse::<CpuList>().unwrap().numa_node(topology.path());
        assert_eq!([node("1,8"), node("5-6"), node("3-4")], [Some(NumaNode(0)), Some(NumaNode(1)), None]);
        assert!(["", "3-1", "a", "0-99999"].iter().all(|bad| bad.parse::<CpuList>().is_err()));
    }
}
