//! The C library's functions for time, chance, waiting and changing files, replaced for this whole program.
//!
//! So the standard library, Tokio, openraft and every hash map follow the simulation with no change to their code, and a
//! node pays nothing for it. Until [`intercept`] is called on a thread, they do there what the C library's own do.
#![allow(unsafe_code)]

use std::cell::{Cell, RefCell};
use std::os::fd::BorrowedFd;
use std::time::Duration;
use std::{mem, slice};

use libc::{AT_FDCWD, c_char, c_int, c_long, c_uint, c_void, mode_t, syscall};
use rand::Rng;

use super::files::{self, Access};
use super::{clock, machine, process, random};

thread_local! {
    static IS_SIMULATED: Cell<bool> = const { Cell::new(false) };
    /// They are never closed, since no runtime is dropped.
    static WAKERS: RefCell<Vec<c_int>> = const { RefCell::new(Vec::new()) };
}

pub(super) fn intercept(is_simulated: bool) {
    IS_SIMULATED.set(is_simulated);
}

/// Ends the program at once. Nothing of a simulation may be dropped.
pub fn exit() -> ! {
    // SAFETY: the call touches no memory, and does not return.
    unsafe { libc::_exit(0) }
}

/// Makes a call, unless the running process's disk fails it.
fn on_disk(access: Access, call: impl FnOnce() -> c_long) -> c_int {
    let Err(error) = files::admit(access) else { return call() as c_int };
    // SAFETY: the location is this thread's own, and always valid.
    unsafe { *libc::__errno_location() = error.raw_os_error().unwrap_or(libc::EIO) };
    -1
}

#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(id: libc::clockid_t, out: *mut libc::timespec) -> c_int {
    let time = match id {
        libc::CLOCK_MONOTONIC if IS_SIMULATED.get() => clock::read_monotonic(),
        libc::CLOCK_REALTIME if IS_SIMULATED.get() => clock::read_wall(),
        // SAFETY: the arguments are the caller's, who vouches for them. The same holds for each system call below.
        _ => return unsafe { syscall(libc::SYS_clock_gettime, id, out) } as c_int,
    };
    // SAFETY: the caller gives room for a `timespec`.
    unsafe { out.write(libc::timespec { tv_sec: time.as_secs() as _, tv_nsec: time.subsec_nanos().into() }) };
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(out: *mut c_void, length: usize, flags: c_uint) -> isize {
    if !IS_SIMULATED.get() || length == 0 {
        // SAFETY: see `clock_gettime`.
        return unsafe { syscall(libc::SYS_getrandom, out, length, flags) } as isize;
    }
    // SAFETY: the caller gives room for `length` bytes, which are initialised before the slice is made.
    let out = unsafe {
        out.cast::<u8>().write_bytes(0, length);
        slice::from_raw_parts_mut(out.cast(), length)
    };
    random::with(|random| random.fill_bytes(out));
    length as isize
}

/// No real descriptor is ever waited for, so there is never an event.
#[unsafe(no_mangle)]
unsafe extern "C" fn epoll_wait(
    epoll: c_int,
    events: *mut libc::epoll_event,
    most: c_int,
    millis: c_int,
) -> c_int {
    if !IS_SIMULATED.get() {
        // SAFETY: see `clock_gettime`.
        return unsafe { libc::epoll_pwait(epoll, events, most, millis, std::ptr::null()) };
    }
    process::note_wait(u64::try_from(millis).ok().map(Duration::from_millis));
    0
}

/// Tokio wakes a runtime by writing to such a descriptor. The simulator does that itself, so the write can be skipped.
#[unsafe(no_mangle)]
unsafe extern "C" fn eventfd(initial: c_uint, flags: c_int) -> c_int {
    // SAFETY: see `clock_gettime`.
    let descriptor = unsafe { syscall(libc::SYS_eventfd2, initial, flags) } as c_int;
    if IS_SIMULATED.get() {
        WAKERS.with_borrow_mut(|wakers| wakers.push(descriptor));
    }
    descriptor
}

#[unsafe(no_mangle)]
unsafe extern "C" fn write(descriptor: c_int, bytes: *const c_void, length: usize) -> isize {
    if IS_SIMULATED.get() && WAKERS.with_borrow(|wakers| wakers.contains(&descriptor)) {
        return length as isize;
    }
    // SAFETY: see `clock_gettime`.
    unsafe { syscall(libc::SYS_write, descriptor, bytes, length) as isize }
}

