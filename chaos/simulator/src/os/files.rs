//! Disk faults, power losses and locks. The nodes' files are real ones, in memory, and `libc` reports each call here.
//!
//! A power loss cuts files back toward their last `fsync`. A creation, rename or deletion counts as durable at once.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, RawFd};
use std::os::unix::fs::MetadataExt;

use rustix::fs::{FlockOperation, flock};

use super::conditions::{self, Condition};
use super::machine::{self, MACHINES, Machine, as_harness};
use super::{process, random};

/// What a call does to a disk.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Change,
    /// A change that needs room.
    Grow,
}

/// A file that is open for writing, or has an end that is not synced.
struct Written {
    /// A handle of our own.
    file: File,
    inode: u64,
    /// The last descriptor that a node opened it with, until that is closed.
    descriptor: Option<RawFd>,
    synced_bytes: u64,
    by: Machine,
}

impl Written {
    fn bytes(&self) -> u64 {
        self.file.metadata().expect("an open file has a size").len()
    }
}

thread_local! {
    static WRITTEN: RefCell<Vec<Written>> = const { RefCell::new(Vec::new()) };
    static LOCKS: RefCell<Vec<(RawFd, Machine)>> = const { RefCell::new(Vec::new()) };
    static CHANGES_LEFT: [Cell<Option<usize>>; MACHINES] = const { [const { Cell::new(None) }; MACHINES] };
}

/// Has a machine's process killed in the middle of its work, after so many more changes to its disk.
pub fn kill_after_changes(machine: Machine, changes: Option<usize>) {
    CHANGES_LEFT.with(|left| left[machine.0].set(changes));
}

/// Decides whether a call of the running process fails.
pub(super) fn admit(access: Access) -> io::Result<()> {
    let Some(process) = machine::current() else { return Ok(()) };
    let machine = process.machine;
    if let Some(left) = CHANGES_LEFT.with(|left| left[machine.0].get()).filter(|_| access != Access::Read) {
        kill_after_changes(machine, left.checked_sub(1));
        if left == 0 {
            process::kill(machine);
        }
    }
    let error = |condition: &Condition| match *condition {
        Condition::DiskErrors { machine: it, chance } if it == machine => {
            random::chance(chance).then_some(libc::EIO)
        }
        Condition::DiskFull(it) if it == machine && access == Access::Grow => Some(libc::ENOSPC),
        _ => None,
    };
    let error = if process::is_alive(process) {
        conditions::with(|all| all.iter().find_map(error))
    } else {
        Some(libc::EIO)
    };
    error.map_or(Ok(()), |code| Err(io::Error::from_raw_os_error(code)))
}

pub(super) fn note_opened_for_writing(descriptor: RawFd, by: Machine) {
    as_harness(|| {
        // A duplicate of the descriptor would keep its lock.
        let file = File::options().write(true).open(format!("/proc/self/fd/{descriptor}"));
        let file = file.expect("a file that is open can be opened again");
        let found = file.metadata().expect("an open file has a size");
        WRITTEN.with_borrow_mut(|all| {
            let earlier = all.extract_if(.., |it| it.inode == found.ino()).next();
            let synced_bytes = earlier.map_or(found.len(), |it| it.synced_bytes.min(found.len()));
            all.push(Written { file, inode: found.ino(), descriptor: Some(descriptor), synced_bytes, by });
        });
    });
}

/// Any descriptor of a file syncs all that was written to it.
pub(super) fn note_synced(descriptor: BorrowedFd<'_>) {
    let Ok(found) = rustix::fs::fstat(descriptor) else { return };
    as_harness(|| {
        WRITTEN.with_borrow_mut(|all| {
            let Some(index) = all.iter().position(|it| it.inode == found.st_ino) else { return };
            all[index].synced_bytes = found.st_size as u64;
            if all[index].descriptor.is_none() {
                all.remove(index);
            }
        });
    });
}

pub(super) fn note_closed(descriptor: RawFd) {
    LOCKS.with_borrow_mut(|locks| locks.retain(|(locked, _)| *locked != descriptor));
    as_harness(|| {
        WRITTEN.with_borrow_mut(|all| {
            all.retain_mut(|it| {
                it.descriptor.take_if(|open| *open == descriptor).is_none() || it.bytes() > it.synced_bytes
            });
        });
    });
}

pub(super) fn note_locked(descriptor: RawFd, by: Machine) {
    LOCKS.with_borrow_mut(|locks| locks.push((descriptor, by)));
}

/// Takes away a machine's locks, and tells it nothing.
#[allow(unsafe_code)]
pub fn release_locks(machine: Machine) {
    LOCKS.with_borrow_mut(|locks| {
        for (descriptor, _) in locks.extract_if(.., |(_, by)| *by == machine) {
            // SAFETY: a descriptor leaves the list before it is closed.
            let descriptor = unsafe { BorrowedFd::borrow_raw(descriptor) };
            flock(descriptor, FlockOperation::Unlock).expect("a lock can be released");
        }
    });
}

/// Drops what a machine has written and not synced: of each file all of that, none, or the part after any byte.
/// Returns how many bytes are lost.
pub fn lose_unsynced(machine: Machine) -> u64 {
    let mut lost = 0;
    WRITTEN.with_borrow_mut(|all| {
        for written in all.extract_if(.., |it| it.by == machine) {
            let unsynced = written.bytes().saturating_sub(written.synced_bytes);
            let dropped = [unsynced, unsynced, 0, random::up_to(unsynced as usize) as u64][random::up_to(3)];
            written.file.set_len(written.bytes() - dropped).expect("a file can be shortened");
            lost += dropped;
        }
    });
    lost
}
