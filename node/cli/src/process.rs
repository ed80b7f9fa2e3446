//! System calls for whoever supervises node processes: `tiergrid dev` and the tests.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

/// A signal that a supervisor sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(i32)]
pub enum Signal {
    /// As Ctrl-C.
    Interrupt = libc::SIGINT,
    /// Asks for an orderly stop.
    Terminate = libc::SIGTERM,
    /// Asks a node to read its credentials again.
    Hangup = libc::SIGHUP,
    /// Freezes the process.
    Stop = libc::SIGSTOP,
    /// Thaws it.
    Continue = libc::SIGCONT,
}

/// Signals a child, unless it has ended: its process id may then be another's.
pub fn signal(child: &mut Child, signal: Signal) -> io::Result<()> {
    if child.try_wait()?.is_some() {
        return Ok(());
    }
    // SAFETY: `kill` touches no memory. The child has not been reaped, so the id is still its own.
    if unsafe { libc::kill(child.id().cast_signed(), signal as i32) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}

/// Starts a child that the kernel kills when the calling *thread* ends, however it ends.
///
/// The child has a process group of its own, so a terminal's Ctrl-C reaches only the supervisor.
pub fn spawn_tied(command: &mut Command) -> io::Result<Child> {
    let parent = std::process::id();
    let tie = move || {
        // SAFETY: this request takes a signal number and touches no memory.
        if unsafe { libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL) } != 0 {
            return Err(io::Error::last_os_error());
        }
        // A parent that died before the request was made sends no signal.
        if std::os::unix::process::parent_id() == parent {
            Ok(())
        } else {
            Err(io::ErrorKind::Interrupted.into())
        }
    };
    // SAFETY: `tie` only makes system calls and allocates nothing, as is required between fork and exec.
    unsafe { command.pre_exec(tie) }.process_group(0).spawn()
}
