//! The budget of file descriptors, so that neither clients nor replicas can exhaust the process's limit.
//!
//! The node's own files and peer connections have a fixed share, and so do additional RocksDB table files. Each replica
//! claims what it needs to reopen after a restart. Clients have a small guaranteed share, and borrow whatever replicas
//! have not claimed; their connections are evicted when a replica needs it back.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};
use tiergrid_api::{Cause, Finding, Severity};
use tiergrid_cluster::coordinator::{Cluster, DESCRIPTORS_REMEDY};
use tiergrid_store::{Engine, TableFileBudget};
use tokio::time::sleep;

/// The redo log, the listeners with their spares, small files, and what flushes, compactions and checkpoints open for a while.
const FIXED: usize = 112;
/// The runtimes of the HTTP and Raft threads.
const PER_CORE: usize = 6;
/// Four connections each way.
const PER_PEER: usize = 8;
/// Half of a limit beyond this goes to table files.
const AMPLE_LIMIT: usize = 32 << 10;
/// What clients keep even if the replicas have claimed more than their share.
const CLIENTS_MIN: usize = 8;
/// What a store keeps open at the least.
const PER_STORE_MIN: usize = 6;
/// How long a new replica waits for dropped ones to close, and then for clients to give back what they borrowed.
const CLAIM_WAIT_MAX: Duration = Duration::from_secs(3);
const CLAIM_POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long a refusal shows as a finding.
const FINDING_LIFETIME: Duration = Duration::from_secs(5);

/// How the limit is shared out.
#[derive(Clone, Copy, Debug)]
pub struct Shares {
    /// The node's own files, its peers, and unauthenticated connections to the peer port.
    pub node: usize,
    /// Table files beyond each store's first ten.
    pub tables: usize,
    pub replicas: usize,
    /// The clients' guaranteed share.
    pub clients: usize,
}

fn non_members_max(limit: usize) -> usize {
    (limit / 32).clamp(32, 256)
}

impl Shares {
    fn of(limit: usize, cores: usize, peers: usize) -> Self {
        let node = FIXED + PER_CORE * cores + PER_PEER * peers + non_members_max(limit);
        let tables = limit / 16 + limit.saturating_sub(AMPLE_LIMIT) / 2;
        let clients = (limit / 32).max(64);
        Self { node, tables, clients, replicas: limit.saturating_sub(node + tables + clients) }
    }
}

pub struct Descriptors {
    cluster: Arc<Cluster>,
    engine: Arc<Engine>,
    limit: usize,
    cores: usize,
    state: Mutex<State>,
    clients: AtomicUsize,
    clients_max: AtomicUsize,
}

#[derive(Default)]
struct State {
    /// What the replicas have claimed, and how many of them have a store on disk.
    claimed: usize,
    stores: usize,
    /// How many descriptors were open at the last count, without clients' connections.
    counted: usize,
    replica_refused: Option<Instant>,
    clients_evicted: Option<Instant>,
}

/// A replica's descriptors, until this is dropped.
pub struct DescriptorClaim {
    budget: Arc<Descriptors>,
    count: usize,
}

/// One descriptor of a client's connection, until this is dropped.
pub struct ClientPermit(Arc<Descriptors>);

