//! Takes, holds, clears and changes by query.

use crate::fixture::*;

fn ids(reply: &WriteReply) -> Vec<&str> {
    let WriteReply::Taken { entries, .. } = reply else { panic!("{reply:?}") };
    entries.iter().map(|(key, _)| key.id.as_str()).collect()
}

fn jobs(count: u32) -> Replica {
    let mut replica = Replica::with(super::settings());
    replica.load((0..count).map(|n| (n.to_string(), json!({"n": n, "open": true}).to_string())));
    replica
}

#[test]
fn takes_that_found_the_same_candidates_get_different_entries_that_still_match() {
    let mut replica = jobs(4);
    let take =
        replica.sweep(&request(json!({"where": "open"})), 10, SweepAction::Take { limit: 2, hold: None });
    let replies = replica.apply([put("1", "{}"), take.clone(), take].map(WriteRequest::from).to_vec()).replies;
    assert_eq!((ids(&replies[1]), ids(&replies[2])), (vec!["0", "2"], vec!["3"]));
}

#[test]
fn a_held_entry_is_hidden_only_from_takes_and_comes_back() {
    let mut replica = jobs(1);
    let all = QueryRequest::default();
    let hold = replica.sweep(&all, 1, SweepAction::Take { limit: 1, hold: Some(Span::from_millis(50)) });
    assert_eq!(ids(&replica.run(hold.clone())), ["0"]);
    let held = find(&replica.store, "0").unwrap().entry.header.version;
    replica.tick(49);
    assert!(ids(&replica.run(hold.clone())).is_empty());
    assert_eq!(replica.tick(50).len(), 1, "waiting takes are to learn of it");
    assert_eq!(ids(&replica.run(hold)), ["0"]);
    let finish = Step { precondition: Precondition::Version(held), ..step("0", Action::Delete) };
    assert_eq!(code(&replica.run(Operation::Entry(finish))), Some(ErrorCode::PreconditionFailed));
}

#[test]
fn a_change_that_fails_on_one_entry_changes_none_of_its_step() {
    let mut replica = jobs(3);
    replica.run(put("2", r#"{"n":9223372036854775807}"#));
    let action =
        SweepAction::Change { edit: edit_of(r#"{"increment":{"n":1}}"#), only_if: Filter::default() };
    let reply = replica.run(replica.sweep(&QueryRequest::default(), 10, action));
    assert_eq!(
        (code(&reply), replica.document("0").unwrap().as_str()),
        (Some(ErrorCode::InvalidRequest), r#"{"n":0,"open":true}"#)
    );
}

#[test]
fn a_clear_of_large_entries_stops_early_and_says_where() {
    let mut replica = Replica::with(super::settings());
    replica.load((0..3).map(|n| (n.to_string(), json!({"text": "x".repeat(3 << 20)}).to_string())));
    let reply = replica.run(replica.sweep(&QueryRequest::default(), 10, SweepAction::Clear));
    assert_eq!(reply, WriteReply::Swept { count: 2, resume_after: Some(key("1")) });
}

#[test]
fn an_entry_written_into_a_gap_while_a_take_searches_is_found() {
    let mut replica = jobs(3);
    let all = QueryRequest::default();
    let take = |replica: &mut Replica| {
        replica.run(replica.sweep(&all, 9, SweepAction::Take { limit: 1, hold: None }))
    };
    assert_eq!(ids(&take(&mut replica)), ["0"]);
    let mut search = replica.store.scan(Query::candidates(target(), &all, true).unwrap().into()).unwrap();
    replica.run(put("0", "{}"));
    while search.step().unwrap().is_none() {}
    drop(search);
    replica.run(put("3", "{}"));
    assert_eq!([(); 4].map(|()| ids(&take(&mut replica)).concat()), ["0", "1", "2", "3"]);
}
