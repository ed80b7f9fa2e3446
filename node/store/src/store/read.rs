//! Reading a store.

use std::sync::Arc;

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};
use tiergrid_api::{EntryKey, Problem, Tier, TypeName};

use super::Store;
use crate::apply::idempotency;
use crate::cache::{CacheKey, CacheOwner};
use crate::catalog::{TypeRef, TypeSummary};
use crate::command::{IdempotencyToken, WriteReply};
use crate::driver::Driver;
use crate::entry::{Entry, Found};
use crate::error::Result;
use crate::index::Phase;
use crate::keys;
use crate::query::{Answer, Query};
use crate::state::State;

/// A read request. Each is answered by the [`ReadReply`] of the same name, or by [`ReadReply::Stale`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Read {
    /// One entry.
    Get {
        /// Its type.
        target: TypeRef,
        /// Its identity.
        key: EntryKey,
    },
    /// Several entries, from one snapshot.
    GetMany {
        /// Their type.
        target: TypeRef,
        /// Their identities.
        keys: Vec<EntryKey>,
        /// The reply ends after the entry that brings it to this size.
        bytes_max: usize,
    },
    /// The stored reply for this idempotency token.
    Token(IdempotencyToken),
    /// The types.
    Types,
    /// A query. It may take long: [`Store::scan`] runs it in steps.
    Query(Arc<Query>),
}

/// The answer to a [`Read`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum ReadReply {
    /// The type has another layout here: route again, and retry.
    Stale,
    /// The entry, if there is one.
    Get(Option<Found>),
    /// In the order of the keys. It ends early if it reaches `bytes_max`.
    GetMany(Vec<Option<Found>>),
    /// `None` if the token is new.
    Token(Option<WriteReply>),
    /// By name.
    Types(Vec<TypeSummary>),
    /// What the query found.
    Query(Box<Answer>),
    /// The query needs more memory than it may take.
    Refused(Problem),
}

impl Store {
    /// A type with an index that needs [`Operation::BuildIndex`](crate::Operation::BuildIndex).
    pub fn type_to_index(&self) -> Option<TypeName> {
        let state = self.state.read();
        let mut indexes = state
            .types
            .iter()
            .flat_map(|(name, found)| found.schema.indexes.iter().map(move |index| (name, index)));
        indexes.find(|(_, index)| matches!(index.phase, Phase::Building { .. })).map(|(name, _)| name.clone())
    }

    /// Answers a read if that takes no disk and no waiting.
    pub fn read_cached(&self, read: &Read) -> Option<ReadReply> {
        let Read::Get { target, key } = read else { return None };
        if self.is_in_memory() {
            return self.try_read_driver(|driver, state| {
                let key = keys::entry(state.find(target).ok()??.id, key);
                self.space.find_at(driver, state, &key).ok().map(ReadReply::Get)
            })?;
        }
        let state = self.state.read();
        let key = keys::entry(state.find(target).ok()??.id, key);
        let entry = self.space.entries.get(CacheKey::new(state.owner, &key)).ok()?;
        self.space.hits.fetch_add(1, Relaxed);
        Some(ReadReply::Get(
            entry.header.is_live(state.head.clock).then_some(Found { entry, tier: Tier::Cache }),
        ))
    }

    /// Answers any read. This may wait for the disk, or for a batch that is being written.
    pub fn read(self: &Arc<Self>, read: &Read) -> Result<ReadReply> {
        match read {
            Read::Get { target, key } => self.get(target, key),
            Read::GetMany { target, keys, bytes_max } => self.get_many(target, keys, *bytes_max),
            Read::Token(token) => {
                let (view, state) = self.snapshot()?;
                idempotency::first_reply(&state.head, *token, |key| view.get(key)).map(ReadReply::Token)
            }
            Read::Query(query) => {
                let mut scan = self.scan(query.clone())?;
                std::iter::repeat_with(|| scan.step())
                    .find_map(Result::transpose)
                    .expect("steps go on until one has the reply")
            }
            Read::Types => Ok(ReadReply::Types(self.types())),
        }
    }

    fn get(&self, target: &TypeRef, key: &EntryKey) -> Result<ReadReply> {
        let (driver, state) = self.current()?;
        let Ok(found) = state.find(target) else { return Ok(ReadReply::Stale) };
        let Some(key) = found.map(|found| keys::entry(found.id, key)) else {
            return Ok(ReadReply::Get(None));
        };
        let found = self.find_now(state.owner, &key, || Ok(Some((driver, state.clone()))))?;
        Ok(ReadReply::Get(found.filter(|found| found.entry.header.is_live(state.head.clock))))
    }

    /// Finds the newest entry at `key`, and caches it. After a miss, `source` returns the driver to read from.
    pub(super) fn find_now(
        &self,
        owner: CacheOwner,
        key: &[u8],
        source: impl FnOnce() -> Result<Option<(Arc<dyn Driver>, Arc<State>)>>,
    ) -> Result<Option<Found>> {
        let cache_key = CacheKey::new(owner, key);
        let missed = match self.space.entries.get(cache_key) {
            Ok(entry) => {
                self.space.hits.fetch_add(1, Relaxed);
                return Ok(Some(Found { entry, tier: Tier::Cache }));
            }
            Err(missed) => missed,
        };
        let Some((driver, state)) = source()? else { return Ok(None) };
        let Some(stored) = driver.get(key)? else { return Ok(None) };
        let entry = Entry::decode(&stored)?;
        if !self.is_in_memory() {
            self.space.entries.fill(cache_key, missed, entry.clone(), self.space.missed(&state, key, &entry));
        }
        Ok(Some(Found { entry, tier: driver.tier() }))
    }

    fn get_many(&self, target: &TypeRef, wanted: &[EntryKey], bytes_max: usize) -> Result<ReadReply> {
        let before = self.current()?.1;
        let Ok(found) = before.find(target) else { return Ok(ReadReply::Stale) };
        let Some(found) = found else { return Ok(ReadReply::GetMany(vec![None; wanted.len()])) };
        let stored: Vec<_> = wanted.iter().map(|key| keys::entry(found.id, key)).collect();
        // Record the misses before taking the snapshot, so that the cache can reject values that a write has
        // replaced.
        let cache = &self.space.entries;
        let misses: Vec<_> =
            stored.iter().map(|key| cache.get(CacheKey::new(before.owner, key)).err()).collect();
        let (view, state) = self.snapshot()?;
        if state.owner != before.owner || state.find(target).is_err() {
            return Ok(ReadReply::Stale);
        }
        let mut entries = Vec::new();
        let mut bytes = 0;
        for (key, missed) in stored.iter().zip(misses) {
            let found = self.space.find_at(&*view, &state, key)?;
            if let (Some(Found { entry, tier: Tier::Disk }), Some(missed)) = (&found, missed) {
                cache.fill(
                    CacheKey::new(state.owner, key),
                    missed,
                    entry.clone(),
                    self.space.missed(&state, key, entry),
                );
            }
            self.space
                .hits
                .fetch_add(found.iter().filter(|found| found.tier == Tier::Cache).count() as u64, Relaxed);
            bytes += found.as_ref().map_or(0, |found| found.entry.document.len());
            entries.push(found);
            if bytes >= bytes_max {
                break;
            }
        }
        Ok(ReadReply::GetMany(entries))
    }
}
