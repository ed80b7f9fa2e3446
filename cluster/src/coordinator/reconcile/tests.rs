//! The coordinator's steps as tables: what it sees of a partition, and what it makes of that.
//!
//! A replica is a letter, which also names its node; `W` and `X` are witnesses. `+` means joining, `-` leaving, `/B` that
//! it replaces `B`, and `<B` that its directory comes from node `B`. After a colon comes what was observed of it, unless
//! it simply runs and is caught up. `new@B` is a replica that the step adds on node `B`. After a step that is marked
//! `cancelled`, the partition's next move waits a while.

use std::collections::BTreeSet;
use std::time::Duration;

use serde_json::json;
use tiergrid_api::{Backups, Version};

use super::steps::{DOWN_TIMEOUT, PartitionObservation, ReplicaObservation};
use crate::coordinator::placement::PartitionPlan;
use crate::coordinator::{Failure, Partition, Phase, Replica, ReplicaState, Space};
use crate::replication::{FollowerProgress, GroupStatus, Position, ReplicaKind};
use crate::{LogIndex, NodeId, ReplicaId, Revision, SpaceId, Term};

const UNCHANGED: &str = "unchanged";
const REPLACE_AFTER: Duration = Duration::from_secs(300);
/// Where the primary's log ends. A replica that is `behind` has half of it.
const END: u64 = 100;

#[test]
fn a_move_by_copying_goes_on_only_when_it_is_safe() {
    check(
        Storage::Local,
        Decision::Step,
        &[
            // before, the group's voters, after
            ("A:leads B C D+/C:behind", "ABC", UNCHANGED),
            ("A:leads B C D+/C", "ABC", "A B C- D/C"),
            ("A:leads B:down C:down D+/C", "ABC", "A B C- D/C"),
            ("A:leads B:down C:down D E:down F+/D", "ABCDE", UNCHANGED),
            ("A B C D+/C", "ABC", UNCHANGED),
            ("A:leads B+ C+:behind", "A", UNCHANGED),
            ("A:leads B+ C+", "A", "A B C"),
            ("A:leads B C- D/C", "ABC", UNCHANGED),
            ("A:leads B C- D/C", "ABC ABD", UNCHANGED),
            ("A:leads B C- D/C", "ABD", "A B D"),
        ],
    );
}

#[test]
fn a_move_whose_new_replica_cannot_catch_up_is_cancelled() {
    check(
        Storage::Local,
        Decision::Step,
        &[
            ("A:leads B C D+/C:starting", "ABC", UNCHANGED),
            ("A:leads B C D+/C:down", "ABC", "cancelled A B C"),
            ("A:leads B C D+/C:retired", "ABC", "cancelled A B C"),
            ("A:leads B C D+/C:stuck", "ABC", "cancelled A B C"),
            ("A:leads B+ W+:down", "A", "cancelled A"),
        ],
    );
}

#[test]
fn a_witness_votes_only_beside_copies_that_have_what_it_lacks() {
    check(
        Storage::Local,
        Decision::Step,
        &[
            ("A:leads B W X+/W:skipped", "ABW", "A B W- X/W"),
            ("A:leads B:behind W X+/W:skipped", "ABW", UNCHANGED),
            ("A:leads B:down W X+/W", "ABW", "cancelled A B W"),
            // The group waits with these swaps for a copy, which does not come back.
            ("A:leads B- W C/B:starting", "ABW", UNCHANGED),
            ("A:leads B- W C/B:down", "ABW", "cancelled A B W C-"),
            ("A:leads B:down W- X/W", "ABW", "cancelled A B W X-"),
            ("A:leads B:retired W", "A", "cancelled A B- W-"),
            ("A:leads B- W C/B:stuck", "ABW", "cancelled A B W C-"),
            ("A:leads B:down C D- W", "ABCDW", "cancelled A B C D W"),
            // These have begun, need no witness, or do not need that copy.
            ("A-:leads B:down W C/A", "ABW", UNCHANGED),
            ("A- B:down W C/A:leads", "ABCW", UNCHANGED),
            ("A:leads B- W C/B:down", "ABW ACW", UNCHANGED),
            ("A:leads B- W C/B:down", "ACW", "A W C"),
            ("A:leads B- C D/B:down", "ABC", UNCHANGED),
        ],
    );
}

