use std::collections::BTreeMap;
use std::fs;
use std::io::Write;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::keys;

fn arena(change: impl FnOnce(&mut OffHeapSettings)) -> Arc<Arena> {
    let mut settings = OffHeapSettings { page_size: ByteSize(128 << 10), ..Default::default() };
    change(&mut settings);
    Arena::new(settings).unwrap()
}

fn map(arena: &Arc<Arena>) -> Map {
    Map::new(arena.clone(), 50, Arc::default())
}

fn rows(map: &Map, range: &keys::KeyRange, backward: bool) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut rows = Vec::new();
    map.scan(range, backward, |key, value| {
        rows.push((key.to_vec(), Vec::new()));
        value(&mut rows.last_mut().unwrap().1);
        true
    });
    rows
}

fn assert_empty(arena: &Arena) {
    let ArenaStats { reads, defragmentations, defragmentation_time, .. } = arena.stats();
    assert_eq!(
        arena.stats(),
        ArenaStats { reads, defragmentations, defragmentation_time, ..Default::default() }
    );
}

#[derive(Clone, Debug)]
enum Step {
    /// A run of keys, with values of this length.
    Put(u16, u16, usize),
    /// Removes every nth key.
    Thin(usize),
    Clear(u16, u16),
    Defragment,
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        4 => (0..1500u16, 1..400u16, 0..300usize).prop_map(|(from, count, length)| Step::Put(from, count, length)),
        4 => (0..1500u16, 1..8u16, prop_oneof![4080..4100usize, 0..20_000usize, Just(200_000)]).prop_map(|(from, count, length)| Step::Put(from, count, length)),
        1 => (2..5usize).prop_map(Step::Thin),
        1 => (0..1500u16, 0..1500u16).prop_map(|(from, to)| Step::Clear(from, to)),
        3 => Just(Step::Defragment),
    ];
    prop::collection::vec(step, 1..40)
}

/// Some keys are longer than a block.
fn key(number: u16) -> Vec<u8> {
    [&number.to_be_bytes()[..], &vec![7; if number.is_multiple_of(97) { 5000 } else { 3 }]].concat()
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_arena_agrees_with_a_model(steps in steps(), standard in prop::bool::weighted(0.2), block in 3..8u32) {
        let arena = arena(|settings| {
            settings.allocator = if standard { Allocator::Standard } else { Allocator::Pooled };
            settings.min_block_size = ByteSize(1 << block);
        });
        let mut map = map(&arena);
        let mut model = BTreeMap::new();
        for (round, step) in steps.into_iter().enumerate() {
            match step {
                Step::Put(from, count, length) => for number in from..from + count {
                    let mut value = vec![round as u8; length];
                    value.iter_mut().step_by(61).zip(number..).for_each(|(byte, mark)| *byte = mark as u8);
                    map.put(&key(number), &value);
                    model.insert(key(number), value);
                },
                Step::Thin(stride) => for key in model.keys().step_by(stride).cloned().collect::<Vec<_>>() {
                    map.remove(&key);
                    model.remove(&key);
                    prop_assert_eq!(map.get(&key), None);
                },
                Step::Clear(from, to) => {
                    let range = key(from)..key(to);
                    let mut expected: Vec<_> = model.iter().filter(|(key, _)| range.contains(*key)).map(|(key, value)| (key.clone(), value.clone())).collect();
                    expected.reverse();
                    prop_assert!(rows(&map, &range, true) == expected);
                    map.clear(&range);
                    model.retain(|key, _| !range.contains(key));
                }
                Step::Defragment => drop(map.defragment()),
            }
            let stats = arena.stats();
            prop_assert_eq!((stats.objects, stats.live_bytes), (model.len(), model.iter().map(|(key, value)| key.len() + value.len()).sum()));
            prop_assert!(stats.live_bytes <= stats.used_bytes && stats.used_bytes <= stats.held_bytes);
        }
        prop_assert!(model.iter().all(|(key, value)| map.get(key).as_ref() == Some(value)));
        prop_assert!(rows(&map, &keys::all(), false) == model.into_iter().collect::<Vec<_>>());
        drop(map);
        assert_empty(&arena);
    }
}

#[test]
fn defragmentation_moves_live_values_and_gives_pages_back() {
    let arena = arena(|_| {});
    let mut map = map(&arena);
    let value = |number: u16| vec![number as u8; 100 + usize::from(number % 3) * 3000];
    (0..4000).for_each(|number| map.put(&key(number), &value(number)));
    (0..4000).filter(|number| number % 5 != 0).for_each(|number| map.remove(&key(number)));
    let before = arena.stats();
    for _ in 0..3 {
        while map.defragment() {}
    }
    let after = arena.stats();
    assert!(
        after.held_bytes < before.held_bytes / 2
            && after.defragmentations > 0
            && after.fragments < before.fragments,
        "{before:?} {after:?}"
    );
    assert!((0..4000).step_by(5).all(|number| map.get(&key(number)) == Some(value(number))));
}

