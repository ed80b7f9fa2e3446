//! Merging the pages of many partitions into one.
//!
//! Entries are spread evenly, so each partition is first asked only for a generous share of the page. One that turns out
//! to have more is asked again for a whole page, and the new answer replaces the old. So a page's entries from one
//! partition always come from one snapshot.

use std::collections::BTreeMap;

use futures_util::TryStreamExt;
use tiergrid_api::{Explain, PartitionId, Version};
use tiergrid_store::{Answer, Clock, Hit, Matches, Position, Query};

use super::{HEAVY_FAN_OUT, Search};
use crate::grid::FAN_OUT;
use crate::grid::resolved_type::AttemptError;
use crate::grid::router::unexpected_reply;

/// What a partition reported besides its entries.
pub struct PartitionState {
    pub clock: Clock,
    pub version: Version,
    cutoff: Option<Position>,
}

#[derive(Default)]
pub struct MergedPage {
    /// In order, once the page is complete.
    pub hits: Vec<(PartitionId, Hit)>,
    pub sources: BTreeMap<PartitionId, PartitionState>,
    pub explain: Explain,
    /// The first position that was dropped for lack of room.
    first_dropped: Option<Position>,
}

impl MergedPage {
    /// Takes a partition's answer, in place of any earlier one.
    pub fn add(&mut self, partition: PartitionId, answer: Answer) -> Result<(), AttemptError> {
        let Answer { matches: Matches::Page(page), explain, clock, version } = answer else {
            return Err(unexpected_reply().into());
        };
        if self.sources.insert(partition, PartitionState { clock, version, cutoff: page.cutoff }).is_some() {
            self.hits.retain(|(from, _)| *from != partition);
        }
        self.hits.extend(page.hits.into_iter().map(|hit| (partition, hit)));
        self.explain.add(explain);
        Ok(())
    }

    fn trim(&mut self, query: &Query) {
        self.hits.sort_by(|(_, a), (_, b)| a.position.cmp(&b.position));
        let mut bytes = 0;
        let fitting = self.hits.iter().take(query.limit).take_while(|(_, hit)| {
            let before = bytes;
            bytes += hit.size();
            before < query.bytes_max
        });
        let fitting = fitting.count();
        let dropped = self.hits.drain(fitting..).next().map(|(_, hit)| hit.position);
        self.first_dropped = self.first_dropped.take().into_iter().chain(dropped).min();
    }

    /// The first position from which on entries may be missing.
    pub fn cutoff(&self) -> Option<&Position> {
        self.sources.values().filter_map(|source| source.cutoff.as_ref()).chain(&self.first_dropped).min()
    }

    /// The partitions that left out an entry which may belong in the page.
    fn truncated_sources(&self) -> Vec<PartitionId> {
        let is_truncated = |cutoff: &Position| {
            self.first_dropped.as_ref().is_none_or(|first_dropped| cutoff < first_dropped)
        };
        self.sources
            .iter()
            .filter(|(_, source)| source.cutoff.as_ref().is_some_and(is_truncated))
            .map(|(id, _)| *id)
            .collect()
    }
}

impl Search<'_> {
    pub async fn page(&self) -> Result<MergedPage, AttemptError> {
        let mut merged = MergedPage::default();
        let mut share = self.query.clone();
        let even = share.limit / self.partitions.len();
        share.limit = share.limit.min(even + 4 * even.isqrt() + 4);
        share.bytes_max = share.bytes_max.min(2 * share.bytes_max / self.partitions.len().min(FAN_OUT));
        let is_whole = (share.limit, share.bytes_max) == (self.query.limit, self.query.bytes_max);
        self.gather(&mut merged, self.partitions.clone(), share, FAN_OUT).await?;
        if !is_whole {
            let short = merged.truncated_sources();
            self.gather(&mut merged, short, self.query.clone(), HEAVY_FAN_OUT).await?;
        }
        if let Some(cutoff) = merged.cutoff().cloned() {
            merged.hits.retain(|(_, hit)| hit.position < cutoff);
        }
        Ok(merged)
    }

    async fn gather(
        &self,
        merged: &mut MergedPage,
        partitions: Vec<PartitionId>,
        query: Query,
        at_once: usize,
    ) -> Result<(), AttemptError> {
        let mut answers = self.answers(partitions, query, at_once);
        while let Some((partition, answer)) = answers.try_next().await? {
            merged.add(partition, answer)?;
            merged.trim(&self.query);
        }
        Ok(())
    }
}
