//! Each check accepts a valid history, and rejects each kind of violation.

use std::time::Duration;

use tiergrid_api::{Consistency, ErrorCode, PartitionId, Version};

use super::*;

use crate::history::Action::{self, *};
use crate::history::Outcome::{Done, Unknown, Unmet};
use crate::history::{Fault, FaultRecord, Listing};

const REFUSED: Outcome = Outcome::Refused(ErrorCode::Unavailable);
const PARTITION: PartitionId = PartitionId(0);

/// One call each second, each lasting half of it.
fn history(calls: impl IntoIterator<Item = (Action, Outcome)>) -> Vec<Operation> {
    let operation = |(second, (action, outcome))| {
        let start = Duration::from_secs(second);
        Operation {
            workload: Workload::Probe,
            node: 0,
            start,
            end: start + Duration::from_millis(500),
            action,
            outcome,
        }
    };
    (0..).zip(calls).map(operation).collect()
}

pub(super) fn fault_record(fault: Fault, start: u64, healed: u64) -> FaultRecord {
    let [start, healed] = [start, healed].map(Duration::from_secs);
    FaultRecord {
        fault,
        target: "n1".into(),
        primaries: 1,
        admin_task: None,
        start,
        healed,
        evidence: String::new(),
    }
}

#[track_caller]
pub(super) fn assert_violation(result: Result<String>, words: &str) {
    let error = result.unwrap_err().to_string();
    assert!(error.contains(words), "{error}");
}

#[test]
fn a_register_allows_unknown_writes_and_no_stale_read() {
    let write = |expected, value| WriteRegister { register: 1, expected, value, version: None };
    let read = |value, version| {
        (ReadRegister { register: 1, consistency: Consistency::Lease, value: Some(value), version }, Done)
    };
    let after = |second: Outcome, rest: &[(Action, Outcome)]| {
        register::check(&history([&[(write(None, 1), Done), (write(Some(1), 2), second)], rest].concat()))
    };
    after(Done, &[read(2, None), (write(Some(1), 3), Unmet)]).unwrap();
    after(Unknown, &[read(1, None), read(1, None)]).unwrap();
    after(Unknown, &[read(1, None), read(2, None)]).unwrap();
    assert_violation(after(Unknown, &[read(2, None), read(1, None)]), "no order");
    assert_violation(after(Done, &[read(1, None)]), "no order");
    assert_violation(after(REFUSED, &[read(2, None)]), "no order");
    assert_violation(after(Unmet, &[]), "no order");
    assert_violation(after(Done, &[(write(Some(1), 3), Done)]), "no order");
    assert_violation(
        after(Done, &[read(2, Some(Version(5))), read(2, Some(Version(6)))]),
        "versions 5 and 6",
    );
}

#[test]
fn a_set_must_hold_what_was_acknowledged_and_may_hold_what_is_unknown() {
    let ending_with = |elements: &[u64]| {
        let adds = [Done, Unknown, REFUSED, Done, Done]
            .into_iter()
            .zip(1..)
            .map(|(outcome, element)| (Add { element }, outcome));
        let removals = [(Remove { element: 4 }, Done), (Remove { element: 5 }, Unknown)];
        let lists =
            [Listing::Query, Listing::Gets].map(|by| (List { by, elements: elements.to_vec() }, Done));
        set::check(&history(adds.chain(removals).chain(lists)))
    };
    ending_with(&[1]).unwrap();
    ending_with(&[1, 2, 5]).unwrap();
    assert_violation(ending_with(&[2]), "lost");
    assert_violation(ending_with(&[1, 3]), "such as 3");
    assert_violation(ending_with(&[1, 4]), "such as 4");
    assert_violation(ending_with(&[1, 1]), "twice");
    assert_violation(set::check(&history([(Add { element: 1 }, Done)])), "could not be read");
}

#[test]
fn a_counter_is_the_number_of_its_increments() {
    let check = |second, total| {
        let increment = |value, outcome| (Increment { counter: 0, value }, outcome);
        let calls = [increment(Some(1), Done), increment(Some(second), Done), increment(None, Unknown)];
        exactly_once::counters(&history(
            calls.into_iter().chain([(Total { counter: 0, value: Some(total) }, Done)]),
        ))
    };
    check(2, 2).unwrap();
    check(3, 3).unwrap();
    assert_violation(check(2, 4), "is 4");
    assert_violation(check(2, 1), "is 1");
    assert_violation(check(1, 2), "twice");
}

#[test]
fn a_job_finishes_once() {
    let check = |finished: &[u64]| {
        let enqueued =
            [Done, Unknown, REFUSED].into_iter().zip(1..).map(|(outcome, job)| (Enqueue { job }, outcome));
        exactly_once::jobs(&history(enqueued.chain(finished.iter().map(|&job| (Finish { job }, Done)))))
    };
    check(&[1]).unwrap();
    check(&[1, 2]).unwrap();
    assert_violation(check(&[1, 1]), "twice");
    assert_violation(check(&[2]), "vanished");
    assert_violation(check(&[1, 3]), "refused");
}

