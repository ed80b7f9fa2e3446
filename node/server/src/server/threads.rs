//! The threads that partition actors and Raft groups share, and what a panic does.

use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;

use actix::{ArbiterHandle, System};
use anyhow::Context;
use tiergrid_cluster::replication::{Native, Threads, enter_worker, on_worker_start};
use tiergrid_store::{forbid_blocking, set_thread_numa_node};

use super::sys;
use crate::config::CpuList;

/// Threads with this prefix keep replicas' state.
const GRID_THREAD_PREFIX: &str = "grid-";

const NUMA_TOPOLOGY: &str = "/sys/devices/system/node";

/// Pins each worker thread that starts from now on to one of the CPU lists, round-robin.
pub fn pin_workers(lists: Vec<CpuList>) -> anyhow::Result<()> {
    if lists.is_empty() {
        return Ok(());
    }
    let tried =
        std::thread::scope(|scope| scope.spawn(|| lists.iter().try_for_each(sys::set_affinity)).join());
    tried
        .expect("setting affinity does not panic")
        .context("a list in `thread_affinity` has no CPU that this process may use")?;
    let numa_nodes: Vec<_> = lists.iter().map(|cpus| cpus.numa_node(Path::new(NUMA_TOPOLOGY))).collect();
    let started = AtomicUsize::new(0);
    on_worker_start(move || {
        let turn = started.fetch_add(1, Ordering::Relaxed) % lists.len();
        set_thread_numa_node(sys::set_affinity(&lists[turn]).ok().and(numa_nodes[turn]));
    });
    Ok(())
}

/// Starts the grid's threads. A replica's actor runs on the arbiter whose index is the
/// [shard](Threads::shard) of its id, beside its Raft group, so that neither has to wake another thread.
pub fn start(cores: usize) -> io::Result<(Threads, Vec<ArbiterHandle>)> {
    let mut runtimes = Vec::new();
    let mut arbiters = Vec::new();
    for index in 0..(cores / 2).max(1) {
        let (sender, started) = mpsc::channel();
        std::thread::Builder::new().name(format!("{GRID_THREAD_PREFIX}raft-{index}")).spawn(move || {
            enter_worker();
            forbid_blocking();
            let system = System::new();
            system
                .block_on(async {
                    sender.send((tokio::runtime::Handle::current(), System::current().arbiter().clone()))
                })
                .ok();
            system.run()
        })?;
        let (runtime, arbiter) = started.recv().map_err(io::Error::other)?;
        runtimes.push(runtime);
        arbiters.push(arbiter);
    }
    Ok((Threads::new(Native::shared(), runtimes, cores), arbiters))
}

/// Makes a panic on a grid thread end the process. The runtimes would otherwise swallow it and leave a
/// partition that looks alive and does nothing; a stopped node is one that its peers know how to do without.
/// A panic while answering one request only ends that request.
pub fn abort_on_grid_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        if std::thread::current().name().is_some_and(|name| name.starts_with(GRID_THREAD_PREFIX)) {
            std::process::abort();
        }
    }));
}
