//! Taking entries.
//!
//! A take goes in rounds. It searches for candidates, gives each partition a quota, so that together they cannot
//! pass the limit, and has them take those candidates that are still there. If others got them all, it goes again.
//!
//! Under an idempotency key, each round's candidates are recorded before anything is taken. A repeat, even one that
//! runs at the same time on another node, follows the record and so meets the same replies.

use std::collections::HashMap;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use tiergrid_api::{
    Consistency, EntryKey, ErrorCode, Explain, PartitionId, Problem, QueryRequest, Span, codec,
};
use tiergrid_store::{
    Operation, Query, Read, ReadReply, Selection, Sweep, SweepAction, WriteReply, WriteRequest,
};
use tokio::time::{Instant, timeout};

use super::merge::MergedPage;
use super::wait::wait_deadline;
use super::{Explained, HEAVY_FAN_OUT, ListedEntry, Search};
use crate::grid::resolved_type::{AttemptError, ResolvedType};
use crate::grid::router::unexpected_reply;
use crate::grid::{FAN_OUT, Grid, Idempotency, RequestOptions, TypePath};

/// Candidates beyond the limit, for when other takes get there first. They double with each round.
const SPARE_MIN: usize = 16;
const SPARE_DOUBLINGS_MAX: usize = 6;
/// One partition is searched alone for this long, since it often has enough.
const FIRST_PARTITION_TIME: Duration = Duration::from_millis(50);

/// In the order of preference. The first `limit` of them set the quotas.
pub type Candidates = Vec<(PartitionId, EntryKey)>;

struct Take<'a> {
    search: Search<'a>,
    limit: usize,
    hold: Option<Span>,
    is_ordered: bool,
    until: Instant,
    explain: Explain,
}

impl Grid {
    pub async fn take(
        &self,
        path: &TypePath,
        request: &QueryRequest,
        idempotency: Option<Idempotency>,
        options: RequestOptions,
    ) -> Result<Explained<Vec<ListedEntry>>, Problem> {
        let selection = Selection::new(request)?;
        let until = wait_deadline(request);
        let attempt = async |target: &ResolvedType| {
            let search = Search::new(
                self,
                target,
                Query::candidates(target.type_ref.clone(), request, true)?,
                options,
            )?;
            let limit = request.limit.unwrap_or(1) as usize;
            let is_ordered = !request.order_by.is_empty();
            let mut take =
                Take { search, limit, hold: request.hold, is_ordered, until, explain: Explain::default() };
            Ok(Explained { value: take.run(idempotency.as_ref()).await?, explain: take.explain })
        };
        let mut taken = self.with_type(path, options.deadline(), attempt).await?;
        if let Some(selection) = selection {
            taken
                .value
                .iter_mut()
                .for_each(|listed| listed.entry.document = selection.of(&listed.entry.document));
        }
        Ok(taken)
    }
}

