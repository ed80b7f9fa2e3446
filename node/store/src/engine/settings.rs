//! A node's memory settings, and the shares of memory that follow from them.

use serde::Deserialize;
use tiergrid_api::ByteSize;

/// For code, stacks and the allocator's own records.
pub(super) const BASE_BYTES: usize = 32 << 20;
const SIZE_MIN: u64 = 64 << 20;

/// The node settings under `memory`. Watermarks are in per cent of `size`.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MemorySettings {
    /// The whole process's budget.
    pub size: ByteSize,
    /// The size of RocksDB's block cache.
    pub block_cache: Option<ByteSize>,
    /// Eviction goes down to this.
    pub low_watermark: f64,
    /// Above this a write first evicts.
    pub write_check: f64,
    /// If eviction does not get below this, writes are refused.
    pub write_block: f64,
    /// Above this, large reads are refused too.
    pub high_watermark: f64,
    /// Entries in one round of eviction.
    pub eviction_batch: usize,
    /// Rounds before a write is refused.
    pub retry_count: usize,
    /// Whether freed pages are returned to the system before anything is evicted.
    pub release: bool,
    /// Whether the process's pages are locked in RAM.
    pub lock: bool,
}

impl Default for MemorySettings {
    fn default() -> Self {
        Self {
            size: ByteSize(1 << 30),
            block_cache: None,
            low_watermark: 75.0,
            write_check: 76.0,
            write_block: 85.0,
            high_watermark: 95.0,
            eviction_batch: 500,
            retry_count: 5,
            release: false,
            lock: false,
        }
    }
}

impl MemorySettings {
    /// Checks the settings. The error names the one that is wrong.
    pub fn check(&self) -> Result<(), String> {
        let require = |holds: bool, rule: &str| if holds { Ok(()) } else { Err(format!("`memory.{rule}")) };
        let marks = [1.0, self.low_watermark, self.write_check, self.write_block, self.high_watermark, 100.0];
        require(self.size.0 >= SIZE_MIN, "size` must be at least 64m")?;
        require(
            marks.is_sorted(),
            "low_watermark`, `write_check`, `write_block` and `high_watermark` must be in this order, from 1 to 100",
        )?;
        require(
            self.block_cache.is_none_or(|cache| (1 << 20..=self.size.0 / 2).contains(&cache.0)),
            "block_cache` must be from 1m to half of `memory.size`",
        )?;
        require(
            self.eviction_batch > 0 && self.retry_count > 0,
            "eviction_batch` and `memory.retry_count` must be at least 1",
        )
    }

    /// A watermark in bytes.
    pub fn bytes_at(&self, percent: f64) -> usize {
        (self.size.0 as f64 * percent / 100.0) as usize
    }
}

/// The bounded shares of a node's memory, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// RocksDB's data, index and filter blocks.
    pub block_cache: usize,
    /// RocksDB's write buffers.
    pub memtables: usize,
    /// The redo log's write buffers and its newest records.
    pub redo_log: usize,
    /// Requests and replies in flight.
    pub requests: usize,
    /// The history from which event streams resume.
    pub events: usize,
}

impl Budget {
    pub(super) fn new(settings: &MemorySettings) -> Self {
        let usable = settings.size.0 - BASE_BYTES as u64;
        let share = |percent: u64, most: u64| (usable / 100 * percent).min(most) as usize;
        Self {
            block_cache: settings.block_cache.map_or(share(15, u64::MAX), |stated| stated.0 as usize),
            memtables: share(16, 2 << 30),
            redo_log: share(8, 384 << 20),
            requests: share(8, 1 << 30),
            events: share(4, 256 << 20),
        }
    }
}
