//! Query plans, index builds and unique indexes.

use tiergrid_api::IndexState;

use crate::fixture::*;

fn numbered(count: u32) -> impl Iterator<Item = (String, String)> {
    let document = |n: u32| json!({"n": n, "even": n.is_multiple_of(2), "tens": n / 10, "s": format!("k{n:04}"), "tags": [n % 500, "all"]});
    (0..count).map(move |n| (format!("{n:04}"), document(n).to_string()))
}

#[test]
fn the_planner_reads_only_what_the_query_needs() {
    let mut replica = Replica::with(super::settings());
    replica.declare_indexes(&["even", "n", "s", "tags", "tens,n"]);
    replica.load(numbered(3000));
    // The query; then the indexes, the most rows examined, the documents read, and the first id.
    for (body, indexes, scanned, documents, first) in [
        (json!({"where": "even AND n BETWEEN 11 AND 14"}), "n", 4, 4, "0012"),
        (json!({"where": "even AND n > 10"}), "even", 17, 17, "0012"),
        (json!({"where": "n IN (7, 2000, 'x')"}), "n", 2, 2, "0007"),
        (json!({"where": "n = 9 OR s = 'k0009' OR s = 'k0008'"}), "n s", 3, 3, "0008"),
        (json!({"where": "s LIKE 'k012%'", "select": ["s"]}), "s", 10, 0, "0120"),
        (json!({"where": "499 = ANY(tags)"}), "tags", 6, 6, "0499"),
        (json!({"where": "tens = 5 AND n < 52", "select": ["n"]}), "tens,n", 2, 0, "0050"),
        (json!({"order_by": ["-n"]}), "n", 11, 10, "2999"),
        (json!({"order_by": ["-even"]}), "even", 30, 10, "0000"),
        (json!({"where": "tens >= 100", "order_by": ["tens", "n"]}), "tens,n", 11, 10, "1000"),
        (json!({"where": "n <> 5"}), "", 12, 12, "0000"),
    ] {
        let mut query = Query::read(target(), &request(body.clone())).unwrap();
        query.limit = 10;
        let (page, explain) = replica.page(&query);
        assert_eq!(
            (explain.indexes.join(" ").as_str(), page.hits[0].key.id.as_str()),
            (indexes, first),
            "{body}"
        );
        assert!(
            explain.scanned <= scanned && explain.scanned - explain.index_only == documents,
            "{body}: {explain:?}"
        );
        assert_eq!(explain.cache + explain.off_heap + explain.disk, explain.scanned);
    }
}

#[test]
fn a_build_goes_on_after_a_restart_and_ends_as_if_the_index_had_come_first() {
    let mut late = Replica::with(super::settings());
    let mut early = Replica::with(super::settings());
    early.declare_indexes(&["n"]);
    early.load(numbered(5000));
    late.load(numbered(5000));
    late.index = 0;
    late.declare_indexes(&["n"]);
    late.run(Operation::BuildIndex(target().name));
    for replica in [&mut late, &mut early] {
        for id in ["0001", "4001"] {
            replica.run(put(id, r#"{"n":-1}"#));
        }
        replica.run(Operation::Entry(step("4002", Action::Delete)));
    }
    late.reopen();
    let index = late.store.types().remove(0).indexes.remove(0);
    assert_eq!((index.state, index.entries), (IndexState::Building, 2000));
    let count = Query::count(target(), &request(json!({"where": "n = -1"}))).unwrap();
    assert_eq!((late.ask(&count).matches, late.ask(&count).explain.indexes.len()), (Matches::Count(2), 0));
    late.build_indexes();
    assert_eq!(late.digest(), early.digest());
}

#[test]
fn a_unique_index_refuses_equal_values_but_not_nulls() {
    let mut replica = Replica::with(super::settings());
    replica.declare_indexes(&["u!"]);
    let long = |end: &str| format!(r#"{{"u":"{}{end}"}}"#, "x".repeat(300));
    let violation = Some(ErrorCode::UniqueViolation);
    for (id, document, refusal) in [
        ("a", r#"{"u":1}"#, None),
        ("a", r#"{"u":1,"x":2}"#, None),
        ("b", r#"{"u":1.0}"#, violation),
        ("b", r#"{"u":null}"#, None),
        ("c", "{}", None),
        ("d", &long("1"), None),
        ("e", &long("2"), None),
        ("f", &long("2"), violation),
        ("g", r#"{"u":[1]}"#, None),
        ("h", r#"{"u":[1.0]}"#, violation),
    ] {
        assert_eq!(code(&replica.run(put(id, document))), refusal, "{id}");
    }
    let entries = ["x", "y"].map(|id| (key(id), r#"{"u":7}"#.into())).to_vec();
    let WriteReply::Bulk(errors) =
        replica.run(Operation::Bulk { target: target(), entries, lease: Some(Span::from_millis(5)) })
    else {
        panic!()
    };
    assert_eq!((errors.len(), errors[0].0), (1, 1));
    replica.tick(5);
    assert_eq!(code(&replica.run(put("y", r#"{"u":7}"#))), None);
}

#[test]
fn a_unique_index_over_repeated_values_fails_and_says_which() {
    let mut replica = Replica::with(super::settings());
    replica.load(numbered(20));
    replica.declare_indexes(&["tens!", "n!"]);
    replica.build_indexes();
    let indexes = replica.store.types().remove(0).indexes;
    assert_eq!((indexes[0].state, indexes[1].state), (IndexState::Failed, IndexState::Ready));
    assert!(indexes[0].problem.as_ref().unwrap().contains(r#""0000" and "0001""#));
}

#[test]
fn groups_that_do_not_fit_are_refused() {
    let mut replica = Replica::with(super::settings());
    replica.load(numbered(1000));
    let (mut query, _) = Query::aggregate(target(), &request(json!({"group_by": ["n"]}))).unwrap();
    query.bytes_max = 10_000;
    let reply = replica.store.read(&Read::Query(query.into())).unwrap();
    assert!(matches!(reply, ReadReply::Refused(problem) if problem.code == ErrorCode::TooLarge));
}