impl Take<'_> {
    async fn run(&mut self, idempotency: Option<&Idempotency>) -> Result<Vec<ListedEntry>, AttemptError> {
        let give_up = self.until + self.search.options.timeout;
        // Takes start at different partitions, so that they seldom meet and none is starved.
        let start = rand::random_range(..self.search.partitions.len());
        self.search.partitions.rotate_left(start);
        for round in 0.. {
            self.search.query.limit = self.limit + (SPARE_MIN << round.min(SPARE_DOUBLINGS_MAX));
            let key = idempotency.map(|given| given.round(round));
            let candidates = self.choose(key.as_ref()).await?;
            let taken = self.remove(&candidates, key).await?;
            if candidates.is_empty() || !taken.is_empty() {
                return Ok(taken);
            }
            if round > SPARE_DOUBLINGS_MAX && Instant::now() >= give_up {
                break;
            }
        }
        Err(Problem::new(
            ErrorCode::Overloaded,
            "other takes got every match first: retry, with fewer consumers",
        )
        .into())
    }

    /// The round's candidates: those that are recorded under its key, or else those that it finds in time.
    async fn choose(&mut self, key: Option<&Idempotency>) -> Result<Candidates, AttemptError> {
        let grid = self.search.grid;
        let target = self.search.target;
        let options = self.search.options;
        let mut may_be_repeat = key;
        let found = loop {
            let mut merged =
                if self.is_ordered { self.search.page().await? } else { self.search_until_enough().await? };
            self.explain.add(std::mem::take(&mut merged.explain));
            if !merged.hits.is_empty() || Instant::now() >= self.until {
                break merged.hits;
            }
            if let Some(key) = may_be_repeat.take() {
                let (home, token) = key.home(&target.space);
                let recorded = grid
                    .read_partition(target, home, Read::Token(token), Consistency::Lease, options.deadline())
                    .await?;
                if recorded.value != ReadReply::Token(None) {
                    break Vec::new();
                }
            }
            let Some(woken) = self.search.wait(&merged, self.until).await? else { break Vec::new() };
            self.search.partitions.sort_by_key(|partition| *partition != woken);
        };
        let candidates: Candidates = found.into_iter().map(|(partition, hit)| (partition, hit.key)).collect();
        let Some(key) = key else { return Ok(candidates) };
        let recorded =
            grid.claim(&target.space, key, codec::encode(&candidates).into(), options.deadline()).await?;
        codec::decode(&recorded).map_err(|_| unexpected_reply().into())
    }

    /// Candidates in no order. A partition that cannot answer matters only if the others have none.
    async fn search_until_enough(&self) -> Result<MergedPage, AttemptError> {
        let search = &self.search;
        let mut merged = MergedPage::default();
        let mut failure = None;
        let mut rest = &search.partitions[..];
        if let [first, others @ ..] = rest
            && !others.is_empty()
            && let Ok(Ok((_, answer))) =
                timeout(FIRST_PARTITION_TIME, search.ask(*first, search.query.clone().into())).await
        {
            merged.add(*first, answer)?;
            rest = others;
        }
        let mut answers = search.answers(rest.to_vec(), search.query.clone(), FAN_OUT);
        while merged.hits.len() < self.limit
            && let Some(answer) = answers.next().await
        {
            match answer {
                Ok((partition, answer)) => merged.add(partition, answer)?,
                Err(error) => failure = Some(error),
            }
        }
        failure.filter(|_| merged.hits.is_empty()).map_or(Ok(merged), Err)
    }

    async fn remove(
        &self,
        candidates: &Candidates,
        key: Option<Idempotency>,
    ) -> Result<Vec<ListedEntry>, AttemptError> {
        let mut quotas: Vec<(PartitionId, u64)> = Vec::new();
        for (partition, _) in candidates.iter().take(self.limit) {
            match quotas.iter_mut().find(|(known, _)| known == partition) {
                Some((_, quota)) => *quota += 1,
                None => quotas.push((*partition, 1)),
            }
        }
        // Without a key of the client's, one of the node's own still recovers a reply that a failover lost.
        let is_keyed = key.is_some();
        let token = key.unwrap_or_else(Idempotency::random).part(0);
        let Search { grid, target, query, options, .. } = &self.search;
        let mut taken = Vec::new();
        let mut bytes = 0;
        let mut failure = None;
        for wave in quotas.chunks(HEAVY_FAN_OUT) {
            let writes = wave.iter().map(|&(partition, limit)| {
                let candidates = candidates
                    .iter()
                    .filter(|(from, _)| *from == partition)
                    .map(|(_, key)| key.clone())
                    .collect();
                let action = SweepAction::Take { limit, hold: self.hold };
                let sweep = Sweep {
                    target: query.target.clone(),
                    filter: query.filter.clone(),
                    candidates,
                    more: false,
                    action,
                };
                grid.write_partition(
                    target,
                    partition,
                    WriteRequest { operation: Operation::Sweep(Box::new(sweep)), token: Some(token) },
                    options.deadline(),
                )
            });
            for outcome in join_all(writes).await {
                match outcome.map(|routed| routed.value) {
                    Ok(WriteReply::Taken { entries, at }) => {
                        bytes += entries.iter().map(|(_, entry)| entry.document.len()).sum::<usize>();
                        taken
                            .extend(entries.into_iter().map(|(key, entry)| ListedEntry::new(key, entry, at)));
                    }
                    Ok(_) => failure = Some(unexpected_reply().into()),
                    Err(error) => failure = Some(AttemptError::most_severe(failure, error)),
                }
            }
            if failure.is_some() || bytes >= query.bytes_max {
                break;
            }
        }
        match failure {
            Some(error) if taken.is_empty() => return Err(error),
            // With a key, a repeat gets these entries and the missing ones. Without one, these would be lost, so they
            // are returned.
            Some(_) if is_keyed => {
                let detail = "the take reached only some of its partitions: repeat it with the same Idempotency-Key to get its entries";
                return Err(Problem::new(ErrorCode::OutcomeUnknown, detail).into());
            }
            _ => {}
        }
        if self.is_ordered && quotas.len() > 1 {
            let ranks: HashMap<_, _> =
                candidates.iter().enumerate().map(|(rank, (_, key))| (key, rank)).collect();
            taken.sort_by_key(|listed| ranks.get(&listed.key).copied());
        }
        Ok(taken)
    }
}
