//! A snapshot of a store's entries, read in pages to be saved in an archive.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tiergrid_api::{SavedEntry, Version};

use super::Store;
use crate::driver::{ScanMode, View};
use crate::entry::Header;
use crate::error::{Result, StoreError};
use crate::keys;
use crate::state::State;
use crate::time::Clock;

/// A page ends once it has this many bytes, or this many rows were looked at.
const PAGE_BYTES: usize = 1 << 20;
const PAGE_ROWS: usize = 4096;

/// The entries at one moment. The store cannot close while this exists.
pub struct ArchiveSnapshot {
    view: Arc<dyn View>,
    state: Arc<State>,
    now: Clock,
}

/// Where a page of an [`ArchiveSnapshot`] starts.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ArchiveCursor(Vec<u8>);

impl Store {
    /// Takes a snapshot of the entries, whose remaining leases are counted from `now`. It does not block writes.
    pub fn archive_snapshot(&self, now: Option<Clock>) -> Result<ArchiveSnapshot> {
        let (view, state) = self.snapshot()?;
        Ok(ArchiveSnapshot { now: now.unwrap_or_default().max(state.head.clock), view, state })
    }
}

impl ArchiveSnapshot {
    /// The number of the last effect before that moment.
    pub fn version(&self) -> Version {
        self.state.head.last_version
    }

    /// Returns a page of live entries, and the cursor of the next page if there is one.
    pub fn page(
        &self,
        ArchiveCursor(from): &ArchiveCursor,
    ) -> Result<(Vec<SavedEntry>, Option<ArchiveCursor>)> {
        let all = keys::all_entries();
        let mut entries = Vec::new();
        let mut next = None;
        let mut rows = 0;
        let mut bytes = 0;
        self.view.scan(&(all.start.max(from.clone())..all.end), ScanMode::Bulk, &mut |key, value| {
            if rows == PAGE_ROWS || bytes >= PAGE_BYTES {
                next = Some(ArchiveCursor(key.to_vec()));
                return Ok(false);
            }
            rows += 1;
            bytes += key.len() + value.len();
            let (header, document) = Header::split(value)?;
            if header.is_live(self.now) {
                entries.push(SavedEntry::new(
                    self.state.type_of(key)?.0.clone(),
                    keys::decode_identity(keys::identity(key))?,
                    header.expires.map(|end| self.now.until(end)),
                    str::from_utf8(document).map_err(|_| StoreError::malformed("a document"))?.to_owned(),
                ));
            }
            Ok(true)
        })?;
        Ok((entries, next))
    }
}
