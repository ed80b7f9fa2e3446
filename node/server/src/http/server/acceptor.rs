//! Accepts client connections within the node's budget of file descriptors, and evicts connections when a new client
//! or a replica needs their descriptors.

use std::convert::Infallible;
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tiergrid_cluster::replication::{Throttle, timing};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::sleep;
use tracing::warn;

use crate::descriptors::{ClientPermit, Descriptors};

/// A connection is idle if it was not used from one round of eviction to the next.
const EVICTION_INTERVAL: Duration = Duration::from_millis(250);
/// While a client is waiting, a round evicts an eighth of the clients' share, and at least this many connections.
const EVICTED_MIN: usize = 32;
/// If clients are still over their share after this many rounds, busy connections are evicted too.
const IDLE_ONLY_ROUNDS_MAX: usize = 4;
/// Once the clients' share has been full for this long, new clients are served briefly on spare descriptors.
const PERMIT_WAIT_MAX: Duration = Duration::from_secs(1);
const SPARES: usize = 8;
const PERMIT_POLL_INTERVAL: Duration = Duration::from_millis(5);
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

/// Which budget a connection's file descriptor comes from.
pub enum Admission {
    Regular(ClientPermit),
    /// One of the node's spares, so that probes and operators get through. The connection is closed after a few seconds.
    Spare(OwnedSemaphorePermit),
}

/// A message from the acceptor to an HTTP thread.
pub enum WorkerCommand {
    /// Serve a new connection. `slot` counts it against `--max-connections` until it is dropped.
    Serve { socket: TcpStream, admission: Admission, slot: OwnedSemaphorePermit },
    /// Close up to `count` connections: idle before busy, and oldest first.
    Evict { count: usize, idle_only: bool },
}

pub struct Acceptor {
    descriptors: Arc<Descriptors>,
    /// The channels need no bound of their own, since each queued connection holds a permit and a slot.
    workers: Vec<mpsc::UnboundedSender<WorkerCommand>>,
    slots: Arc<Semaphore>,
    is_client_waiting: AtomicBool,
}

impl Acceptor {
    pub fn new(
        descriptors: Arc<Descriptors>,
        workers: Vec<mpsc::UnboundedSender<WorkerCommand>>,
        connections_max: usize,
    ) -> Self {
        let slots = Arc::new(Semaphore::new(connections_max.min(Semaphore::MAX_PERMITS)));
        Self { descriptors, workers, slots, is_client_waiting: AtomicBool::new(false) }
    }

    pub async fn run(self, listener: TcpListener) -> Infallible {
        tokio::select! {
            never = self.accept(listener) => never,
            never = self.evict() => never,
        }
    }

    async fn accept(&self, listener: TcpListener) -> Infallible {
        let failures = Throttle::default();
        let mut workers = self.workers.iter().cycle();
        let spares = Arc::new(Semaphore::new(SPARES));
        let mut full_since = None;
        loop {
            let slot = self.slots.clone().acquire_owned().await.expect("it is never closed");
            let socket = match listener.accept().await.and_then(|(socket, _)| socket.into_std()) {
                Ok(socket) => socket,
                Err(error) => {
                    if failures.admit().is_some() {
                        warn!(%error, "a client's connection could not be accepted");
                    }
                    sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                }
            };
            let admission = loop {
                let permit = self.descriptors.try_client_permit();
                self.is_client_waiting.store(permit.is_none(), Relaxed);
                if let Some(permit) = permit {
                    full_since = None;
                    break Admission::Regular(permit);
                }
                if full_since.get_or_insert_with(Instant::now).elapsed() >= PERMIT_WAIT_MAX
                    && let Ok(spare) = spares.clone().try_acquire_owned()
                {
                    break Admission::Spare(spare);
                }
                sleep(PERMIT_POLL_INTERVAL).await;
            };
            // A worker ends only when the node stops.
            let _ = workers.next().expect("there is a worker").send(WorkerCommand::Serve {
                socket,
                admission,
                slot,
            });
        }
    }

    async fn evict(&self) -> Infallible {
        let mut rounds_over_limit = 0;
        let mut first = 0;
        loop {
            sleep(timing::until_next(EVICTION_INTERVAL).max(EVICTION_INTERVAL / 2)).await;
            let (clients, clients_max) = self.descriptors.clients();
            let excess = clients.saturating_sub(clients_max);
            rounds_over_limit = if excess > 0 { rounds_over_limit + 1 } else { 0 };
            let idle_only = rounds_over_limit <= IDLE_ONLY_ROUNDS_MAX;
            let wants_room = idle_only && self.is_client_waiting.swap(false, Relaxed);
            let count = excess + if wants_room { EVICTED_MIN.max(clients_max / 8) } else { 0 };
            if count == 0 {
                continue;
            }
            self.descriptors.note_eviction();
            // The remainder of the division rotates among the workers, so that the counts add up exactly.
            let workers = self.workers.len();
            first = (first + 1) % workers;
            for (index, worker) in self.workers.iter().cycle().skip(first).take(workers).enumerate() {
                let count = count / workers + usize::from(index < count % workers);
                let _ = worker.send(WorkerCommand::Evict { count, idle_only });
            }
        }
    }
}
