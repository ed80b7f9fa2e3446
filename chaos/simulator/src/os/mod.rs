//! The simulated machines: their clocks, processes, threads, network and disks.
//!
//! Everything runs on one thread. Each process has a real Tokio runtime, which [`process`] runs until it is idle; then
//! time jumps to whatever is due next. The state is in thread-local variables, since that is all that the C library's
//! functions can reach, and so a program has one simulation.
//!
//! Each module uses only those above it:
//!
//! | module | job |
//! | --- | --- |
//! | [`machine`], [`random`] | which process is running; the one source of chance |
//! | [`clock`], [`agenda`], [`trace`] | true time and each machine's clocks; what is to happen later; the hash of it all |
//! | [`conditions`] | what is wrong with machines and links at the moment |
//! | [`process`] | starting, running and killing processes |
//! | [`files`], [`network`], `pool` | disk faults and locks on real files; connections; blocking jobs |
//! | `database`, [`log`], `store` | what stands in for RocksDB |
//! | [`platform`] | all of that behind the node's own interfaces |
//! | `libc` | the C library's functions that the standard library and Tokio call, replaced |

pub mod agenda;
pub mod clock;
pub mod conditions;
mod database;
pub mod files;
mod libc;
pub mod log;
pub mod machine;
pub mod network;
pub mod platform;
mod pool;
pub mod process;
pub mod random;
mod store;
pub mod trace;

pub use self::database::is_database_file;
pub use self::libc::exit;

/// From now on, this thread has simulated clocks, chance and files.
pub fn begin(seed: u64) {
    random::seed(seed);
    clock::spread_uptimes();
    libc::intercept(true);
    process::enter(None, || ());
}

/// Gives the thread the real clocks back, and lets it start others. No process may run after this.
pub fn end() {
    libc::intercept(false);
}
