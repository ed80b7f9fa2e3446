//! What a node asks of the kernel and the allocator for its own process.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::{io, ptr};

use crate::config::CpuList;

/// The program's own pages come to no more. Other mapped files are persistent memory, which is outside the budget.
const PROGRAM_BYTES_MAX: usize = 32 << 20;
/// How long the allocator keeps freed pages.
const DECAY_MILLISECONDS: isize = 1000;

fn checked(code: libc::c_int) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Makes a woken thread wait for a free core instead of interrupting the one that woke it, so that work is
/// passed on in batches. Threads that start later inherit this. A policy that the operator chose is kept.
pub fn prefer_batch_scheduling() {
    // SAFETY: the calls read only the parameter, for which all zeros is valid.
    unsafe {
        if libc::sched_getscheduler(0) == libc::SCHED_OTHER {
            libc::sched_setscheduler(0, libc::SCHED_BATCH, &std::mem::zeroed());
        }
    }
}

/// Ends the process without its destructors, of which RocksDB's would wait for threads that hang.
pub fn exit_immediately(code: i32) -> ! {
    // SAFETY: the call touches no memory, and does not return.
    unsafe { libc::_exit(code) }
}

/// Confines the calling thread.
pub fn set_affinity(cpus: &CpuList) -> io::Result<()> {
    // SAFETY: all zeros is the empty set, a list has no CPU beyond a set's room, and the size is the set's.
    unsafe {
        let mut set = std::mem::zeroed();
        cpus.iter().for_each(|cpu| libc::CPU_SET(cpu, &mut set));
        checked(libc::sched_setaffinity(0, size_of_val(&set), &set))
    }
}

/// Keeps every page in RAM from its first use on.
pub fn lock_memory() -> io::Result<()> {
    // SAFETY: the call changes no memory's contents.
    checked(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_FUTURE | libc::MCL_ONFAULT) })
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

/// Tells how much of the process is in RAM.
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
    use std::ffi::CString;
    use std::hint::black_box;

    use super::*;

    /// The binary names its allocator in `main.rs`, which is no part of the library's tests.
    #[global_allocator]
    static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

    /// Gives this thread an arena that no other uses, and that never returns pages by itself.
    fn keep_freed_pages() {
        let (mut arena, mut size): (libc::c_uint, usize) = (0, size_of::<libc::c_uint>());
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
