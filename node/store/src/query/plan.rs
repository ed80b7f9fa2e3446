//! Chooses how to find a query's matches.
//!
//! The planner keeps no statistics. It lists the plans that narrow the search, and holds a trial: it counts their
//! rows side by side until one runs out. That one is the most selective, and finding it cost no more than a few times
//! its rows. If none runs out soon enough, a plan that can stop early or a full scan is cheaper.

use super::intervals::{self, Intervals};
use super::position::Alignment;
use super::walker::{AccessPath, Walker};
use super::{Query, SortField};
use crate::catalog::Type;
use crate::driver::View;
use crate::error::Result;
use crate::filter::Predicate;
use crate::index::{Index, Phase, Section};
use crate::json::FieldPath;
use crate::keys;

/// Lists of values for several fields of an index are multiplied out up to this many prefixes.
const PREFIXES_MAX: usize = 1024;
const BRANCHES_MAX: usize = 64;
/// A plan with no more rows than this is never given up for a plain scan.
const ROWS_ALWAYS_FEW: u64 = 16_384;
/// Fetching a document by its key costs about as much as scanning this many.
const FETCH_COST: u64 = 6;

/// Ranges of keys that together have every match.
#[derive(Clone)]
pub struct Plan {
    pub accesses: Vec<AccessPath>,
    /// For a union: the index, among the filter's predicates, of the `OR` whose branches the access paths serve.
    pub union_of: Option<usize>,
    pub indexes: Vec<String>,
}

impl Plan {
    fn stops_early(&self) -> bool {
        self.accesses.iter().all(|access| access.alignment.is_some() || access.is_small)
    }

    fn needs_fetches(&self) -> bool {
        self.accesses
            .iter()
            .any(|access| access.coverage.as_ref().is_some_and(|coverage| !coverage.covers_evaluation))
    }
}

struct Planner<'a> {
    query: &'a Query,
    entry_type: &'a Type,
}

impl Planner<'_> {
    fn ready(&self) -> impl Iterator<Item = &Index> {
        self.entry_type.schema.indexes.iter().filter(|index| index.phase == Phase::Ready)
    }

    fn intervals(&self, predicates: &[&Predicate], path: &FieldPath) -> Option<Intervals> {
        let stated =
            self.query.fields.find(path).and_then(|slot| Intervals::of_all(predicates.iter().copied(), slot));
        let routed =
            self.query.routing.as_ref().filter(|_| self.entry_type.schema.routing.as_ref() == Some(path));
        stated.into_iter().chain(routed.map(Intervals::of_routing)).reduce(Intervals::intersect)
    }

    fn sorts_by(&self, field: &SortField, path: &FieldPath) -> bool {
        self.query.fields.0[field.slot.0] == *path
    }

    /// How far keys that continue with these fields are sorted in the query's order.
    fn alignment(&self, fields: &[FieldPath]) -> Option<Alignment> {
        let order = self.query.order()?;
        let descending = order.first().is_some_and(|first| first.descending);
        let shared = order
            .iter()
            .zip(fields)
            .take_while(|(field, path)| field.descending == descending && self.sorts_by(field, path))
            .count();
        let complete = shared == order.len() && shared == fields.len();
        (shared > 0 || complete).then_some(Alignment { fields: shared, descending, complete })
    }

    /// Reads the entries themselves: all, or those with these ids.
    fn by_id(&self, ids: Option<Vec<String>>) -> Plan {
        let prefix = keys::entries(self.entry_type.id).to_vec();
        let mut access = AccessPath::new(prefix.clone(), self.alignment(&[]), None);
        if let Some(ids) = ids {
            let starts =
                ids.iter().map(|id| prefix.iter().copied().chain(keys::shifted(id)).collect::<Vec<_>>());
            access.ranges = starts.map(|start| start.clone()..[&start[..], &[1]].concat()).collect();
        }
        Plan { accesses: vec![access], union_of: None, indexes: Vec::new() }
    }

    /// A plan that reads one section of an index, and the number of its fields that narrow the search.
    fn by_index(
        &self,
        index: &Index,
        predicates: &[&Predicate],
        element: Option<(usize, Intervals)>,
    ) -> Option<(Plan, usize)> {
        let element_at = element.as_ref().map(|(place, _)| *place);
        let mut prefixes = vec![index.prefix(element_at.map_or(Section::Whole, Section::Elements))];
        let mut fixed = 0;
        let mut last = None;
        for (place, path) in index.fields.iter().enumerate() {
            let element = element.as_ref().filter(|(at, _)| *at == place).map(|(_, value)| value.clone());
            let Some(values) = element.or_else(|| self.intervals(predicates, path)) else { break };
            let sorts = element_at < Some(place)
                && self.query.order().and_then(<[_]>::first).is_some_and(|first| self.sorts_by(first, path));
            let too_many =
                prefixes.len().min(values.0.len()) > 1 && prefixes.len() * values.0.len() > PREFIXES_MAX;
            if sorts || too_many || values.0.iter().any(|interval| !interval.is_point) {
                last = Some(values);
                break;
            }
            prefixes = prefixes
                .iter()
                .flat_map(|prefix| values.0.iter().map(|point| [&prefix[..], &point.range.start].concat()))
                .collect();
            fixed += 1;
        }
        if element_at >= Some(fixed) {
            return None;
        }
        let alignment = self.alignment(&index.fields[fixed..]);
        let coverage = self.query.coverage(index);
        let accesses = prefixes.into_iter().map(|prefix| {
            let under = |bound: &[u8]| [&prefix[..], bound].concat();
            let ranges = last.as_ref().map(|last| {
                last.0.iter().map(|part| under(&part.range.start)..under(&part.range.end)).collect()
            });
            let whole = AccessPath::new(prefix, alignment, Some(coverage.clone()));
            AccessPath { ranges: ranges.unwrap_or(whole.ranges), ..whole }
        });
        let overflow = element_at.map(|place| AccessPath {
            is_small: true,
            ..AccessPath::new(index.prefix(Section::Overflow(place)), None, Some(coverage.clone()))
        });
        let plan = Plan {
            accesses: accesses.chain(overflow).collect(),
            union_of: None,
            indexes: vec![index.name.clone()],
        };
        Some((plan, fixed + usize::from(last.is_some())))
    }

    /// The plans that these predicates narrow, the most promising first.
    fn narrowed(&self, predicates: &[&Predicate]) -> Vec<Plan> {
        let mut plans = Vec::new();
        let id_slot = self.entry_type.schema.id.as_ref().and_then(|path| self.query.fields.find(path));
        let ids = id_slot.and_then(|slot| intervals::key_texts(predicates.iter().copied(), slot));
        plans.extend(ids.map(|ids| (self.by_id(Some(ids)), usize::MAX)));
        for index in self.ready() {
            let elements = index.fields.iter().enumerate().filter_map(|(place, path)| {
                let value =
                    intervals::required_element(predicates.iter().copied(), self.query.fields.find(path)?)?;
                Some(Some((place, Intervals::points([value]))))
            });
            plans.extend(
                elements
                    .chain([None])
                    .filter_map(|element| self.by_index(index, predicates, element))
                    .filter(|(_, narrowing)| *narrowing > 0),
            );
        }
        plans.sort_by_key(|(plan, narrowing)| {
            (std::cmp::Reverse(*narrowing), !plan.stops_early(), plan.needs_fetches())
        });
        plans.into_iter().map(|(plan, _)| plan).collect()
    }

    /// A plan for each branch of the `OR` at `place`, joined.
    fn union(&self, place: usize) -> Option<Plan> {
        let predicates = &self.query.filter.predicates;
        let Predicate::Any(branches) = &predicates[place] else { return None };
        let mut union = Plan { accesses: Vec::new(), union_of: Some(place), indexes: Vec::new() };
        for (number, branch) in
            Some(branches).filter(|branches| branches.len() <= BRANCHES_MAX)?.iter().enumerate()
        {
            let own: Vec<_> =
                if let Predicate::All(own) = branch { own.iter().collect() } else { vec![branch] };
            let plan = self.narrowed(&own).into_iter().next()?;
            union
                .accesses
                .extend(plan.accesses.into_iter().map(|access| AccessPath { branch: number, ..access }));
            union.indexes.extend(plan.indexes);
        }
        Some(union)
    }
}

