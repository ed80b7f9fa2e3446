//! The one place where an entry changes, and with it the counts, indexes, timers and effects.

use tiergrid_api::{EntryKey, EventKind, TypeName, Version};
use tracing::debug;

use super::{Applier, ApplyResult, Effect};
use crate::cache::CacheKey;
use crate::entry::{Entry, Header};
use crate::error::Result;
use crate::keys;
use crate::off_heap_cache::OffHeapCache;
use crate::time::Clock;

/// The result of looking an entry up: its key, and the entry if it exists.
pub struct Lookup {
    pub type_name: TypeName,
    pub key: EntryKey,
    pub entry: Option<Entry>,
    /// `None` while the type does not exist.
    stored_key: Option<Vec<u8>>,
}

/// The contents of an entry that is about to be written.
pub struct NewEntry<'a> {
    pub document: &'a [u8],
    pub expires: Option<Clock>,
    pub held_until: Option<Clock>,
    /// Whether it should enter the entry cache. Bulk writes should not.
    pub fill_cache: bool,
}

impl<'a> NewEntry<'a> {
    pub fn from_entry(entry: &'a Entry) -> Self {
        Self {
            document: &entry.document,
            expires: entry.header.expires,
            held_until: entry.header.held_until,
            fill_cache: false,
        }
    }
}

impl Applier<'_> {
    pub(super) fn load(&self, stored_key: &[u8]) -> Result<Option<Entry>> {
        let stored = match self.batch.find(stored_key) {
            Some(stored) => stored,
            None => match self.space.entries.get(CacheKey::new(self.state.owner, stored_key)) {
                Ok(entry) => return Ok(Some(entry)),
                Err(_) => match self.off_heap_cache {
                    Some(off_heap_cache) => return self.load_with_off_heap_cache(off_heap_cache, stored_key),
                    None => self.driver.get(stored_key)?,
                },
            },
        };
        stored.as_ref().map(Entry::decode).transpose()
    }

    /// Loads an entry that is not in the entry cache. The disk is read only if neither a prefetched entry nor a
    /// placeholder will do.
    fn load_with_off_heap_cache(
        &self,
        off_heap_cache: &OffHeapCache,
        stored_key: &[u8],
    ) -> Result<Option<Entry>> {
        let prefetched = self.prefetched.get(stored_key);
        let (source, entry) = match prefetched {
            Some(entry)
                if off_heap_cache.placeholder(stored_key)?.is_some_and(|it| it.header == entry.header) =>
            {
                ("primary", Some(entry.clone()))
            }
            _ if self.skips_documents => ("off-heap", off_heap_cache.placeholder(stored_key)?),
            _ => ("disk", self.driver.get(stored_key)?.as_ref().map(Entry::decode).transpose()?),
        };
        if entry.is_some() {
            debug!(space = %self.space.name(), source, "where a changed or removed entry came from");
        }
        Ok(entry)
    }

    /// Looks an entry up. If its lease has ended, it is first removed.
    pub(super) fn locate(&mut self, type_name: &TypeName, key: EntryKey) -> Result<Lookup> {
        let stored_key = self.state.types.get(type_name).map(|found| keys::entry(found.id, &key));
        let entry = stored_key.as_ref().map_or(Ok(None), |stored_key| self.load(stored_key))?;
        let lookup = Lookup { type_name: type_name.clone(), key, entry, stored_key };
        if lookup.entry.as_ref().is_none_or(|entry| entry.header.is_live(self.state.head.clock)) {
            return Ok(lookup);
        }
        let empty = Lookup {
            type_name: type_name.clone(),
            key: lookup.key.clone(),
            entry: None,
            stored_key: lookup.stored_key.clone(),
        };
        self.remove(lookup, EventKind::Expire).map(|()| empty)
    }

    /// Checks the unique indexes, and writes an entry under a new version.
    pub(super) fn store(&mut self, mut lookup: Lookup, new: NewEntry<'_>) -> ApplyResult<Entry> {
        let stored_key = match lookup.stored_key {
            Some(stored_key) => stored_key,
            None => keys::entry(self.type_or_new(&lookup.type_name)?.id, &lookup.key),
        };
        self.check_unique(&lookup.type_name, keys::identity(&stored_key), new.document)?;
        lookup.stored_key = Some(stored_key);
        Ok(self.replace(lookup, new)?)
    }

    /// Like [`Self::store`] without the checks, for a change that cannot be refused.
    pub(super) fn replace(&mut self, lookup: Lookup, new: NewEntry<'_>) -> Result<Entry> {
        let header =
            Header { version: self.next_version(), expires: new.expires, held_until: new.held_until };
        let stored = header.join(new.document);
        let after = Entry::decode(&stored)?;
        let kind = if lookup.entry.is_some() { EventKind::Update } else { EventKind::Write };
        let stored_key = self.record(lookup, Some(after.clone()), kind)?;
        self.batch.set(stored_key, Some(stored), new.fill_cache);
        Ok(after)
    }

    /// Removes an entry that exists.
    pub(super) fn remove(&mut self, lookup: Lookup, kind: EventKind) -> Result<()> {
        let stored_key = self.record(lookup, None, kind)?;
        self.batch.delete(stored_key);
        Ok(())
    }

    fn next_version(&self) -> Version {
        Version(self.state.head.last_version.0 + 1)
    }

    /// Updates the counts, timers, indexes and effects for a change. Returns the key of the entry's own row, which
    /// the caller writes.
    fn record(&mut self, lookup: Lookup, after: Option<Entry>, kind: EventKind) -> Result<Vec<u8>> {
        let Lookup { type_name, key, entry: before, stored_key } = lookup;
        let stored_key = stored_key.expect("the type exists");
        if before.is_some() != after.is_some() {
            let entries = &mut self.type_mut(&type_name).entries;
            *entries = if after.is_some() { *entries + 1 } else { *entries - 1 };
        }
        let header = |entry: &Option<Entry>| entry.as_ref().map(|entry| entry.header);
        self.move_timers(&type_name, &stored_key, header(&before), header(&after));
        self.move_index_rows(&type_name, keys::identity(&stored_key), before.as_ref(), after.as_ref());
        let number = self.next_version();
        self.state.head.last_version = number;
        self.effects.push(Effect { number, kind, type_name, key, before, after });
        Ok(stored_key)
    }
}
