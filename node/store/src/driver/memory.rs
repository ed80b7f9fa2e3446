//! The `memory` driver: an ordered map in the off-heap arena, with nothing on disk.
//!
//! Snapshots are copy-on-write: before the writer changes a key, it gives each open snapshot the old value, its
//! *pre-image*. A write cannot be refused, so when memory runs out, the snapshots with many pre-images fail instead.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard, RwLock};
use tiergrid_api::limits::BODY_BYTES_MAX;
use tiergrid_api::{Compression, Tier};

use super::{Batch, Driver, ScanMode, View, Visit};
use crate::arena::Map;
use crate::error::{Result, StoreError};
use crate::keys::{self, KeyRange};

/// A scan copies this much at most while it holds the lock, and visits it afterwards.
const CHUNK_ROWS_MAX: usize = 256;
const CHUNK_BYTES: usize = 64 << 10;
const COMPRESSED_BYTES_MIN: usize = 64;
/// A snapshot whose pre-images take no more than this never fails.
const COPIED_BYTES_SAFE: usize = 256 << 10;
const COPY_OVERHEAD: usize = 96;

/// Appends a row's value to a buffer. A row that is absent has none.
type Appender<'a> = Option<&'a dyn Fn(&mut Vec<u8>)>;

/// A snapshot's old values, for the keys that have changed since it was taken.
type SharedPreImages = Mutex<PreImages>;

#[derive(Default)]
struct PreImages {
    rows: BTreeMap<Vec<u8>, Option<Vec<u8>>>,
    bytes: usize,
    /// Whether the pre-images were dropped for lack of memory. Reads of the snapshot then fail.
    too_old: bool,
}

impl PreImages {
    fn keep(&mut self, key: &[u8], value: &dyn Fn() -> Option<Vec<u8>>, memory_is_short: bool) {
        if memory_is_short && self.bytes > COPIED_BYTES_SAFE {
            *self = Self { too_old: true, ..Self::default() };
        }
        if !self.too_old && !self.rows.contains_key(key) {
            let value = value();
            self.bytes += COPY_OVERHEAD + key.len() + value.as_ref().map_or(0, Vec::len);
            self.rows.insert(key.to_vec(), value);
        }
    }
}

fn locked(replaced: Option<&SharedPreImages>) -> Result<Option<MutexGuard<'_, PreImages>>> {
    match replaced.map(Mutex::lock) {
        Some(pre_images) if pre_images.too_old => Err(StoreError::SnapshotTooOld),
        pre_images => Ok(pre_images),
    }
}

pub struct MemoryDriver {
    map: RwLock<Map>,
    compression: Compression,
    snapshots: Mutex<Vec<Weak<SharedPreImages>>>,
}

struct Snapshot {
    memory: Arc<MemoryDriver>,
    replaced: Arc<SharedPreImages>,
}

/// Rows that were copied out, each a key followed by its value.
#[derive(Default)]
struct Chunk {
    bytes: Vec<u8>,
    ends: Vec<(usize, usize)>,
}

impl Chunk {
    fn push(&mut self, key: &[u8], value: &dyn Fn(&mut Vec<u8>)) {
        self.bytes.extend_from_slice(key);
        let key_end = self.bytes.len();
        value(&mut self.bytes);
        self.ends.push((key_end, self.bytes.len()));
    }

    fn rows(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let starts = [0].into_iter().chain(self.ends.iter().map(|(_, end)| *end));
        starts
            .zip(&self.ends)
            .map(|(start, (middle, end))| (&self.bytes[start..*middle], &self.bytes[*middle..*end]))
    }
}

impl MemoryDriver {
    pub fn new(map: Map, compression: Compression) -> Arc<Self> {
        Arc::new(Self { map: RwLock::new(map), compression, snapshots: Mutex::default() })
    }

