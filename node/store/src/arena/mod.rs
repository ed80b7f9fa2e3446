//! Off-heap memory: pages that the node maps and accounts for itself.
//!
//! The [`Arena`] cuts pages into slabs and lends them to [heaps](heap). A heap cuts each slab into blocks of one size
//! class, and keeps a large value as a chain of blocks, so any mix of sizes fits any free slab. A [`Map`] keeps
//! records in a heap, ordered by key. Only the map has their addresses, so it can move them to defragment.
//!
//! Allocation never fails, because a committed write cannot be refused. The limits are enforced before it is
//! proposed.

mod heap;
mod map;
mod pages;
#[cfg(test)]
mod tests;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Deserialize;
use tiergrid_api::ByteSize;

pub(crate) use self::map::Map;
pub use self::pages::{NumaNode, set_thread_numa_node};
use self::pages::{Pages, SLAB_BYTES};

/// The node settings under `off_heap`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct OffHeapSettings {
    /// The cap. Without one the arena grows within the node's budget.
    pub size: Option<ByteSize>,
    /// Where blocks come from.
    pub allocator: Allocator,
    /// How much is mapped at a time.
    pub page_size: ByteSize,
    /// The smallest block, and the step between small size classes.
    pub min_block_size: ByteSize,
    /// The limit for bookkeeping, in per cent of the cap.
    pub metadata_percentage: f64,
    /// Where pages come from, if not from ordinary memory.
    pub persistent_memory: Option<PersistentMemory>,
}

impl Default for OffHeapSettings {
    fn default() -> Self {
        Self {
            size: None,
            allocator: Allocator::Pooled,
            page_size: ByteSize(4 << 20),
            min_block_size: ByteSize(16),
            metadata_percentage: 12.5,
            persistent_memory: None,
        }
    }
}

/// `off_heap.allocator`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Allocator {
    /// The arena's own pages.
    Pooled,
    /// The process's general allocator.
    Standard,
}

/// `off_heap.persistent_memory`.
#[derive(Clone, Debug, Deserialize)]
#[serde(tag = "mode", rename_all = "snake_case", deny_unknown_fields)]
pub enum PersistentMemory {
    /// Pages are unnamed files, which vanish when the process ends.
    Mounted {
        /// Where they are made.
        directories: Vec<PageDirectory>,
    },
    /// Pages are bound to NUMA nodes.
    SystemMemory {
        /// Those nodes.
        numa_nodes: Vec<NumaNode>,
    },
}

/// A directory that pages are mapped from.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PageDirectory {
    /// The directory.
    pub path: PathBuf,
    /// The NUMA node that its device is attached to.
    pub numa_node: Option<NumaNode>,
    /// The most to take from it. By default, all that its file system has.
    pub size: Option<ByteSize>,
}

impl OffHeapSettings {
    /// Checks the settings. The error names the one that is wrong.
    pub fn check(&self) -> Result<(), String> {
        let require = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(format!("`off_heap.{rule}")) };
        let page = self.page_size.0;
        let block = self.min_block_size.0;
        require(
            page.is_power_of_two() && (SLAB_BYTES as u64..=1 << 30).contains(&page),
            "page_size` must be a power of two from 32k to 1g",
        )?;
        require(
            block.is_power_of_two() && (8..=4096).contains(&block),
            "min_block_size` must be a power of two from 8 to 4096",
        )?;
        require(
            self.metadata_percentage > 0.0 && self.metadata_percentage <= 100.0,
            "metadata_percentage` must be above 0 and at most 100",
        )?;
        require(self.size.is_none_or(|size| size.0 >= page), "size` must be at least `off_heap.page_size`")?;
        let sources = self.persistent_memory.as_ref().map(|memory| match memory {
            PersistentMemory::Mounted { directories } => directories.len(),
            PersistentMemory::SystemMemory { numa_nodes } => numa_nodes.len(),
        });
        require(sources != Some(0), "persistent_memory` must list at least one directory or NUMA node")?;
        require(
            sources.is_none() || self.allocator == Allocator::Pooled,
            "persistent_memory` needs the `pooled` allocator",
        )
    }
}

/// What the arena holds. Bytes are exact.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ArenaStats {
    /// Taken from the system: pages, or blocks of the general allocator.
    pub held_bytes: usize,
    /// Of those, in blocks that hold something.
    pub used_bytes: usize,
    /// Of those, the keys and values themselves.
    pub live_bytes: usize,
    /// Bookkeeping, which lies outside the pages.
    pub metadata_bytes: usize,
    /// Records.
    pub objects: usize,
    /// Records read.
    pub reads: u64,
    /// Slabs that are partly free, and runs of free ones.
    pub fragments: usize,
    /// The longest run of free slabs.
    pub largest_fragment_bytes: usize,
    /// Passes of defragmentation that have ended.
    pub defragmentations: u64,
    /// The time spent on them.
    pub defragmentation_time: Duration,
}

/// A node's off-heap memory.
pub(crate) struct Arena {
    pub settings: OffHeapSettings,
    /// Whether the node's memory is above its high watermark.
    pub under_pressure: AtomicBool,
    pages: Mutex<Pages>,
    counters: Counters,
}

#[derive(Default)]
struct Counters {
    held: AtomicUsize,
    /// The part of `held` that is in ordinary memory.
    held_in_ram: AtomicUsize,
    /// The part of `held` that heaps have.
    lent: AtomicUsize,
    used: AtomicUsize,
    live: AtomicUsize,
    metadata: AtomicUsize,
    objects: AtomicUsize,
    partial_slabs: AtomicUsize,
    reads: AtomicU64,
    defragmentations: AtomicU64,
    defragmentation_nanos: AtomicU64,
}

impl Arena {
    /// Fails if no page can be mapped from one of the configured directories or NUMA nodes.
    pub fn new(settings: OffHeapSettings) -> io::Result<Arc<Self>> {
        settings.check().map_err(io::Error::other)?;
        Ok(Arc::new(Self {
            pages: Mutex::new(Pages::new(&settings)?),
            settings,
            under_pressure: AtomicBool::new(false),
            counters: Counters::default(),
        }))
    }

    /// What counts against the node's budget.
    pub fn ram_bytes(&self) -> usize {
        self.counters.held_in_ram.load(Relaxed) + self.metadata_bytes()
    }

    /// The part of [`Self::ram_bytes`] that is in free slabs.
    pub fn spare_ram_bytes(&self) -> usize {
        self.counters.held_in_ram.load(Relaxed).saturating_sub(self.counters.lent.load(Relaxed))
    }

    /// What counts against the cap.
    pub fn used_bytes(&self) -> usize {
        self.counters.used.load(Relaxed) + self.metadata_bytes()
    }

    pub fn metadata_bytes(&self) -> usize {
        self.counters.metadata.load(Relaxed)
    }

    pub fn stats(&self) -> ArenaStats {
        let counters = &self.counters;
        let (runs, longest) = self.pages.lock().free_runs();
        ArenaStats {
            held_bytes: counters.held.load(Relaxed),
            used_bytes: counters.used.load(Relaxed),
            live_bytes: counters.live.load(Relaxed),
            metadata_bytes: self.metadata_bytes(),
            objects: counters.objects.load(Relaxed),
            reads: counters.reads.load(Relaxed),
            fragments: counters.partial_slabs.load(Relaxed) + runs,
            largest_fragment_bytes: longest * SLAB_BYTES,
            defragmentations: counters.defragmentations.load(Relaxed),
            defragmentation_time: Duration::from_nanos(counters.defragmentation_nanos.load(Relaxed)),
        }
    }
}