#[test]
fn an_update_stays_in_its_block_unless_that_wastes_too_much() {
    let arena = arena(|_| {});
    let mut map = map(&arena);
    let mut used_after = |length| {
        map.put(b"k", &vec![0; length]);
        arena.stats().used_bytes
    };
    assert_eq!([used_after(249), used_after(199), used_after(198)], [256, 256, 208]);
    let coarse = self::arena(|settings| settings.min_block_size = ByteSize(512));
    let mut map = self::map(&coarse);
    map.put(b"k", b"v");
    assert_eq!(coarse.stats().used_bytes, 512);
}

#[test]
fn pages_come_from_the_threads_own_directory_or_in_turn_and_overflow_to_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let directory = |node, pages: u64| PageDirectory {
        path: dir.path().into(),
        numa_node: Some(NumaNode(node)),
        size: Some(ByteSize(pages << 17)),
    };
    let directories = vec![directory(0, 4), directory(1, 3)];
    let arena =
        arena(|settings| settings.persistent_memory = Some(PersistentMemory::Mounted { directories }));
    let mut slabs = Vec::new();
    let mut add_pages = |node, pages: usize| {
        set_thread_numa_node(node);
        slabs.extend((0..pages * 4).map(|_| arena.take_slab()));
        arena.pages.lock().by_source()
    };
    assert_eq!(add_pages(None, 2), [1, 1, 0]);
    assert_eq!(add_pages(Some(NumaNode(1)), 2), [1, 3, 0]);
    assert_eq!(add_pages(Some(NumaNode(1)), 3), [4, 3, 0]);
    assert_eq!(arena.ram_bytes(), 0);
    assert_eq!(add_pages(None, 1), [4, 3, 1]);
    slabs[0].bytes_mut().fill(1);
    assert_eq!((slabs[0].bytes()[0], slabs[1].bytes()[0]), (1, 0));
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0, "the files have no names");
}

#[test]
fn a_source_that_gives_no_page_is_refused_by_name() {
    let refusal = |memory| {
        Arena::new(OffHeapSettings { persistent_memory: Some(memory), ..Default::default() })
            .err()
            .unwrap()
            .to_string()
    };
    let unbound = refusal(PersistentMemory::SystemMemory { numa_nodes: vec![NumaNode(900)] });
    report(&format!("binding to a NUMA node that does not exist: {unbound}"));
    assert!(unbound.contains("NUMA node 900"), "{unbound}");
    if bindable_node().is_some() {
        let invalid = io::Error::from(rustix::io::Errno::INVAL).to_string();
        assert!(unbound.ends_with(&invalid), "the node should be refused, not the call: {unbound}");
    }
    let directories = vec![PageDirectory { path: "/no/such/mount".into(), numa_node: None, size: None }];
    assert!(refusal(PersistentMemory::Mounted { directories }).contains("/no/such/mount"));
}

#[test]
fn pages_are_bound_to_their_numa_node_where_the_machine_allows() {
    let bindable = bindable_node();
    let node = bindable.unwrap_or(NumaNode(0));
    let memory = PersistentMemory::SystemMemory { numa_nodes: vec![node] };
    let arena = match Arena::new(OffHeapSettings { persistent_memory: Some(memory), ..Default::default() }) {
        Ok(arena) => arena,
        Err(error) => {
            report(&format!("NUMA binding was refused, so only the refusal is tested: {error}"));
            assert_eq!(bindable, None, "this machine allows NUMA binding: {error}");
            assert!(error.to_string().contains("NUMA node 0"), "{error}");
            return;
        }
    };
    let mut slab = arena.take_slab();
    slab.bytes_mut().fill(1);
    assert_eq!(arena.pages.lock().by_source(), [1, 0]);
    let policy = numa_policy_at(slab.bytes().as_ptr().addr());
    report(&format!("NUMA binding to node {} succeeded; the kernel reports the policy {policy:?}", node.0));
    if bindable.is_some() {
        assert_eq!(policy, Some(format!("bind:{}", node.0)));
    }
}

/// Says which outcome a test saw. The harness would hide `eprintln!`.
fn report(outcome: &str) {
    io::stderr().write_all(format!("{outcome}\n").as_bytes()).unwrap();
}

/// A node that `mbind` must accept: the kernel has NUMA support, the cpuset allows the node, and no seccomp filter
/// could refuse the call.
fn bindable_node() -> Option<NumaNode> {
    fs::metadata("/proc/self/numa_maps").ok()?;
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let field = |name: &str| status.lines().find_map(|line| line.strip_prefix(name)).map(str::trim);
    if field("Seccomp:").is_some_and(|mode| mode != "0") {
        return None;
    }
    field("Mems_allowed_list:")?.split([',', '-']).next()?.parse().ok().map(NumaNode)
}

/// The memory policy of the mapping that holds an address, as the kernel reports it.
fn numa_policy_at(address: usize) -> Option<String> {
    let maps = fs::read_to_string("/proc/self/numa_maps").ok()?;
    let mappings = maps.lines().filter_map(|line| {
        let mut words = line.split(' ');
        Some((usize::from_str_radix(words.next()?, 16).ok()?, words.next()?))
    });
    mappings.filter(|(start, _)| *start <= address).max().map(|(_, policy)| policy.to_owned())
}