    /// With compression on, a last byte is appended: 1 if the value is compressed, and 0 if that would not shrink it.
    fn compress<'a>(&self, value: &'a [u8]) -> Cow<'a, [u8]> {
        let compressed = match self.compression {
            Compression::None => return value.into(),
            _ if value.len() < COMPRESSED_BYTES_MIN => None,
            Compression::Snappy => snap::raw::Encoder::new().compress_vec(value).ok(),
            Compression::Lz4 => Some(lz4_flex::compress_prepend_size(value)),
            Compression::Zstd => zstd::bulk::compress(value, 1).ok(),
        };
        match compressed.filter(|compressed| compressed.len() < value.len()) {
            Some(compressed) => [&compressed[..], &[1]].concat().into(),
            None => [value, &[0]].concat().into(),
        }
    }

    fn decompress<'a>(&self, stored: &'a [u8]) -> Result<Cow<'a, [u8]>> {
        let value = match (self.compression, stored) {
            (Compression::None, value) | (_, [value @ .., 0]) => return Ok(value.into()),
            (Compression::Snappy, [compressed @ .., _]) => {
                snap::raw::Decoder::new().decompress_vec(compressed).ok()
            }
            (Compression::Lz4, [compressed @ .., _]) => lz4_flex::decompress_size_prepended(compressed).ok(),
            (Compression::Zstd, [compressed @ .., _]) => {
                let length = zstd::zstd_safe::get_frame_content_size(compressed).ok().flatten();
                zstd::bulk::decompress(compressed, length.map_or(BODY_BYTES_MAX, |length| length as usize))
                    .ok()
            }
            (_, []) => None,
        };
        value.map(Cow::Owned).ok_or_else(|| StoreError::malformed("a compressed value"))
    }

    fn value(&self, replaced: Option<&SharedPreImages>, key: &[u8]) -> Result<Option<Bytes>> {
        let stored = {
            let map = self.map.read();
            locked(replaced)?
                .and_then(|pre_images| pre_images.rows.get(key).cloned())
                .unwrap_or_else(|| map.get(key))
        };
        match stored {
            Some(stored) if self.compression != Compression::None => {
                Ok(Some(self.decompress(&stored)?.into_owned().into()))
            }
            stored => Ok(stored.map(Bytes::from)),
        }
    }

    /// Copies the first rows of `range`, merged with a snapshot's pre-images, and advances the range past them.
    fn chunk(
        &self,
        replaced: Option<&SharedPreImages>,
        range: &mut KeyRange,
        backward: bool,
        rows: usize,
    ) -> Result<Chunk> {
        let map = self.map.read();
        let replaced = locked(replaced)?;
        let mut old = replaced.iter().flat_map(|replaced| replaced.rows.range(range.clone()));
        let mut old =
            std::iter::from_fn(move || if backward { old.next_back() } else { old.next() }).peekable();
        let mut chunk = Chunk::default();
        let mut seen = 0;
        let mut last = None;
        // Returns whether there is room for more.
        let mut take = |key: &[u8], value: Appender<'_>| {
            value.into_iter().for_each(|value| chunk.push(key, value));
            seen += 1;
            last = (seen >= rows || chunk.bytes.len() >= CHUNK_BYTES).then(|| key.to_vec());
            last.is_none()
        };
        let mut take_old = |take: &mut dyn FnMut(&[u8], Appender<'_>) -> bool, upto: Option<&[u8]>| {
            let due = |key: &[u8]| upto.is_none_or(|upto| if backward { key >= upto } else { key <= upto });
            let mut hides = false;
            while let Some((key, value)) = old.next_if(|(key, _)| due(key)) {
                hides = Some(&key[..]) == upto;
                let append = |out: &mut Vec<u8>| out.extend_from_slice(value.as_deref().unwrap_or_default());
                if !take(key, value.as_ref().map(|_| &append as _)) {
                    return None;
                }
            }
            Some(hides)
        };
        let mut room = true;
        map.scan(range, backward, |key, value| {
            room = take_old(&mut take, Some(key)).is_some_and(|hidden| hidden || take(key, Some(value)));
            room
        });
        if room {
            take_old(&mut take, None);
        }
        match last {
            Some(key) if backward => range.end = key,
            Some(key) => range.start = keys::successor(&key),
            None => range.end.clear(),
        }
        Ok(chunk)
    }

    fn visit(
        &self,
        replaced: Option<&SharedPreImages>,
        range: &KeyRange,
        mode: ScanMode,
        visit: Visit<'_>,
    ) -> Result<()> {
        let mut rest = range.clone();
        let mut rows = 4;
        while !rest.is_empty() {
            for (key, value) in self.chunk(replaced, &mut rest, mode == ScanMode::Backward, rows)?.rows() {
                if !visit(key, &self.decompress(value)?)? {
                    return Ok(());
                }
            }
            rows = (rows * 4).min(CHUNK_ROWS_MAX);
        }
        Ok(())
    }

    /// Atomically clears ranges and then writes rows. `wrote` is called with each row's key and change in size.
    pub fn change<'a>(
        &self,
        cleared: &[KeyRange],
        rows: impl Iterator<Item = (&'a [u8], Option<Cow<'a, [u8]>>)>,
        mut wrote: impl FnMut(&[u8], isize),
    ) {
        let mut map = self.map.write();
        let snapshots: Vec<_> = self.snapshots.lock().iter().filter_map(Weak::upgrade).collect();
        let arena = map.arena().clone();
        let keep = |key: &[u8], value: &dyn Fn() -> Option<Vec<u8>>| {
            for snapshot in &snapshots {
                snapshot.lock().keep(key, value, arena.under_pressure.load(Relaxed));
            }
        };
        for range in cleared {
            map.scan(range, false, |key, _| {
                keep(key, &|| map.get(key));
                !snapshots.is_empty()
            });
            map.clear(range);
        }
        for (key, value) in rows {
            keep(key, &|| map.get(key));
            let before = map.used_bytes();
            match value {
                Some(value) => map.put(key, &self.compress(&value)),
                None => map.remove(key),
            }
            wrote(key, map.used_bytes() as isize - before as isize);
        }
    }
}