#[test]
fn a_directory_on_central_storage_arrives_or_goes_back() {
    check(
        Storage::Central,
        Decision::Step,
        &[
            ("A:leads B D<C", "ABD", "A B D"),
            ("A:leads B D<C:starting", "ABD", UNCHANGED),
            ("A:leads B D<C:down", "ABD", "cancelled A B D@C"),
            ("A:leads B D<C:failed", "ABD", "cancelled A B D@C"),
            ("A:leads B D<C:locked", "ABD", "cancelled A B D new@D+/D"),
            ("D<C:locked", "D", UNCHANGED),
        ],
    );
}

#[test]
fn a_partition_halts_only_if_its_real_voters_can_elect_nobody() {
    check(
        Storage::Local,
        Decision::Step,
        &[
            ("A:retired B C", "ABC", UNCHANGED),
            ("A:retired B:retired C", "ABC", "halted A B C"),
            ("A:retired B:suspended C", "ABC", "halted A B C"),
            ("A:retired B:retired C:down", "ABC", UNCHANGED),
            ("A:down B:down C", "ABC", UNCHANGED),
            // The witness may have writes to pass on.
            ("A:retired B- C W", "ABW ACW", UNCHANGED),
            // The others are listed as voters, and never got their votes.
            ("A:retired B C", "A", "halted A B C"),
        ],
    );
    check(Storage::Central, Decision::Step, &[("A:retired B:retired C", "ABC", UNCHANGED)]);
}

#[test]
fn a_halted_partition_goes_on_from_its_best_copy() {
    check(
        Storage::Local,
        Decision::Step,
        &[
            ("halted A:retired B:suspended C", "", UNCHANGED),
            ("halted A:retired B:suspended-behind C:suspended", "", "C"),
            ("halted A:retired B:suspended-behind W:suspended", "", "B"),
            ("halted A:retired B:emptied C:emptied", "", "new@B new@C"),
            ("halted A:retired B:retired W:suspended", "", "new@Z"),
        ],
    );
}

#[test]
fn a_replica_that_will_not_run_again_is_rebuilt_where_it_is() {
    check(
        Storage::Local,
        Decision::Repair,
        &[
            ("A:leads B C", "ABC", UNCHANGED),
            ("A:leads B C:down", "ABC", UNCHANGED),
            ("A:leads B C:failed", "ABC", UNCHANGED),
            ("A:leads B C:failed-for-long", "ABC", "A B C new@C+/C"),
            ("A:leads B C:damaged", "ABC", "A B C new@C+/C"),
            ("A:leads B C:emptied", "ABC", "A B C new@C+/C"),
            ("A:leads B:damaged C:damaged D E", "ABCDE", "A B C D E new@B+/B"),
            ("A B C:damaged", "ABC", UNCHANGED),
        ],
    );
}

#[test]
fn a_move_begins_with_what_is_most_urgent_and_keeps_a_majority() {
    let toward = |nodes, rows: &[_]| check(Storage::Local, Decision::MoveToward(nodes), rows);
    toward("ADE", &[("A:leads B C:down", "ABC", "A B C new@D+/C")]);
    toward("AB", &[("A:leads B C:down", "ABC", UNCHANGED)]);
    toward("ADb", &[("A:leads B W:retired", "ABW", "A B W new@D+/W")]);
    toward(
        "ABW",
        &[
            ("A:leads", "A", "A new@B+ new@W+"),
            ("A:leads B C:retired", "ABC", "A B C new@W+/C"),
            ("A:leads B C D:retired", "ABCD", "A B C D-"),
        ],
    );
    toward(
        "ABC",
        &[
            ("A:leads B C D", "ABCD", "A B C D-"),
            ("A:leads B C:behind D", "ABCD", UNCHANGED),
            ("A:leads B C D:down E:down", "ABCDE", "A B C D- E"),
            ("A B C D", "ABCD", UNCHANGED),
        ],
    );
    check(
        Storage::Central,
        Decision::MoveToward("ABD"),
        &[
            ("A:leads B C", "ABC", "A B C@D<C"),
            ("A:leads B:down C", "ABC", UNCHANGED),
            ("A B:down C:down", "ABC", "A B C@D<C"),
        ],
    );
}

