//! The nodes on their machines. Like a service manager, it starts again a node that has ended.

mod http;
mod node;

use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tiergrid_cluster::coordinator::{Cluster, Metadata};
use tiergrid_cluster::replication::{Group, Replicator};
use tiergrid_cluster::{ReplicaId, files};
use tiergrid_server::server::Exit;
use tokio::sync::Notify;

pub use self::http::SimulatedHttp;
use crate::os::conditions::{self, Condition};
use crate::os::machine::{Machine, Process, as_harness};
use crate::os::{self, agenda, process};
use crate::plan::{Fault, Plan};
use crate::{outcome, timeline};

/// How long a node that has ended by itself stays down.
const RESTART_DELAY: Duration = Duration::from_secs(1);

/// What the harness may look at in a node that has started.
pub struct Running {
    pub process: Process,
    pub cluster: Arc<Cluster>,
    pub replicator: Replicator,
    inbox: http::Inbox,
    stop: Notify,
}

impl Running {
    pub fn group(&self, id: ReplicaId) -> Option<Arc<Group>> {
        let mut found = None;
        self.replicator
            .for_each_group(|group| found = found.take().or((group.id() == id).then(|| group.clone())));
        found
    }

    /// Looks at the node by its own clocks.
    pub fn look<T>(&self, look: impl FnOnce() -> T) -> T {
        process::enter(Some(self.process), || as_harness(look))
    }
}

pub struct Host {
    pub machine: Machine,
    name: String,
    url: String,
    pub dir: PathBuf,
    /// Whether it is meant to be in the cluster.
    is_wanted: Cell<bool>,
    running: RefCell<Option<Rc<Running>>>,
}

impl Host {
    /// Its node, once that has started and until it ends.
    pub fn running(&self) -> Option<Rc<Running>> {
        self.running.borrow().clone().filter(|running| process::is_alive(running.process))
    }

    pub fn is_wanted(&self) -> bool {
        self.is_wanted.get()
    }

    /// Does what SIGTERM does.
    pub fn terminate(&self) {
        match self.running() {
            Some(running) => running.stop.notify_one(),
            None => process::kill(self.machine),
        }
        process::wake(self.machine);
    }

    /// Gives it an empty disk. Its process must have ended.
    pub fn wipe(&self) {
        as_harness(|| files::remove(&self.dir)).expect("the run's own directory can be removed");
    }
}

impl tiergrid_chaos::cluster::Node for Host {
    fn name(&self) -> &str {
        &self.name
    }

    fn url(&self) -> &str {
        &self.url
    }

    fn is_started(&self) -> bool {
        self.running().is_some()
    }

    /// [`Fleet`] judges each end of a node as it happens.
    fn check_alive(&self) -> anyhow::Result<()> {
        Ok(())
    }

    /// A seed may pause all nodes at once.
    fn reports_health(&self) -> bool {
        !conditions::holds(Condition::Paused(self.machine))
    }

    fn log_lines_from(&self, offset: &mut u64) -> Vec<String> {
        timeline::log_from(self.machine, offset)
    }
}

pub struct Fleet {
    pub plan: Plan,
    pub hosts: Vec<Host>,
    /// The directory that every machine has.
    pub shared: PathBuf,
}

impl Fleet {
    /// It lives as long as the program, like everything that it starts.
    pub fn new(plan: Plan, dir: &Path) -> &'static Self {
        let host = |machine: Machine| Host {
            machine,
            name: machine.to_string(),
            url: machine.url(),
            dir: dir.join(machine.to_string()),
            is_wanted: Cell::new(false),
            running: RefCell::default(),
        };
        let shared = dir.join("shared");
        files::create_dirs(&shared).expect("the run's own directory can be written");
        Box::leak(Box::new(Self {
            hosts: (0..plan.shape.machines).map(Machine).map(host).collect(),
            plan,
            shared,
        }))
    }

    pub fn host(&self, machine: Machine) -> &Host {
        &self.hosts[machine.0]
    }

    /// The machines that are meant to be in the cluster.
    pub fn members(&self) -> Vec<Machine> {
        self.hosts.iter().filter(|host| host.is_wanted()).map(|host| host.machine).collect()
    }

    pub fn running(&self) -> impl Iterator<Item = Rc<Running>> {
        self.hosts.iter().filter_map(Host::running)
    }

    /// The newest metadata that a running node has.
    pub fn metadata(&self) -> Arc<Metadata> {
        self.running()
            .map(|it| it.cluster.metadata())
            .max_by_key(|metadata| metadata.revision)
            .unwrap_or_default()
    }

    /// Starts a machine's node, and keeps it running from then on.
    pub fn add(&'static self, machine: Machine) {
        self.host(machine).is_wanted.set(true);
        agenda::after(Duration::ZERO, move || self.start(machine));
    }

    fn start(&'static self, machine: Machine) {
        if conditions::holds(Condition::KeptDown(machine)) {
            return conditions::when_lifted(move || self.start(machine));
        }
        timeline::note(format_args!("{machine} starts"));
        process::spawn(machine, move |process, arbiter| async move {
            let exit = node::run(self, process, arbiter).await;
            if process::is_alive(process) {
                self.judge(machine, exit);
                process::kill(machine);
            }
        });
        let process = process::running_on(machine).expect("it was just started");
        process::at_exit(process, move || {
            os::files::release_locks(machine);
            // Its parts must not be dropped, which would be work of a process that is dead.
            std::mem::forget(self.host(machine).running.take());
            let is_killed = conditions::holds(Condition::KeptDown(machine));
            agenda::after(if is_killed { Duration::ZERO } else { RESTART_DELAY }, move || {
                self.start(machine)
            });
        });
    }

    /// Notes how a node has ended. Only some faults give it a reason to fail.
    fn judge(&self, machine: Machine, exit: Result<(), Exit>) {
        let error = match exit {
            Ok(()) => return timeline::note(format_args!("{machine} has stopped")),
            Err(Exit::Restart) => return timeline::note(format_args!("{machine} ends, to be refilled")),
            Err(Exit::Hung) => {
                return timeline::note(format_args!("{machine} ends without closing its files"));
            }
            Err(Exit::Failed(error)) => format!("{machine} ends: {error:#}"),
        };
        timeline::note(&error);
        if self.plan.has(|fault| fault == Fault::Forget) && error.contains("forgotten") {
            // As the message tells the operator to.
            self.host(machine).wipe();
        } else if !self.plan.has(Fault::may_end_node) {
            outcome::fail("no node ends by itself", error);
        }
    }
}
