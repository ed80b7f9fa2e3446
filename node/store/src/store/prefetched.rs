//! Entries that a primary reads in advance, and logs together with the take that will remove them.
//!
//! Every replica stores a take's reply, documents included, so that a retry finds it after a failover. The off-heap
//! cache has only an entry's header and indexed fields, but the header shows whether a prefetched entry is still
//! current. If it is, no replica reads its disk for it. The result is the same either way.

use tiergrid_api::EntryKey;

use super::Store;
use crate::apply::SWEEP_BYTES_MAX;
use crate::catalog::TypeRef;
use crate::command::{Action, Operation, PrefetchedEntry, Step, Sweep, SweepAction};
use crate::error::Result;
use crate::keys;

/// The entries whose documents an operation is likely to return, if it is a take or delete.
fn taken_by(operation: &Operation) -> Option<(&TypeRef, &[EntryKey])> {
    match operation {
        Operation::Entry(Step { target, key, action: Action::Delete, .. }) => {
            Some((target, std::slice::from_ref(key)))
        }
        Operation::Sweep(sweep) => match &**sweep {
            Sweep { target, candidates, action: SweepAction::Take { limit, .. }, .. } => {
                Some((target, &candidates[..candidates.len().min(*limit as usize)]))
            }
            _ => None,
        },
        _ => None,
    }
}

impl Store {
    /// Whether [`Self::prefetch`] is worth calling.
    pub fn should_prefetch(&self, operation: &Operation) -> bool {
        taken_by(operation).is_some() && self.off_heap_cache().is_some()
    }

    /// Reads the entries to log with an operation. This may wait for the disk.
    pub fn prefetch(&self, operation: &Operation) -> Result<Vec<PrefetchedEntry>> {
        let (view, state) = self.snapshot()?;
        let mut prefetched = Vec::new();
        let mut bytes = 0;
        let Some((target, wanted)) = taken_by(operation) else { return Ok(prefetched) };
        let Ok(Some(entry_type)) = state.find(target) else { return Ok(prefetched) };
        for stored_key in wanted.iter().map(|key| keys::entry(entry_type.id, key)) {
            let Some(found) = self.space.find_at(&*view, &state, &stored_key)? else { continue };
            bytes += stored_key.len() + found.entry.document.len();
            prefetched.push(PrefetchedEntry { stored_key, entry: found.entry });
            if bytes >= SWEEP_BYTES_MAX {
                break;
            }
        }
        Ok(prefetched)
    }
}
