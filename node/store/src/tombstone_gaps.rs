//! Key ranges that hold only tombstones, so that a queue's take can skip everything that was taken before.
//!
//! RocksDB keeps a tombstone for each deleted key until a compaction, and a scan reads them all. So a take reports
//! the *gaps* that it saw between live keys, the next batch adopts them, and every write splits the gap that it lands
//! in.
//!
//! Invariant: a state's gaps hold no live key in that state's snapshot. They are only a hint for one replica, and are
//! neither stored nor replicated.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_api::Tier;

use crate::driver::{Batch, ScanMode, View, Visit};
use crate::error::Result;
use crate::keys::{self, KeyRange};

const GAPS_MAX: usize = 512;
const GAPS_PER_REPORT_MAX: usize = 128;
const REPORTS_MAX: usize = 2;
/// The limit on the memory for keys that were written since a take's snapshot.
const RECENT_BYTES_MAX: usize = 128 << 10;
const RECENT_OVERHEAD: usize = 48;

#[derive(Clone)]
struct Gap {
    start: Bytes,
    end: Bytes,
    /// Whether it probably holds tombstones. Skipping any other gap costs a seek and saves nothing.
    has_tombstones: bool,
}

/// In ascending order, without overlap.
#[derive(Clone, Default)]
struct Gaps(Vec<Gap>);

impl Gaps {
    fn overlapping(&self, start: &[u8], end: &[u8]) -> std::ops::Range<usize> {
        let first = self.0.partition_point(|gap| *gap.end <= *start);
        first..first + self.0[first..].partition_point(|gap| *gap.start < *end)
    }

    fn containing(&self, key: &[u8]) -> Option<usize> {
        let at = self.0.partition_point(|gap| *gap.end <= *key);
        self.0.get(at).filter(|gap| *gap.start <= *key).map(|_| at)
    }

    fn add(&mut self, mut new: Gap) {
        let met = self.overlapping(&new.start, &new.end);
        // The key that separated two gaps must have been deleted.
        new.has_tombstones |= met.len() > 1;
        for old in self.0.drain(met.clone()) {
            new = Gap {
                start: new.start.min(old.start),
                end: new.end.max(old.end),
                has_tombstones: new.has_tombstones || old.has_tombstones,
            };
        }
        self.0.insert(met.start, new);
    }

    fn split_at(&mut self, key: &[u8]) {
        let Some(at) = self.containing(key) else { return };
        let whole = self.0[at].clone();
        let parts = [
            Gap { end: Bytes::copy_from_slice(key), ..whole.clone() },
            Gap { start: keys::successor(key).into(), ..whole },
        ];
        self.0.splice(at..=at, parts.into_iter().filter(|part| part.start < part.end));
        if self.0.len() > 2 * GAPS_MAX {
            self.shrink();
        }
    }

    fn shrink(&mut self) {
        if self.0.len() > GAPS_MAX {
            self.0.retain(|gap| gap.has_tombstones);
            self.0.truncate(GAPS_MAX);
        }
    }
}

/// The gaps that takes have reported, and the recent writes that may have landed in them. Times are batch numbers.
#[derive(Default)]
struct GapReports {
    /// When the last take began. Written keys are recorded only while this is set.
    last_take_at: Option<u64>,
    /// Every key that was written after `complete_after`, with its batch number.
    recent: VecDeque<(u64, Vec<u8>)>,
    recent_bytes: usize,
    complete_after: u64,
    reports: Vec<(u64, Gaps)>,
}

impl GapReports {
    fn note(&mut self, now: u64, key: &[u8]) {
        self.recent.push_back((now, key.to_vec()));
        self.recent_bytes += RECENT_OVERHEAD + key.len();
        while self.recent_bytes > RECENT_BYTES_MAX
            && let Some((batch_number, key)) = self.recent.pop_front()
        {
            self.recent_bytes -= RECENT_OVERHEAD + key.len();
            self.complete_after = batch_number;
        }
    }
}

/// The gaps of one state.
#[derive(Clone, Default)]
pub struct TombstoneGaps {
    gaps: Arc<Gaps>,
    batch_number: u64,
    inbox: Arc<Mutex<GapReports>>,
}

