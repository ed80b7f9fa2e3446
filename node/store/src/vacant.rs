//! Key ranges that are known to be empty, so that a queue's take need not pass over all that was taken before.
//!
//! RocksDB keeps a marker for each deleted key until a compaction, and a scan reads them all. So a take reports the
//! gaps that it saw between keys, the next batch adopts them, and every write cuts the gap that it lands in. A state's
//! gaps are thus exactly true of its snapshot. They are a hint of one replica: neither stored nor replicated.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_api::Tier;

use crate::driver::{Batch, View, Visit, Walk};
use crate::error::Result;
use crate::keys::{self, KeyRange};

const GAPS_MAX: usize = 512;
const GAPS_PER_REPORT_MAX: usize = 128;
const REPORTS_MAX: usize = 2;
/// How much is remembered of the keys that were written since a report's snapshot.
const RECENT_BYTES_MAX: usize = 128 << 10;
const RECENT_OVERHEAD: usize = 48;

#[derive(Clone)]
struct Gap {
    start: Bytes,
    end: Bytes,
    /// Whether it is likely to have deleted keys. Skipping any other would cost more than it saves.
    littered: bool,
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
        // What kept two gaps apart was a key.
        new.littered |= met.len() > 1;
        for old in self.0.drain(met.clone()) {
            new = Gap {
                start: new.start.min(old.start),
                end: new.end.max(old.end),
                littered: new.littered || old.littered,
            };
        }
        self.0.insert(met.start, new);
    }

    fn cut(&mut self, key: &[u8]) {
        let Some(at) = self.containing(key) else { return };
        let whole = self.0[at].clone();
        let parts = [
            Gap { end: Bytes::copy_from_slice(key), ..whole.clone() },
            Gap { start: keys::after(key).into(), ..whole },
        ];
        self.0.splice(at..=at, parts.into_iter().filter(|part| part.start < part.end));
        if self.0.len() > 2 * GAPS_MAX {
            self.shrink();
        }
    }

    fn shrink(&mut self) {
        if self.0.len() > GAPS_MAX {
            self.0.retain(|gap| gap.littered);
            self.0.truncate(GAPS_MAX);
        }
    }
}

/// What passes from takes to the writer. Times are counts of batches.
#[derive(Default)]
struct Ledger {
    /// When a take last began, while that is recent enough to note the written keys for it.
    wanted_at: Option<u64>,
    /// Every key that was written after `complete_after`, with its time.
    recent: VecDeque<(u64, Vec<u8>)>,
    recent_bytes: usize,
    complete_after: u64,
    reports: Vec<(u64, Gaps)>,
}

impl Ledger {
    fn note(&mut self, now: u64, key: &[u8]) {
        self.recent.push_back((now, key.to_vec()));
        self.recent_bytes += RECENT_OVERHEAD + key.len();
        while self.recent_bytes > RECENT_BYTES_MAX
            && let Some((time, key)) = self.recent.pop_front()
        {
            self.recent_bytes -= RECENT_OVERHEAD + key.len();
            self.complete_after = time;
        }
    }
}

/// The gaps of one state.
#[derive(Clone, Default)]
pub struct Vacant {
    gaps: Arc<Gaps>,
    time: u64,
    ledger: Arc<Mutex<Ledger>>,
}

impl Vacant {
    /// Makes these the gaps of the state after `batch`.
    pub fn advance(&mut self, batch: &Batch) {
        let mut ledger = self.ledger.lock();
        for (time, mut seen) in std::mem::take(&mut ledger.reports) {
            if time >= ledger.complete_after {
                ledger
                    .recent
                    .iter()
                    .rev()
                    .take_while(|(written, _)| *written > time)
                    .for_each(|(_, key)| seen.cut(key));
                let gaps = Arc::make_mut(&mut self.gaps);
                seen.0.into_iter().for_each(|gap| gaps.add(gap));
                gaps.shrink();
            }
        }
        self.time += 1;
        if ledger.wanted_at.is_none_or(|time| time < ledger.complete_after) {
            *ledger = Ledger { complete_after: self.time, ..Ledger::default() };
            if self.gaps.0.is_empty() {
                return;
            }
        }
        for (key, _) in batch.rows.iter().filter(|(key, row)| row.value.is_some() && keys::is_searched(key)) {
            if self.gaps.containing(key).is_some() {
                Arc::make_mut(&mut self.gaps).cut(key);
            }
            if ledger.wanted_at.is_some() {
                ledger.note(self.time, key);
            }
        }
    }

