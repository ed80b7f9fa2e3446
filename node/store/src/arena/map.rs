//! An ordered map whose keys and values lie in the arena. Outside it, a record costs only its address.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use super::Arena;
use super::heap::{Address, Heap};
use crate::keys::KeyRange;

const LEAF_MAX: usize = 256;
/// A leaf grows by this many addresses at a time.
const LEAF_GROWTH: usize = 32;
const LEAF_OVERHEAD: usize = 80;
/// One step of defragmentation looks at about so many blocks.
const STEP_BLOCKS: usize = 2048;

pub(crate) struct Map {
    heap: Heap,
    /// The leaves by fence key, which is a lower bound of the leaf's keys. The first leaf's fence is empty.
    leaves: BTreeMap<Vec<u8>, Vec<Address>>,
    waste_max: usize,
    /// The key at which the current defragmentation pass resumes.
    defragmenting: Option<Vec<u8>>,
}

fn leaf_bytes(fence: &[u8], leaf: &Vec<Address>) -> usize {
    LEAF_OVERHEAD + fence.len() + leaf.capacity() * size_of::<Address>()
}

fn search(heap: &Heap, leaf: &[Address], key: &[u8]) -> Result<usize, usize> {
    leaf.binary_search_by(|address| (*heap.key(*address)).cmp(key))
}

impl Map {
    pub fn arena(&self) -> &Arc<Arena> {
        &self.heap.arena
    }

    /// An update stays in its block unless that wastes more than `waste_max` bytes. `space_bytes` follows the blocks' size.
    pub fn new(arena: Arc<Arena>, waste_max: usize, space_bytes: Arc<AtomicUsize>) -> Self {
        Self { heap: Heap::new(arena, space_bytes), leaves: BTreeMap::new(), waste_max, defragmenting: None }
    }

    pub fn used_bytes(&self) -> usize {
        self.heap.used_bytes
    }

    fn leaf(&self, key: &[u8]) -> Option<(&Vec<u8>, &Vec<Address>)> {
        self.leaves.range::<[u8], _>((Unbounded, Included(key))).next_back()
    }

    fn insert_leaf(&mut self, fence: Vec<u8>, leaf: Vec<Address>) {
        self.heap.arena.counters.metadata.fetch_add(leaf_bytes(&fence, &leaf), Relaxed);
        self.leaves.insert(fence, leaf);
    }

    /// Changes the leaf that `key` belongs in, and then splits, shrinks or drops the leaf if needed.
    fn change(&mut self, key: &[u8], change: impl FnOnce(&mut Heap, &mut Vec<Address>)) {
        if self.leaves.is_empty() {
            self.insert_leaf(Vec::new(), Vec::new());
        }
        let (fence, leaf) = self
            .leaves
            .range_mut::<[u8], _>((Unbounded, Included(key)))
            .next_back()
            .expect("the first leaf takes any key");
        let before = leaf_bytes(fence, leaf);
        change(&mut self.heap, leaf);
        let upper = (leaf.len() > LEAF_MAX).then(|| leaf.split_off(leaf.len() / 2));
        if leaf.capacity() > leaf.len() + 2 * LEAF_GROWTH {
            leaf.shrink_to_fit();
        }
        let after = leaf_bytes(fence, leaf);
        let emptied = leaf.is_empty().then(|| fence.clone());
        let emptied = emptied.filter(|fence| !fence.is_empty() || self.leaves.len() == 1);
        let metadata = &self.heap.arena.counters.metadata;
        metadata.fetch_add(if emptied.is_some() { 0 } else { after }, Relaxed);
        metadata.fetch_sub(before, Relaxed);
        if let Some(fence) = emptied {
            self.leaves.remove(&fence);
        }
        if let Some(upper) = upper {
            self.insert_leaf(self.heap.key(upper[0]).into_owned(), upper);
        }
    }