impl TombstoneGaps {
    /// Adopts the reported gaps, and updates all gaps for the writes of `batch`.
    pub fn advance(&mut self, batch: &Batch) {
        let mut inbox = self.inbox.lock();
        for (batch_number, mut seen) in std::mem::take(&mut inbox.reports) {
            if batch_number >= inbox.complete_after {
                inbox
                    .recent
                    .iter()
                    .rev()
                    .take_while(|(written, _)| *written > batch_number)
                    .for_each(|(_, key)| seen.split_at(key));
                let gaps = Arc::make_mut(&mut self.gaps);
                seen.0.into_iter().for_each(|gap| gaps.add(gap));
                gaps.shrink();
            }
        }
        self.batch_number += 1;
        if inbox.last_take_at.is_none_or(|batch_number| batch_number < inbox.complete_after) {
            *inbox = GapReports { complete_after: self.batch_number, ..GapReports::default() };
            if self.gaps.0.is_empty() {
                return;
            }
        }
        for (key, _) in
            batch.rows.iter().filter(|(key, row)| row.value.is_some() && keys::is_entry_or_index(key))
        {
            if self.gaps.containing(key).is_some() {
                Arc::make_mut(&mut self.gaps).split_at(key);
            }
            if inbox.last_take_at.is_some() {
                inbox.note(self.batch_number, key);
            }
        }
    }

    /// Wraps this state's snapshot in a view whose scans skip the gaps. With `reports`, the view reports the gaps
    /// that it finds when it is dropped.
    pub fn skipping(&self, snapshot: Arc<dyn View>, reports: bool) -> Arc<dyn View> {
        if reports {
            let mut inbox = self.inbox.lock();
            inbox.last_take_at =
                Some(inbox.last_take_at.unwrap_or(inbox.complete_after).max(self.batch_number));
        } else if self.gaps.0.is_empty() {
            return snapshot;
        }
        let report_limit = if reports { GAPS_PER_REPORT_MAX } else { 0 };
        Arc::new(GapSkippingView { snapshot, known: self.clone(), report_limit, seen: Mutex::default() })
    }
}

struct GapSkippingView {
    snapshot: Arc<dyn View>,
    known: TombstoneGaps,
    report_limit: usize,
    seen: Mutex<Gaps>,
}

impl GapSkippingView {
    /// A piece between two gaps often has room for one key only, and a get costs less than a seek.
    fn scan_piece(&self, start: &[u8], end: &[u8], mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        if end.strip_prefix(start) != Some(&[0]) {
            return self.snapshot.scan(&(start.to_vec()..end.to_vec()), mode, visit);
        }
        self.snapshot.get(start)?.map_or(Ok(()), |value| visit(start, &value).map(drop))
    }

    /// Records that there is no key between `last` and `next`, which are in scan order. `None` is the edge of the
    /// range.
    fn record_gap(&self, range: &KeyRange, mode: ScanMode, last: Option<&[u8]>, next: Option<&[u8]>) {
        let (below, above) = if mode == ScanMode::Backward { (next, last) } else { (last, next) };
        let start = below.map_or_else(|| range.start.clone(), keys::successor);
        let end = above.unwrap_or(&range.end);
        let mut seen = self.seen.lock();
        if *start < *end && seen.0.len() < self.report_limit {
            seen.add(Gap {
                start: start.into(),
                end: Bytes::copy_from_slice(end),
                has_tombstones: last.is_none(),
            });
        }
    }
}

impl View for GapSkippingView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.snapshot.get(key)
    }

    fn tier(&self) -> Tier {
        self.snapshot.tier()
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        let gaps = &self.known.gaps;
        let skipped: Vec<_> = gaps.0[gaps.overlapping(&range.start, &range.end)]
            .iter()
            .filter(|gap| gap.has_tombstones)
            .collect();
        let mut last = None::<Vec<u8>>;
        let mut going = true;
        let mut report_limit = self.report_limit;
        for turn in 0..=skipped.len() {
            let piece = if mode == ScanMode::Backward { skipped.len() - turn } else { turn };
            let start = piece.checked_sub(1).map_or(&range.start[..], |before| &skipped[before].end);
            let end = skipped.get(piece).map_or(&range.end[..], |gap| &gap.start);
            self.scan_piece(start, end, mode, &mut |key, value| {
                if report_limit > 0 {
                    report_limit -= 1;
                    self.record_gap(range, mode, last.replace(key.to_vec()).as_deref(), Some(key));
                }
                going = visit(key, value)?;
                Ok(going)
            })?;
            if !going {
                return Ok(());
            }
        }
        if report_limit > 0 {
            self.record_gap(range, mode, last.as_deref(), None);
        }
        Ok(())
    }
}

impl Drop for GapSkippingView {
    fn drop(&mut self) {
        let seen = std::mem::take(self.seen.get_mut());
        let mut inbox = self.known.inbox.lock();
        if !seen.0.is_empty() && inbox.reports.len() < REPORTS_MAX {
            inbox.reports.push((self.known.batch_number, seen));
        }
    }
}
