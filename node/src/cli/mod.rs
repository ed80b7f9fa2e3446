//! The command line. Each command is a module with its flags and a `run`.

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

/// A replicated, tiered data grid for JSON documents.
#[derive(Parser)]
#[command(name = "tiergrid", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    /// No runtime is running yet: a command that needs one builds its own.
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut Cli::command(), "tiergrid", &mut std::io::stdout());
                Ok(())
            }
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
