//! Which tier holds what, and the limits on each.

use serde_json::Value;

use crate::fixture::*;

fn numbered(range: std::ops::Range<u32>, padding: usize) -> impl Iterator<Item = (String, String)> {
    range.map(move |n| (format!("{n:05}"), json!({"n": n, "pad": "x".repeat(padding)}).to_string()))
}

fn filled(settings: Value, count: u32) -> Replica {
    let mut replica = Replica::with(settings);
    replica.load(numbered(0..count, 100));
    replica
}

fn tier(replica: &Replica, n: u32) -> Tier {
    find(&replica.store, &format!("{n:05}")).unwrap().tier
}

fn cached(replica: &Replica) -> usize {
    replica.space.stats().cache_entries
}

fn query(body: Value) -> Query {
    let mut query = Query::read(target(), &request(body)).unwrap();
    query.limit = 10_000;
    query
}

#[test]
fn the_cache_keeps_to_its_entry_limit_and_a_scan_does_not_flush_it() {
    let replica = filled(json!({"cache": {"size": 200}}), 2000);
    assert!((1000..2000).all(|n| tier(&replica, n) == Tier::Disk));
    assert!((150..=200).contains(&cached(&replica)), "{}", cached(&replica));
    assert_eq!([tier(&replica, 0), tier(&replica, 0)], [Tier::Disk, Tier::Cache]);
    replica.page(&query(json!({"where": "n < 0"})));
    assert_eq!(tier(&replica, 0), Tier::Cache);
    let stats = replica.space.stats();
    assert_eq!((stats.hits, stats.misses), (2, 1001));
    assert!(stats.evictions > 0);
}

#[test]
fn an_indexed_page_caches_its_documents_and_reads_from_its_snapshot() {
    let mut replica = Replica::with(json!({}));
    replica.declare_indexes(&["n"]);
    replica.build_indexes();
    replica.load(numbered(0..500, 100));
    let indexed = query(json!({"where": "n >= 400"}));
    let expected = replica.page(&indexed).0;
    let mut begun = replica.store.scan(indexed.clone().into()).unwrap();
    assert_eq!((cached(&replica), replica.page(&indexed).1.cache), (100, 100));

    replica.load(numbered(400..450, 7));
    replica.run(Operation::Entry(step("00499", Action::Delete)));
    let reply = std::iter::repeat_with(|| begun.step().unwrap()).flatten().next();
    let Some(ReadReply::Query(answer)) = reply else { panic!("{reply:?}") };
    assert_eq!(answer.matches, Matches::Page(expected));
    assert!(find(&replica.store, "00400").unwrap().entry.document.len() < 100);
}

#[test]
fn hot_entries_are_loaded_first_and_evicted_last_and_the_rules_can_change() {
    let rules = |condition| json!({"cache": {"size": 400, "initial_load": 0, "hot": [{"type": "t", "where": condition}]}});
    let mut replica = filled(rules("n < 20"), 3000);
    assert!((0..20).all(|n| tier(&replica, n) == Tier::Cache));
    replica.reopen();
    replica.finish_upkeep();
    assert_eq!(cached(&replica), 20);
    replica.space.configure(&settings(rules("n >= 2990")), 1).unwrap();
    replica.finish_upkeep();
    assert!((2990..3000).all(|n| tier(&replica, n) == Tier::Cache));
}

#[test]
fn a_start_warms_the_stated_part_from_the_stated_types() {
    for (cache, expected) in [
        (json!({"size": 1000}), 450..=550),
        (json!({"size": 1000, "initial_load": 10}), 50..=150),
        (json!({"size": 1000, "initial_load_types": ["other"]}), 0..=0),
        (json!({"size": 1000, "policy": "all_in_cache"}), 2000..=2000),
    ] {
        let mut replica = filled(json!({"cache": cache}), 2000);
        replica.reopen();
        assert_eq!(cached(&replica), 0);
        replica.finish_upkeep();
        assert!(expected.contains(&cached(&replica)), "{cache}: {}", cached(&replica));
    }
}