/// A second thread would make the run depend on the real scheduler, so none can be started.
#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut c_void,
    attributes: *const c_void,
    main: *const c_void,
    argument: *mut c_void,
) -> c_int {
    type Create = unsafe extern "C" fn(*mut c_void, *const c_void, *const c_void, *mut c_void) -> c_int;
    if IS_SIMULATED.get() {
        return libc::EAGAIN;
    }
    // SAFETY: the next definition is the C library's, which has this signature.
    unsafe {
        let create: Create = mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"pthread_create".as_ptr()));
        create(thread, attributes, main, argument)
    }
}

/// A lock file names its holder's process, and that gets into messages.
#[unsafe(no_mangle)]
extern "C" fn getpid() -> libc::pid_t {
    match machine::current() {
        Some(process) => process.number as libc::pid_t,
        // SAFETY: the call has no arguments.
        None => unsafe { syscall(libc::SYS_getpid) as libc::pid_t },
    }
}

/// The C function is variadic, which on Linux passes `mode` in the same way.
#[unsafe(no_mangle)]
unsafe extern "C" fn open64(path: *const c_char, flags: c_int, mode: mode_t) -> c_int {
    let writes = flags & libc::O_ACCMODE != libc::O_RDONLY;
    let access = match flags & (libc::O_TRUNC | libc::O_EXCL | libc::O_APPEND) {
        0 if writes => Access::Change,
        0 => Access::Read,
        _ => Access::Grow,
    };
    // SAFETY: see `clock_gettime`.
    let descriptor = on_disk(access, || unsafe { syscall(libc::SYS_openat, AT_FDCWD, path, flags, mode) });
    if let Some(process) = machine::current().filter(|_| writes && descriptor >= 0) {
        files::note_opened_for_writing(descriptor, process.machine);
    }
    descriptor
}

#[unsafe(no_mangle)]
unsafe extern "C" fn close(descriptor: c_int) -> c_int {
    if machine::current().is_some() {
        files::note_closed(descriptor);
    }
    // SAFETY: see `clock_gettime`.
    unsafe { syscall(libc::SYS_close, descriptor) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn fsync(descriptor: c_int) -> c_int {
    if machine::current().is_none() {
        // SAFETY: see `clock_gettime`.
        return unsafe { syscall(libc::SYS_fsync, descriptor) } as c_int;
    }
    on_disk(Access::Change, || {
        // SAFETY: the caller keeps the descriptor open meanwhile.
        files::note_synced(unsafe { BorrowedFd::borrow_raw(descriptor) });
        0
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn flock(descriptor: c_int, operation: c_int) -> c_int {
    // SAFETY: see `clock_gettime`.
    let outcome = on_disk(Access::Read, || unsafe { syscall(libc::SYS_flock, descriptor, operation) });
    if let Some(process) = machine::current().filter(|_| outcome == 0) {
        files::note_locked(descriptor, process.machine);
    }
    outcome
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rename(from: *const c_char, to: *const c_char) -> c_int {
    // SAFETY: see `clock_gettime`.
    on_disk(Access::Change, || unsafe { libc::renameat(AT_FDCWD, from, AT_FDCWD, to) }.into())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn mkdir(path: *const c_char, mode: mode_t) -> c_int {
    // SAFETY: see `clock_gettime`.
    on_disk(Access::Grow, || unsafe { libc::mkdirat(AT_FDCWD, path, mode) }.into())
}

#[unsafe(no_mangle)]
unsafe extern "C" fn unlinkat(dir: c_int, path: *const c_char, flags: c_int) -> c_int {
    // SAFETY: see `clock_gettime`.
    on_disk(Access::Change, || unsafe { syscall(libc::SYS_unlinkat, dir, path, flags) })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn unlink(path: *const c_char) -> c_int {
    // SAFETY: see `clock_gettime`.
    unsafe { unlinkat(AT_FDCWD, path, 0) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn rmdir(path: *const c_char) -> c_int {
    // SAFETY: see `clock_gettime`.
    unsafe { unlinkat(AT_FDCWD, path, libc::AT_REMOVEDIR) }
}
