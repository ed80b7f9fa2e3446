//! Taking, clearing and changing the entries that a query found.
//!
//! The search is a read outside the log, so no replica scans while it applies, and no query plan can make replicas
//! differ. Only the candidates' keys go through the log, and each is tested again against its current document.

use tiergrid_api::json::excerpt;
use tiergrid_api::{EventKind, Problem};

use tracing::debug;

use super::entries::NewEntry;
use super::{Abort, Applier, ApplyResult, Audience};
use crate::command::{Action, Operation, Step, Sweep, SweepAction, WriteReply, key_size};

/// A sweep ends once it has read and written this many bytes.
pub const SWEEP_BYTES_MAX: usize = 4 << 20;

impl Applier<'_> {
    /// Whether an operation can be applied without reading documents: it only removes entries, its filter names only
    /// fields in the off-heap cache, and nobody will see the documents. A take's reply that is stored under a token
    /// needs the documents on every replica.
    pub(super) fn can_skip_documents(&self, operation: &Operation, has_token: bool) -> bool {
        if self.off_heap_cache.is_none() || self.audience == Audience::Subscribers {
            return false;
        }
        let unseen = self.audience == Audience::Nobody && !has_token;
        let (target, fields) = match operation {
            Operation::Sweep(sweep) => match sweep.action {
                SweepAction::Clear => (&sweep.target, &sweep.filter.fields.0[..]),
                SweepAction::Take { hold: None, .. } if unseen => (&sweep.target, &sweep.filter.fields.0[..]),
                _ => return false,
            },
            Operation::Entry(Step { target, action: Action::Delete, only_if: None, .. }) if unseen => {
                (target, &[][..])
            }
            _ => return false,
        };
        let qualifies = self
            .state
            .types
            .get(&target.name)
            .is_some_and(|entry_type| entry_type.schema.covers_off_heap(fields));
        debug!(space = %self.space.name(), qualifies, "a take or clear meets the off-heap cache");
        qualifies
    }

    pub(super) fn sweep(&mut self, sweep: Sweep) -> ApplyResult<WriteReply> {
        self.state.find(&sweep.target)?;
        match sweep.action {
            SweepAction::Change { .. } => self.atomically(|applier| applier.visit_candidates(sweep)),
            _ => self.visit_candidates(sweep),
        }
    }

    fn visit_candidates(
        &mut self,
        Sweep { target, filter, candidates, more, action }: Sweep,
    ) -> ApplyResult<WriteReply> {
        let mut matcher = filter.matcher();
        let mut taken = Vec::new();
        let mut count = 0;
        let mut bytes = 0;
        let mut candidates = candidates.into_iter();
        let mut last = None;
        let limit = if let SweepAction::Take { limit, .. } = action { limit } else { u64::MAX };
        while count < limit
            && bytes < SWEEP_BYTES_MAX
            && let Some(key) = candidates.next()
        {
            let lookup = self.locate(&target.name, key.clone())?;
            let key = last.insert(key);
            let Some(entry) = lookup.entry.clone() else { continue };
            bytes += key_size(key) + entry.document.len();
            if !matcher.matches(&entry.document) {
                continue;
            }
            match &action {
                SweepAction::Take { .. } if entry.header.is_held(self.state.head.clock) => continue,
                SweepAction::Take { hold: Some(hold), .. } => {
                    let held_until = Some(self.state.head.clock.after(*hold));
                    taken.push((
                        key.clone(),
                        self.replace(lookup, NewEntry { held_until, ..NewEntry::from_entry(&entry) })?,
                    ));
                }
                SweepAction::Take { hold: None, .. } => {
                    self.remove(lookup, EventKind::Take)?;
                    taken.push((key.clone(), entry));
                }
                SweepAction::Clear => self.remove(lookup, EventKind::Take)?,
                SweepAction::Change { only_if, .. } if !only_if.matcher().matches(&entry.document) => {
                    continue;
                }
                SweepAction::Change { edit, .. } => match self.change(lookup, &entry, edit, false) {
                    Ok(changed) => bytes += changed.document.len(),
                    Err(Abort::Refused(Problem { code, detail })) => {
                        return Err(Problem::new(
                            code,
                            format!("in entry {:?}: {detail}", excerpt(key.id.as_str())),
                        )
                        .into());
                    }
                    Err(other) => return Err(other),
                },
            }
            count += 1;
        }
        Ok(match action {
            SweepAction::Take { .. } => WriteReply::Taken { entries: taken, at: self.state.head.clock },
            _ => WriteReply::Swept { count, resume_after: last.filter(|_| more || candidates.len() > 0) },
        })
    }
}