impl View for MemoryDriver {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.value(None, key)
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        self.visit(None, range, mode, visit)
    }

    fn tier(&self) -> Tier {
        Tier::OffHeap
    }
}

impl View for Snapshot {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.memory.value(Some(&self.replaced), key)
    }

    fn scan(&self, range: &KeyRange, mode: ScanMode, visit: Visit<'_>) -> Result<()> {
        self.memory.visit(Some(&self.replaced), range, mode, visit)
    }

    fn tier(&self) -> Tier {
        Tier::OffHeap
    }
}

impl Driver for MemoryDriver {
    fn write(&self, batch: &Batch) -> Result<()> {
        self.change(
            &batch.cleared,
            batch.rows.iter().map(|(key, row)| (&key[..], row.value.as_deref().map(Cow::from))),
            |_, _| {},
        );
        Ok(())
    }

    fn snapshot(self: Arc<Self>) -> Arc<dyn View> {
        let replaced = Arc::default();
        {
            let _between_writes = self.map.read();
            let mut snapshots = self.snapshots.lock();
            snapshots.retain(|other| other.strong_count() > 0);
            snapshots.push(Arc::downgrade(&replaced));
        }
        Arc::new(Snapshot { memory: self, replaced })
    }

    fn get_durable(&self, _: &[u8]) -> Result<Option<Bytes>> {
        Ok(None)
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }

    fn checkpoint(&self, _: &Path) -> Result<()> {
        Err(StoreError::Io(io::Error::other("the `memory` driver has no files: stream its rows")))
    }

    fn discard(&self) {}

    fn defragment(&self) -> bool {
        self.map.write().defragment()
    }
}