#[test]
fn only_spaces_that_cannot_evict_run_out_of_memory_and_removing_entries_ends_that() {
    for (settings, refusal) in [
        (json!({}), None),
        (json!({"cache": {"policy": "all_in_cache"}}), Some(ErrorCode::MemoryShortage)),
        (json!({"storage": {"driver": "memory"}}), Some(ErrorCode::MemoryShortage)),
        (
            json!({"storage": {"driver": "memory", "memory_threshold": "8m"}}),
            Some(ErrorCode::OffHeapMemoryShortage),
        ),
    ] {
        let mut replica = Replica::with(settings);
        let mut written = 0;
        while written < 1500 && replica.store.admit().is_none() {
            replica.load(numbered(written..written + 10, 64 << 10));
            written += 10;
        }
        assert_eq!(replica.store.admit().map(|problem| problem.code), refusal);
        assert_eq!(replica.store.shortage().map(|problem| problem.code), refusal);
        for n in 0..written / 2 {
            replica.run(Operation::Entry(step(&format!("{n:05}"), Action::Delete)));
        }
        assert_eq!(replica.store.admit(), None);
    }
}

#[test]
fn the_off_heap_cache_answers_for_indexed_fields_once_it_is_filled() {
    let mut replica = Replica::with(json!({"off_heap_cache": {"threshold": "1m"}, "cache": {"size": 0}}));
    replica.declare_indexes(&["n"]);
    replica.build_indexes();
    replica.load(numbered(0..500, 100));
    let indexed = query(json!({"where": "n >= 400", "select": ["n"]}));
    replica.reopen();
    let (before, explain) = replica.page(&indexed);
    assert_eq!((before.hits.len(), explain.off_heap), (100, 0));
    replica.finish_upkeep();
    let (after, explain) = replica.page(&indexed);
    assert_eq!((after, explain.disk, explain.off_heap), (before, 0, 100));
    assert_eq!(replica.page(&query(json!({"where": "n >= 400"}))).1.disk, 100);
    assert!(replica.space.stats().off_heap_cache_bytes[&target().name] > 0);
    replica.declare_indexes(&["n", "pad"]);
    replica.build_indexes();
    replica.finish_upkeep();
    let (page, explain) = replica.page(&query(json!({"where": "n >= 400", "select": ["pad"]})));
    assert_eq!((page.hits.len(), explain.disk), (100, 0), "a field of another index");
    assert_eq!(replica.store.admit(), None);
    replica.load(numbered(500..30_000, 0));
    assert_eq!(replica.store.admit().unwrap().code, ErrorCode::OffHeapMemoryShortage);
}

#[test]
fn a_clear_or_take_that_skips_documents_leaves_the_same_contents() {
    let take = SweepAction::Take { hold: None, limit: 100 };
    for (action, audience) in [(SweepAction::Clear, Audience::Callers), (take, Audience::Nobody)] {
        let digests =
            [(json!({}), 40), (json!({"off_heap_cache": {"threshold": "1m"}, "cache": {"size": 0}}), 0)].map(
                |(settings, effects)| {
                    let mut replica = Replica::with(settings);
                    replica.declare_indexes(&["n"]);
                    replica.build_indexes();
                    replica.load(numbered(0..100, 100));
                    replica.finish_upkeep();
                    let sweep = replica.sweep(&request(json!({"where": "n < 40"})), 100, action.clone());
                    let (index, command, _) = replica.command(vec![sweep.into()]);
                    let applied = replica.store.apply([(index, command, audience)], b"mark").unwrap();
                    assert_eq!((applied[0].effects.len(), replica.store.entries()), (effects, 60));
                    replica.digest()
                },
            );
        assert_eq!(digests[0], digests[1]);
    }
}

#[test]
fn an_export_reads_a_snapshot_and_a_dropped_store_leaves_the_arena_empty() {
    let in_memory = json!({"storage": {"driver": "memory"}});
    let mut source = filled(in_memory.clone(), 10_000);
    let mut behind = filled(in_memory, 3);
    let digest = source.digest();
    let mut import = behind.store.import();
    let mut export = source.store.export().unwrap();
    while let Some(chunk) = export.next_chunk().unwrap() {
        import.write_chunk(&chunk).unwrap();
        source.load(numbered(9000..11_000, 5));
    }
    behind.store.install_import(import).unwrap();
    assert_eq!((behind.digest(), behind.store.entries()), (digest, 10_000));
    let engine = source.engine.clone();
    drop((source, export));
    assert_eq!((engine.off_heap().objects, engine.off_heap().used_bytes), (0, 0));
}

