//! Tests Tiergrid from the outside: nodes in containers, faults under traffic, and checks of what clients saw.
//!
//! A [`scenario`] and a seed give a [`plan`]. A [`run`] starts the [`testbed`], lets [`traffic`] write a [`history`]
//! while [`faults`] strike, and hands that to the [`checks`] and the [`report`].

mod checks;
mod faults;
mod history;
mod http;
mod old_client;
mod plain;
mod plan;
mod report;
mod run;
mod scenario;
mod testbed;
mod traffic;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Args, Parser, ValueEnum};
use tiergrid_api::Span;
use tokio::signal::unix::{SignalKind, signal};

use crate::plan::Plan;
use crate::run::Run;
use crate::scenario::{Bug, SCENARIOS, Scenario, Storage};
use crate::testbed::{Engine, Gluster, Image};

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

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::List => {
            list();
            Ok(())
        }
        Command::Run { scenario, short, duration, old_binary, common } => {
            run(&scenario, short, duration.into(), old_binary.as_deref(), common).await
        }
        Command::Planted { bug, common } => {
            let bugs = if bug.is_empty() { Bug::value_variants() } else { &bug };
            test(
                &bugs.iter().map(|bug| (bug.trap().0, Some(*bug))).collect::<Vec<_>>(),
                Duration::ZERO,
                None,
                common,
            )
            .await
        }
        Command::Relay => testbed::relay::run().await.map_err(Into::into),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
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

/// A scenario that cannot run here is an error if it was named. Otherwise it is left out, which the last lines say.
async fn run(
    named: &[String],
    short: bool,
    duration: Duration,
    old_binary: Option<&Path>,
    common: Common,
) -> Result<()> {
    let is_named = |s: &Scenario| named.iter().any(|name| name == s.name);
    let mut chosen = Vec::new();
    let mut left_out = Vec::new();
    for scenario in SCENARIOS.iter().filter(|s| (named.is_empty() || is_named(s)) && (s.short || !short)) {
        let missing_prerequisite = match scenario.storage {
            Storage::Gluster => Gluster::missing_prerequisite(),
            _ => (scenario.upgrades && old_binary.is_none())
                .then_some("it needs the old build, so give --old-binary, or use `make chaos`"),
        };
        match missing_prerequisite
            .map(|missing_prerequisite| format!("`{}` cannot run: {missing_prerequisite}", scenario.name))
        {
            None => chosen.push((scenario, None)),
            Some(refusal) if is_named(scenario) => bail!(refusal),
            Some(refusal) => left_out.push(refusal),
        }
    }
    let outcome = test(&chosen, duration, old_binary, common).await;
    left_out.iter().for_each(|refusal| eprintln!("warning: {refusal}"));
    outcome
}

async fn test(
    chosen: &[(&'static Scenario, Option<Bug>)],
    duration: Duration,
    old_binary: Option<&Path>,
    common: Common,
) -> Result<()> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let engine = Engine::connect().await?;
    let binary = common.binary.unwrap_or(std::env::current_exe()?.with_file_name("tiergrid"));
    fs::create_dir_all(&common.output)
        .with_context(|| format!("cannot create {}", common.output.display()))?;
    let output = common.output.canonicalize()?;
    let first = u64::from(common.seed.unwrap_or_else(|| rand::random_range(0..1_000_000)));
    let plans = (first..first + common.seeds)
        .flat_map(|seed| chosen.iter().map(move |choice| (seed, choice)))
        .map(|(seed, (scenario, bug))| Plan::new(scenario, seed, duration, *bug, &output));

    let mut runs = Vec::new();
    let outcome = tokio::select! {
        outcome = execute_all(&engine, &binary, old_binary, plans, &mut runs) => outcome,
        _ = interrupt.recv() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("terminated")),
    };
    let cleaned_up = engine.clean_up().await.context("cannot remove the containers");
    if !runs.is_empty() {
        let page = output.join("report.html");
        fs::write(&page, report::page(&runs))?;
        println!("\nReport: {}\n{}", page.display(), report::summary(&runs).join("\n"));
    }
    outcome.and(cleaned_up)?;
    ensure!(runs.iter().all(Run::is_success), "not every run passed");
    Ok(())
}

async fn execute_all(
    engine: &Engine,
    binary: &Path,
    old_binary: Option<&Path>,
    plans: impl Iterator<Item = Plan>,
    runs: &mut Vec<Run>,
) -> Result<()> {
    engine.clean_up().await?;
    let image = Image::build(engine, binary, old_binary).await?;
    engine.create_network().await?;
    for plan in plans {
        report::print_plan(&plan);
        let run = Run::execute(engine, &image, old_binary, plan).await?;
        run.save_if_failed()?;
        report::print_verdicts(&run);
        runs.push(run);
    }
    Ok(())
}
