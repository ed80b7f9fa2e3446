//! The threads that partition actors and Raft groups share, and what a panic does.

use std::io;
use std::sync::mpsc;

use actix::{ArbiterHandle, System};
use tiergrid_cluster::replication::Threads;

/// Threads with this prefix keep replicas' state.
const GRID_THREAD_PREFIX: &str = "grid-";

/// Starts the grid's threads. A replica's actor runs on the arbiter whose index is the
/// [shard](Threads::shard) of its id, beside its Raft group, so that neither has to wake another thread.
pub fn start(cores: usize) -> io::Result<(Threads, Vec<ArbiterHandle>)> {
    let (mut runtimes, mut arbiters) = (Vec::new(), Vec::new());
    for index in 0..(cores / 2).max(1) {
        let (sender, started) = mpsc::channel();
        std::thread::Builder::new().name(format!("{GRID_THREAD_PREFIX}raft-{index}")).spawn(move || {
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
    Ok((Threads::new(runtimes, cores)?, arbiters))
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