#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Local,
    Central,
}

#[derive(Clone, Copy)]
enum Decision {
    Step,
    Repair,
    /// The placement wants replicas on these nodes. A small letter means a witness.
    MoveToward(&'static str),
}

fn id<T: From<u64>>(letter: char) -> T {
    u64::from(letter).into()
}

fn kind(letter: char) -> ReplicaKind {
    if "WX".contains(letter) || letter.is_lowercase() { ReplicaKind::Witness } else { ReplicaKind::Data }
}

/// A replica, and what was observed of it.
pub(super) fn parse(word: &str) -> (Replica, &str) {
    let (name, seen) = word.split_once(':').unwrap_or((word, ""));
    let letter = name.chars().next().unwrap();
    let after = |sign| name.split_once(sign).and_then(|(_, rest)| rest.chars().next());
    let phase = match name.chars().nth(1) {
        Some('+') => Phase::Joining,
        Some('-') => Phase::Leaving,
        _ => Phase::Voting,
    };
    let new = Replica::joining(id(letter), kind(letter), 0);
    (
        Replica {
            id: id(letter),
            phase,
            replaces: after('/').map(id),
            arriving_from: after('<').map(id),
            ..new
        },
        seen,
    )
}

pub(super) fn show(partition: &Partition) -> String {
    let letter = |bits: u64| u8::try_from(bits).map_or("new".to_owned(), |byte| char::from(byte).to_string());
    let word = |replica: &Replica| {
        let mut word = letter(replica.id.get());
        if replica.node.get() != replica.id.get() {
            word += &format!("@{}", letter(replica.node.get()));
        }
        word += ["+", "", "-"][replica.phase as usize];
        word.extend(replica.replaces.map(|old| format!("/{}", letter(old.get()))));
        word.extend(replica.arriving_from.map(|old| format!("<{}", letter(old.get()))));
        word
    };
    let halted = partition.halted.then(|| "halted".to_owned());
    Vec::from_iter(halted.into_iter().chain(partition.replicas.iter().map(word))).join(" ")
}

pub(super) fn report(
    own: &Replica,
    seen: &str,
    all: &[(Replica, &str)],
    voters: &[BTreeSet<ReplicaId>],
    is_settled: bool,
) -> Option<ReplicaState> {
    let end = |seen: &str| {
        LogIndex(if matches!(seen, "" | "leads" | "skipped" | "suspended") { END } else { END / 2 })
    };
    let position = Position { index: end(seen), ..Position::default() };
    let failed = |failure| Some(ReplicaState::Failed { failure, reason: String::new() });
    let suspended =
        |copy| Some(ReplicaState::Suspended { copy, generation: Default::default(), reason: String::new() });
    let follower = |(other, seen): &(Replica, &str)| FollowerProgress {
        id: other.id,
        kind: other.kind,
        voter: voters.iter().any(|set| set.contains(&other.id)),
        matched: Some(end(seen)),
        responsive: true,
        caught_up: matches!(*seen, "" | "skipped"),
        retiring: false,
        snapshot_bytes: None,
    };
    let leads = seen == "leads";
    match seen {
        "starting" | "down" | "retired" => None,
        "damaged" => failed(Failure::Damaged),
        "locked" => failed(Failure::Locked),
        "failed" | "failed-for-long" => failed(Failure::Other),
        "suspended" | "suspended-behind" => suspended(Some(position)),
        "emptied" => suspended(None),
        "" | "leads" | "behind" | "stuck" | "skipped" => Some(ReplicaState::Running {
            status: GroupStatus {
                quiescent: false,
                term: Term(1),
                leader: leads.then_some(own.id),
                last: Some(position),
                purged: (seen == "skipped").then_some(LogIndex(END - 1)),
                applied: None,
                held: None,
                log_bytes: 0,
                snapshots_installed: 0,
                voters: voters.to_vec(),
                followers: all
                    .iter()
                    .filter(|(other, _)| leads && other.id != own.id)
                    .map(follower)
                    .collect(),
            },
            serving: leads,
            entries: 0,
            settled: (leads && is_settled).then(Revision::default),
            epoch: own.epoch,
        }),
        other => panic!("`{other}` is no observation"),
    }
}

pub(super) fn space(settings: serde_json::Value) -> Space {
    Space {
        id: SpaceId::random(),
        name: "s".parse().unwrap(),
        settings: serde_json::from_value(settings).unwrap(),
        backups: Backups::default_for(3),
        partitions: Vec::new(),
        types: Default::default(),
        first_type_revision: Revision::default(),
        unbalanced: None,
        restoring: None,
    }
}

fn decide(storage: Storage, decision: Decision, before: &str, voters: &str) -> String {
    let all: Vec<_> = before.split(' ').filter(|word| *word != "halted").map(parse).collect();
    let replicas = all.iter().map(|(replica, _)| replica.clone()).collect();
    let partition = Partition { halted: before.starts_with("halted"), ..Partition::founded_by(replicas) };
    let voters: Vec<BTreeSet<_>> =
        voters.split_whitespace().map(|set| set.chars().map(id).collect()).collect();
    let is_settled = voters == [partition.desired_membership().voters];
    let reports: Vec<_> =
        all.iter().map(|(own, seen)| report(own, seen, &all, &voters, is_settled)).collect();
    let observe = |replica: &Replica| {
        let index = all.iter().position(|(known, _)| known.id == replica.id).unwrap();
        let (state, seen) = (reports[index].as_ref(), all[index].1);
        let down_for = match seen {
            _ if seen == "starting" || matches!(state, Some(ReplicaState::Running { .. })) => Duration::ZERO,
            "failed-for-long" => REPLACE_AFTER,
            _ => DOWN_TIMEOUT,
        };
        ReplicaObservation { state, retired: seen == "retired", down_for, is_stuck: seen == "stuck" }
    };
    let is_away =
        |node: NodeId| all.iter().any(|(it, seen)| it.node == node && matches!(*seen, "down" | "retired"));
    let space = space(json!({"storage": {"central": storage == Storage::Central}}));
    let seen = PartitionObservation {
        space: &space,
        partition: &partition,
        observe,
        accepts: &|node| !is_away(node),
        spare: Some(id('Z')),
    };
    let next = match decision {
        Decision::Step => seen.step(Version(0)),
        Decision::Repair => seen.repair(REPLACE_AFTER).filter(|next| seen.allows(next)),
        Decision::MoveToward(nodes) => {
            let plan = PartitionPlan {
                slots: nodes.chars().map(|letter| (id(letter.to_ascii_uppercase()), kind(letter))).collect(),
                leader: None,
            };
            plan.next_move(&space, &partition, |replica| seen.urgency(replica))
                .filter(|next| seen.allows(next))
        }
    };
    let cancels = |next: &Partition| matches!(decision, Decision::Step) && seen.cancels(next);
    next.map_or(UNCHANGED.to_owned(), |next| {
        format!("{}{}", if cancels(&next) { "cancelled " } else { "" }, show(&next))
    })
}

#[track_caller]
fn check(storage: Storage, decision: Decision, rows: &[(&str, &str, &str)]) {
    let wrong = rows.iter().filter_map(|(before, voters, after)| {
        let found = decide(storage, decision, before, voters);
        (found != *after).then(|| format!("\n{before} with voters {voters} gave {found}, not {after}"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
}
