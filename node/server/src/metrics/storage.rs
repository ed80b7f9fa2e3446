//! The metrics of memory, the arena, the caches and the disks.

use tiergrid_store::{DiskSpace, Engine, SpaceStats};

use super::exposition::{MetricSet, labelled, unlabelled};
use crate::replica::NodeContext;

pub fn collect(set: &mut MetricSet, node_context: &NodeContext) {
    memory(set, &node_context.engine);
    off_heap(set, &node_context.engine);
    spaces(set, node_context);
    disks(set, &node_context.engine);
}

fn memory(set: &mut MetricSet, engine: &Engine) {
    let usage = engine.usage();
    let settings = engine.settings();
    let parts = [
        ("entry_cache", usage.entry_cache),
        ("block_cache", usage.block_cache),
        ("memtables", usage.memtables),
        ("off_heap", usage.off_heap),
        ("other", usage.other),
    ];
    let marks = [
        ("low_watermark", settings.low_watermark),
        ("write_check", settings.write_check),
        ("write_block", settings.write_block),
        ("high_watermark", settings.high_watermark),
    ];
    set.gauge("memory_budget_bytes", "The budget of the process", unlabelled(settings.size.0 as f64));
    set.gauge(
        "memory_bytes",
        "Memory in use",
        labelled("part", parts.map(|(part, bytes)| (part, bytes as f64))),
    );
    let marks = marks.map(|(mark, percent)| (mark, settings.bytes_at(percent) as f64));
    set.gauge("memory_watermark_bytes", "The watermarks of memory", labelled("mark", marks));
}

fn off_heap(set: &mut MetricSet, engine: &Engine) {
    let arena = engine.off_heap();
    let max = engine.off_heap_max();
    let sizes = [
        ("off_heap_max_bytes", "The most that the arena may hold", max),
        ("off_heap_held_bytes", "What the arena has taken from the system", arena.held_bytes),
        ("off_heap_used_bytes", "The arena's blocks that hold something", arena.used_bytes),
        ("off_heap_live_bytes", "The keys and values in the arena", arena.live_bytes),
        (
            "off_heap_free_bytes",
            "The arena's maximum less what is used",
            max.saturating_sub(arena.used_bytes),
        ),
        ("off_heap_metadata_bytes", "The arena's bookkeeping", arena.metadata_bytes),
        ("off_heap_objects", "Records in the arena", arena.objects),
        ("off_heap_fragments", "Partly free slabs, and runs of free ones", arena.fragments),
        ("off_heap_largest_fragment_bytes", "The longest run of free slabs", arena.largest_fragment_bytes),
    ];
    for (name, help, value) in sizes {
        set.gauge(name, help, unlabelled(value as f64));
    }
    let unused = arena.held_bytes.saturating_sub(arena.used_bytes) as f64 / arena.held_bytes.max(1) as f64;
    set.gauge(
        "off_heap_fragmentation_ratio",
        "The part of what the arena holds that lies unused",
        unlabelled(unused),
    );
    let counts = [
        ("off_heap_reads_total", "Records read from the arena", arena.reads as f64),
        ("off_heap_defragmentations_total", "Passes of defragmentation", arena.defragmentations as f64),
        (
            "off_heap_defragmentation_seconds_total",
            "Time spent defragmenting",
            arena.defragmentation_time.as_secs_f64(),
        ),
    ];
    for (name, help, value) in counts {
        set.counter(name, help, unlabelled(value));
    }
}

fn spaces(set: &mut MetricSet, node_context: &NodeContext) {
    // A dropped space may still be closing beside a new one of the same name, and two samples must not have the same labels.
    let spaces: std::collections::BTreeMap<_, _> =
        node_context.spaces.all().iter().map(|space| (space.name().clone(), space.stats())).collect();
    let each = |value: fn(&SpaceStats) -> f64| {
        labelled("space", spaces.iter().map(move |(name, stats)| (name, value(stats))))
    };
    set.gauge("cache_entries", "Entries in the cache", each(|stats| stats.cache_entries as f64));
    set.gauge("cache_bytes", "The size of the cached entries", each(|stats| stats.cache_bytes as f64));
    set.counter(
        "cache_hits_total",
        "Entries that gets and indexed reads found in the cache",
        each(|stats| stats.hits as f64),
    );
    set.counter(
        "cache_misses_total",
        "Entries that gets and indexed reads did not find there",
        each(|stats| stats.misses as f64),
    );
    set.counter(
        "cache_hot_misses_total",
        "Misses that a hot rule matches",
        each(|stats| stats.hot_misses as f64),
    );
    set.counter("cache_evictions_total", "Entries dropped for room", each(|stats| stats.evictions as f64));
    set.gauge(
        "space_off_heap_bytes",
        "What a space has in the arena",
        each(|stats| stats.off_heap_bytes as f64),
    );
    let by_type = spaces.iter().flat_map(|(space, stats)| {
        stats.off_heap_cache_bytes.iter().map(move |(name, bytes)| {
            (vec![("space", space.to_string()), ("type", name.to_string())], *bytes as f64)
        })
    });
    set.gauge("off_heap_cache_bytes", "The size of the off-heap cache", by_type);
}

fn disks(set: &mut MetricSet, engine: &Engine) {
    let rocks = engine.rocks_stats();
    let room = engine.disks().space_by_device();
    let sizes = [
        ("rocksdb_file_bytes", "The table files of the replicas", rocks.file_bytes),
        (
            "rocksdb_pending_compaction_bytes",
            "What compactions have yet to rewrite",
            rocks.pending_compaction_bytes,
        ),
        ("rocksdb_stalled_replicas", "Replicas whose RocksDB slows or stops writes now", rocks.stalled),
    ];
    for (name, help, value) in sizes {
        set.gauge(name, help, unlabelled(value as f64));
    }
    let stalled = rocks.stall_time.as_secs_f64();
    set.counter("rocksdb_stall_seconds_total", "Time for which RocksDB held writes up", unlabelled(stalled));
    let each = |bytes: fn(&DiskSpace) -> u64| {
        let number = |device| format!("{}:{}", rustix::fs::major(device), rustix::fs::minor(device));
        labelled("device", room.iter().map(move |(device, space)| (number(*device), bytes(space) as f64)))
    };
    set.gauge(
        "disk_size_bytes",
        "The size of a file system that the node writes to",
        each(|space| space.total),
    );
    set.gauge("disk_free_bytes", "What is free on such a file system", each(|space| space.free));
}
