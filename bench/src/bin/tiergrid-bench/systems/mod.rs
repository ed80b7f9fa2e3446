//! The systems that are measured, each with its load generator.

pub mod client;
pub mod etcd;
pub mod redis;
pub mod tiergrid;

use std::time::Duration;

use anyhow::Result;
use tiergrid_bench::tally::Figures;
use tiergrid_bench::workload::Mix;

use crate::options::Options;
use crate::processes::{Process, cpu_time, wait_until_idle};

const WARM_UP: Duration = Duration::from_millis(500);
/// For each connection of the other loads, the client crate has so many calls in flight, and Redis beside it so many
/// commands.
const PIPELINE_DEPTH: usize = 16;

/// Running servers that have every key.
pub trait System {
    fn processes(&self) -> Vec<Process>;

    /// Runs a load for so long. An error or a wrong answer fails it.
    async fn drive(&self, mix: Mix, duration: Duration) -> Result<Figures>;

    async fn measure(&self, mix: Mix, options: &Options) -> Result<Sample> {
        wait_until_idle(&self.processes()).await?;
        self.drive(mix, WARM_UP).await?;
        Sample::take(&self.processes(), self.drive(mix, options.duration.into())).await
    }
}

/// One run's figures, and what it cost.
#[derive(Clone, Copy)]
pub struct Sample {
    pub figures: Figures,
    /// Processor time for one operation.
    pub server_micros: f64,
    pub client_micros: f64,
    /// Of all the servers, at the end.
    pub memory_mib: f64,
}

impl Sample {
    pub async fn take(servers: &[Process], run: impl Future<Output = Result<Figures>>) -> Result<Self> {
        let times = || anyhow::Ok([cpu_time(servers)?, Process(std::process::id()).own_cpu_time()?]);
        let before = times()?;
        let figures = run.await?;
        let after = times()?;
        let [server_micros, client_micros] = [0, 1].map(|side| {
            after[side].saturating_sub(before[side]).as_secs_f64() * 1e6 / figures.operations.max(1) as f64
        });
        let memory_mib = servers.iter().map(|server| server.memory_mib()).sum::<Result<_>>()?;
        Ok(Self { figures, server_micros, client_micros, memory_mib })
    }
}
