//! From every small layout that has a majority, the coordinator's steps lead to the replicas that a space should have.
//!
//! Replicas are written as in [`super::tests`], and a small letter is a witness on that node. Every step is carried out
//! at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tiergrid_api::{Backups, Version};

use super::steps::{DOWN_TIMEOUT, PartitionObservation, ReplicaObservation};
use super::tests::{parse, report, show, space};
use crate::NodeId;
use crate::coordinator::placement::{Eligibility, plan};
use crate::coordinator::{Metadata, NodeInfo, Partition, Phase, Replica, Space, is_majority};
use crate::replication::ReplicaKind;

const STEPS_MAX: usize = 40;

/// What is the matter with node `A`. The other members run, and accept replicas.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Trouble {
    None,
    Drained,
    DownForLong,
}

struct Case {
    nodes: BTreeMap<NodeId, NodeInfo>,
    trouble: Trouble,
    backups: Backups,
    is_central: bool,
}

fn node(letter: char) -> NodeId {
    u64::from(letter.to_ascii_uppercase()).into()
}

impl Case {
    fn new(letters: &str, trouble: Trouble, backups: u8, is_central: bool) -> Self {
        let info = |letter| NodeInfo {
            id: node(letter),
            name: format!("n{}", u32::from(letter)).parse().unwrap(),
            url: String::new(),
            peer: String::new(),
            zone: None,
            data: "".into(),
        };
        let nodes = letters.chars().map(|letter| (node(letter), info(letter))).collect();
        Self { nodes, trouble, backups: serde_json::from_value(json!(backups)).unwrap(), is_central }
    }

    fn runs(&self, id: NodeId) -> bool {
        self.nodes.contains_key(&id) && (id != node('A') || self.trouble != Trouble::DownForLong)
    }

    fn accepts(&self, id: NodeId) -> bool {
        self.nodes.contains_key(&id) && (id != node('A') || self.trouble == Trouble::None)
    }

    /// The copy that leads, if a majority runs.
    fn leader<'a>(&self, partition: &'a Partition) -> Option<&'a Replica> {
        let voters = || partition.in_phase(Phase::Voting);
        let running = || voters().filter(|voter| self.runs(voter.node));
        let has_majority = is_majority(running().count(), voters().count());
        running().find(|voter| voter.kind == ReplicaKind::Data && has_majority)
    }

    fn next(&self, partition: &Partition) -> Option<Partition> {
        let leader = self.leader(partition)?;
        let word = |replica: &Replica| match replica.id == leader.id {
            true => "leads",
            false if self.runs(replica.node) => "",
            false => "down",
        };
        let all = Vec::from_iter(partition.replicas.iter().map(|replica| (replica.clone(), word(replica))));
        let voters = [partition.desired_membership().voters];
        let reports = BTreeMap::from_iter(
            all.iter().map(|(own, seen)| (own.id, report(own, seen, &all, &voters, true))),
        );
        let observe = |replica: &Replica| ReplicaObservation {
            state: reports[&replica.id].as_ref(),
            retired: !self.nodes.contains_key(&replica.node),
            down_for: if self.runs(replica.node) { Duration::ZERO } else { DOWN_TIMEOUT },
            is_stuck: false,
        };
        let partitions = vec![Arc::new(partition.clone())];
        let space = Arc::new(Space {
            backups: self.backups,
            partitions,
            ..space(json!({"storage": {"central": self.is_central}}))
        });
        let accepts = |node| self.accepts(node);
        let seen = PartitionObservation { space: &space, partition, observe, accepts: &accepts, spare: None };
        if !partition.is_settled() {
            return seen.step(Version(0));
        }
        let spaces = [(space.name.clone(), space.clone())].into();
        let metadata = Metadata { nodes: self.nodes.clone(), spaces, ..Metadata::default() };
        let eligibility = |node| if accepts(node) { Eligibility::Accepts } else { Eligibility::Evicts };
        let next =
            plan(&metadata, eligibility, None)[0][0].next_move(&space, partition, |it| seen.urgency(it));
        next.filter(|next| seen.allows(next))
    }

    /// Where the steps end, if that is wrong. `None` also if the case has no remedy.
    fn wrong_end(&self, layout: &str) -> Option<String> {
        let replica = |letter: char| Replica { node: node(letter), ..parse(&letter.to_string()).0 };
        let first = Partition::founded_by(layout.chars().map(replica).collect());
        let room = self.nodes.keys().filter(|node| self.accepts(**node)).count();
        self.leader(&first).filter(|_| room >= self.backups.nodes_needed())?;
        let last =
            std::iter::successors(Some(first), |partition| self.next(partition)).take(STEPS_MAX).last()?;
        let count = |kind| last.replicas.iter().filter(|replica| replica.kind == kind).count();
        let is_right = last.is_settled()
            && last.replicas.iter().all(|replica| self.accepts(replica.node))
            && [ReplicaKind::Data, ReplicaKind::Witness].map(count)
                == [self.backups.copies(), self.backups.witnesses()];
        let Self { nodes, trouble, backups, is_central } = self;
        (!is_right).then(|| {
            format!(
                "\n{layout} on {} nodes, {trouble:?}, {backups:?}, central: {is_central}, ends as {}",
                nodes.len(),
                show(&last)
            )
        })
    }
}

/// Each way to have copies and at most one witness on these nodes.
fn layouts(nodes: &str) -> Vec<String> {
    let mut layouts = vec![String::new()];
    for letter in nodes.chars() {
        let with = |layout: &String| {
            ["".into(), letter.to_string(), letter.to_lowercase().collect()].map(|it| layout.clone() + &it)
        };
        layouts = layouts.iter().flat_map(with).collect();
    }
    layouts.retain(|layout| !layout.is_empty() && layout.matches(char::is_lowercase).count() <= 1);
    layouts
}

#[test]
fn every_partition_with_a_majority_gets_the_replicas_that_it_should_have() {
    let mut wrong = String::new();
    for nodes in ["ABC", "ABCD", "ABCDE"] {
        // Nodes Y and Z were forgotten.
        let mut layouts = layouts(&format!("{nodes}YZ"));
        // Nodes that are alike are tried in one order only.
        let alike = |layout: &String| {
            layout
                .replace(['C', 'D', 'E'], "B")
                .replace(['c', 'd', 'e'], "b")
                .replace('Z', "Y")
                .replace('z', "y")
        };
        let mut seen = BTreeSet::new();
        layouts.retain(|layout| seen.insert(alike(layout)));
        for trouble in [Trouble::None, Trouble::Drained, Trouble::DownForLong] {
            for case in (0..=4)
                .flat_map(|backups| [false, true].map(|central| Case::new(nodes, trouble, backups, central)))
            {
                wrong.extend(
                    layouts
                        .iter()
                        .filter(|layout| layout.len() <= 5)
                        .filter_map(|layout| case.wrong_end(layout)),
                );
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}
