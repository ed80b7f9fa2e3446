//! Executes a query on a snapshot of one partition, in short steps: plan, walk the keys, then fetch documents.

use std::sync::Arc;

use bytes::Bytes;
use tiergrid_api::{ErrorCode, Explain, Problem, Tier};

use super::page::{self, TopN};
use super::plan::{Plan, PlanTrial};
use super::replay::ReplayView;
use super::walker::{AccessPath, ROW_BYTES, Visitor, Walker};
use super::{Answer, Content, Goal, Groups, Hit, Hits, Matches, Position, Query, position};
use crate::driver::View;
use crate::entry::{Found, Header};
use crate::error::{Corruption, Result, StoreError};
use crate::filter::Predicate;
use crate::index::IndexRow;
use crate::json::{Reader, Row, Span};
use crate::keys::{self, TypeId};
use crate::space::Space;
use crate::state::State;

/// The work of one step, in rows: a few milliseconds.
const STEP_ROWS: usize = 8192;
const FETCH_ROWS: usize = 8;
/// A position must fit in a cursor.
const POSITION_BYTES_MAX: usize = 1 << 20;

/// What a query needs from its store besides the snapshot.
pub(crate) trait EntrySource: Send + Sync {
    fn space(&self) -> &Space;

    /// Fails once the store is closed, so that a long query does not keep its files open.
    fn ensure_open(&self) -> Result<()>;

    /// Like [`Space::find_at`], but an entry that is read from the disk is then cached.
    fn find_and_cache(&self, view: &dyn View, state: &State, key: &[u8]) -> Result<Option<Found>>;
}

/// How a query ended.
pub(crate) enum QueryOutcome {
    Answered(Box<Answer>),
    /// The type has another layout in this partition.
    Stale,
    /// It needs more memory than it may take.
    Refused(Problem),
}

/// A query in progress.
pub(crate) struct Executor {
    stage: Stage,
    sources: Sources,
    collector: Collector,
}

enum Stage {
    /// The outcome is known without reading any row.
    Settled(Option<QueryOutcome>),
    Planning(PlanTrial),
    Walking(Plan, Walker),
    /// A page's entries are chosen, and the documents that an index lacked are being read.
    Fetching {
        page: Hits,
        bytes: usize,
    },
}

/// Where rows and documents come from.
struct Sources {
    store: Arc<dyn EntrySource>,
    query: Arc<Query>,
    view: ReplayView,
    state: Arc<State>,
    type_id: TypeId,
    /// The suffix of the identities that have the query's routing value.
    routing_suffix: Vec<u8>,
}

/// What a document is read for.
#[derive(Clone, Copy)]
enum FetchPurpose {
    /// To evaluate the query. There may be any number of these, so they are not cached.
    Filter,
    Page,
}

/// A match that is in the page so far.
struct Kept {
    identity_bytes: usize,
    header: Header,
    /// `None` if it needs a document that has not been read.
    value: Option<Bytes>,
}

/// What has been found.
struct Collector {
    reader: Reader,
    /// For the fields that an index row has copies of.
    spans: Vec<Span>,
    accumulator: Accumulator,
    explain: Explain,
}

struct Accumulator {
    count: u64,
    page: TopN<Kept>,
    groups: Groups,
    buffer: Vec<u8>,
    refusal: Option<Problem>,
}

/// A row that matches the filter.
struct MatchedRow<'a> {
    identity: &'a [u8],
    header: Header,
    row: Row<'a>,
    is_document: bool,
}

fn note_tier(explain: &mut Explain, tier: Tier) -> &mut u64 {
    match tier {
        Tier::Cache => &mut explain.cache,
        Tier::OffHeap => &mut explain.off_heap,
        Tier::Disk => &mut explain.disk,
    }
}

