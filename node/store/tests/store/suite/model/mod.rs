//! Random documents, writes and queries: a store with indexes, one without and a simple model must agree.

mod values;

use std::collections::BTreeMap;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use self::values::{Condition, Datum, Document, FIELDS, field};
use crate::fixture::*;

const INDEXES: [&[&str]; 3] = [&["a", "b", "o.x", "t"], &["a,b", "t,a", "b,t", "o.x,b,a"], &["b,a", "t"]];

const TAKEN: usize = 2;

#[derive(Clone, Debug)]
enum Write {
    Put(u8, Document, Option<u64>),
    Delete(u8),
    Set(Condition, Datum),
    Clear(Condition),
    Take(QueryCase),
    AdvanceClock(u64),
    Flush,
}

#[derive(Clone, Debug)]
struct QueryCase {
    condition: Condition,
    order: Vec<(usize, bool)>,
    select: Option<usize>,
    page: usize,
}

fn write() -> impl Strategy<Value = Write> {
    prop_oneof![
        200 => (any::<u8>(), values::document(), prop::option::weighted(0.1, 1..40u64)).prop_map(|(id, document, lease)| Write::Put(id, document, lease)),
        20 => any::<u8>().prop_map(Write::Delete),
        2 => (values::condition(), values::datum()).prop_map(|(condition, datum)| Write::Set(condition, datum)),
        1 => values::condition().prop_map(Write::Clear),
        25 => case().prop_map(Write::Take),
        4 => (1..10u64).prop_map(Write::AdvanceClock),
        1 => Just(Write::Flush),
    ]
}

fn case() -> impl Strategy<Value = QueryCase> {
    (values::condition(), vec((field(), any::<bool>()), 0..3), prop::option::of(field()), 2..40usize)
        .prop_map(|(condition, order, select, page)| QueryCase { condition, order, select, page })
}

/// Documents by id, each with the end of its lease.
#[derive(Default)]
struct Model {
    entries: BTreeMap<String, (Document, Option<u64>)>,
    now: u64,
}

impl Model {
    fn write(&mut self, write: &Write) {
        match write {
            Write::Put(id, document, lease) => drop(
                self.entries.insert(id.to_string(), (document.clone(), lease.map(|lease| self.now + lease))),
            ),
            Write::Delete(id) => drop(self.entries.remove(&id.to_string())),
            Write::Set(condition, datum) => {
                let matches = self.entries.values_mut().filter(|(document, _)| condition.holds(document));
                matches.for_each(|(document, _)| document.0[0] = Some(datum.clone()));
            }
            Write::Clear(condition) => self.entries.retain(|_, (document, _)| !condition.holds(document)),
            Write::Take(case) => {
                self.answer(case).iter().take(TAKEN).for_each(|(id, _)| drop(self.entries.remove(id)))
            }
            Write::AdvanceClock(millis) => self.now += millis,
            Write::Flush => {}
        }
        self.entries.retain(|_, (_, end)| end.is_none_or(|end| self.now < end));
    }

    fn answer(&self, case: &QueryCase) -> Vec<(String, String)> {
        let mut matches: Vec<_> = self.entries.iter().map(|(id, (document, _))| (id, document)).collect();
        matches.retain(|(_, document)| case.condition.holds(document));
        for (field, descending) in case.order.iter().rev() {
            matches
                .sort_by(|(_, a), (_, b)| if *descending { b.order(a, *field) } else { a.order(b, *field) });
        }
        matches.into_iter().map(|(id, document)| (id.clone(), document.json(case.select))).collect()
    }
}

fn filtered(condition: &Condition) -> QueryRequest {
    let mut request = QueryRequest::default();
    request.condition = Some(condition.sql(&mut request.params));
    request
}

fn ordered(case: &QueryCase) -> QueryRequest {
    let mut request = filtered(&case.condition);
    request.order_by = case
        .order
        .iter()
        .map(|(field, descending)| format!("{}{}", if *descending { "-" } else { "" }, FIELDS[*field]))
        .collect();
    request
}

