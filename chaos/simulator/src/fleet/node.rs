//! A node's program: the production [`Node`] on a simulated machine.

use std::num::{NonZeroU64, NonZeroUsize};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use actix::ArbiterHandle;
use tiergrid_api::ByteSize;
use tiergrid_cluster::replication::{Platform, Threads};
use tiergrid_cluster::version;
use tiergrid_server::config::NodeConfig;
use tiergrid_server::security::{Credentials, SecurityConfig};
use tiergrid_server::server::{DataDir, Environment, Exit, Node};
use tiergrid_store::Engine;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use super::http::Inbox;
use super::{Fleet, Running};
use crate::os::machine::{Machine, Process};
use crate::os::network::Port;
use crate::os::platform::Simulated;

const CORES: usize = 2;

fn config(fleet: &Fleet, machine: Machine) -> NodeConfig {
    let shape = &fleet.plan.shape;
    NodeConfig {
        name: machine.to_string().parse().expect("a machine's name suits a node"),
        data: fleet.host(machine).dir.clone(),
        listen: String::new(),
        peer_listen: String::new(),
        advertise: None,
        peer_advertise: None,
        join: fleet.members().into_iter().map(Machine::peer_address).collect(),
        zone: None,
        memory: Default::default(),
        off_heap: Default::default(),
        thread_affinity: Vec::new(),
        log_retention: shape.log_retention,
        witness_log: ByteSize(1 << 30),
        storage_roots: vec![fleet.shared.clone()],
        replace_after: shape.replace_after,
        moves: const { NonZeroUsize::new(4).unwrap() },
        move_rate: NonZeroU64::new(shape.move_rate.0).expect("a plan has a rate"),
        security: SecurityConfig { tokens: None, cluster_secret: None, tls: None, insecure: true },
        client_timeout: Duration::from_secs(30),
        max_connections: usize::MAX,
        log_format: Default::default(),
        slow_query: Duration::from_secs(1),
        cluster_version: version::NEWEST,
    }
}

pub(super) async fn run(fleet: &Fleet, process: Process, arbiter: ArbiterHandle) -> Result<(), Exit> {
    let machine = process.machine;
    let config = config(fleet, machine);
    let simulated = Arc::new(Simulated { process, sync_time: fleet.plan.shape.sync_time });
    let engine = Engine::on(simulated.clone(), config.memory.clone(), config.off_heap.clone())?;
    let platform: Arc<dyn Platform> = simulated;
    let environment = Environment {
        data: DataDir::open(&config.data, &config.name, &platform, &engine)?,
        threads: Threads::new(platform, vec![Handle::current()], CORES),
        arbiters: vec![arbiter],
        engine,
        credentials: Arc::new(Credentials::load(&config.security)?),
        url: machine.url(),
        peer: machine.peer_address(),
        local_peer: machine.peer_address(),
        listens_on_loopback: false,
    };
    let node = Node::start(&config, environment, Port::bind(process)).await?;
    let running = Rc::new(Running {
        process,
        cluster: node.cluster().clone(),
        replicator: node.replicator().clone(),
        inbox: Inbox::serve(process, node.http_worker()),
        stop: Notify::new(),
    });
    fleet.host(machine).running.replace(Some(running.clone()));
    node.run(&config, running.stop.notified(), running.inbox.close()).await
}
