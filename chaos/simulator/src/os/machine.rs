//! Names for the machines and their processes, and which process the thread is running.

use std::cell::Cell;
use std::fmt;

/// How many machines there are, in use or not.
pub const MACHINES: usize = 7;

/// One machine, which has one node's files and runs its process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Machine(pub usize);

/// One run of a node's program.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process {
    pub machine: Machine,
    /// Counts the machine's processes.
    pub number: u32,
}

impl Machine {
    /// The machine of a node's name, address or URL.
    pub fn named(name: &str) -> Option<Self> {
        let host = name.trim_start_matches("http://").split(':').next()?;
        let number: usize = host.strip_prefix('n')?.parse().ok()?;
        (1..=MACHINES).contains(&number).then(|| Self(number - 1))
    }

    pub fn url(self) -> String {
        format!("http://{self}:7400")
    }

    pub fn peer_address(self) -> String {
        format!("{self}:7500")
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "n{}", self.0 + 1)
    }
}

thread_local!(pub(super) static CURRENT: Cell<Option<Process>> = const { Cell::new(None) });

/// The process whose code is running. `None` for the harness: the clients, the faults and the checks.
pub fn current() -> Option<Process> {
    CURRENT.get()
}

/// Runs the harness's code from within a process, out of reach of that process's faults.
pub fn as_harness<T>(work: impl FnOnce() -> T) -> T {
    let process = CURRENT.take();
    let outcome = work();
    CURRENT.set(process);
    outcome
}