fn apply(replica: &mut Replica, write: &Write) {
    let operation = match write {
        Write::Put(id, document, lease) => Operation::Entry(step(
            &id.to_string(),
            Action::Put { document: document.json(None).into(), lease: lease.map(Span::from_millis) },
        )),
        Write::Delete(id) => Operation::Entry(step(&id.to_string(), Action::Delete)),
        Write::Set(condition, datum) => {
            let edit = edit_of(&format!(r#"{{"set":{{"a":{}}}}}"#, datum.json()));
            replica.sweep(
                &filtered(condition),
                1000,
                SweepAction::Change { edit, only_if: Filter::default() },
            )
        }
        Write::Clear(condition) => replica.sweep(&filtered(condition), 1000, SweepAction::Clear),
        Write::Take(case) => replica.sweep(
            &ordered(case),
            case.page,
            SweepAction::Take { limit: TAKEN as u64, hold: None },
        ),
        Write::AdvanceClock(millis) => return drop(replica.tick(replica.clock.0 + millis)),
        Write::Flush => return replica.store.flush().unwrap(),
    };
    replica.run(operation);
}

/// Every page of the answer; then the count, and the groups of one field.
fn ask(replica: &Replica, case: &QueryCase) -> (Vec<(String, String)>, Matches, String) {
    let mut request = filtered(&case.condition);
    let count = replica.ask(&Query::count(target(), &request).unwrap()).matches;

    let mut grouped = request.clone();
    let aggregated = FIELDS[case.page % FIELDS.len()];
    grouped.group_by.extend(case.select.map(|field| FIELDS[field].to_owned()));
    grouped.aggregates.extend(
        ["count", "sum", "min", "max"].map(|name| (name.to_owned(), format!("{name}({aggregated})"))),
    );
    let (query, table) = Query::aggregate(target(), &grouped).unwrap();
    let Matches::Groups(groups) = replica.ask(&query).matches else { panic!("not groups") };

    request = ordered(case);
    request.select = case.select.map(|field| vec![FIELDS[field].to_owned()]);
    let mut query = Query::read(target(), &request).unwrap();
    let mut entries = Vec::new();
    (query.limit, query.bytes_max) = (case.page, 8000);
    loop {
        let (page, _) = replica.page(&query);
        entries.extend(
            page.hits
                .iter()
                .map(|hit| (hit.key.id.to_string(), String::from_utf8(hit.value.to_vec()).unwrap())),
        );
        if page.cutoff.is_none() {
            return (entries, count, String::from_utf8(table.rows(groups).unwrap()).unwrap());
        }
        query.after = Some(page.hits.last().unwrap().position.clone());
    }
}

proptest! {
    #![proptest_config(Config { cases: 16, rng_seed: RngSeed::Fixed(3), failure_persistence: None, max_shrink_time: 20_000, ..Config::default() })]

    #[test]
    fn indexed_unindexed_and_the_model_agree(
        writes in vec(write(), 0..300),
        indexes in 0..INDEXES.len(),
        declared_at in 0..300usize,
        cases in vec(case(), 1..80),
    ) {
        let mut indexed = Replica::with(super::settings());
        let mut plain = Replica::with(super::settings());
        let mut model = Model::default();
        for (number, write) in writes.iter().enumerate() {
            if number == declared_at % writes.len() {
                indexed.declare_indexes(INDEXES[indexes]);
                indexed.run(Operation::BuildIndex(target().name));
            }
            apply(&mut indexed, write);
            apply(&mut plain, write);
            model.write(write);
        }
        indexed.build_indexes();
        for case in &cases {
            let expected = model.answer(case);
            let unindexed = ask(&plain, case);
            prop_assert_eq!((&unindexed.0, &unindexed.1), (&expected, &Matches::Count(expected.len() as u64)), "{:?}", case);
            prop_assert_eq!(ask(&indexed, case), unindexed, "{:?}", case);
        }
    }
}
