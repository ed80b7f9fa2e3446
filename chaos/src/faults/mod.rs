//! The faults. Each is injected, held, shown to have taken effect, and undone. One that shows no effect is an error.

mod admin_tasks;
mod disk;
mod file_server;
mod network;
mod process;
mod schedule;
mod upgrade;

use anyhow::Result;
use rand::distr::{Alphanumeric, SampleString};
use serde_json::{Value, json};

use crate::cluster::Cluster;
use crate::history::{Fault, Recorder};
use crate::http::{Request, entry_path};
use crate::plan::{Plan, Step};
use crate::testbed::{Build, Testbed};
use crate::traffic::Traffic;

/// Injects the faults of one run, as Jepsen's nemesis does. Hosts and nodes have the same indexes.
pub struct Nemesis<'a> {
    pub plan: &'a Plan,
    pub testbed: &'a Testbed,
    pub cluster: &'a Cluster<'a>,
    pub traffic: &'a Traffic<'a>,
    pub recorder: &'a Recorder,
}

impl Nemesis<'_> {
    /// Injects a fault and undoes it. Returns the evidence that it took effect.
    async fn inject(&self, step: &Step) -> Result<String> {
        let testbed = self.testbed;
        let targets = if step.fault.targets_all_nodes() {
            &testbed.hosts[..]
        } else {
            &testbed.hosts[step.target..=step.target]
        };
        match step.fault {
            Fault::Crash | Fault::CrashAll => process::crash(testbed, targets, step).await,
            Fault::LostMajority => process::crash_others(testbed, step).await,
            Fault::Restart => process::restart(testbed, step).await,
            Fault::Pause | Fault::LongPause => process::pause(self, step).await,
            Fault::ClockAhead => process::shift_clock(testbed, step, 3600).await,
            Fault::ClockBehind => process::shift_clock(testbed, step, -3600).await,
            Fault::Flood => process::flood(self).await,
            Fault::Minority | Fault::Majority | Fault::Split | Fault::Bridge => {
                network::partition(testbed, step).await
            }
            Fault::OneWay => network::one_way(testbed, step).await,
            Fault::Loss => network::lose_packets(testbed, step).await,
            Fault::Delay => network::delay(testbed, step).await,
            Fault::NarrowLink => network::refill_over_narrow_link(self, step).await,
            Fault::PowerLoss | Fault::PowerLossAll => disk::lose_power(self, targets, step).await,
            Fault::FullDisk => disk::fill(targets, step).await,
            Fault::FullDiskAll => disk::fill_all(self, step).await,
            Fault::Wipe => disk::wipe(testbed, step).await,
            Fault::DamageLog => disk::damage(self, step, "log").await,
            Fault::DamageData => disk::damage(self, step, "spaces").await,
            Fault::FailLogReads => disk::fail_log_reads(self, step).await,
            Fault::ServerCrash | Fault::ServerHang => file_server::stop_server(self, step).await,
            Fault::PausedOwner => file_server::pause_owner(self, step).await,
            Fault::RevokedLocks | Fault::RevokedWhileRead => file_server::revoke_locks(self, step).await,
            Fault::Upgrade => upgrade::change_build(self, step, Build::Held).await,
            Fault::Downgrade => upgrade::change_build(self, step, Build::Old).await,
            Fault::LiftHold => upgrade::change_build(self, step, Build::New).await,
            Fault::LateDowngrade => upgrade::start_old_build(self, step).await,
        }
    }
}

/// Writes `bytes` of data that does not compress, over all partitions.
async fn write_filler(cluster: &Cluster<'_>, bytes: usize) -> Result<()> {
    const DOCUMENT_BYTES: usize = 128 << 10;

    let filler = Alphanumeric.sample_string(&mut rand::rng(), DOCUMENT_BYTES);
    for id in 0..bytes / DOCUMENT_BYTES {
        let request = Request::put(entry_path("ballast", id), json!({"filler": filler}));
        cluster.admin_call::<Value>(request).await?;
    }
    Ok(())
}