impl Executor {
    /// Starts a query on a snapshot of `store`. `state` must be that of the snapshot.
    pub fn new(
        store: Arc<dyn EntrySource>,
        query: Arc<Query>,
        view: Arc<dyn View>,
        state: Arc<State>,
    ) -> Self {
        let view = ReplayView::new(state.tombstone_gaps.skipping(view, query.is_for_take()));
        let mut accumulator = Accumulator {
            count: 0,
            page: TopN::new(query.limit, query.bytes_max),
            groups: Groups::default(),
            buffer: Vec::new(),
            refusal: None,
        };
        let none_has_expired = state.head.next_timer.is_none_or(|next| state.head.clock < next);
        let counts_all = matches!(query.goal, Goal::Count)
            && query.filter.predicates.is_empty()
            && query.routing.is_none();
        let (stage, type_id) = match state.find(&query.target) {
            Err(_) => (Stage::Settled(Some(QueryOutcome::Stale)), TypeId::default()),
            Ok(None) => (Stage::Settled(None), TypeId::default()),
            Ok(Some(found)) if found.entries == 0 || counts_all && none_has_expired => {
                accumulator.count = found.entries;
                (Stage::Settled(None), found.id)
            }
            Ok(Some(found)) => (Stage::Planning(PlanTrial::new(&query, found)), found.id),
        };
        let fields = &query.fields.0;
        let collector = Collector {
            reader: Reader::new(fields),
            spans: vec![0..0; fields.len()],
            accumulator,
            explain: Explain::default(),
        };
        let routing_suffix = query
            .routing
            .iter()
            .flat_map(|routing| [0].into_iter().chain(keys::shifted(routing.as_str())))
            .collect();
        Self { stage, sources: Sources { store, query, view, state, type_id, routing_suffix }, collector }
    }

    /// Works for a few milliseconds. Returns the outcome once the query has finished.
    pub fn step(&mut self) -> Result<Option<QueryOutcome>> {
        let Self { stage, sources, collector } = self;
        sources.store.ensure_open()?;
        let mut budget = STEP_ROWS;
        let view = &sources.view;
        let query = &*sources.query;
        while budget > 0 {
            match stage {
                Stage::Settled(reply) => {
                    return Ok(Some(
                        reply.take().unwrap_or_else(|| collector.answer(sources, Hits::default())),
                    ));
                }
                Stage::Planning(trial) => {
                    if let Some(plan) = trial.step(&view.recording(), &mut budget)? {
                        collector
                            .explain
                            .add(Explain { indexes: plan.indexes.clone(), ..Explain::default() });
                        let walker = Walker::new(&plan.accesses, query.after.as_ref());
                        *stage = Stage::Walking(plan, walker);
                    }
                }
                Stage::Walking(plan, walker) => {
                    let branches = match plan.union_of.map(|place| &query.filter.predicates[place]) {
                        Some(Predicate::Any(branches)) => &branches[..],
                        _ => &[],
                    };
                    let ended = walker.walk(
                        view,
                        &plan.accesses,
                        &mut budget,
                        &mut RowEvaluator { sources, branches, collector },
                    )?;
                    let accumulator = &mut collector.accumulator;
                    if let Some(problem) = accumulator
                        .refusal
                        .take()
                        .or_else(|| accumulator.groups.check_size(query.bytes_max).err())
                    {
                        return Ok(Some(QueryOutcome::Refused(problem)));
                    }
                    if ended {
                        *stage = Stage::Fetching {
                            page: Hits { hits: Vec::new(), cutoff: accumulator.page.cutoff.take() },
                            bytes: 0,
                        };
                    }
                }
                Stage::Fetching { page, bytes } => match collector.accumulator.page.pop_first() {
                    Some((position, kept)) if *bytes < query.bytes_max || page.hits.is_empty() => {
                        let work = if kept.value.is_none() { FETCH_ROWS } else { 0 };
                        let hit = collector.complete(sources, position, kept)?;
                        budget = budget.saturating_sub(work + hit.size() / ROW_BYTES);
                        *bytes += hit.size();
                        page.hits.push(hit);
                    }
                    left_out => {
                        page.cutoff = left_out.map(|(position, _)| position).or(page.cutoff.take());
                        return Ok(Some(collector.answer(sources, std::mem::take(page))));
                    }
                },
            }
        }
        Ok(None)
    }
}

