//! Queries on one partition, and merging the answers of several.
//!
//! A [`Query`] is compiled once from the request and sent to each partition. There an [`Executor`] plans and runs it
//! on a snapshot, in short steps and in bounded memory, and returns an [`Answer`] with only what the merge needs.

mod aggregate;
mod executor;
mod intervals;
mod page;
mod plan;
mod position;
mod replay;
mod sum;
mod walker;

use serde::{Deserialize, Serialize};
use tiergrid_api::{EntryKey, Explain, Problem, QueryRequest, RoutingValue, Version};

use self::aggregate::Grouping;
pub use self::aggregate::{Groups, Table};
pub(crate) use self::executor::{EntrySource, Executor, QueryOutcome};
pub use self::page::{Hit, Hits};
pub use self::position::Position;
use crate::catalog::TypeRef;
use crate::entry::Entry;
use crate::filter::{Filter, invalid_query};
use crate::json::{FieldPath, Fields, Slot};
use crate::state::State;
use crate::time::Clock;

const ORDER_FIELDS_MAX: usize = 16;

/// A compiled query over the entries of one type.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Query {
    /// The type.
    pub target: TypeRef,
    /// Which of its entries.
    pub filter: Filter,
    /// Only those with this routing value.
    pub routing: Option<RoutingValue>,
    /// The most entries in a page.
    pub limit: usize,
    /// A page starts after this.
    pub after: Option<Position>,
    /// A page is cut short at this size, but has at least one entry. Groups beyond it are refused.
    pub bytes_max: usize,
    /// The filter's fields, then those that the goal needs.
    fields: Fields,
    goal: Goal,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Goal {
    Count,
    Page { order: Vec<SortField>, content: Content },
    Groups(Grouping),
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct SortField {
    slot: Slot,
    descending: bool,
}

/// What a page has of each entry beside its key and header.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Content {
    Document,
    Selected(Vec<Slot>),
    Nothing,
    /// Nothing, and entries that are held are left out.
    NothingUnlessHeld,
}

/// What one partition found.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Answer {
    /// Of the kind that the query asks for.
    pub matches: Matches,
    /// The indexes and rows that were read to find them.
    pub explain: Explain,
    /// The partition's time at the snapshot.
    pub clock: Clock,
    /// The number of the last effect in the snapshot.
    pub version: Version,
}

/// The body of an [`Answer`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Matches {
    /// For [`Query::count`].
    Count(u64),
    /// For [`Query::read`] and [`Query::candidates`].
    Page(Hits),
    /// For [`Query::aggregate`].
    Groups(Groups),
}

fn path(text: &str) -> Result<FieldPath, Problem> {
    text.parse().map_err(|problem: Problem| invalid_query(problem.detail))
}

/// The name in an item of `order_by`, and whether it descends.
fn direction(item: &str) -> (&str, bool) {
    item.strip_prefix('-').map_or((item, false), |name| (name, true))
}

impl Query {
    /// A query that counts the matches.
    pub fn count(target: TypeRef, request: &QueryRequest) -> Result<Self, Problem> {
        let filter = Filter::new(request.template.as_deref(), request.condition.as_deref(), &request.params)?;
        let fields = filter.fields.clone();
        let routing = request.routing.clone();
        Ok(Self {
            target,
            filter,
            routing,
            limit: 1,
            after: None,
            bytes_max: 1 << 20,
            fields,
            goal: Goal::Count,
        })
    }

    /// A query for a page of the matches, by `order_by` and with `select`.
    pub fn read(target: TypeRef, request: &QueryRequest) -> Result<Self, Problem> {
        let mut query = Self::count(target, request)?;
        let content = match Selection::new(request)? {
            Some(Selection(paths)) => Content::Selected(
                paths.into_iter().map(|path| query.fields.add(path)).collect::<Result<_, _>>()?,
            ),
            None => Content::Document,
        };
        query.paged(request, content)
    }

    /// A query for a page of the matches' keys for a [`Sweep`](crate::Sweep). With `for_take`, held entries are left out.
    pub fn candidates(target: TypeRef, request: &QueryRequest, for_take: bool) -> Result<Self, Problem> {
        Self::count(target, request)?
            .paged(request, if for_take { Content::NothingUnlessHeld } else { Content::Nothing })
    }

