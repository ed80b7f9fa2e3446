//! System calls that the standard library lacks.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;

/// The size of a file system, and what an ordinary user may still write to it.
#[derive(Clone, Copy, Debug)]
pub struct DiskSpace {
    pub total: u64,
    pub free: u64,
}

pub(crate) fn disk_space(file: &File) -> io::Result<DiskSpace> {
    let found = rustix::fs::fstatvfs(file)?;
    Ok(DiskSpace {
        total: found.f_blocks.saturating_mul(found.f_frsize),
        free: found.f_bavail.saturating_mul(found.f_frsize),
    })
}

/// Gives a file blocks of its own, so that writing to it cannot run out of space.
///
/// rustix has only the bare `fallocate`, which fails on file systems such as NFSv3. libc then writes to each block.
pub(crate) fn allocate(file: &File, bytes: u64) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the call touches no memory.
    match unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, bytes as libc::off_t) } {
        0 => Ok(()),
        code => Err(io::Error::from_raw_os_error(code)),
    }
}

/// Makes a mapping that is not touched yet take its memory from one NUMA node.
///
/// Neither rustix nor libc wraps `mbind`.
pub(crate) fn bind_to_node(mapping: &memmap2::MmapRaw, node: u16) -> io::Result<()> {
    const MPOL_BIND: libc::c_long = 2;
    let mut mask = vec![0_u64; usize::from(node) / 64 + 2];
    mask[usize::from(node) / 64] = 1 << (node % 64);
    // SAFETY: the range is that of a live mapping, and the mask has the stated number of bits.
    match unsafe {
        libc::syscall(
            libc::SYS_mbind,
            mapping.as_ptr(),
            mapping.len(),
            MPOL_BIND,
            mask.as_ptr(),
            mask.len() * 64,
            0,
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
