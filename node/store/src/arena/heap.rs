//! A size-class allocator for records, on slabs from the arena.
//!
//! A record is its key's length (2 bytes), its value's length (4), the key and the value. A record that is longer
//! than the largest block is a chain of *links*, each with the address of the next, and a last block for the rest.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::pages::{SLAB_BYTES, Slab};
use super::{Allocator, Arena};

const BLOCK_BYTES_MAX: usize = 4096;
const HEADER_BYTES: usize = 6;
const ADDRESS_BYTES: usize = 6;
const LINK_PAYLOAD: usize = BLOCK_BYTES_MAX - ADDRESS_BYTES;
/// Ends a slab's free list, which is stored in the free blocks themselves.
const NONE: u16 = u16::MAX;
/// The bookkeeping for one slab.
const SLAB_OVERHEAD: usize = size_of::<Option<SlabState>>() + 16;

/// The address of a block: its slab's number and its index in that slab.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address([u8; ADDRESS_BYTES]);

impl Address {
    fn new(slab_number: usize, block_index: u16) -> Self {
        let [a, b, c, d] = (slab_number as u32).to_le_bytes();
        let [e, f] = block_index.to_le_bytes();
        Self([a, b, c, d, e, f])
    }

    fn slab_number(self) -> usize {
        u32::from_le_bytes([self.0[0], self.0[1], self.0[2], self.0[3]]) as usize
    }

