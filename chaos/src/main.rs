//! The command line of the chaos tests.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, ValueEnum};
use tiergrid_api::Span;
use tiergrid_chaos::scenario::{Bug, SCENARIOS, Scenario};
use tiergrid_chaos::suite::Suite;
use tiergrid_chaos::testbed::relay;

/// Breaks Tiergrid clusters in Docker containers, and checks that they keep their promises.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// List the scenarios
    List,
    /// Run scenarios; all of them unless some are chosen
    Run {
        /// The scenarios to run, with commas between them
        #[arg(long, value_delimiter = ',', value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|s| s.name)))]
        scenario: Vec<String>,
        /// Run the short set, which every change must pass
        #[arg(long, conflicts_with = "scenario")]
        short: bool,
        /// Go on with faults for about this long in each run; each fault of its scenario strikes at least once
        #[arg(long, default_value = "0s")]
        duration: Span,
        /// The release that the upgrade scenarios start from; `make chaos` builds one
        #[arg(long, value_name = "FILE", value_parser = existing_file)]
        old_binary: Option<PathBuf>,
        #[command(flatten)]
        common: Common,
    },
    /// Show that the checks catch bugs planted in the node; it must be built with the feature `planted-bugs`
    Planted {
        /// The bugs to plant, one a run [default: all]
        #[arg(long, value_delimiter = ',')]
        bug: Vec<Bug>,
        #[command(flatten)]
        common: Common,
    },
    /// Runs inside a container
    #[command(hide = true)]
    Relay,
}

#[derive(Args)]
struct Common {
    /// Fixes the workload and the schedule of faults [default: random]
    #[arg(long)]
    seed: Option<u32>,
    /// Repeat everything with so many seeds, counting up
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    seeds: u64,
    /// The node to test [default: `tiergrid` beside this program]
    #[arg(long, value_name = "FILE")]
    binary: Option<PathBuf>,
    /// Where the report goes, and the history and logs of a failure
    #[arg(long, value_name = "DIR", default_value = "target/chaos")]
    output: PathBuf,
}

impl Common {
    fn into_suite(self, duration: Duration, old_binary: Option<PathBuf>) -> Result<Suite> {
        // Both the release build and the test build put the node beside this program.
        let binary = self.binary.unwrap_or(std::env::current_exe()?.with_file_name("tiergrid"));
        let first = u64::from(self.seed.unwrap_or_else(|| rand::random_range(0..1_000_000)));
        Ok(Suite { binary, old_binary, seeds: first..first + self.seeds, duration, output: self.output })
    }
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    match execute(Command::parse()).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

async fn execute(command: Command) -> Result<()> {
    match command {
        Command::List => {
            list();
            Ok(())
        }
        Command::Run { scenario, short, duration, old_binary, common } => {
            common.into_suite(duration.into(), old_binary)?.run_scenarios(&scenario, short).await
        }
        Command::Planted { bug, common } => {
            let bugs = if bug.is_empty() { Bug::value_variants() } else { &bug };
            common.into_suite(Duration::ZERO, None)?.run_planted(bugs).await
        }
        Command::Relay => Ok(relay::run().await?),
    }
}

fn list() {
    let describe = |Scenario { name, about, short, faults, .. }: &Scenario| {
        format!("{name:<16} {about}{}\n{:<16} {faults:?}\n", if *short { " (short set)" } else { "" }, "")
    };
    print!("{}", SCENARIOS.iter().map(describe).collect::<String>());
}

fn existing_file(path: &str) -> Result<PathBuf> {
    ensure!(Path::new(path).is_file(), "there is no such file");
    Ok(fs::canonicalize(path)?)
}
