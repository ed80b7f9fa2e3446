//! Conditions, idempotency, declarations, transactions and what concurrent readers see.

use std::sync::atomic::{AtomicBool, Ordering};

use crate::fixture::*;

#[test]
fn versions_grow_across_a_delete_and_conditions_hold() {
    let mut replica = Replica::with(super::settings());
    let put_if = |precondition| Operation::Entry(Step { precondition, ..step("a", put_action("{}")) });
    assert_eq!(code(&replica.run(put_if(Precondition::Present))), Some(ErrorCode::PreconditionFailed));
    let first = outcome(replica.run(put_if(Precondition::Absent)));
    assert!(first.created);
    assert_eq!(code(&replica.run(put_if(Precondition::Absent))), Some(ErrorCode::PreconditionFailed));
    assert!(!outcome(replica.run(put_if(Precondition::Version(first.version)))).created);
    assert_eq!(
        code(&replica.run(put_if(Precondition::Version(first.version)))),
        Some(ErrorCode::PreconditionFailed)
    );
    let delete = || Operation::Entry(step("a", Action::Delete));
    let deleted = outcome(replica.run(delete()));
    assert_eq!(deleted.document.unwrap(), "{}");
    assert_eq!(code(&replica.run(delete())), Some(ErrorCode::EntryNotFound));
    assert!(outcome(replica.run(put("a", "{}"))).version > deleted.version);
    assert_eq!(replica.store.entries(), 1);
}

#[test]
fn a_repeat_gets_the_first_reply_for_the_whole_window() {
    let mut replica = Replica::with(super::settings());
    let keyed = |request| WriteRequest { operation: put("a", "{}"), token: Some(IdempotencyToken { key: 7, request }) };
    replica.tick(299_999);
    let applied = replica.apply(vec![keyed(1), keyed(1), keyed(2)]);
    assert_eq!((applied.effects.len(), &applied.replies[0]), (1, &applied.replies[1]));
    assert_eq!(code(&applied.replies[2]), Some(ErrorCode::Conflict));
    replica.tick(599_999);
    replica.run(WriteRequest { operation: put("b", "{}"), token: Some(IdempotencyToken { key: 8, request: 1 }) });
    replica.reopen();
    assert_eq!(replica.run(keyed(1)), applied.replies[0]);
    let looked_up =
        |replica: &Replica| replica.store.read(&Read::Token(IdempotencyToken { key: 7, request: 1 })).unwrap();
    assert_eq!(looked_up(&replica), ReadReply::Token(Some(applied.replies[0].clone())));
    replica.tick(600_000);
    assert_eq!(looked_up(&replica), ReadReply::Token(None));
}

#[test]
fn a_key_does_not_age_by_the_time_that_a_new_primary_skips() {
    const DAY: u64 = 86_400_000;
    let mut replica = Replica::with(super::settings());
    let token = IdempotencyToken { key: 7, request: 1 };
    let first = replica.run(WriteRequest { operation: put("a", "{}"), token: Some(token) });
    replica.clock = Clock(DAY);
    replica.run(Operation::KeepTokens);
    replica.reopen();
    replica.tick(DAY + 599_999);
    assert_eq!(replica.store.read(&Read::Token(token)).unwrap(), ReadReply::Token(Some(first)));
    replica.tick(DAY + 600_000);
    assert_eq!(replica.store.read(&Read::Token(token)).unwrap(), ReadReply::Token(None));
}

#[test]
fn a_sealed_type_or_a_new_layout_makes_requests_stale() {
    let mut replica = Replica::with(super::settings());
    let seal = |revision| Operation::Seal { name: target().name, revision: Revision(revision) };
    assert_eq!(replica.run(seal(1)), WriteReply::Sealed { empty: true });
    let keyed = |operation| WriteRequest { operation, token: Some(IdempotencyToken { key: 1, request: 1 }) };
    assert_eq!(replica.run(keyed(put("a", "{}"))), WriteReply::Stale);
    replica.run(declare(1, 1, r#"{"id":"id"}"#));
    assert_eq!(replica.run(seal(1)), WriteReply::Superseded);
    assert_eq!(replica.store.read(&Read::Get { target: target(), key: key("a") }).unwrap(), ReadReply::Stale);
    let with_new_layout =
        |action| Operation::Entry(Step::new(TypeRef { layout: Revision(1), ..target() }, key("a"), action));
    assert!(outcome(replica.run(keyed(with_new_layout(put_action(r#"{"id":"a"}"#))))).created);
    assert_eq!(replica.run(seal(2)), WriteReply::Sealed { empty: false });
    let renamed = replica.run(with_new_layout(Action::Change(edit_of(r#"{"set":{"id":"b"}}"#))));
    assert_eq!(code(&renamed), Some(ErrorCode::InvalidRequest));
}

#[test]
fn a_failed_transaction_leaves_no_trace() {
    let mut replica = Replica::with(super::settings());
    let mut untouched = Replica::with(super::settings());
    let other = TypeRef { name: "other".parse().unwrap(), ..target() };
    let failing = vec![
        Step::new(other, key("x"), Action::Put { document: "{}".into(), lease: Some(Span::from_millis(5)) }),
        step("a", Action::Delete),
        step("a", Action::Delete),
    ];
    let applied = replica.apply(vec![put("a", "{}").into(), Operation::Transaction(failing).into()]);
    assert_eq!((code(&applied.replies[1]), applied.effects.len()), (Some(ErrorCode::EntryNotFound), 1));
    untouched.run(put("a", "{}"));
    assert_eq!(replica.digest(), untouched.digest());
}

#[test]
fn a_reader_sees_neither_a_stale_value_nor_half_a_transaction() {
    let mut replica = Replica::with(super::settings());
    let store = replica.store.clone();
    let done = AtomicBool::new(false);
    let round_of = |id| find(&store, id).map_or(0, |found| found.entry.header.version.0.div_ceil(2));
    std::thread::scope(|scope| {
        for (first, second) in [("a", "b"), ("b", "a")] {
            let done = &done;
            let round_of = &round_of;
            scope.spawn(move || {
                while !done.load(Ordering::Relaxed) {
                    assert!(round_of(first) <= round_of(second));
                }
            });
        }
        let fresh = (1..=2000).all(|round| {
            // A bulk write does not add to the cache, so the readers' misses race the writes.
            let entries = vec![(key("a"), "{}".into()), (key("b"), "{}".into())];
            replica.run(Operation::Bulk { target: target(), entries, lease: None });
            (round_of("a"), round_of("b")) == (round, round)
        });
        done.store(true, Ordering::Relaxed);
        assert!(fresh);
    });
}