#[test]
fn known_answers_must_be_exact() {
    let audit = |balances: &[i64]| {
        queries::audits(&history([
            (Transfer { from: 0, to: 1, amount: 5 }, Done),
            (Audit { balances: balances.to_vec() }, Done),
        ]))
    };
    audit(&[95, 105, 100, 100, 100, 100]).unwrap();
    assert_violation(audit(&[95, 100, 100, 100, 100, 100]), "balances");

    let count = |found, outcome| queries::counts(&history([(Count { expected: 3, found }, outcome)]));
    count(Some(3), Done).unwrap();
    count(None, REFUSED).unwrap();
    assert_violation(count(Some(2), Done), "not 3");

    let compare = |used_index, id: &str| {
        let indexed = [id.to_owned()].into();
        let scanned = ["a".to_owned()].into();
        queries::indexes(&history([(
            Compare { condition: String::new(), used_index, indexed, scanned },
            Done,
        )]))
    };
    compare(true, "a").unwrap();
    assert_violation(compare(true, "b"), "lacks");
    assert_violation(compare(false, "a"), "no index");
}

#[test]
fn only_a_410_excuses_a_gap_in_the_events() {
    // Items 1 to 3 are written under their own number as version, and item 4 is refused. 0 is a new stream.
    let check = |seen: &[u64]| {
        let publish = |item| {
            (
                Publish { item, partition: PARTITION, version: Some(Version(item)) },
                if item < 4 { Done } else { REFUSED },
            )
        };
        let receive = |&item: &u64| {
            (
                if item == 0 {
                    Subscribe
                } else {
                    Receive { item, partition: PARTITION, version: Version(item) }
                },
                Done,
            )
        };
        events::check(&history(
            [(Subscribe, Done)].into_iter().chain((1..=4).map(publish)).chain(seen.iter().map(receive)),
        ))
    };
    check(&[1, 2, 3]).unwrap();
    check(&[1, 0]).unwrap();
    assert_violation(check(&[1, 2]), "item 3");
    assert_violation(check(&[1, 3, 0]), "item 2");
    assert_violation(check(&[1, 2, 2, 3]), "twice");
    assert_violation(check(&[2, 1, 3]), "came after");
    assert_violation(check(&[1, 2, 3, 4]), "refused");
}

#[test]
fn a_lease_ends_on_time_and_its_entry_stays_gone() {
    // A lease of three seconds, and a look each second.
    let check = |looks: &str| {
        let looks = looks.chars().map(|look| (Look { entry: 1 }, if look == '+' { Done } else { Unmet }));
        lease::check(&history([(Grant { entry: 1, seconds: 3 }, Done)].into_iter().chain(looks)))
    };
    check("++--").unwrap();
    check("+++++-").unwrap();
    assert_violation(check("+-"), "early");
    assert_violation(check("+++++++++-"), "after its lease");
    assert_violation(check("++-+"), "was back");
}

#[test]
fn writes_must_resume_after_a_fault() {
    let faults = [fault_record(Fault::Crash, 1, 3)];
    let probes = |refusals| {
        let outcomes = [Done].into_iter().chain(vec![REFUSED; refusals]).chain([Done]);
        history(outcomes.map(|outcome| (Probe { partition: PARTITION }, outcome)))
    };
    recovery::check(&probes(4), &faults).unwrap();
    assert_eq!(recovery::outage(&probes(4), &faults[0]), Duration::from_secs(5));
    assert_violation(recovery::check(&probes(30), &faults), "took no write for");
    assert_violation(recovery::check(&probes(1), &faults), "took no write");
}

#[test]
fn a_local_space_must_go_on_while_the_file_server_is_away() {
    let check = |writes: &str| {
        let write =
            |sign| (ProbeBystander { partition: PARTITION }, if sign == '+' { Done } else { Unknown });
        recovery::bystander(&history(writes.chars().map(write)), &[fault_record(Fault::ServerHang, 1, 11)])
    };
    check("+++--+++++++------").unwrap();
    assert_violation(check("+++-----++++"), "no write for 6.0s");
    assert_violation(check("++++++------"), "no write for 5.5s");
    assert_violation(check(""), "no write was acknowledged");
}

#[test]
fn a_run_that_served_too_little_or_answered_wrongly_fails() {
    let probes = |outcome: Outcome, count| history(vec![(Probe { partition: PARTITION }, outcome); count]);
    replies(&[Workload::Probe], &probes(Done, SERVED_MIN)).unwrap();
    assert_violation(replies(&[Workload::Probe], &probes(Unknown, 100)), "only 0");
    assert_violation(replies(&[], &probes(Outcome::Wrong("gave 500".into()), 1)), "gave 500");
}