    /// The state's snapshot, with scans that skip the gaps. If it `reports`, it passes on those that it meets.
    pub fn skipping(&self, snapshot: Arc<dyn View>, reports: bool) -> Arc<dyn View> {
        if reports {
            let mut ledger = self.ledger.lock();
            ledger.wanted_at = Some(ledger.wanted_at.unwrap_or(ledger.complete_after).max(self.time));
        } else if self.gaps.0.is_empty() {
            return snapshot;
        }
        let room = if reports { GAPS_PER_REPORT_MAX } else { 0 };
        Arc::new(Skipping { snapshot, vacant: self.clone(), room, seen: Mutex::default() })
    }
}

struct Skipping {
    snapshot: Arc<dyn View>,
    vacant: Vacant,
    room: usize,
    seen: Mutex<Gaps>,
}

impl Skipping {
    /// A piece between two gaps often has room for one key only, and a get costs less than a seek.
    fn scan_piece(&self, start: &[u8], end: &[u8], walk: Walk, visit: Visit<'_>) -> Result<()> {
        if end.strip_prefix(start) != Some(&[0]) {
            return self.snapshot.scan(&(start.to_vec()..end.to_vec()), walk, visit);
        }
        self.snapshot.get(start)?.map_or(Ok(()), |value| visit(start, &value).map(drop))
    }

    /// Notes that there is no key between `last`, or else the edge where the walk began, and `next`, or else the other.
    fn saw(&self, range: &KeyRange, walk: Walk, last: Option<&[u8]>, next: Option<&[u8]>) {
        let (below, above) = if walk == Walk::Backward { (next, last) } else { (last, next) };
        let start = below.map_or_else(|| range.start.clone(), keys::after);
        let end = above.unwrap_or(&range.end);
        let mut seen = self.seen.lock();
        if *start < *end && seen.0.len() < self.room {
            seen.add(Gap { start: start.into(), end: Bytes::copy_from_slice(end), littered: last.is_none() });
        }
    }
}

impl View for Skipping {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.snapshot.get(key)
    }

    fn tier(&self) -> Tier {
        self.snapshot.tier()
    }

    fn scan(&self, range: &KeyRange, walk: Walk, visit: Visit<'_>) -> Result<()> {
        let gaps = &self.vacant.gaps;
        let skipped: Vec<_> =
            gaps.0[gaps.overlapping(&range.start, &range.end)].iter().filter(|gap| gap.littered).collect();
        let mut last = None::<Vec<u8>>;
        let mut going = true;
        let mut room = self.room;
        for turn in 0..=skipped.len() {
            let piece = if walk == Walk::Backward { skipped.len() - turn } else { turn };
            let start = piece.checked_sub(1).map_or(&range.start[..], |before| &skipped[before].end);
            let end = skipped.get(piece).map_or(&range.end[..], |gap| &gap.start);
            self.scan_piece(start, end, walk, &mut |key, value| {
                if room > 0 {
                    room -= 1;
                    self.saw(range, walk, last.replace(key.to_vec()).as_deref(), Some(key));
                }
                going = visit(key, value)?;
                Ok(going)
            })?;
            if !going {
                return Ok(());
            }
        }
        if room > 0 {
            self.saw(range, walk, last.as_deref(), None);
        }
        Ok(())
    }
}

impl Drop for Skipping {
    fn drop(&mut self) {
        let seen = std::mem::take(self.seen.get_mut());
        let mut ledger = self.vacant.ledger.lock();
        if !seen.0.is_empty() && ledger.reports.len() < REPORTS_MAX {
            ledger.reports.push((self.vacant.time, seen));
        }
    }
}
