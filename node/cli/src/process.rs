//! System calls for whoever supervises node processes: `tiergrid dev` and the tests.
#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal as RawSignal, kill_process, set_parent_process_death_signal};

/// A signal that a supervisor sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    /// As Ctrl-C.
    Interrupt,
    /// Asks for an orderly stop.
    Terminate,
    /// Asks a node to read its credentials again.
    Hangup,
    /// Pauses the process.
    Stop,
    /// Resumes it.
    Continue,
}

/// Signals a child, unless it has ended: its process id may then be another's.
pub fn signal(child: &mut Child, signal: Signal) -> io::Result<()> {
    if child.try_wait()?.is_some() {
        return Ok(());
    }
    let signal = match signal {
        Signal::Interrupt => RawSignal::INT,
        Signal::Terminate => RawSignal::TERM,
        Signal::Hangup => RawSignal::HUP,
        Signal::Stop => RawSignal::STOP,
        Signal::Continue => RawSignal::CONT,
    };
    Ok(kill_process(Pid::from_child(child), signal)?)
}

/// Starts a child that the kernel kills when the calling *thread* ends, however it ends.
///
/// The child has a process group of its own, so a terminal's Ctrl-C reaches only the supervisor.
pub fn spawn_tied(command: &mut Command) -> io::Result<Child> {
    let parent = std::process::id();
    let tie = move || {
        set_parent_process_death_signal(Some(RawSignal::KILL))?;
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