impl Descriptors {
    /// Shares out the process's limit, and reports a shortage to the cluster from then on.
    pub fn start(cluster: Arc<Cluster>, engine: Arc<Engine>) -> Arc<Self> {
        let cores = cluster.transport().threads().cores();
        let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(u32::MAX.into()) as usize;
        cluster.transport().limit_non_members(non_members_max(limit));
        let budget = Arc::new(Self {
            cluster,
            engine,
            limit,
            cores,
            state: Mutex::default(),
            clients: AtomicUsize::new(0),
            clients_max: AtomicUsize::new(0),
        });
        budget.refresh();
        let checked = Arc::downgrade(&budget);
        budget.cluster.add_check(move || checked.upgrade().and_then(|it| it.finding()).into_iter().collect());
        budget
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn shares(&self) -> Shares {
        Shares::of(self.limit, self.cores, self.cluster.metadata().nodes.len().saturating_sub(1))
    }

    /// What the replicas have claimed.
    pub fn claimed(&self) -> usize {
        self.state.lock().claimed
    }

    /// How many descriptors clients hold, and how many they may hold now.
    pub fn clients(&self) -> (usize, usize) {
        (self.clients.load(Relaxed), self.clients_max.load(Relaxed))
    }

    /// How many the process has open.
    pub fn count_open(&self) -> usize {
        const LIST: &str = "/proc/self/fd";
        // Since Linux 6.2 the directory's size is the count.
        match std::fs::metadata(LIST).map_or(0, |list| list.len() as usize) {
            0 => match std::fs::read_dir(LIST) {
                Ok(list) => list.count(),
                Err(error) if Errno::from_io_error(&error) == Some(Errno::MFILE) => self.limit,
                Err(_) => 0,
            },
            count => count,
        }
    }

    /// Recomputes the shares from the number of peers and of open descriptors. Call it about once a second.
    pub fn refresh(&self) {
        let clients = self.clients.load(Relaxed);
        // Counting may be slow, and matters only near the limit.
        let may_be_short = self.shares().node + self.claimed() + clients > self.limit / 4;
        let open = if may_be_short { self.count_open() } else { 0 };
        let mut state = self.state.lock();
        state.counted = open.saturating_sub(clients);
        self.redistribute(&state);
    }

    fn redistribute(&self, state: &State) {
        let shares = self.shares();
        let spare = shares.replicas.checked_sub(state.claimed);
        let clients_max = match spare {
            Some(spare) => shares.clients + spare,
            // The claims cannot be met, so what is really free decides.
            None => {
                let free = self.limit.saturating_sub(state.counted.max(state.stores * PER_STORE_MIN));
                (free / 2).min(self.limit / 8).max(CLIENTS_MIN)
            }
        };
        self.clients_max.store(clients_max, Relaxed);
        self.cluster.set_replica_descriptors(shares.replicas);
        self.engine.set_table_file_budget(TableFileBudget {
            descriptors: spare.map_or(0, |_| shares.tables),
            stores: state.stores,
            is_scarce: state.claimed > 2 * shares.replicas,
        });
    }

    /// Whether existing replicas have claimed so much more than their share that each must keep few files open.
    pub fn is_scarce(&self) -> bool {
        self.claimed() > 2 * self.shares().replicas
    }

    fn claim_within(self: &Arc<Self>, count: usize, share: usize) -> Option<DescriptorClaim> {
        let mut state = self.state.lock();
        state.claimed = Some(state.claimed + count).filter(|claimed| *claimed <= share)?;
        // A replica that claims at most one descriptor has no store on disk.
        state.stores += usize::from(count > 1);
        self.redistribute(&state);
        Some(DescriptorClaim { budget: self.clone(), count })
    }

    /// Claims descriptors for an existing replica, even beyond the replicas' share.
    pub fn force_claim(self: &Arc<Self>, count: usize) -> DescriptorClaim {
        self.claim_within(count, usize::MAX).expect("there is no bound")
    }

    /// Claims descriptors for a new replica. Fails if the replicas' share has no room after a short wait.
    pub async fn claim(self: &Arc<Self>, count: usize) -> io::Result<DescriptorClaim> {
        let began = Instant::now();
        let claim = loop {
            if let Some(claim) = self.claim_within(count, self.shares().replicas) {
                break claim;
            } else if began.elapsed() >= CLAIM_WAIT_MAX {
                self.state.lock().replica_refused = Some(Instant::now());
                return Err(io::Error::other(format!(
                    "its node has no file descriptors for another replica: {DESCRIPTORS_REMEDY}"
                )));
            }
            sleep(CLAIM_POLL_INTERVAL).await;
        };
        let began = Instant::now();
        while self.clients.load(Relaxed) > self.clients_max.load(Relaxed) && began.elapsed() < CLAIM_WAIT_MAX
        {
            sleep(CLAIM_POLL_INTERVAL).await;
        }
        Ok(claim)
    }

    /// A permit for one descriptor, unless the clients' share is full.
    pub fn try_client_permit(self: &Arc<Self>) -> Option<ClientPermit> {
        // Over the share, the permit is dropped at once, which undoes the increment.
        let is_within = self.clients.fetch_add(1, Relaxed) < self.clients_max.load(Relaxed);
        Some(ClientPermit(self.clone())).filter(|_| is_within)
    }

    /// Notes that clients' connections are being closed to make room.
    pub fn note_eviction(&self) {
        self.state.lock().clients_evicted = Some(Instant::now());
    }

    fn finding(&self) -> Option<Finding> {
        let state = self.state.lock();
        let me = &self.cluster.me().name;
        let limit = self.limit;
        let (clients, clients_max) = self.clients();
        let share = self.shares().replicas;
        let is_recent = |when: Option<Instant>| when.is_some_and(|when| when.elapsed() < FINDING_LIFETIME);
        let (severity, cause) = if state.counted + clients + CLIENTS_MIN >= limit {
            (Severity::Degraded, "nearly all are open".to_owned())
        } else if state.claimed > share {
            (
                Severity::Warning,
                format!("its replicas may need {}, and there are {share} for them", state.claimed),
            )
        } else if is_recent(state.replica_refused) {
            (Severity::Warning, "it has refused a new replica".to_owned())
        } else if is_recent(state.clients_evicted) {
            (Severity::Warning, format!("clients may have {clients_max}, and have them all"))
        } else {
            return None;
        };
        let detail = format!(
            "{me} is short of file descriptors, with a limit of {limit}: {cause}: {DESCRIPTORS_REMEDY}"
        );
        Some(Finding::new(severity, Cause::Descriptors, detail).on(me))
    }
}

impl Drop for DescriptorClaim {
    fn drop(&mut self) {
        let mut state = self.budget.state.lock();
        state.claimed -= self.count;
        state.stores -= usize::from(self.count > 1);
        self.budget.redistribute(&state);
    }
}

impl ClientPermit {
    /// A second one for the same connection.
    pub fn try_another(&self) -> Option<Self> {
        self.0.try_client_permit()
    }
}

impl Drop for ClientPermit {
    fn drop(&mut self) {
        self.0.clients.fetch_sub(1, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_fill_the_limit_and_a_higher_one_never_holds_fewer_replicas() {
        let mut replicas = 0;
        for limit in (1024..1 << 20).step_by(1024) {
            let shares = Shares::of(limit, 8, 4);
            assert_eq!(shares.node + shares.tables + shares.replicas + shares.clients, limit);
            assert!(std::mem::replace(&mut replicas, shares.replicas) < shares.replicas, "at {limit}");
        }
    }
}
