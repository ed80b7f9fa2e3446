//! Operations on entries that are named by id: single ones, bulk writes and transactions.

use bytes::Bytes;
use tiergrid_api::json::excerpt;
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{EntryKey, ErrorCode, EventKind, Precondition, Problem, RoutingValue, Span};

use super::entries::{Lookup, NewEntry};
use super::{Abort, Applier, ApplyResult};
use crate::catalog::TypeRef;
use crate::change::Edit;
use crate::command::{Action, Outcome, Step, WriteReply};
use crate::document;
use crate::entry::Entry;
use crate::filter::Filter;

fn not_found(lookup: &Lookup) -> Abort {
    let detail = format!("type `{}` has no entry {:?}", lookup.type_name, excerpt(lookup.key.id.as_str()));
    Problem::new(ErrorCode::EntryNotFound, detail).into()
}

fn check(lookup: &Lookup, precondition: Precondition, only_if: Option<&Filter>) -> Result<(), Problem> {
    let cause = match (&lookup.entry, precondition) {
        (None, Precondition::None | Precondition::Absent) if only_if.is_none() => return Ok(()),
        (None, _) => "does not exist".to_owned(),
        (Some(_), Precondition::Absent) => "exists already".to_owned(),
        (Some(entry), Precondition::Version(wanted)) if entry.header.version != wanted => {
            format!("has version {}, not {wanted}: read it again", entry.header.version)
        }
        (Some(entry), _) if only_if.is_some_and(|filter| !filter.matcher().matches(&entry.document)) => {
            "does not match the `if` template: read it again".to_owned()
        }
        (Some(_), _) => return Ok(()),
    };
    Err(Problem::new(
        ErrorCode::PreconditionFailed,
        format!("entry {:?} {cause}", excerpt(lookup.key.id.as_str())),
    ))
}

fn outcome(entry: Entry, with_document: bool) -> Option<Outcome> {
    Some(Outcome {
        version: entry.header.version,
        created: false,
        document: with_document.then_some(entry.document),
    })
}

impl Applier<'_> {
    pub(super) fn step(
        &mut self,
        Step { target, key, precondition, only_if, action }: Step,
    ) -> ApplyResult<Option<Outcome>> {
        self.check_writable(&target)?;
        let lookup = self.locate(&target.name, key)?;
        if lookup.entry.is_none() && matches!(action, Action::Delete | Action::Change(_) | Action::Lease(_)) {
            return Err(not_found(&lookup));
        }
        check(&lookup, precondition, only_if.as_deref())?;
        Ok(match (action, lookup.entry.clone()) {
            (Action::Put { document, lease }, old) => {
                let version = self.put(lookup, &document, lease, true)?.header.version;
                Some(Outcome { version, created: old.is_none(), document: None })
            }
            (_, None) => None,
            (Action::Delete, Some(old)) => {
                self.remove(lookup, EventKind::Take).map(|()| outcome(old, true))?
            }
            (Action::Change(edit), Some(old)) => outcome(self.change(lookup, &old, &edit, true)?, true),
            (Action::Lease(lease), Some(old)) => {
                let expires = lease.map(|lease| self.state.head.clock.after(lease));
                outcome(self.replace(lookup, NewEntry { expires, ..NewEntry::from_entry(&old) })?, false)
            }
            (Action::Get, Some(entry)) => outcome(entry, true),
            (Action::Check, Some(entry)) => outcome(entry, false),
        })
    }

    fn put(
        &mut self,
        lookup: Lookup,
        document: &[u8],
        lease: Option<Span>,
        fill_cache: bool,
    ) -> ApplyResult<Entry> {
        let expires = lease.map(|lease| self.state.head.clock.after(lease));
        let held_until = lookup.entry.as_ref().and_then(|old| old.header.held_until);
        self.store(lookup, NewEntry { document, expires, held_until, fill_cache })
    }

    pub(super) fn change(
        &mut self,
        lookup: Lookup,
        old: &Entry,
        edit: &Edit,
        fill_cache: bool,
    ) -> ApplyResult<Entry> {
        let changed = edit.apply(&old.document)?;
        let schema = &self.state.types[&lookup.type_name].schema;
        let routing = lookup.key.routing.as_ref().map(RoutingValue::as_str);
        for (path, value) in [(&schema.id, Some(lookup.key.id.as_str())), (&schema.routing, routing)] {
            let Some(path) = path else { continue };
            if path.find(&changed) != path.find(&old.document)
                && document::key_field(&changed, path)?.as_deref() != value
            {
                return Err(Problem::invalid(format!(
                    "the field `{path}` identifies the entry and cannot change: write a new entry"
                ))
                .into());
            }
        }
        self.store(lookup, NewEntry { document: &changed, fill_cache, ..NewEntry::from_entry(old) })
    }

    pub(super) fn bulk(
        &mut self,
        target: &TypeRef,
        entries: Vec<(EntryKey, Bytes)>,
        lease: Option<Span>,
    ) -> ApplyResult<WriteReply> {
        self.check_writable(target)?;
        self.effects.reserve(entries.len());
        let mut errors = Vec::new();
        for (index, (key, document)) in entries.into_iter().enumerate() {
            let lookup = self.locate(&target.name, key)?;
            match self.put(lookup, &document, lease, false) {
                Ok(_) => {}
                Err(Abort::Refused(problem)) => errors.push((index, problem)),
                Err(other) => return Err(other),
            }
        }
        Ok(WriteReply::Bulk(errors))
    }

    pub(super) fn transaction(&mut self, steps: Vec<Step>) -> ApplyResult<WriteReply> {
        self.atomically(|applier| {
            let mut outcomes = Vec::new();
            let mut bytes = 0;
            for (index, step) in steps.into_iter().enumerate() {
                let outcome = applier.step(step).map_err(|abort| match abort {
                    Abort::Refused(Problem { code, detail }) => Problem::new(code, format!("operation {index} failed, so none happened: {detail}")).into(),
                    other => other,
                })?;
                bytes += outcome.as_ref().and_then(|outcome| outcome.document.as_ref()).map_or(0, Bytes::len);
                if bytes > BODY_BYTES_MAX {
                    let detail = format!("the transaction's results are too large: the limit is {BODY_BYTES_MAX} bytes; split it");
                    return Err(Problem::new(ErrorCode::TooLarge, detail).into());
                }
                outcomes.push(outcome);
            }
            Ok(WriteReply::Transaction(outcomes))
        })
    }

    /// Runs `work`, and rolls its changes back if it fails.
    pub(super) fn atomically<T>(&mut self, work: impl FnOnce(&mut Self) -> ApplyResult<T>) -> ApplyResult<T> {
        let head = self.state.head;
        let types = self.state.types.clone();
        let effects = self.effects.len();
        self.batch.savepoint();
        let done = work(self);
        if done.is_ok() {
            self.batch.release();
        } else {
            self.batch.roll_back();
            self.state.head = head;
            self.state.types = types;
            self.effects.truncate(effects);
        }
        done
    }
}