/// Candidate plans whose rows are being counted.
pub struct PlanTrial {
    candidates: Vec<(Plan, Walker)>,
    counted: u64,
    /// The plan to use if no candidate has ended after `counted_max` rows.
    fallback: Plan,
    counted_max: u64,
}

impl PlanTrial {
    pub fn new(query: &Query, entry_type: &Type) -> Self {
        let planner = Planner { query, entry_type };
        let predicates: Vec<_> = query.filter.predicates.iter().collect();
        let mut plans = planner.narrowed(&predicates);
        plans.extend((0..predicates.len()).filter_map(|place| planner.union(place)).take(4));

        let scan = planner.by_id(None);
        let sorted = || {
            planner
                .ready()
                .filter_map(|index| planner.by_index(index, &[], None))
                .map(|(plan, _)| plan)
                .find(Plan::stops_early)
        };
        // With `m` matches, a plan that stops early reads about limit × entries ÷ m rows, and another reads `m`.
        let break_even = (2 * query.limit as u64).saturating_mul(entry_type.entries).isqrt();
        let only = plans.len() == 1;
        let (fallback, counted_max) = match plans.iter().find(|plan| plan.stops_early()) {
            Some(plan) => (plan.clone(), if only { 0 } else { break_even }),
            None if scan.stops_early() => (scan, break_even.max(ROWS_ALWAYS_FEW)),
            None => match (sorted(), plans.iter().find(|plan| !plan.needs_fetches())) {
                (Some(sorted), _) => (sorted, break_even),
                (None, Some(covering)) => (covering.clone(), if only { 0 } else { entry_type.entries }),
                (None, None) => (scan, (entry_type.entries / FETCH_COST).max(ROWS_ALWAYS_FEW)),
            },
        };
        if only && counted_max > entry_type.entries {
            return Self { candidates: Vec::new(), counted: 0, fallback: plans.remove(0), counted_max: 0 };
        }
        let candidates =
            plans.into_iter().map(|plan| (Walker::new(&plan.accesses, query.after.as_ref()), plan));
        Self {
            candidates: candidates.map(|(walker, plan)| (plan, walker)).collect(),
            counted: 0,
            fallback,
            counted_max,
        }
    }

    /// Counts some more rows of each candidate, at the cost of `budget`. Returns the winner once there is one.
    pub fn step(&mut self, view: &dyn View, budget: &mut usize) -> Result<Option<Plan>> {
        if self.candidates.is_empty() || self.counted >= self.counted_max {
            return Ok(Some(self.fallback.clone()));
        }
        let length = (self.counted as usize).clamp(32, 2048);
        let mut winner = None;
        for (plan, walker) in &mut self.candidates {
            let mut left = length;
            let ended = walker.count(view, &mut left)?;
            *budget = budget.saturating_sub(length - left);
            if ended && winner.as_ref().is_none_or(|(most_left, _)| left > *most_left) {
                winner = Some((left, plan));
            }
        }
        self.counted += length as u64;
        Ok(winner.map(|(_, plan)| plan.clone()))
    }
}
