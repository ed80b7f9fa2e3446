//! Strikes a plan's faults, many at once, and after each round of them waits for the recovery.

mod aim;
mod machines;
mod network;
mod tasks;

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::join_all;
use rand::SeedableRng;
use rand::rngs::StdRng;
use tiergrid_chaos::cluster::Cluster;
use tiergrid_chaos::traffic::Traffic;
use tokio::time::sleep;

pub use self::aim::note_branch;
use crate::fleet::Fleet;
use crate::os::conditions::{self, Condition};
use crate::os::machine::Machine;
use crate::os::process;
use crate::plan::{Fault, Step};
use crate::recovery::{await_recovery, await_whole};
use crate::{invariants, outcome, timeline};

/// Traffic runs undisturbed for this long before each round, and after the last.
const INTERVAL: Duration = Duration::from_secs(1);

pub struct Nemesis<'a> {
    fleet: &'static Fleet,
    cluster: &'a Cluster<'a>,
    traffic: &'a Traffic<'a>,
    /// The nodes whose files are damaged, perhaps unnoticed.
    damaged: RefCell<Vec<Machine>>,
}

/// A step that is under way.
struct Strike<'a> {
    nemesis: &'a Nemesis<'a>,
    fleet: &'static Fleet,
    step: &'a Step,
    target: Machine,
    random: StdRng,
}

impl<'a> Nemesis<'a> {
    pub fn new(fleet: &'static Fleet, cluster: &'a Cluster<'a>, traffic: &'a Traffic<'a>) -> Self {
        Self { fleet, cluster, traffic, damaged: RefCell::default() }
    }

    pub async fn run(&'a self) {
        for round in self.fleet.plan.rounds.iter().filter(|round| !round.is_empty()) {
            sleep(INTERVAL).await;
            invariants::set_calm(false);
            join_all(round.iter().map(|step| self.run_step(step))).await;
            timeline::note("the faults have stopped");
            invariants::set_calm(true);
            await_recovery(self.fleet, self.traffic).await;
            // Damage that nothing has read must be found and mended before another node may have some.
            for machine in self.damaged.take() {
                invariants::set_calm(false);
                timeline::note(format_args!("{machine} is restarted, to read its files"));
                process::kill(machine);
                await_whole(self.fleet).await;
            }
            tasks::end_drains(self).await;
        }
        sleep(INTERVAL).await;
    }

    async fn run_step(&'a self, step: &'a Step) {
        sleep(step.at).await;
        let reached_on = match step.trigger {
            Some(trigger) => aim::await_branch(trigger).await,
            None => None,
        };
        let target = aim::choose_target(self.fleet, step, reached_on);
        let mut strike = Strike {
            nemesis: self,
            fleet: self.fleet,
            step,
            target,
            random: StdRng::seed_from_u64(step.entropy),
        };
        if let Some((trigger, machine)) = step.trigger.zip(reached_on) {
            timeline::note(format_args!("{machine} has reached {trigger:?}"));
        }
        strike.run().await;
    }
}

impl Strike<'_> {
    async fn run(&mut self) {
        use Fault::*;
        match self.step.fault {
            Crash | PowerLoss | PowerLossInWrite | PowerLossAll | Restart | Wipe => self.take_down().await,
            Pause => self.hold([Condition::Paused(self.target)]).await,
            Isolate | Split | Bridge | OneWay | Firewall | Reject | CutLinks | SlowLinks | LateReplies
            | FrozenConnections | BrokenConnections => self.break_network().await,
            LogStall | StoreStall | DiskStall | DiskErrors | FullDisk => self.break_disk().await,
            DamageLog | DamageData => self.damage().await,
            ClockJump | ClockDrift => self.disturb_clocks().await,
            RevokeLocks => self.revoke_locks().await,
            Forget => self.forget().await,
            Join | Drain | Relocate | ChangeBackups | RebuildIndex | SecondSpace => self.run_task().await,
        }
    }

    /// Counts the step as struck, and says so in the timeline.
    fn begin(&self, detail: impl std::fmt::Display) {
        let Step { number, fault, duration, .. } = self.step;
        timeline::note(format_args!(
            "step {number}: {fault:?} on {} for {duration:.2?} {detail}",
            self.target
        ));
        outcome::update(|outcome| *outcome.faults.entry(*fault).or_default() += 1);
    }

    /// Lets the step's time pass.
    async fn last(&self) {
        sleep(self.step.duration).await;
        timeline::note(format_args!("step {} ends", self.step.number));
    }

    /// Makes the conditions hold for the step's time. With none, as on a lone node, the step does not count.
    async fn hold(&self, conditions: impl IntoIterator<Item = Condition>) {
        let conditions = Vec::from_iter(conditions);
        if !conditions.is_empty() {
            self.begin(network::describe(&conditions));
            let _imposed = conditions::impose(conditions);
            self.last().await;
        }
    }

    fn others(&self) -> Vec<Machine> {
        self.fleet.members().into_iter().filter(|machine| *machine != self.target).collect()
    }
}
