//! Runs a whole cluster on one thread, in virtual time, from one seed. `docs/simulation.md` says how to use it.
//!
//! The nodes are the production code. The workloads, the history and its checks are those of `tiergrid-chaos`. Each
//! module uses only those above it:
//!
//! | module | job |
//! | --- | --- |
//! | [`os`] | the machines: clocks, processes, threads, network and disks |
//! | [`plan`] | the cluster, the traffic and the faults that a seed picks |
//! | [`timeline`], [`outcome`] | what happened, for people; what a run found |
//! | [`fleet`] | the nodes on their machines, and the clients' way to them |
//! | [`invariants`], [`recovery`] | what must hold at every moment, and once the faults stop |
//! | [`nemesis`] | strikes the faults |
//! | [`run`] | one run, in a process of its own |
//! | [`interrupt`] | Ctrl-C |
//! | [`case`], [`shrink`], [`suite`] | starting such a process; fewer steps that fail alike; many seeds |

mod case;
mod fleet;
mod interrupt;
mod invariants;
mod nemesis;
mod os;
mod outcome;
mod plan;
mod recovery;
mod run;
mod shrink;
mod suite;
mod timeline;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::RangedU64ValueParser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use self::case::{Case, Variant};
use self::suite::Suite;

/// Nodes tell each other their limit on open files, so it must be the same wherever a seed is run.
const OPEN_FILES: u64 = 4096;
const JOBS_MAX: u64 = 256;

/// Simulates Tiergrid clusters under faults, and checks that they keep their promises.
#[derive(Parser)]
#[command(version)]
struct Flags {
    /// The first seed, below 2^32 [default: random]
    #[arg(long)]
    seed: Option<u32>,
    /// How many seeds to run, counting up [default: 1 with --seed, or else 200]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    seeds: Option<u32>,
    /// How many to run at once [default: one for each core]
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=JOBS_MAX))]
    jobs: Option<usize>,
    /// Go on after a failure, and shrink nothing
    #[arg(long)]
    keep_going: bool,
    /// Print each run's whole timeline, and shrink nothing
    #[arg(long)]
    timeline: bool,
    #[command(flatten)]
    variant: Variant,
    /// Be one run, in this directory
    #[arg(long = "in", hide = true, requires = "seed")]
    dir: Option<PathBuf>,
}

fn main() -> ExitCode {
    match execute(Flags::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            if error.downcast_ref::<io::Error>().is_none_or(|error| error.kind() != io::ErrorKind::BrokenPipe)
            {
                eprintln!("error: {error:#}");
            }
            ExitCode::from(2)
        }
    }
}

fn execute(flags: Flags) -> Result<bool> {
    ensure!(
        tiergrid_api::planted::ENABLED,
        "this build has no debug assertions, and could aim no fault: use `make simulate`"
    );
    let limit = Rlimit { current: Some(OPEN_FILES), ..getrlimit(Resource::Nofile) };
    setrlimit(Resource::Nofile, limit)
        .with_context(|| format!("a run needs {OPEN_FILES} open files: raise `ulimit -Hn`"))?;
    let first = flags.seed.unwrap_or_else(|| rand::random_range(0..1_000_000_000));
    if let Some(dir) = &flags.dir {
        be_run(&Case { seed: first.into(), variant: flags.variant }, dir);
    }
    interrupt::catch();
    let count = flags.seeds.unwrap_or(if flags.seed.is_some() { 1 } else { 200 });
    let seeds = u64::from(first)..u64::from(first) + u64::from(count);
    ensure!(seeds.end <= 1 << 32, "the last seed must be below 2^32: give a lower --seed, or fewer --seeds");
    Case { seed: seeds.start, variant: flags.variant.clone() }.check_steps()?;
    if count > 1 {
        writeln!(io::stdout(), "seeds {first} to {}", seeds.end - 1)?;
    }
    let jobs = flags.jobs.map_or_else(|| std::thread::available_parallelism().map(usize::from), Ok)?;
    let suite = Suite {
        seeds,
        jobs: jobs.min(count as usize),
        keeps_going: flags.keep_going,
        shows_timeline: flags.timeline || flags.variant.verbose,
        variant: flags.variant,
    };
    suite.run()
}

/// Prints the outcome as JSON, for the process that started this one.
fn be_run(case: &Case, dir: &Path) -> ! {
    let outcome = run::execute(case.plan(), dir, case.variant.verbose);
    let json = serde_json::to_vec(&outcome).expect("an outcome suits JSON");
    let mut output = io::stdout();
    // If this fails, nobody is listening any more.
    let _ = output.write_all(&json).and_then(|()| output.flush());
    os::exit()
}
