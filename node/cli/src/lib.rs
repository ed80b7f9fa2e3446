//! The command line. Each command, or group of commands, is a module with its flags and a `run`.
//!
//! The commands share `client_flags` (connecting), `arguments`, `confirmation`, `terminal` and `table` (output),
//! and `exit` (exit codes). Doc comments on flags and commands are the text of `--help`.

mod archive;
mod arguments;
mod bench;
mod client_flags;
mod confirmation;
mod credentials;
mod cut_log;
mod dev;
mod entry;
mod events;
mod exit;
mod export;
mod fork;
mod import;
mod inspect;
mod logs;
mod metrics;
mod node;
mod placement;
pub mod process;
mod query;
mod ready;
mod recover;
mod space;
mod status;
mod summary;
mod table;
mod terminal;
mod types;

use std::io::Write;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

const EXIT_CODES: &str =
    "Exit codes: 0 done, 1 failed, 2 wrong usage, 3 not found, 4 conflict, 5 cluster unavailable,
6 outcome unknown, 7 bad input, 8 replicas differ or are damaged, 9 not allowed.";

/// A replicated, tiered data grid for JSON documents.
#[derive(Parser)]
#[command(name = "tiergrid", version, after_help = EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a cluster on this machine, with sample data
    Dev(dev::Args),
    /// Run one node
    Node(Box<tiergrid_server::config::Flags>),
    /// Check a node's settings
    #[command(subcommand)]
    Config(Box<node::Config>),
    /// Make certificates, a cluster secret and a first token
    Credentials(credentials::Args),
    /// Succeed if a node is ready, or wait until it is; it needs no token
    Ready(ready::Args),
    /// Show the nodes, the health of each space, and what is wrong
    Status(status::Status),
    /// Show what has happened to the cluster, the newest last
    Events(events::Args),
    /// Create, list, describe, alter or drop spaces
    Space(space::Args),
    /// List, describe or declare a space's types
    Type(types::Type),
    /// List, create or drop a type's indexes
    Index(types::Index),
    /// Print one entry
    Get(entry::Get),
    /// Store one entry
    Put(entry::Put),
    /// Remove one entry, and print it
    Delete(entry::Delete),
    /// Show, count or sum up the entries that meet a condition
    Query(query::Query),
    /// Remove entries that meet a condition, and print them
    Take(query::Take),
    /// Remove all entries that meet a condition
    Clear(query::Clear),
    /// Print changes as they happen
    Watch(query::Watch),
    /// Load a CSV, JSON or JSON Lines file, creating the space if it is missing
    Import(Box<import::Args>),
    /// Write a type's documents to standard output
    Export(export::Args),
    /// Move a partition's replica to another node
    Relocate(placement::Relocate),
    /// Move every replica off a node
    Drain(placement::Drain),
    /// Remove a node from the cluster for good
    Forget(placement::Forget),
    /// Check that a space's replicas hold the same contents
    Verify(placement::Verify),
    /// Save a space into a directory, while it serves
    Backup(archive::Backup),
    /// Make a space from a backup
    Restore(archive::Restore),
    /// Describe and check the files of a stopped replica or node, or of a backup
    Inspect(inspect::Inspect),
    /// Make a damaged redo log open again, by dropping its end
    CutLog(cut_log::CutLog),
    /// Make a copy of a data directory part of a separate cluster
    Fork(fork::Args),
    /// Go on without nodes that are lost for good, even a majority
    Recover(recover::Recover),
    /// Print a node's metrics
    Metrics(metrics::Metrics),
    /// Measure a cluster's throughput and latency
    Bench(bench::Args),
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

fn runtime() -> std::io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()
}

fn block_on(command: impl Future<Output = Result<()>>) -> Result<()> {
    runtime()?.block_on(command)
}

impl Command {
    /// No runtime is running yet: a command that needs one builds its own.
    fn run(self) -> Result<()> {
        match self {
            Self::Dev(args) => dev::run(args),
            Self::Node(flags) => node::run(*flags),
            Self::Config(command) => command.run(),
            Self::Credentials(args) => args.run(),
            Self::Ready(args) => block_on(args.run()),
            Self::Events(args) => block_on(args.run()),
            Self::Status(args) => block_on(args.run()),
            Self::Space(args) => block_on(args.run()),
            Self::Type(args) => block_on(args.run()),
            Self::Index(args) => block_on(args.run()),
            Self::Get(args) => block_on(args.run()),
            Self::Put(args) => block_on(args.run()),
            Self::Delete(args) => block_on(args.run()),
            Self::Query(args) => block_on(args.run()),
            Self::Take(args) => block_on(args.run()),
            Self::Clear(args) => block_on(args.run()),
            Self::Watch(args) => block_on(args.run()),
            Self::Import(args) => block_on(args.run()),
            Self::Export(args) => block_on(args.run()),
            Self::Relocate(args) => block_on(args.run()),
            Self::Drain(args) => block_on(args.run()),
            Self::Forget(args) => block_on(args.run()),
            Self::Verify(args) => block_on(args.run()),
            Self::Backup(args) => block_on(args.run()),
            Self::Restore(args) => block_on(args.run()),
            Self::Inspect(args) => args.run(),
            Self::CutLog(args) => args.run(),
            Self::Fork(args) => args.run(),
            Self::Recover(args) => block_on(args.run()),
            Self::Metrics(args) => block_on(args.run()),
            Self::Bench(args) => block_on(args.run()),
            Self::Completions { shell } => {
                // The generator panics if it cannot write, as on a closed pipe.
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "tiergrid", &mut script);
                Ok(std::io::stdout().write_all(&script)?)
            }
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    exit::report(Cli::parse().command.run())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Cli::command().debug_assert();
    }
}