    pub fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        let (_, leaf) = self.leaf(key)?;
        let mut value = Vec::new();
        self.heap.value(leaf[search(&self.heap, leaf, key).ok()?], &mut value);
        self.heap.arena.counters.reads.fetch_add(1, Relaxed);
        Some(value)
    }

    pub fn put(&mut self, key: &[u8], value: &[u8]) {
        let waste_max = self.waste_max;
        self.change(key, |heap, leaf| match search(heap, leaf, key) {
            Ok(at) => leaf[at] = heap.store(Some(leaf[at]), key, value, waste_max),
            Err(at) => {
                if leaf.len() == leaf.capacity() {
                    leaf.reserve_exact(LEAF_GROWTH);
                }
                leaf.insert(at, heap.store(None, key, value, waste_max));
            }
        });
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.change(key, |heap, leaf| {
            if let Ok(at) = search(heap, leaf, key) {
                heap.free(leaf.remove(at));
            }
        });
    }

    /// The leaves that overlap a range, which must not be empty.
    fn leaves_in(&self, range: &KeyRange) -> impl DoubleEndedIterator<Item = (&Vec<u8>, &Vec<Address>)> {
        let first = self.leaf(&range.start).map_or(&range.start, |(fence, _)| fence);
        self.leaves.range::<[u8], _>((Included(&first[..]), Excluded(&range.end[..])))
    }

    fn part(heap: &Heap, leaf: &[Address], range: &KeyRange) -> std::ops::Range<usize> {
        let place = |key| search(heap, leaf, key).unwrap_or_else(|at| at);
        place(&range.start)..place(&range.end)
    }

    pub fn clear(&mut self, range: &KeyRange) {
        let fences: Vec<Vec<u8>> = if range.is_empty() {
            Vec::new()
        } else {
            self.leaves_in(range).map(|(fence, _)| fence.clone()).collect()
        };
        for fence in fences.iter().rev() {
            self.change(fence, |heap, leaf| {
                leaf.drain(Self::part(heap, leaf, range)).for_each(|address| heap.free(address))
            });
        }
    }

    /// Calls `visit` with each key of the range and a function that appends its value, until `visit` returns false.
    pub fn scan(
        &self,
        range: &KeyRange,
        backward: bool,
        mut visit: impl FnMut(&[u8], &dyn Fn(&mut Vec<u8>)) -> bool,
    ) {
        if range.is_empty() {
            return;
        }
        let mut addresses =
            self.leaves_in(range).flat_map(|(_, leaf)| &leaf[Self::part(&self.heap, leaf, range)]);
        let mut reads = 0;
        while let Some(address) = if backward { addresses.next_back() } else { addresses.next() } {
            reads += 1;
            if !visit(&self.heap.key(*address), &|out| self.heap.value(*address, out)) {
                break;
            }
        }
        self.heap.arena.counters.reads.fetch_add(reads, Relaxed);
    }

    /// Takes one short step of defragmentation, if any is needed. Returns whether there is more to do.
    pub fn defragment(&mut self) -> bool {
        let began = Instant::now();
        let Some(from) =
            self.defragmenting.take().or_else(|| self.heap.select_slabs_to_evacuate().then(Vec::new))
        else {
            return false;
        };
        let first = self.leaf(&from).map_or(Vec::new(), |(fence, _)| fence.clone());
        let mut blocks = 0;
        'leaves: for (_, leaf) in self.leaves.range_mut(first..) {
            let start = search(&self.heap, leaf, &from).unwrap_or_else(|at| at);
            for address in &mut leaf[start..] {
                if blocks >= STEP_BLOCKS {
                    self.defragmenting = Some(self.heap.key(*address).into_owned());
                    break 'leaves;
                }
                let (moved, count) = self.heap.evacuate(*address);
                *address = moved;
                blocks += count;
            }
        }
        let counters = &self.heap.arena.counters;
        counters.defragmentations.fetch_add(u64::from(self.defragmenting.is_none()), Relaxed);
        counters.defragmentation_nanos.fetch_add(began.elapsed().as_nanos() as u64, Relaxed);
        self.defragmenting.is_some()
    }
}

impl Drop for Map {
    fn drop(&mut self) {
        for (fence, leaf) in std::mem::take(&mut self.leaves) {
            self.heap.arena.counters.metadata.fetch_sub(leaf_bytes(&fence, &leaf), Relaxed);
            leaf.into_iter().for_each(|address| self.heap.free(address));
        }
    }
}