impl Sources {
    /// Fetches the document of an index row, and corrects `explain`, which has counted the row as index-only.
    fn fetch(&self, identity: &[u8], purpose: FetchPurpose, explain: &mut Explain) -> Result<Bytes> {
        let key = [&keys::entries(self.type_id)[..], identity].concat();
        let found = match purpose {
            FetchPurpose::Filter => self.store.space().find_at(&self.view, &self.state, &key)?,
            FetchPurpose::Page => self.store.find_and_cache(&self.view, &self.state, &key)?,
        };
        let Found { entry, tier } = found.ok_or(StoreError::Damaged(Corruption::DanglingIndexRow))?;
        explain.index_only -= 1;
        *note_tier(explain, self.view.tier()) -= 1;
        *note_tier(explain, tier) += 1;
        Ok(entry.document)
    }

    /// A row's value in the page. `None` if that needs the document, which has not been read.
    fn value(&self, row: Row<'_>, is_document: bool, has_selected: bool) -> Option<Bytes> {
        match &self.query.goal {
            Goal::Page { content: Content::Document, .. } => {
                is_document.then(|| Bytes::copy_from_slice(row.text))
            }
            Goal::Page { content: Content::Selected(slots), .. } => {
                (is_document || has_selected).then(|| {
                    page::project(slots.iter().map(|slot| (&self.query.fields.0[slot.0], row.json(*slot))))
                })
            }
            _ => Some(Bytes::new()),
        }
    }
}

impl Collector {
    fn complete(&mut self, sources: &Sources, position: Position, kept: Kept) -> Result<Hit> {
        let identity = &position.0[position.0.len() - kept.identity_bytes..];
        let value = match (kept.value, &sources.query.goal) {
            (Some(value), _) => value,
            (None, Goal::Page { content: Content::Document, .. }) => {
                sources.fetch(identity, FetchPurpose::Page, &mut self.explain)?
            }
            (None, _) => sources
                .value(
                    self.reader.read(&sources.fetch(identity, FetchPurpose::Page, &mut self.explain)?),
                    true,
                    true,
                )
                .unwrap_or_default(),
        };
        Ok(Hit { key: keys::decode_identity(identity)?, header: kept.header, value, position })
    }

    fn answer(&mut self, sources: &Sources, page: Hits) -> QueryOutcome {
        let matches = match sources.query.goal {
            Goal::Count => Matches::Count(self.accumulator.count),
            Goal::Page { .. } => Matches::Page(page),
            Goal::Groups(_) => Matches::Groups(std::mem::take(&mut self.accumulator.groups)),
        };
        let head = &sources.state.head;
        let explain = std::mem::take(&mut self.explain);
        let Explain { cache, off_heap, disk, .. } = explain;
        tracing::debug!(space = %sources.store.space().name(), cache, off_heap, disk, "where a query's entries came from");
        QueryOutcome::Answered(Box::new(Answer {
            matches,
            explain,
            clock: head.clock,
            version: head.last_version,
        }))
    }
}

struct RowEvaluator<'a> {
    sources: &'a Sources,
    /// The branches of the `OR`, if the plan is a union.
    branches: &'a [Predicate],
    collector: &'a mut Collector,
}

impl RowEvaluator<'_> {
    /// Whether the entry can be skipped without reading its fields.
    fn rules_out(&self, identity: &[u8], header: Header) -> bool {
        let query = &self.sources.query;
        let now = self.sources.state.head.clock;
        let by_goal = match &query.goal {
            Goal::Page { content: Content::NothingUnlessHeld, .. } if header.is_held(now) => true,
            Goal::Page { order, .. } if order.is_empty() => {
                !self.collector.accumulator.wants(query, identity)
            }
            _ => false,
        };
        by_goal
            || !header.is_live(now)
            || query.routing.is_some() && !identity.ends_with(&self.sources.routing_suffix)
    }
}

