//! The effect of a node's memory settings.

use crate::fixture::*;

const SIZE: usize = 128 << 20;

fn on_node(memory: serde_json::Value, off_heap: serde_json::Value, space: serde_json::Value) -> Replica {
    let memory = MemorySettings { size: ByteSize(SIZE as u64), ..serde_json::from_value(memory).unwrap() };
    Replica::on(Engine::with(memory, serde_json::from_value(off_heap).unwrap()).unwrap(), space)
}

#[test]
fn a_write_evicts_in_the_stated_rounds_before_it_is_refused() {
    for (eviction_batch, retry_count, refused) in [(1, 1, true), (1, 500, false), (500, 1, false)] {
        let memory = json!({"eviction_batch": eviction_batch, "retry_count": retry_count, "low_watermark": 60, "write_check": 61, "write_block": 62});
        let mut cached = on_node(memory, json!({}), json!({}));
        let document = json!({"pad": "x".repeat(1 << 20)}).to_string();
        let mut growing = Replica::on(cached.engine.clone(), json!({"storage": {"driver": "memory"}}));
        (0..40).for_each(|n| drop(cached.run(put(&n.to_string(), &document))));
        (0..20).for_each(|n| drop(growing.run(put(&n.to_string(), &document))));
        assert_eq!(growing.store.admit().is_some(), refused, "{eviction_batch} × {retry_count}");
        assert!(cached.space.stats().evictions > 0);
    }
}

#[test]
fn the_watermarks_follow_the_resident_size() {
    let replica = on_node(
        json!({"write_block": 80, "high_watermark": 90}),
        json!({}),
        json!({"storage": {"driver": "memory"}}),
    );
    for (percent, expected) in
        [(78, (false, false)), (82, (true, false)), (92, (true, true)), (50, (false, false))]
    {
        replica.engine.observe(0, SIZE / 100 * percent);
        assert_eq!((replica.store.admit().is_some(), replica.engine.is_exhausted()), expected, "{percent}");
    }
}

#[test]
fn the_block_cache_keeps_to_its_stated_size() {
    let used = |memory| {
        let mut replica = on_node(memory, json!({}), json!({"cache": {"size": 1}}));
        replica.load((0..2000).map(|n| (n.to_string(), json!({"pad": "x".repeat(4000)}).to_string())));
        replica.store.flush().unwrap();
        assert!((0..2000).all(|n| replica.document(&n.to_string()).is_some()));
        replica.engine.observe(0, 0);
        replica.engine.usage().block_cache
    };
    assert!(used(json!({"block_cache": "2m"})) < 3 << 20 && used(json!({})) > 6 << 20);
}

#[test]
fn a_scan_is_cached_only_in_memory_that_nothing_else_uses() {
    let count = Query::count(target(), &request(json!({"where": "n = 1"}))).unwrap();
    let cached = |memory, resident| {
        let mut replica = on_node(memory, json!({}), json!({}));
        replica.load((0..2000).map(|n| (n.to_string(), json!({"pad": "x".repeat(4000)}).to_string())));
        replica.store.flush().unwrap();
        replica.engine.observe(0, resident);
        replica.ask(&count);
        replica.engine.observe(0, 0);
        replica.engine.usage().block_cache
    };
    assert!(cached(json!({}), 0) > 6 << 20);
    assert!(cached(json!({"low_watermark": 60}), SIZE / 100 * 60) < 1 << 20);
}

#[test]
fn the_arenas_bookkeeping_has_its_limit() {
    for (percentage, refusal) in [(12.5, None), (0.01, Some(ErrorCode::OffHeapMemoryShortage))] {
        let off_heap = json!({"size": "16m", "metadata_percentage": percentage});
        let mut replica = on_node(json!({}), off_heap, json!({"storage": {"driver": "memory"}}));
        replica.load((0..2000).map(|n| (n.to_string(), "{}".to_owned())));
        assert_eq!(replica.store.admit().map(|problem| problem.code), refusal);
    }
}
