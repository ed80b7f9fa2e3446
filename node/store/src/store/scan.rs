//! Running a query on a store, in steps.

use std::sync::Arc;

use tiergrid_api::Tier;

use super::{ReadReply, Store};
use crate::driver::View;
use crate::entry::Found;
use crate::error::Result;
use crate::query::{EntrySource, Executor, Query, QueryOutcome};
use crate::space::Space;
use crate::state::State;

/// A query in progress. The store cannot close while this exists.
pub struct Scan(Executor);

impl Scan {
    /// Works for a few milliseconds. Returns the reply once it is complete.
    pub fn step(&mut self) -> Result<Option<ReadReply>> {
        Ok(self.0.step()?.map(|outcome| match outcome {
            QueryOutcome::Answered(answer) => ReadReply::Query(answer),
            QueryOutcome::Stale => ReadReply::Stale,
            QueryOutcome::Refused(problem) => ReadReply::Refused(problem),
        }))
    }
}

impl Store {
    /// Starts a query on a snapshot of the current contents.
    pub fn scan(self: &Arc<Self>, query: Arc<Query>) -> Result<Scan> {
        let (view, state) = self.snapshot_for(|state| query.is_covered_off_heap(state))?;
        Ok(Scan(Executor::new(self.clone(), query, view, state)))
    }
}

impl EntrySource for Store {
    fn space(&self) -> &Space {
        &self.space
    }

    fn ensure_open(&self) -> Result<()> {
        self.current().map(drop)
    }

    fn find_and_cache(&self, view: &dyn View, state: &State, key: &[u8]) -> Result<Option<Found>> {
        let source = || Ok(Some(self.current()?).filter(|(_, now)| now.owner == state.owner));
        let newest = if view.tier() == Tier::Disk { self.find_now(state.owner, key, source)? } else { None };
        match newest.filter(|found| found.entry.header.version <= state.head.last_version) {
            Some(found) => Ok(found.entry.header.is_live(state.head.clock).then_some(found)),
            None => self.space.find_at(view, state, key),
        }
    }
}