#[test]
fn compression_and_option_strings_take_effect_and_unsafe_options_are_refused() {
    let held = |compression| {
        filled(json!({"storage": {"driver": "memory", "compression": compression}}), 1000)
            .engine
            .off_heap()
            .live_bytes
    };
    assert!(
        ["snappy", "lz4", "zstd"].into_iter().all(|compression| held(compression) < held("none") * 3 / 4)
    );
    let storage = json!({"compression": "zstd", "block_size": "32k", "use_cache": false, "db_options": "max_open_files=77", "column_family_options": "max_write_buffer_number=5"});
    let replica = filled(json!({"storage": storage}), 1);
    let files = std::fs::read_dir(replica.home.path().join("store"))
        .unwrap()
        .flatten()
        .flat_map(|entry| std::fs::read_dir(entry.path()).into_iter().flatten().flatten().chain([entry]));
    let options: String = files
        .filter(|file| file.file_name().to_string_lossy().starts_with("OPTIONS"))
        .map(|file| std::fs::read_to_string(file.path()).unwrap())
        .collect();
    for line in ["compression=kZSTD", "block_size=32768", "max_open_files=77", "max_write_buffer_number=5"] {
        assert!(options.contains(line), "{line}");
    }
    for storage in [
        json!({"db_options": "no_such=1"}),
        json!({"db_options": "max_background_jobs=100000"}),
        json!({"column_family_options": "compression_per_level=kNoCompression:kZlibCompression"}),
        json!({"column_family_options": "compaction_style=kCompactionStyleFIFO"}),
    ] {
        assert!(Space::check(&settings(json!({"storage": storage}))).is_err(), "{storage}");
    }
}

#[test]
fn options_that_could_stall_a_store_are_refused_by_name_and_left_out_if_they_are_stored() {
    let never = "level0_file_num_compaction_trigger=-1;level0_slowdown_writes_trigger=-1;level0_stop_writes_trigger=-1";
    for (setting, options) in [
        ("column_family_options", never),
        ("column_family_options", "level0_file_num_compaction_trigger=0"),
        ("column_family_options", "level0_file_num_compaction_trigger=4294967295"),
        ("column_family_options", "hard_pending_compaction_bytes_limit=1"),
        ("column_family_options", "max_write_buffer_number=100000"),
        ("column_family_options", "max_bytes_for_level_multiplier=0.5"),
        ("column_family_options", "max_bytes_for_level_multiplier=nan"),
        ("column_family_options", "max_bytes_for_level_base=0"),
        ("column_family_options", "target_file_size_base=1"),
        ("column_family_options", "target_file_size_multiplier=0"),
        ("column_family_options", "periodic_compaction_seconds=1"),
        ("column_family_options", "write_buffer_size=-1"),
        ("db_options", "delayed_write_rate=1"),
        ("db_options", "compaction_readahead_size=1t"),
        ("db_options", "writable_file_max_buffer_size=0"),
        ("db_options", "max_subcompactions=64;max_background_jobs=64"),
    ] {
        let stated = json!({"storage": {setting: options}});
        let refusal = Space::check(&settings(stated.clone())).unwrap_err().detail;
        assert!(
            refusal.contains(setting) && refusal.contains(options.split('=').next().unwrap()),
            "{refusal}"
        );
        let mut replica = Replica::on(Engine::new(ByteSize(128 << 20)).unwrap(), stated);
        for id in ["1", "2"] {
            replica.run(put(id, "{}"));
            replica.store.flush().unwrap();
        }
        assert_eq!(replica.store.entries(), 2, "{options}");
    }
}

#[test]
fn options_that_rocksdb_or_the_budget_make_harmless_are_accepted_and_the_store_works() {
    for (setting, options) in [
        ("db_options", "max_open_files=-1"),
        ("db_options", "max_open_files=5"),
        ("column_family_options", "level0_file_num_compaction_trigger=24"),
        ("column_family_options", "level0_slowdown_writes_trigger=1;level0_stop_writes_trigger=1"),
        ("column_family_options", "min_write_buffer_number_to_merge=3;max_write_buffer_number=1"),
        (
            "column_family_options",
            "soft_pending_compaction_bytes_limit=2g;hard_pending_compaction_bytes_limit=1g",
        ),
        ("column_family_options", "write_buffer_size=64MB;soft_pending_compaction_bytes_limit=0"),
    ] {
        let stated = json!({"storage": {setting: options}});
        Space::check(&settings(stated.clone())).unwrap();
        let mut replica = Replica::on(Engine::new(ByteSize(128 << 20)).unwrap(), stated);
        for id in 0..6 {
            replica.run(put(&id.to_string(), "{}"));
            replica.store.flush().unwrap();
        }
        assert_eq!(replica.store.entries(), 6, "{options}");
    }
}