impl Visitor for RowEvaluator<'_> {
    fn visit(&mut self, access: &AccessPath, key: &[u8], value: &[u8]) -> Result<usize> {
        let explain = &mut self.collector.explain;
        explain.scanned += 1;
        *note_tier(explain, self.sources.view.tier()) += 1;
        explain.index_only += u64::from(access.coverage.is_some());
        let index_row = access
            .coverage
            .as_ref()
            .map(|coverage| IndexRow::decode(key, value).map(|row| (row, coverage)))
            .transpose()?;
        let (identity, (header, document)) = match &index_row {
            Some((row, _)) => (row.identity, (row.header, &[][..])),
            None => (keys::identity(key), Header::split(value)?),
        };
        if self.rules_out(identity, header) {
            return Ok(1 + document.len() / ROW_BYTES);
        }
        let Collector { reader, spans, accumulator, explain } = &mut *self.collector;
        let fetched;
        let (row, is_document, work) = match &index_row {
            None => (reader.read(document), true, 1),
            Some((row, coverage)) if coverage.covers_evaluation && !row.copied.is_empty() => {
                // Rows of another index may have set them.
                spans.fill(0..0);
                coverage
                    .slots
                    .iter()
                    .zip(row.spans())
                    .for_each(|(slot, span)| slot.iter().for_each(|slot| spans[slot.0] = span.clone()));
                (Row { text: row.copied, spans }, false, 1)
            }
            Some(_) => {
                fetched = self.sources.fetch(identity, FetchPurpose::Filter, explain)?;
                (reader.read(&fetched), true, FETCH_ROWS)
            }
        };
        // In a union, an entry counts only under the first branch that it matches, so that it is not counted twice.
        let is_ours = || {
            self.branches.is_empty()
                || self.branches.iter().position(|branch| branch.holds(row)) == Some(access.branch)
        };
        if self.sources.query.filter.accepts(row) && is_ours() {
            accumulator.add(self.sources, access, MatchedRow { identity, header, row, is_document });
        }
        Ok(work + row.text.len() / ROW_BYTES)
    }

    fn cutoff(&self) -> Option<&Position> {
        self.collector.accumulator.page.cutoff.as_ref()
    }
}

impl Accumulator {
    fn wants(&self, query: &Query, position: &[u8]) -> bool {
        query.after.as_ref().is_none_or(|after| *position > *after.0) && self.page.wants(position)
    }

    fn add(
        &mut self,
        sources: &Sources,
        access: &AccessPath,
        MatchedRow { identity, header, row, is_document }: MatchedRow<'_>,
    ) {
        let order = match &sources.query.goal {
            Goal::Count => return self.count += 1,
            Goal::Groups(grouping) => return self.groups.add(grouping, row, &mut self.buffer),
            Goal::Page { order, .. } => order,
        };
        self.buffer.clear();
        position::write(order, row, identity, &mut self.buffer);
        if self.buffer.len() > POSITION_BYTES_MAX {
            let detail = format!(
                "an entry has over {POSITION_BYTES_MAX} bytes in the `order_by` fields: sort by shorter ones, or leave it out by `where`"
            );
            self.refusal = Some(Problem::new(ErrorCode::TooLarge, detail));
        } else if self.wants(&sources.query, &self.buffer) {
            let value = sources.value(
                row,
                is_document,
                access.coverage.as_ref().is_some_and(|coverage| coverage.covers_select),
            );
            let size = value.as_ref().map_or(0, Bytes::len);
            self.page.add(&self.buffer, Kept { identity_bytes: identity.len(), header, value }, size);
        }
    }
}
