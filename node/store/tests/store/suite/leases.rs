//! Renewing and ending leases.

use crate::fixture::*;

fn leased(ids: std::ops::Range<u32>, millis: u64) -> Operation {
    let entries = ids.map(|id| (key(&id.to_string()), "{}".into())).collect();
    Operation::Bulk { target: target(), entries, lease: Some(Span::from_millis(millis)) }
}

#[test]
fn a_lease_is_renewed_kept_by_a_change_and_removed() {
    let mut replica = Replica::with(super::settings());
    replica.run(leased(0..3, 100));
    replica.tick(99);
    replica.run(Operation::Entry(step("0", Action::Change(edit_of(r#"{"set":{"a":1}}"#)))));
    replica.run(Operation::Entry(step("1", Action::Lease(Some(Span::from_millis(100))))));
    replica.run(Operation::Entry(step("2", Action::Lease(None))));
    let ended = |effects: Vec<Effect>| {
        effects.into_iter().map(|effect| (effect.kind, effect.key)).collect::<Vec<_>>()
    };
    assert_eq!(ended(replica.tick(100)), [(EventKind::Expire, key("0"))]);
    assert_eq!(replica.store.next_timer(), Some(Clock(199)));
    assert_eq!(ended(replica.tick(5000)), [(EventKind::Expire, key("1"))]);
    assert_eq!((replica.store.next_timer(), replica.store.entries()), (None, 1));
}

#[test]
fn shortened_leases_all_end_on_time_and_leave_no_row() {
    let mut replica = Replica::with(super::settings());
    replica.run(leased(0..30_000, 3_600_000));
    replica.run(leased(0..30_000, 1000));
    assert!(replica.tick(999).is_empty());
    replica.tick(1000);
    assert!(
        replica.store.entries() > 0 && replica.document("9999").is_none(),
        "it is hidden before it is reaped"
    );
    while replica.store.next_timer().is_some() {
        assert!(!replica.tick(1000).is_empty());
    }
    let mut never_leased = Replica::with(super::settings());
    never_leased.clock = replica.clock;
    never_leased.run(put("a", "{}"));
    never_leased.run(Operation::Entry(step("a", Action::Delete)));
    never_leased.run(Operation::RaiseVersions(replica.store.last_version()));
    assert_eq!(replica.digest(), never_leased.digest());
}
