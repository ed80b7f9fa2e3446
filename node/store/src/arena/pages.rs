//! Pages, where they come from, and the slabs that they are cut into.
//!
//! Slabs are taken from the oldest page that has one, so that younger pages empty and can be unmapped.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use memmap2::{MmapMut, MmapOptions, MmapRaw};
use serde::Deserialize;

use super::{Arena, OffHeapSettings, PersistentMemory};
use crate::sys;

pub const SLAB_BYTES: usize = 32 << 10;

/// A NUMA node's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
pub struct NumaNode(pub u16);

thread_local! {
    static THREAD_NODE: Cell<Option<NumaNode>> = const { Cell::new(None) };
}

/// Declares that this thread runs on one NUMA node only, so that it prefers that node's pages.
pub fn set_thread_numa_node(node: Option<NumaNode>) {
    THREAD_NODE.set(node);
}

/// Younger pages have higher ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageId(u64);

enum Origin {
    Ordinary,
    Directory(PathBuf),
    Bound(NumaNode),
}

struct Source {
    origin: Origin,
    node: Option<NumaNode>,
    pages_max: usize,
    pages: usize,
    /// Its pages that have a free slab.
    open: BTreeSet<PageId>,
}

impl Source {
    fn new(origin: Origin, node: Option<NumaNode>, pages_max: usize) -> Self {
        Self { origin, node, pages_max, pages: 0, open: BTreeSet::new() }
    }

    fn map(&self, bytes: usize) -> io::Result<MmapRaw> {
        if self.pages >= self.pages_max {
            return Err(io::Error::other("its `size` is less than a page more"));
        }
        match &self.origin {
            Origin::Ordinary => Ok(MmapMut::map_anon(bytes)?.into()),
            Origin::Bound(node) => MmapMut::map_anon(bytes)
                .map(MmapRaw::from)
                .and_then(|page| sys::bind_to_node(&page, node.0).map(|()| page)),
            Origin::Directory(path) => {
                let file = tempfile::tempfile_in(path)?;
                // Writing to a mapped sparse file on a full device would kill the process with SIGBUS.
                sys::allocate(&file, bytes as u64)?;
                MmapOptions::new().len(bytes).map_raw(&file)
            }
        }
    }
}

struct Page {
    mapping: Arc<MmapRaw>,
    source: usize,
    free: BTreeSet<usize>,
}

pub struct Pages {
    page_bytes: usize,
    /// The last is ordinary memory, which is used only when all the others are full.
    sources: Vec<Source>,
    pages: BTreeMap<PageId, Page>,
    last_id: PageId,
    turn: usize,
}

/// A part of a page, owned exclusively by one heap.
pub struct Slab {
    mapping: Arc<MmapRaw>,
    offset: usize,
    pub page: PageId,
}

impl Slab {
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the range lies in the mapping, which is initialised and which the `Arc` keeps. It is lent to
        // one `Slab` at a time, and nothing else knows its file.
        unsafe { std::slice::from_raw_parts(self.mapping.as_ptr().add(self.offset), SLAB_BYTES) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and this `Slab` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.mapping.as_mut_ptr().add(self.offset), SLAB_BYTES) }
    }
}

impl Pages {
    pub fn new(settings: &OffHeapSettings) -> io::Result<Self> {
        let page_bytes = settings.page_size.0 as usize;
        let mut sources = Vec::new();
        let mut add = |what: String, source: Source| {
            let unusable = |error| {
                io::Error::other(format!("`off_heap.persistent_memory`: {what} gives no page: {error}"))
            };
            source.map(page_bytes).map(|_| sources.push(source)).map_err(unusable)
        };
        match &settings.persistent_memory {
            None => {}
            Some(PersistentMemory::Mounted { directories }) => {
                directories.iter().try_for_each(|directory| {
                    let pages_max = directory.size.map_or(usize::MAX, |size| size.0 as usize / page_bytes);
                    add(
                        directory.path.display().to_string(),
                        Source::new(
                            Origin::Directory(directory.path.clone()),
                            directory.numa_node,
                            pages_max,
                        ),
                    )
                })?
            }
            Some(PersistentMemory::SystemMemory { numa_nodes }) => {
                numa_nodes.iter().try_for_each(|node| {
                    add(
                        format!("NUMA node {}", node.0),
                        Source::new(Origin::Bound(*node), Some(*node), usize::MAX),
                    )
                })?
            }
        }
        sources.push(Source::new(Origin::Ordinary, None, usize::MAX));
        Ok(Self { page_bytes, sources, pages: BTreeMap::new(), last_id: PageId::default(), turn: 0 })
    }