    /// A query for the groups of `group_by` with their `aggregates`.
    pub fn aggregate(target: TypeRef, request: &QueryRequest) -> Result<(Self, Table), Problem> {
        let mut query = Self::count(target, request)?;
        let table = Table::new(request, &mut query.fields)?;
        query.goal = Goal::Groups(table.grouping().clone());
        Ok((query, table))
    }

    fn paged(mut self, request: &QueryRequest, content: Content) -> Result<Self, Problem> {
        if request.order_by.len() > ORDER_FIELDS_MAX {
            return Err(invalid_query(format!("`order_by` may have at most {ORDER_FIELDS_MAX} fields")));
        }
        let order = request.order_by.iter().map(|item| {
            let (name, descending) = direction(item);
            Ok(SortField { slot: self.fields.add(path(name)?)?, descending })
        });
        self.goal = Goal::Page { order: order.collect::<Result<_, Problem>>()?, content };
        Ok(self)
    }

    /// The routing value that every match has, if the query states it or its condition implies it.
    pub fn routing_value(&self, routing_field: &FieldPath) -> Option<RoutingValue> {
        let implied = || {
            let [only] = <[_; 1]>::try_from(intervals::key_texts(
                &self.filter.predicates,
                self.fields.find(routing_field)?,
            )?)
            .ok()?;
            RoutingValue::new(only).ok()
        };
        self.routing.clone().or_else(implied)
    }

    /// Returns a function that tells whether an entry that was just written matches the query.
    pub fn write_matcher(&self) -> impl FnMut(&EntryKey, &Entry) -> bool {
        let mut matcher = self.filter.matcher();
        move |key, entry| {
            let is_hidden = self.is_for_take() && entry.header.held_until.is_some();
            !is_hidden
                && (self.routing.is_none() || self.routing == key.routing)
                && matcher.matches(&entry.document)
        }
    }

    /// Whether the off-heap cache has every field that the query needs.
    pub(crate) fn is_covered_off_heap(&self, state: &State) -> bool {
        let needs_documents = matches!(self.goal, Goal::Page { content: Content::Document, .. });
        !needs_documents
            && state
                .types
                .get(&self.target.name)
                .is_some_and(|entry_type| entry_type.schema.covers_off_heap(&self.fields.0))
    }

    fn is_for_take(&self) -> bool {
        matches!(self.goal, Goal::Page { content: Content::NothingUnlessHeld, .. })
    }

    /// The order of a page; `None` if the query needs every match.
    fn order(&self) -> Option<&[SortField]> {
        if let Goal::Page { order, .. } = &self.goal { Some(order) } else { None }
    }

    /// The fields that are needed to filter, sort and aggregate a row.
    fn evaluated_slots(&self) -> Vec<Slot> {
        let tested = if self.order().is_some() { self.filter.fields.0.len() } else { self.fields.0.len() };
        (0..tested).map(Slot).chain(self.order().unwrap_or_default().iter().map(|field| field.slot)).collect()
    }
}

/// The fields of a `select`. None lies inside another.
pub struct Selection(Vec<FieldPath>);

impl Selection {
    /// The request's selection, if it has one.
    pub fn new(request: &QueryRequest) -> Result<Option<Self>, Problem> {
        let Some(stated) = &request.select else { return Ok(None) };
        let mut fields = Fields::default();
        stated.iter().try_for_each(|text| fields.add(path(text)?).map(drop))?;
        let lies_inside = |inner: &&FieldPath| {
            fields.0.iter().any(|outer| outer != *inner && inner.0.starts_with(&outer.0))
        };
        Ok(Some(Self(fields.0.iter().filter(|path| !lies_inside(path)).cloned().collect())))
    }

    /// Projects a valid document to these fields.
    pub fn of(&self, document: &[u8]) -> bytes::Bytes {
        page::project(self.0.iter().map(|path| (path, path.find(document).unwrap_or_default())))
    }
}
