//! What names one run, and running it in a process of its own, so that no run leaves anything to the next.

use std::fmt;
use std::io::Read;
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::ValueEnum;

use crate::interrupt;
use crate::outcome::{Outcome, Violation};
use crate::plan::{Plan, Script};

/// A run that takes this much real time is in a loop that lets no simulated time pass, or is deadlocked.
const REAL_TIME_MAX: Duration = Duration::from_secs(300);
/// The nodes' files are kept in memory. The length of their paths gets into messages, so it is always this directory.
const MEMORY_DIR: &str = "/dev/shm";

/// A bug that can be planted in the nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Bug {
    AckBeforeFsync,
    ReadFromDeposedPrimary,
    NoDeduplication,
    SkipIndexUpdate,
    DropLateHeartbeatReplies,
    IgnoreCheckpointDamage,
    ExpireQueuedPin,
    TickWhileStalled,
    SwapBeforeCopy,
    DateReplyByNotice,
    RelyOnWholeVoteLease,
    ServeEventsOnceDeposed,
}

/// How the command line spells a value.
pub fn spelling(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("no value is hidden").get_name().to_owned()
}

/// What a run has besides its seed.
#[derive(Clone, Debug, Default, clap::Args)]
pub struct Variant {
    /// Follow a written plan, in place of the one that the seed picks
    #[arg(long)]
    pub script: Option<Script>,
    /// Plant a bug in the nodes
    #[arg(long)]
    pub bug: Option<Bug>,
    /// Leave out all steps of one seed's plan but these; 0 alone leaves none
    #[arg(long, value_delimiter = ',', value_name = "N,...", requires = "seed", conflicts_with = "seeds")]
    pub steps: Option<Vec<usize>>,
    /// Like --timeline, with the clients' calls, the nodes' debug lines and openraft's log
    #[arg(long)]
    pub verbose: bool,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub seed: u64,
    pub variant: Variant,
}

/// The flags that repeat it.
impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Variant { script, bug, steps, verbose } = &self.variant;
        write!(f, "--seed {}", self.seed)?;
        script.iter().try_for_each(|script| write!(f, " --script {}", spelling(script)))?;
        bug.iter().try_for_each(|bug| write!(f, " --bug {}", spelling(bug)))?;
        if let Some(steps) = steps {
            let numbers = Vec::from_iter(steps.iter().map(usize::to_string)).join(",");
            write!(f, " --steps {}", if steps.is_empty() { "0" } else { &numbers })?;
        }
        f.write_str(if *verbose { " --verbose" } else { "" })
    }
}

impl Case {
    pub fn plan(&self) -> Plan {
        let mut plan = Plan::new(self.seed, self.variant.script);
        self.variant.steps.iter().for_each(|steps| plan.keep_steps(steps));
        plan
    }

    pub fn check_steps(&self) -> Result<()> {
        let count = Plan::new(self.seed, self.variant.script).steps().count();
        match self.variant.steps.iter().flatten().find(|number| **number > count) {
            Some(number) => {
                bail!("this plan has steps 1 to {count}, and no step {number}: see them with --timeline")
            }
            None => Ok(()),
        }
    }

    /// Fails only if the run cannot be started, or is interrupted. What goes wrong in it is a violation.
    pub fn run(&self) -> Result<Outcome> {
        let dir = tempfile::Builder::new().prefix("tiergrid-").tempdir_in(MEMORY_DIR);
        let dir = dir
            .with_context(|| format!("the simulator keeps its files in {MEMORY_DIR}: mount a tmpfs there"))?;
        let mut child = Command::new("/proc/self/exe")
            .args(self.to_string().split(' '))
            .arg("--in")
            .arg(dir.path())
            .env_clear()
            .envs(self.variant.bug.iter().map(|bug| ("PLANTED_BUG", spelling(bug))))
            .stdout(Stdio::piped())
            .spawn()
            .context("the simulator cannot start itself")?;
        let mut output = child.stdout.take().expect("it is piped");
        let (sender, printed) = mpsc::channel();
        thread::spawn(move || {
            let mut json = Vec::new();
            sender.send(output.read_to_end(&mut json).map(|_| json))
        });
        let printed = printed.recv_timeout(REAL_TIME_MAX);
        if printed.is_err() {
            child.kill()?;
        }
        let status = child.wait()?;
        interrupt::check()?;
        let detail = match printed {
            Ok(json) => match serde_json::from_slice(&json?) {
                Ok(outcome) => return Ok(outcome),
                Err(_) => format!("its process ended with {status}"),
            },
            Err(_) => format!("it was stopped after {REAL_TIME_MAX:?} of real time"),
        };
        let violation = Violation { promise: "the simulation neither hangs nor aborts".into(), detail };
        Ok(Outcome { violation: Some(violation), ..Outcome::default() })
    }
}