    fn slabs_per_page(&self) -> usize {
        self.page_bytes / SLAB_BYTES
    }

    fn oldest_open(&self, sources: &[usize]) -> Option<PageId> {
        sources.iter().filter_map(|source| self.sources[*source].open.first()).min().copied()
    }

    /// Maps a page from one of `sources`, which take turns. A source that fails is skipped.
    fn grow(&mut self, sources: &[usize]) -> Option<PageId> {
        let in_turn = sources.iter().cycle().skip(self.turn % sources.len().max(1)).take(sources.len());
        let (source, mapping) = in_turn
            .copied()
            .find_map(|source| Some((source, self.sources[source].map(self.page_bytes).ok()?)))?;
        self.turn += 1;
        self.last_id = PageId(self.last_id.0 + 1);
        self.sources[source].pages += 1;
        self.sources[source].open.insert(self.last_id);
        self.pages.insert(
            self.last_id,
            Page { mapping: Arc::new(mapping), source, free: (0..self.slabs_per_page()).collect() },
        );
        Some(self.last_id)
    }

    fn take(&mut self) -> Slab {
        let ordinary = self.sources.len() - 1;
        let local = (0..ordinary)
            .filter(|source| THREAD_NODE.get().is_some() && self.sources[*source].node == THREAD_NODE.get())
            .collect();
        let choices = [local, (0..ordinary).collect(), vec![ordinary]];
        let id = choices.iter().find_map(|sources| self.oldest_open(sources).or_else(|| self.grow(sources)));
        let id = id.expect("the system has no memory left to map");
        let page = self.pages.get_mut(&id).expect("an open page exists");
        let slab = page.free.pop_first().expect("an open page has a free slab");
        if page.free.is_empty() {
            self.sources[page.source].open.remove(&id);
        }
        Slab { mapping: page.mapping.clone(), offset: slab * SLAB_BYTES, page: id }
    }

    fn give_back(&mut self, slab: Slab) {
        let whole = self.slabs_per_page();
        let page = self.pages.get_mut(&slab.page).expect("a lent slab's page exists");
        page.free.insert(slab.offset / SLAB_BYTES);
        let source = &mut self.sources[page.source];
        source.open.insert(slab.page);
        if page.free.len() == whole {
            source.open.remove(&slab.page);
            source.pages -= 1;
            self.pages.remove(&slab.page);
        }
    }

    /// How many runs of free slabs there are, and the length of the longest.
    pub fn free_runs(&self) -> (usize, usize) {
        let mut runs = 0;
        let mut longest = 0;
        for page in self.pages.values() {
            let free: Vec<usize> = page.free.iter().copied().collect();
            for run in free.chunk_by(|a, b| a + 1 == *b) {
                runs += 1;
                longest = longest.max(run.len());
            }
        }
        (runs, longest)
    }

    /// How many pages each source has given, ordinary memory last.
    #[cfg(test)]
    pub fn by_source(&self) -> Vec<usize> {
        self.sources.iter().map(|source| source.pages).collect()
    }
}

impl Arena {
    fn change_pages<T>(&self, change: impl FnOnce(&mut Pages) -> T) -> T {
        let mut pages = self.pages.lock();
        let changed = change(&mut pages);
        self.counters.held.store(pages.pages.len() * pages.page_bytes, Relaxed);
        self.counters
            .held_in_ram
            .store(pages.sources.last().map_or(0, |ordinary| ordinary.pages) * pages.page_bytes, Relaxed);
        changed
    }

    pub(super) fn take_slab(&self) -> Slab {
        self.counters.lent.fetch_add(SLAB_BYTES, Relaxed);
        self.change_pages(Pages::take)
    }

    pub(super) fn return_slab(&self, slab: Slab) {
        self.counters.lent.fetch_sub(SLAB_BYTES, Relaxed);
        self.change_pages(|pages| pages.give_back(slab));
    }

    /// If much of the mapped memory is free: the first page that would be unneeded if all slabs were packed together.
    pub(super) fn first_spare_page(&self) -> Option<PageId> {
        let held = self.counters.held.load(Relaxed);
        let lent = self.counters.lent.load(Relaxed);
        let page_bytes = self.settings.page_size.0 as usize;
        if held.saturating_sub(lent) < (held / 16).max(2 * page_bytes) {
            return None;
        }
        self.pages.lock().pages.keys().nth(lent.div_ceil(page_bytes) + 1).copied()
    }
}