    fn block_index(self) -> u16 {
        u16::from_le_bytes([self.0[4], self.0[5]])
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Class {
    bytes: usize,
    is_link: bool,
}

enum Memory {
    Pooled(Slab),
    /// One block from the general allocator.
    Single(Box<[u8]>),
}

/// A slab in use.
struct SlabState {
    memory: Memory,
    class: Class,
    used: u16,
    /// The blocks from this one on were never used.
    first_unused: u16,
    free: u16,
    /// Defragmentation is emptying this slab, so it takes no new blocks.
    evacuating: bool,
}

impl SlabState {
    fn capacity(&self) -> u16 {
        if let Memory::Pooled(_) = self.memory { (SLAB_BYTES / self.class.bytes) as u16 } else { 1 }
    }

    fn block(&self, block_index: u16) -> &[u8] {
        let all = match &self.memory {
            Memory::Pooled(slab) => slab.bytes(),
            Memory::Single(block) => block,
        };
        &all[usize::from(block_index) * self.class.bytes..][..self.class.bytes]
    }

    fn block_mut(&mut self, block_index: u16) -> &mut [u8] {
        let all = match &mut self.memory {
            Memory::Pooled(slab) => slab.bytes_mut(),
            Memory::Single(block) => block,
        };
        &mut all[usize::from(block_index) * self.class.bytes..][..self.class.bytes]
    }
}

pub struct Heap {
    pub arena: Arc<Arena>,
    slabs: Vec<Option<SlabState>>,
    unused_numbers: Vec<usize>,
    /// The slabs that take new blocks.
    open: HashMap<Class, BTreeSet<usize>>,
    slab_bytes: usize,
    /// The size of the blocks in use.
    pub used_bytes: usize,
    /// The same, summed over all heaps of the space.
    space_bytes: Arc<AtomicUsize>,
}

impl Heap {
    pub fn new(arena: Arc<Arena>, space_bytes: Arc<AtomicUsize>) -> Self {
        Self {
            arena,
            slabs: Vec::new(),
            unused_numbers: Vec::new(),
            open: HashMap::new(),
            slab_bytes: 0,
            used_bytes: 0,
            space_bytes,
        }
    }

    fn slab(&self, address: Address) -> &SlabState {
        self.slabs[address.slab_number()].as_ref().expect("an address names a slab in use")
    }

    fn block(&self, address: Address) -> &[u8] {
        self.slab(address).block(address.block_index())
    }

    fn block_mut(&mut self, address: Address) -> &mut [u8] {
        self.slabs[address.slab_number()]
            .as_mut()
            .expect("an address names a slab in use")
            .block_mut(address.block_index())
    }

    /// Size classes are `min_block_size` apart, or up to a sixteenth of their size if that is more.
    fn class_of(&self, bytes: usize) -> Class {
        let step = match self.arena.settings.allocator {
            Allocator::Pooled => {
                (self.arena.settings.min_block_size.0 as usize).max(bytes.next_power_of_two() / 32)
            }
            Allocator::Standard => 1,
        };
        Class { bytes: bytes.next_multiple_of(step), is_link: false }
    }

    fn add_slab(&mut self, class: Class) -> usize {
        let counters = &self.arena.counters;
        let memory = match self.arena.settings.allocator {
            Allocator::Pooled => {
                self.slab_bytes += SLAB_BYTES;
                Memory::Pooled(self.arena.take_slab())
            }
            Allocator::Standard => {
                for counter in [&counters.held, &counters.held_in_ram, &counters.lent] {
                    counter.fetch_add(class.bytes, Relaxed);
                }
                Memory::Single(vec![0; class.bytes].into())
            }
        };
        counters.metadata.fetch_add(SLAB_OVERHEAD, Relaxed);
        counters.partial_slabs.fetch_add(1, Relaxed);
        let number = self.unused_numbers.pop().unwrap_or_else(|| {
            self.slabs.push(None);
            self.slabs.len() - 1
        });
        self.slabs[number] =
            Some(SlabState { memory, class, used: 0, first_unused: 0, free: NONE, evacuating: false });
        number
    }

    fn drop_slab(&mut self, number: usize) {
        let Some(state) = self.slabs[number].take() else { return };
        let counters = &self.arena.counters;
        counters.metadata.fetch_sub(SLAB_OVERHEAD, Relaxed);
        counters.partial_slabs.fetch_sub(usize::from(state.used < state.capacity()), Relaxed);
        match state.memory {
            Memory::Pooled(slab) => {
                self.slab_bytes -= SLAB_BYTES;
                self.arena.return_slab(slab);
            }
            Memory::Single(block) => {
                for counter in [&counters.held, &counters.held_in_ram, &counters.lent] {
                    counter.fetch_sub(block.len(), Relaxed);
                }
            }
        }
        self.unused_numbers.push(number);
    }

    fn set_open(&mut self, class: Class, number: usize, open: bool) {
        if open {
            self.open.entry(class).or_default().insert(number);
        } else if let Some(numbers) = self.open.get_mut(&class) {
            numbers.remove(&number);
        }
    }

    fn allocate(&mut self, class: Class) -> Address {
        let known = self.open.get(&class).and_then(|open| open.first().copied());
        let number = known.unwrap_or_else(|| self.add_slab(class));
        let state = self.slabs[number].as_mut().expect("an open slab exists");
        let block_index = if state.free == NONE { state.first_unused } else { state.free };
        if state.free == NONE {
            state.first_unused += 1;
        } else {
            state.free = u16::from_le_bytes([state.block(block_index)[0], state.block(block_index)[1]]);
        }
        state.used += 1;
        let full = state.used == state.capacity();
        if full {
            self.arena.counters.partial_slabs.fetch_sub(1, Relaxed);
        }
        if full == known.is_some() {
            self.set_open(class, number, !full);
        }
        self.used_bytes += class.bytes;
        self.space_bytes.fetch_add(class.bytes, Relaxed);
        self.arena.counters.used.fetch_add(class.bytes, Relaxed);
        Address::new(number, block_index)
    }

    fn release(&mut self, address: Address) {
        let number = address.slab_number();
        let state = self.slabs[number].as_mut().expect("an address names a slab in use");
        let class = state.class;
        let was_full = state.used == state.capacity();
        let evacuating = state.evacuating;
        state.used -= 1;
        self.arena.counters.partial_slabs.fetch_add(usize::from(was_full), Relaxed);
        if state.used == 0 {
            self.set_open(class, number, false);
            self.drop_slab(number);
        } else {
            let next = std::mem::replace(&mut state.free, address.block_index());
            state.block_mut(address.block_index())[..2].copy_from_slice(&next.to_le_bytes());
            if was_full && !evacuating {
                self.set_open(class, number, true);
            }
        }
        self.used_bytes -= class.bytes;
        self.space_bytes.fetch_sub(class.bytes, Relaxed);
        self.arena.counters.used.fetch_sub(class.bytes, Relaxed);
    }

    /// The next block of a chain, and this block's part of the record. In the last block that includes padding.
    fn piece(&self, address: Address) -> (Option<Address>, &[u8]) {
        let state = self.slab(address);
        match state.block(address.block_index()).split_first_chunk().filter(|_| state.class.is_link) {
            Some((next, payload)) => (Some(Address(*next)), payload),
            None => (None, state.block(address.block_index())),
        }
    }

    fn chain(&self, head: Address) -> impl Iterator<Item = Address> {
        std::iter::successors(Some(head), |address| self.piece(*address).0)
    }

    /// The lengths of the key and the value.
    fn lengths(&self, head: Address) -> (usize, usize) {
        let header = self.piece(head).1;
        (
            usize::from(u16::from_le_bytes([header[0], header[1]])),
            u32::from_le_bytes([header[2], header[3], header[4], header[5]]) as usize,
        )
    }

    /// Appends `length` bytes of a record from `skip` on.
    fn copy(&self, head: Address, mut skip: usize, mut length: usize, out: &mut Vec<u8>) {
        out.reserve(length);
        for address in self.chain(head) {
            let piece = self.piece(address).1;
            let part = &piece[skip.min(piece.len())..];
            let part = &part[..part.len().min(length)];
            out.extend_from_slice(part);
            skip = skip.saturating_sub(piece.len());
            length -= part.len();
            if length == 0 {
                break;
            }
        }
    }

    pub fn key(&self, head: Address) -> Cow<'_, [u8]> {
        let length = self.lengths(head).0;
        self.piece(head).1.get(HEADER_BYTES..HEADER_BYTES + length).map(Cow::Borrowed).unwrap_or_else(|| {
            let mut key = Vec::new();
            self.copy(head, HEADER_BYTES, length, &mut key);
            key.into()
        })
    }

    /// Appends the value.
    pub fn value(&self, head: Address, out: &mut Vec<u8>) {
        let (key, value) = self.lengths(head);
        self.copy(head, HEADER_BYTES + key, value, out);
    }

    fn count(&self, key: usize, value: usize, added: bool) {
        let counters = &self.arena.counters;
        for (counter, amount) in [(&counters.live, key + value), (&counters.objects, 1)] {
            if added {
                counter.fetch_add(amount, Relaxed)
            } else {
                counter.fetch_sub(amount, Relaxed)
            };
        }
    }

    /// Stores a record in place of `old`: in the same block, unless that would waste more than `waste_max` bytes.
    pub fn store(&mut self, old: Option<Address>, key: &[u8], value: &[u8], waste_max: usize) -> Address {
        let key_length = u16::try_from(key.len()).expect("a key is shorter than 64 KiB");
        let record =
            [&key_length.to_le_bytes()[..], &(value.len() as u32).to_le_bytes(), key, value].concat();
        self.count(key.len(), value.len(), true);
        if let Some(old) = old {
            let class = self.slab(old).class;
            let evacuating = self.slab(old).evacuating;
            let waste = class.bytes.checked_sub(record.len()).filter(|_| !class.is_link && !evacuating);
            if waste.is_some_and(|waste| waste <= waste_max || self.class_of(record.len()) == class) {
                let (key, value) = self.lengths(old);
                self.count(key, value, false);
                self.block_mut(old)[..record.len()].copy_from_slice(&record);
                return old;
            }
            self.free(old);
        }
        let links = record.len().saturating_sub(BLOCK_BYTES_MAX).div_ceil(LINK_PAYLOAD);
        let (linked, rest) = record.split_at(links * LINK_PAYLOAD);
        let mut next = self.allocate(self.class_of(rest.len()));
        self.block_mut(next)[..rest.len()].copy_from_slice(rest);
        for payload in linked.rchunks(LINK_PAYLOAD) {
            let link = self.allocate(Class { bytes: BLOCK_BYTES_MAX, is_link: true });
            let (address, room) = self.block_mut(link).split_at_mut(ADDRESS_BYTES);
            address.copy_from_slice(&next.0);
            room.copy_from_slice(payload);
            next = link;
        }
        next
    }

    pub fn free(&mut self, head: Address) {
        let (key, value) = self.lengths(head);
        self.count(key, value, false);
        let mut next = Some(head);
        while let Some(address) = next {
            next = self.piece(address).0;
            self.release(address);
        }
    }

    /// Marks slabs for evacuation, and returns whether there are any: in each class the emptiest slabs whose blocks
    /// fit into the others, and any slab that keeps a surplus page mapped.
    pub fn select_slabs_to_evacuate(&mut self) -> bool {
        let sparse = self.slab_bytes > self.used_bytes + self.used_bytes / 16 + SLAB_BYTES;
        let mut spare = Vec::new();
        for numbers in self.open.values().filter(|_| sparse) {
            let mut slabs: Vec<_> =
                numbers.iter().filter_map(|number| Some((self.slabs[*number].as_ref()?, *number))).collect();
            slabs.sort_by_key(|(state, _)| state.used);
            let Some(capacity) = slabs.first().map(|(state, _)| usize::from(state.capacity())) else {
                continue;
            };
            let needed =
                slabs.iter().map(|(state, _)| usize::from(state.used)).sum::<usize>().div_ceil(capacity);
            spare.extend(slabs[..slabs.len() - needed].iter().map(|(_, number)| *number));
        }
        // A pass goes through all records, so it must free enough to be worth that.
        if spare.len() * SLAB_BYTES < self.slab_bytes / 32 {
            spare.clear();
        }
        if let Some(first) = self.arena.first_spare_page().filter(|_| self.slab_bytes > 0) {
            let stranded =
                |state: &SlabState| matches!(&state.memory, Memory::Pooled(slab) if slab.page >= first);
            spare.extend(
                (0..self.slabs.len()).filter(|number| self.slabs[*number].as_ref().is_some_and(stranded)),
            );
        }
        for number in &spare {
            let state = self.slabs[*number].as_mut().expect("it was just listed");
            let class = state.class;
            state.evacuating = true;
            self.set_open(class, *number, false);
        }
        !spare.is_empty()
    }

    /// Moves a record's blocks out of slabs that are being evacuated. Returns its new address and its number of
    /// blocks.
    pub fn evacuate(&mut self, head: Address) -> (Address, usize) {
        let mut moved_head = head;
        let mut previous = None;
        let mut next = Some(head);
        let mut blocks = 0;
        while let Some(mut address) = next {
            next = self.piece(address).0;
            if self.slab(address).evacuating {
                let block = self.block(address).to_vec();
                let new = self.allocate(self.slab(address).class);
                self.block_mut(new).copy_from_slice(&block);
                self.release(std::mem::replace(&mut address, new));
                match previous {
                    Some(previous) => self.block_mut(previous)[..ADDRESS_BYTES].copy_from_slice(&new.0),
                    None => moved_head = new,
                }
            }
            previous = Some(address);
            blocks += 1;
        }
        (moved_head, blocks)
    }
}
