//! The node's calls to the kernel and to jemalloc about its own process.
//!
//! System calls go through `rustix`. Each call that uses `libc` instead says why.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{io, ptr};

use rustix::mm::{MlockAllFlags, mlockall};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CapabilitySet, CpuSet, capabilities, sched_setaffinity};

use crate::config::CpuList;

/// An upper bound on the resident pages of the program's own files. Other mapped files are persistent memory, which is outside the budget.
const PROGRAM_BYTES_MAX: usize = 32 << 20;
/// How long the allocator keeps freed pages.
const DECAY_MILLISECONDS: isize = 1000;

/// Makes a woken thread wait for a free core instead of interrupting the one that woke it, so that work is
/// passed on in batches. Threads that start later inherit this. A policy that the operator chose is kept.
pub fn prefer_batch_scheduling() {
    // rustix has no calls for the scheduling policy.
    // SAFETY: the calls read only the parameter, for which all zeros is valid.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

/// Ends the process without its destructors, of which RocksDB's would wait for threads that hang.
pub fn exit_immediately(code: i32) -> ! {
    // rustix has `_exit` only in its unstable `runtime` module.
    // SAFETY: the call touches no memory, and does not return.
    unsafe { libc::_exit(code) }
}

/// Restricts the calling thread to these CPUs.
pub fn set_affinity(cpus: &CpuList) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().for_each(|cpu| set.set(cpu));
    Ok(sched_setaffinity(None, &set)?)
}

/// Raises the soft limit on open files to `wanted`, or to the hard limit if that is lower. It never lowers it.
pub fn raise_open_file_limit(wanted: u64) -> io::Result<()> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let target = maximum.map_or(wanted, |maximum| maximum.min(wanted));
    if current.is_some_and(|current| current < target) {
        setrlimit(Resource::Nofile, Rlimit { current: Some(target), maximum })?;
    }
    Ok(())
}

/// Raises the soft limit on locked memory to the hard limit. Returns the bytes that the process may now lock, or
/// `None` if there is no limit or the process is exempt from it.
pub fn raise_locked_memory_limit() -> io::Result<Option<u64>> {
    let maximum = getrlimit(Resource::Memlock).maximum;
    setrlimit(Resource::Memlock, Rlimit { current: maximum, maximum })?;
    let is_exempt = capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    Ok(maximum.filter(|_| !is_exempt))
}

/// Keeps every page in RAM from its first use on.
pub fn lock_memory() -> io::Result<()> {
    Ok(mlockall(MlockAllFlags::CURRENT | MlockAllFlags::FUTURE | MlockAllFlags::ONFAULT)?)
}

/// # Safety
/// `T` must be the type of that control.
unsafe fn set_allocator<T>(control: &CStr, mut value: T) {
    // SAFETY: the caller vouches for the type, and nothing is read back.
    unsafe {
        tikv_jemalloc_sys::mallctl(
            control.as_ptr(),
            ptr::null_mut(),
            ptr::null_mut(),
            (&raw mut value).cast(),
            size_of::<T>(),
        )
    };
}

/// Makes the allocator return freed pages soon, also those of idle threads.
pub fn tune_allocator() {
    // SAFETY: these are the controls' documented types.
    unsafe {
        set_allocator(c"arenas.dirty_decay_ms", DECAY_MILLISECONDS);
        set_allocator(c"arena.0.dirty_decay_ms", DECAY_MILLISECONDS);
        set_allocator(c"max_background_threads", 1_usize);
        set_allocator(c"background_thread", true);
    }
}

/// Returns all freed pages to the system now.
pub fn release_freed_pages() {
    // SAFETY: this control takes and gives nothing. 4096 stands for all arenas.
    unsafe {
        tikv_jemalloc_sys::mallctl(
            c"arena.4096.purge".as_ptr(),
            ptr::null_mut(),
            ptr::null_mut(),
            ptr::null_mut(),
            0,
        )
    };
}

/// Reads the process's resident size.
pub struct ResidentSize(Option<File>);

impl ResidentSize {
    pub fn open() -> Self {
        Self(File::open("/proc/self/statm").ok())
    }

    /// 0 where the system does not say.
    pub fn bytes(&self) -> usize {
        let read = || {
            let mut line = [0; 160];
            let length = self.0.as_ref()?.read_at(&mut line, 0).ok()?;
            // rustix's `page_size` panics before Linux 6.4 if it may not read /proc/self/auxv, which is the case
            // when the binary has file capabilities, such as CAP_IPC_LOCK for `memory.lock`.
            // SAFETY: the call touches no memory.
            let page = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok()?;
            let mut sizes = str::from_utf8(&line[..length]).ok()?.split(' ').skip(1).map(str::parse::<usize>);
            let resident = sizes.next()?.ok()? * page;
            let of_files = sizes.next()?.ok()? * page;
            Some(resident.saturating_sub(of_files) + of_files.min(PROGRAM_BYTES_MAX))
        };
        read().unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use std::ffi::{CString, c_uint};
    use std::hint::black_box;

    use super::*;

    /// The binary names its allocator in `main.rs`, which is no part of the library's tests.
    #[global_allocator]
    static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

    /// Gives this thread an arena that no other uses, and that never returns pages by itself.
    fn keep_freed_pages() {
        let mut arena: c_uint = 0;
        let mut size = size_of::<c_uint>();
        // SAFETY: these are the controls' documented types, and `size` is that of `arena`.
        unsafe {
            let create = c"arenas.create".as_ptr();
            let code = tikv_jemalloc_sys::mallctl(
                create,
                (&raw mut arena).cast(),
                &raw mut size,
                ptr::null_mut(),
                0,
            );
            assert_eq!(code, 0);
            set_allocator(&CString::new(format!("arena.{arena}.dirty_decay_ms")).unwrap(), -1_isize);
            set_allocator(c"thread.arena", arena);
        }
    }

    #[test]
    fn a_release_takes_freed_pages_out_of_the_resident_size() {
        const BYTES: usize = 128 << 20;
        const BLOCK_BYTES: usize = 1 << 10;
        keep_freed_pages();
        let resident = ResidentSize::open();
        let fall = || {
            let blocks: Vec<_> = (0..BYTES / BLOCK_BYTES).map(|_| vec![1_u8; BLOCK_BYTES]).collect();
            drop(black_box(blocks));
            let before = resident.bytes();
            release_freed_pages();
            before.saturating_sub(resident.bytes())
        };
        // Other tests allocate meanwhile, and may hide one fall.
        assert!((0..5).any(|_| fall() > BYTES / 4 * 3));
    }
}
