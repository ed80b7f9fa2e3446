//! Queries over the partitions of a type. A query gives the whole answer or an error, never a partial result.

pub(super) mod cursor;
mod merge;
mod read;
mod sweep;
pub(super) mod take;
mod wait;

use std::ops::RangeInclusive;
use std::sync::Arc;

use futures_util::stream::iter;
use futures_util::{Stream, StreamExt, TryStreamExt};
use tiergrid_api::{EntryKey, Explain, PartitionId, Problem, QueryRequest, Span};
use tiergrid_store::{Answer, Clock, Entry, Groups, Matches, Query, Read, ReadReply};

pub use self::sweep::SweepKind;
use super::resolved_type::{AttemptError, ResolvedType};
use super::router::unexpected_reply;
use super::{FAN_OUT, Grid, RequestOptions, TypePath};

/// A page is cut short at a quarter of the memory for requests, and the groups of an aggregate are refused there;
/// but always within these bounds.
const PAGE_BYTES: RangeInclusive<usize> = (1 << 20)..=(8 << 20);
const GROUPS_BYTES: RangeInclusive<usize> = (4 << 20)..=(128 << 20);
/// How many partitions work at once on what may be large in each.
const HEAVY_FAN_OUT: usize = 8;

/// A result, and what it took to find it.
pub struct Explained<T> {
    pub value: T,
    pub explain: Explain,
}

/// An entry that a read or take gives.
pub struct ListedEntry {
    pub key: EntryKey,
    /// With `select`, its document has only those fields.
    pub entry: Entry,
    /// What is left of its lease.
    pub lease: Option<Span>,
}

impl ListedEntry {
    fn new(key: EntryKey, entry: Entry, now: Clock) -> Self {
        Self { key, lease: entry.header.expires.map(|end| now.until(end).max(Span::from_millis(1))), entry }
    }
}

/// A query with the partitions that it needs.
#[derive(Clone)]
struct Search<'a> {
    grid: &'a Grid,
    target: &'a ResolvedType,
    query: Query,
    partitions: Vec<PartitionId>,
    options: RequestOptions,
}

impl<'a> Search<'a> {
    fn new(
        grid: &'a Grid,
        target: &'a ResolvedType,
        mut query: Query,
        options: RequestOptions,
    ) -> Result<Self, Problem> {
        let count = target.space.partition_count();
        if query.routing.is_some() && target.routing.is_none() {
            let name = &target.type_ref.name;
            return Err(Problem::invalid(format!(
                "type `{name}` has no routing field: leave `routing` out, or declare one"
            )));
        }
        let partitions = match target.routing.as_ref().and_then(|field| query.routing_value(field)) {
            Some(routing) => vec![count.partition_of_text(routing.as_str())],
            None => count.ids().collect(),
        };
        query.bytes_max = grid.query_bytes(PAGE_BYTES);
        Ok(Self { grid, target, query, partitions, options })
    }

    async fn ask(
        &self,
        partition: PartitionId,
        query: Arc<Query>,
    ) -> Result<(PartitionId, Answer), AttemptError> {
        let Self { grid, target, options, .. } = self;
        match grid
            .read_partition(target, partition, Read::Query(query), options.consistency, options.deadline())
            .await?
            .value
        {
            ReadReply::Query(answer) => Ok((partition, *answer)),
            ReadReply::Refused(problem) => Err(problem.into()),
            _ => Err(unexpected_reply().into()),
        }
    }

    /// The partitions' answers as they come, with at most `at_once` partitions working at a time.
    fn answers(
        &self,
        partitions: Vec<PartitionId>,
        query: Query,
        at_once: usize,
    ) -> impl Stream<Item = Result<(PartitionId, Answer), AttemptError>> {
        let query = Arc::new(query);
        iter(partitions).map(move |partition| self.ask(partition, query.clone())).buffer_unordered(at_once)
    }
}

impl Grid {
    fn query_bytes(&self, bounds: RangeInclusive<usize>) -> usize {
        (self.requests.size() / 4).clamp(*bounds.start(), *bounds.end())
    }

    pub async fn count(
        &self,
        path: &TypePath,
        request: &QueryRequest,
        options: RequestOptions,
    ) -> Result<Explained<u64>, Problem> {
        let attempt = async |target: &ResolvedType| {
            let search = Search::new(self, target, Query::count(target.type_ref.clone(), request)?, options)?;
            let mut answers = search.answers(search.partitions.clone(), search.query.clone(), FAN_OUT);
            let mut total = Explained { value: 0, explain: Explain::default() };
            while let Some((_, answer)) = answers.try_next().await? {
                let Matches::Count(count) = answer.matches else { return Err(unexpected_reply().into()) };
                total.value += count;
                total.explain.add(answer.explain);
            }
            Ok(total)
        };
        self.with_type(path, options.deadline(), attempt).await
    }

    /// Gives the JSON array of the rows.
    pub async fn aggregate(
        &self,
        path: &TypePath,
        request: &QueryRequest,
        options: RequestOptions,
    ) -> Result<Explained<Vec<u8>>, Problem> {
        let attempt = async |target: &ResolvedType| {
            let (query, table) = Query::aggregate(target.type_ref.clone(), request)?;
            let mut search = Search::new(self, target, query, options)?;
            let table = Arc::new(table);
            search.query.bytes_max = self.query_bytes(GROUPS_BYTES);
            let groups_bytes = if request.group_by.is_empty() { 0 } else { search.query.bytes_max };
            let _reservation = self.requests.reserve(groups_bytes, options.deadline()).await?;
            let mut answers = search.answers(search.partitions.clone(), search.query.clone(), HEAVY_FAN_OUT);
            let mut all = Groups::default();
            let mut explain = Explain::default();
            while let Some((_, answer)) = answers.try_next().await? {
                let Matches::Groups(groups) = answer.matches else { return Err(unexpected_reply().into()) };
                let table = table.clone();
                all = self.offload_if_large(groups.size(), move || table.merge(all, groups)).await;
                all.check_size(search.query.bytes_max)?;
                explain.add(answer.explain);
            }
            Ok(Explained {
                value: self.offload_if_large(all.size(), move || table.rows(all)).await?,
                explain,
            })
        };
        self.with_type(path, options.deadline(), attempt).await
    }
}
