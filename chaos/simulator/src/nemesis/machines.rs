//! Faults of one machine: its process, its disk and its clocks.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tiergrid_chaos::wait::wait_for;
use tiergrid_cluster::layout;
use tiergrid_cluster::replication::ReplicaKind;
use tokio::time::sleep;

use super::{Strike, aim, network};
use crate::os::conditions::{self, Condition, DiskPart};
use crate::os::machine::Machine;
use crate::os::{self, clock, files, process};
use crate::plan::Fault;
use crate::timeline;

/// The slowest clock then runs at 81% of the fastest.
const RATES: std::ops::Range<f64> = 0.9..1.11;
/// Longer than a node takes to stop, even with a disk that hangs.
const STOPPING_MAX: Duration = Duration::from_secs(40);

/// Waits until the process that a machine has now has ended. Returns whether it has.
async fn await_end(machine: Machine, limit: Duration) -> bool {
    let Some(running) = process::running_on(machine) else { return true };
    wait_for("the process to end", limit, async || Ok((!process::is_alive(running)).then_some(())))
        .await
        .is_ok()
}

impl Strike<'_> {
    pub(super) async fn take_down(&mut self) {
        let fault = self.step.fault;
        let machines = if fault == Fault::PowerLossAll { self.fleet.members() } else { vec![self.target] };
        let _down = conditions::impose(machines.iter().copied().map(Condition::KeptDown));
        self.begin("");
        if fault == Fault::Restart {
            self.fleet.host(self.target).terminate();
            if !await_end(self.target, STOPPING_MAX).await {
                timeline::note(format_args!("{} has not stopped, and is killed", self.target));
            }
        } else if fault == Fault::PowerLossInWrite {
            files::kill_after_changes(self.target, Some(self.random.random_range(0..12)));
            await_end(self.target, Duration::from_secs(2)).await;
            files::kill_after_changes(self.target, None);
        }
        let loses_power = matches!(fault, Fault::PowerLoss | Fault::PowerLossInWrite | Fault::PowerLossAll);
        let _unplugged =
            conditions::impose(machines.iter().filter(|_| loses_power).copied().map(Condition::Unplugged));
        for machine in machines {
            process::kill(machine);
            if loses_power {
                timeline::note(format_args!("{machine} loses {} bytes", files::lose_unsynced(machine)));
            }
        }
        if fault == Fault::Wipe {
            self.fleet.host(self.target).wipe();
        }
        self.last().await;
    }

    pub(super) async fn break_disk(&mut self) {
        let machine = self.target;
        let conditions = match self.step.fault {
            Fault::LogStall => vec![Condition::Stalled(machine, DiskPart::Log)],
            Fault::StoreStall => vec![Condition::Stalled(machine, DiskPart::Stores)],
            Fault::DiskStall => vec![Condition::Stalled(machine, DiskPart::All)],
            Fault::DiskErrors => {
                vec![Condition::DiskErrors { machine, chance: self.random.random::<f64>().powi(3) }]
            }
            _ if self.random.random_bool(0.3) => vec![Condition::DiskNearlyFull(machine)],
            _ => vec![Condition::DiskNearlyFull(machine), Condition::DiskFull(machine)],
        };
        self.hold(conditions).await;
    }

    /// The node reads its log as it starts. It meets damage to a store only when it makes a checkpoint or starts.
    pub(super) async fn damage(&mut self) {
        let is_log = self.step.fault == Fault::DamageLog;
        let dir = if is_log {
            Some(self.fleet.host(self.target).dir.join(layout::LOG))
        } else {
            self.replica_dir()
        };
        let Some(file) = dir.and_then(|dir| self.flip_byte(&dir)) else { return };
        self.begin(file);
        self.nemesis.damaged.borrow_mut().push(self.target);
        if is_log {
            sleep(self.step.duration).await;
            process::kill(self.target);
        }
    }

    fn replica_dir(&self) -> Option<std::path::PathBuf> {
        let metadata = self.fleet.metadata();
        aim::partitions(self.fleet, self.step).into_iter().find_map(|(_, partition)| {
            let is_here = |it: &&_| aim::machine_of(self.fleet, it) == Some(self.target);
            let own = partition.replicas.iter().filter(is_here).find(|it| it.kind == ReplicaKind::Data)?;
            let (space, id, replica) = metadata.replicas().find(|(.., replica)| replica.id == own.id)?;
            Some(metadata.path_of(space, id, replica))
        })
    }

    /// Flips a byte of a database beneath `dir`, and says which.
    fn flip_byte(&mut self, dir: &Path) -> Option<String> {
        let found = walkdir::WalkDir::new(dir).sort_by_file_name().into_iter().flatten();
        let sized = found.filter_map(|file| Some((file.metadata().ok()?.len(), file.into_path())));
        let files = Vec::from_iter(sized.filter(|(bytes, path)| *bytes > 0 && os::is_database_file(path)));
        let (bytes, path) = files.choose(&mut self.random)?;
        let offset = self.random.random_range(0..*bytes);
        let file = File::options().read(true).write(true).open(path).ok()?;
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset).and_then(|()| file.write_all_at(&[!byte[0]], offset)).ok()?;
        Some(format!("at byte {offset} of {}", path.display()))
    }

    pub(super) async fn disturb_clocks(&mut self) {
        if self.step.fault == Fault::ClockJump {
            let seconds =
                *[-86_400, -3600, -5, 5, 3600, 86_400].choose(&mut self.random).expect("there is a choice");
            self.begin(format_args!("by {seconds} s"));
            clock::shift_wall(self.target, seconds);
            self.last().await;
            return clock::shift_wall(self.target, -seconds);
        }
        self.begin("");
        // The target's is the slowest, since a primary with a slow clock keeps its lease longest.
        for machine in self.fleet.members() {
            let rate = if self.random.random_bool(0.5) { RATES.end } else { self.random.random_range(RATES) };
            clock::set_rate(machine, if machine == self.target { RATES.start } else { rate });
        }
        self.last().await;
        self.fleet.members().into_iter().for_each(|machine| clock::set_rate(machine, 1.0));
    }

    pub(super) async fn revoke_locks(&mut self) {
        let unheard = match self.random.random_bool(0.5) {
            true => vec![Condition::Paused(self.target)],
            false => network::cut_apart(&[self.target], &self.others()),
        };
        files::release_locks(self.target);
        let relocation = self.relocation();
        let relocate = async {
            if let Some((_, request)) = relocation {
                self.nemesis.request(request).await;
            }
        };
        tokio::join!(self.hold(unheard), relocate);
    }
}
