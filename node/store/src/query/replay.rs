//! A view that reads a short range only once.
//!
//! The planner counts a plan's rows before the query walks them. For a selective index, most of the cost of either
//! is in finding the start of the range in each of the store's files, so the counted rows are kept for the walk.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tiergrid_api::Tier;

use crate::driver::{ScanMode, View, Visit};
use crate::error::Result;
use crate::keys::KeyRange;

/// How much a query copies for this, in rows and ranges.
const COPIED_BYTES_MAX: usize = 8 << 10;

type Rows = Vec<(Vec<u8>, Vec<u8>)>;

/// `view` must be a snapshot.
pub struct ReplayView {
    view: Arc<dyn View>,
    kept: Mutex<Kept>,
}

#[derive(Default)]
struct Kept {
    ranges: Vec<(KeyRange, Rows)>,
    bytes: usize,
}

/// A view that records each range that is read to its end.
pub struct Recording<'a>(&'a ReplayView);

impl ReplayView {
    pub fn new(view: Arc<dyn View>) -> Self {
        Self { view, kept: Mutex::default() }
    }

    pub fn recording(&self) -> Recording<'_> {
        Recording(self)
    }
}

impl View for Recording<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.0.get(key)
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        let mut bytes = self.0.kept.lock().bytes + range.start.len() + range.end.len();
        let mut rows = Rows::new();
        let mut going = true;
        self.0.view.scan(range, mode, &mut |key, value| {
            bytes += key.len() + value.len();
            rows.extend((bytes <= COPIED_BYTES_MAX).then(|| (key.to_vec(), value.to_vec())));
            going = visit(key, value)?;
            Ok(going)
        })?;
        let mut kept = self.0.kept.lock();
        kept.bytes = bytes;
        if going && bytes <= COPIED_BYTES_MAX && mode != ScanMode::Backward {
            kept.ranges.push((range.clone(), rows));
        }
        Ok(())
    }
}

impl View for ReplayView {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.view.get(key)
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        let kept = self.kept.lock().ranges.extract_if(.., |(kept, _)| kept == range).next();
        let Some((_, mut rows)) = kept else { return self.view.scan(range, mode, visit) };
        if mode == ScanMode::Backward {
            rows.reverse();
        }
        for (key, value) in rows {
            if !visit(&key, &value)? {
                break;
            }
        }
        Ok(())
    }

    fn tier(&self) -> Tier {
        self.view.tier()
    }
}
